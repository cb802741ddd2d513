"""Reading a file for a study of series."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from foreband.cli.flags import FileFlags, flag

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class ClockFlags:
    step: Annotated[str | None, flag("Such as 1h, 1d, 1bd (trading day), 1mo.", "STEP")] = None
    timezone: Annotated[str | None, flag("Of the calendar, and of times with none.", "ZONE")] = None

    def read(self, file: FileFlags) -> tuple["pd.DataFrame", str]:
        """A column for each series, by local time, and the step."""
        from foreband.schemas.forecast_settings import ForecastSettings

        said = {name: value for name, value in vars(self).items() if value}
        settings = ForecastSettings().changed(**said)
        table = file.read(settings)
        readings = table.readings.astype({"series": str})
        wide = readings.pivot(index="time", columns="series", values="value")
        wide = wide.tz_convert(settings.timezone).rename_axis(index="timestamp", columns=None)
        return wide, table.step

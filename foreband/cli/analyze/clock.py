"""The flags for the step and the time zone, with which a study of time series reads its file."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from foreband.cli.flags import TableFlags, flag

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class ClockFlags:
    """The flags that set the step and the time zone of a study's series."""

    step: Annotated[
        str | None, flag("The time between rows, such as 1h, 1d, 1bd (weekdays) or 1mo.", "STEP")
    ] = None
    timezone: Annotated[
        str | None, flag("The time zone of the calendar, and of times that state none.", "ZONE")
    ] = None

    def read(self, file: TableFlags) -> tuple["pd.DataFrame", str]:
        """Return the file as a table by local time, with a column for each series, and its step."""
        from foreband.schemas.forecast_settings import ForecastSettings

        user_settings = {name: value for name, value in vars(self).items() if value}
        settings = ForecastSettings().changed(**user_settings)
        table = file.read(settings)
        readings = table.readings.astype({"series": str})
        wide = readings.pivot(index="time", columns="series", values="value")
        wide = wide.tz_convert(settings.timezone).rename_axis(index="timestamp", columns=None)
        return wide, table.step

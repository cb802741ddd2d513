"""The forecasts of one shard, beside what came true."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from foreband.arrays import Floats
from foreband.evaluation.replay.run import Replay
from foreband.quantiles import reference_level
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.tables import Table
from foreband.training.data.examples import values_at
from foreband.training.data.history import History


@dataclass(frozen=True, eq=False)
class Compared:
    settings: ForecastSettings
    runs: dict[str, Replay]
    """By recipe. All have the same origins, and the first has its stages."""
    naive: dict[str, Floats]
    """[origins, horizon, levels] With retraining, also each recipe without it."""
    actual: Floats
    """[origins, horizon]"""
    last: Floats
    """[origins] The reading at the origin itself."""

    @property
    def first(self) -> Replay:
        return next(iter(self.runs.values()))

    @property
    def quantiles(self) -> dict[str, Floats]:
        return {name: run.quantiles for name, run in self.runs.items()} | self.naive

    def interval(self, quantiles: Floats) -> tuple[Floats, Floats, Floats]:
        """Of the interval nearest to 90%: the lower bound, the median and the upper bound."""
        index, middle = reference_level(np.array(self.settings.levels)), quantiles.shape[-1] // 2
        return quantiles[..., index], quantiles[..., middle], quantiles[..., -1 - index]


def reference_coverage(settings: ForecastSettings) -> float:
    """That of the interval nearest to 90%, which is the one that is scored."""
    return round(1 - 2 * settings.levels[reference_level(np.array(settings.levels))], 9)


def exact_steps(table: Table, settings: ForecastSettings) -> pd.DataFrame:
    """The steps that forecasts are scored against, from the whole table."""
    return History(table, settings).steps().query("exact")


def actual_paths(steps: pd.DataFrame, run: Replay) -> Floats:
    """[origins, 1 + horizon] The table's own values, spikes and all, even past the test period."""
    rows = steps["series"].map({name: row for row, name in enumerate(run.names)})
    cells = steps.assign(row=rows).dropna().astype({"row": int})
    targets = run.slot[:, None] + np.pad(run.leads, [(0, 0), (1, 0)])
    path = values_at(cells["row"], cells["slot"], cells["value"], run.series, targets)
    path[:, 1:][run.leads == 0] = np.nan
    return path


def local_times(times: np.ndarray, settings: ForecastSettings) -> pd.DatetimeIndex:
    """Milliseconds since 1970, of any shape, as the local clock shows them."""
    utc = pd.to_datetime(times.ravel(), unit="ms", utc=True)
    return utc.tz_convert(settings.timezone).tz_localize(None)

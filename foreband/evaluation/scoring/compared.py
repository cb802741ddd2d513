"""Pairs the forecasts of one shard with the actual values that they are scored against."""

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
    """The forecasts of every recipe and baseline for one shard, with the actual values.

    All have the same origins in the same order. Values are in the series' units.
    """

    settings: ForecastSettings
    runs: dict[str, Replay]
    """The replay of each recipe, by name. Only the first keeps its earlier stages."""
    naive: dict[str, Floats]
    """The quantiles [origins, targets, levels] of each baseline, by name. With retraining, the
    baselines include each recipe as it would have done without retraining.
    """
    actual: Floats
    """[origins, targets] The actual value of each target, or NaN if it is unknown."""
    last: Floats
    """[origins] The reading at the origin itself, or NaN if it is unknown."""
    places: dict[str, list[str]]
    """The member in each place of each run's weights. Without a trained model, the fallback is
    named in that place too.
    """

    @property
    def first(self) -> Replay:
        """The replay of the first recipe, which the verdict and most of the report describe."""
        return next(iter(self.runs.values()))

    @property
    def quantiles(self) -> dict[str, Floats]:
        """The quantiles [origins, targets, levels] of each recipe and then each baseline."""
        return {name: run.quantiles for name, run in self.runs.items()} | self.naive

    def interval(self, quantiles: Floats) -> tuple[Floats, Floats, Floats]:
        """Return `interval_of` these quantiles."""
        return interval_of(quantiles, self.settings)


def interval_of(quantiles: Floats, settings: ForecastSettings) -> tuple[Floats, Floats, Floats]:
    """Return the lower bound, the median and the upper bound of the interval nearest to 90%.

    `quantiles` are [..., levels], and each result is [...].
    """
    index, middle = reference_level(np.array(settings.levels)), quantiles.shape[-1] // 2
    return quantiles[..., index], quantiles[..., middle], quantiles[..., -1 - index]


def reference_coverage(settings: ForecastSettings) -> float:
    """Return the nominal coverage of the interval that is scored, which is the nearest to 0.9."""
    return round(1 - 2 * settings.levels[reference_level(np.array(settings.levels))], 9)


def exact_steps(table: Table, settings: ForecastSettings) -> pd.DataFrame:
    """Return the steps of the whole table that forecasts are scored against.

    The columns are those of `History.steps`. A step whose value is only an estimate is left out,
    and so is one that is excluded.
    """
    history = History(table, settings)
    return history.without_excluded(history.steps().query("exact"))


def actual_paths(steps: pd.DataFrame, run: Replay) -> Floats:
    """Return the actual values [origins, 1 + targets] at each origin of `run` and at its targets.

    `steps` come from `exact_steps`, so outliers are not removed, and a target may lie after the
    test period. A value is NaN if the table lacks it, or if it only pads a short day's schedule.
    """
    rows = steps["series"].map({name: row for row, name in enumerate(run.names)})
    cells = steps.assign(row=rows).dropna().astype({"row": int})
    targets = run.slot[:, None] + np.pad(run.leads, [(0, 0), (1, 0)])
    path = values_at(cells["row"], cells["slot"], cells["value"], run.series, targets)
    path[:, 1:][run.leads == 0] = np.nan
    return path


def local_times(times: np.ndarray, settings: ForecastSettings) -> pd.DatetimeIndex:
    """Convert milliseconds since 1970, of any shape, to a flat index of local wall-clock times."""
    utc = pd.to_datetime(times.ravel(), unit="ms", utc=True)
    return utc.tz_convert(settings.timezone).tz_localize(None)

"""A backtest's forecasts, kept out of memory, and turned into frames a part at a time."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from foreband.evaluation.replay.run import Replay
from foreband.evaluation.replay.stored import StoredReplay
from foreband.evaluation.scoring.outlooks import actual_totals
from foreband.schemas.forecast_settings import ForecastSettings


class Forecasts:
    """What is added must have the `actual` among its extras and, if reconciled, the `level`."""

    def __init__(self, settings: ForecastSettings) -> None:
        self._settings = settings
        self.base: dict[str, StoredReplay] = defaultdict(StoredReplay)
        self.reconciled: dict[str, StoredReplay] = defaultdict(StoredReplay)
        """Both are by recipe."""

    def frames(self) -> Iterator[pd.DataFrame]:
        """A row for each series, origin and horizon. Several recipes add a `model` column."""
        for name in self.base:
            for frame in self._frames_of(name):
                yield frame.assign(model=name) if len(self.base) > 1 else frame

    def total_frames(self) -> Iterator[pd.DataFrame]:
        """A row for the sum of each of the first recipe's forecasts, then one for its peak."""
        for name in ("sum", "peak"):
            for run in next(iter(self.base.values())).parts():
                actual = actual_totals(run, run.extras["actual"])[name]
                columns = _origin_columns(run, 1) | {"total": name, "actual": actual}
                yield pd.DataFrame(columns | quantile_columns(run.extras[name], self._settings))

    def _frames_of(self, recipe: str) -> Iterator[pd.DataFrame]:
        if not (reconciled := self.reconciled.get(recipe)):
            yield from map(self._frame, self.base[recipe].parts())
            return
        for run in reconciled.parts():
            levels = run.extras["level"].repeat(self._settings.horizon)
            yield self._frame(run).assign(level=pd.array(levels, "Int64"))
        for run in self.base[recipe].parts(without=reconciled.names):
            yield self._frame(run).assign(level=pd.NA).astype({"level": "Int64"})

    def _frame(self, run: Replay) -> pd.DataFrame:
        columns = _origin_columns(run, run.leads.shape[1]) | {
            "target_time": pd.to_datetime(run.times[:, 1:].ravel(), unit="ms", utc=True),
            "horizon": run.leads.ravel(),
            "actual": run.extras["actual"].ravel(),
        }
        frame = pd.DataFrame(columns | quantile_columns(run.quantiles, self._settings))
        return frame[frame["horizon"] > 0].reset_index(drop=True) if self._settings.gate else frame


def quantile_columns(quantiles: np.ndarray, settings: ForecastSettings) -> dict[str, Any]:
    """`q0.025` and the like, from [..., levels]."""
    levels = enumerate(settings.levels)
    return {f"q{level:g}": quantiles[..., index].ravel() for index, level in levels}


def _origin_columns(run: Replay, targets: int) -> dict[str, Any]:
    times = {"issued_at": run.times[:, 0]} | {n: run.extras[n] for n in ["gate"] if n in run.extras}
    return {
        "series": pd.array(run.names, "str").take(run.series.repeat(targets)),
        **{
            n: pd.to_datetime(each.repeat(targets), unit="ms", utc=True)
            for n, each in times.items()
        },
    }

"""Keeps a backtest's forecasts on disk, and turns them into frames a part at a time."""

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
    """The forecasts of one group of a backtest.

    Each replay that is added must have the `actual` readings among its extras, and a reconciled one
    must also have each forecast's `level`.
    """

    def __init__(self, settings: ForecastSettings) -> None:
        self._settings = settings
        self.base: dict[str, StoredReplay] = defaultdict(StoredReplay)
        """Each recipe's forecasts before any reconciliation."""
        self.reconciled: dict[str, StoredReplay] = defaultdict(StoredReplay)
        """Each recipe's reconciled forecasts, if this is the hierarchy's first group."""
        self.in_hierarchy: list[str] = []
        """The series whose reconciled forecasts are given in place of their own."""

    def frames(self) -> Iterator[pd.DataFrame]:
        """Yield a row for each series, origin and target. Several recipes add a `model` column."""
        for name in self.base:
            for frame in self._frames_of(name):
                yield frame.assign(model=name) if len(self.base) > 1 else frame

    def total_frames(self) -> Iterator[pd.DataFrame]:
        """Yield a row for the sum of each of the first recipe's forecasts, then for each peak."""
        for name in ("sum", "peak"):
            for run in next(iter(self.base.values())).parts():
                actual = actual_totals(run, run.extras["actual"])[name]
                columns = _origin_columns(run, 1) | {"total": name, "actual": actual}
                yield pd.DataFrame(columns | quantile_columns(run.extras[name], self._settings))

    def _frames_of(self, recipe: str) -> Iterator[pd.DataFrame]:
        if not self.in_hierarchy:
            yield from map(self._frame, self.base[recipe].parts())
            return
        for run in self.reconciled[recipe].parts() if self.reconciled else ():
            levels = run.extras["level"].repeat((run.leads > 0).sum(axis=1))
            yield self._frame(run).assign(level=pd.array(levels, "Int64"))
        for run in self.base[recipe].parts(without=self.in_hierarchy):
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
    """Flatten quantiles [..., levels] into a column for each level, named like `q0.025`."""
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

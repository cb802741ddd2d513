"""Keeps a backtest's forecasts on disk, and turns them into frames a part at a time."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from foreband.evaluation.replay.run import Replay
from foreband.evaluation.replay.spool import Columns
from foreband.evaluation.replay.stored import StoredReplay
from foreband.evaluation.scoring.outlooks import actual_totals
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.tables.output.files import with_same_columns

PREFIXES = "", "reverse_"
"""What the names of each direction's columns begin with."""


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
            for frame in with_same_columns(self._frames_of(name)):
                yield frame.assign(model=name) if len(self.base) > 1 else frame

    def total_frames(self) -> Iterator[pd.DataFrame]:
        """Yield a row for the sum of each of the first recipe's forecasts, then for each peak."""
        for name in ("sum", "peak"):
            for run in next(iter(self.base.values())).parts():
                actual = actual_totals(run, run.extras["actual"])[name]
                columns = _origin_columns(run, 1) | {"total": name, "actual": actual}
                yield pd.DataFrame(columns | quantile_columns(run.extras[name], self._settings))

    def _frames_of(self, recipe: str) -> list[Iterator[pd.DataFrame]]:
        """Return the reconciled frames and the others, whose columns may differ."""
        reconciled = self.reconciled[recipe].parts() if self.reconciled else ()
        others = self.base[recipe].parts(without=self.in_hierarchy)
        return [map(self._frame, reconciled), map(self._frame, others)]

    def _frame(self, run: Replay) -> pd.DataFrame:
        columns = _origin_columns(run, run.leads.shape[1]) | {
            "target_time": pd.to_datetime(run.times[:, 1:].ravel(), unit="ms", utc=True),
            "horizon": run.leads.ravel(),
            "actual": run.extras["actual"].ravel(),
        }
        columns |= quantile_columns(run.quantiles, self._settings) | risk_columns(run.extras)
        if self.in_hierarchy:
            levels = run.extras.get("level", np.full(len(run.series), np.nan))
            columns["level"] = pd.array(levels.repeat(run.leads.shape[1]), "Int64")
        frame = pd.DataFrame(columns)
        return frame[frame["horizon"] > 0].reset_index(drop=True) if self._settings.gate else frame


def quantile_columns(quantiles: np.ndarray, settings: ForecastSettings) -> dict[str, Any]:
    """Flatten quantiles [..., levels] into a column for each level, named like `q0.025`."""
    levels = enumerate(settings.levels)
    return {f"q{level:g}": quantiles[..., index].ravel() for index, level in levels}


def risk_columns(extras: Columns) -> dict[str, Any]:
    """Flatten any `limits` and `chances` of a replay into two columns for each direction."""
    columns = {}
    for k, prefix in enumerate(PREFIXES) if "limits" in extras else ():
        limits, chances = (extras[name][:, k].ravel() for name in ("limits", "chances"))
        columns[f"{prefix}capacity"] = limits
        columns[f"{prefix}probability"] = np.where(np.isnan(limits), np.nan, chances)
    return columns


def _origin_columns(run: Replay, targets: int) -> dict[str, Any]:
    times = {"issued_at": run.times[:, 0]} | {n: run.extras[n] for n in ["gate"] if n in run.extras}
    return {
        "series": pd.array(run.names, "str").take(run.series.repeat(targets)),
        **{
            n: pd.to_datetime(each.repeat(targets), unit="ms", utc=True)
            for n, each in times.items()
        },
    }

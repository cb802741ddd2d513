"""A backtest's forecasts through reconciliation, and their scores by level."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from foreband.arrays import Flags, Floats, Integers
from foreband.evaluation.replay.spool import Spool
from foreband.evaluation.replay.stored import in_parts
from foreband.methods.scores import pinball
from foreband.quantiles import reference_level
from foreband.schemas.errors import DataError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import Hierarchy
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.hierarchy.tree import Tree
from foreband.stream.reconciliation import Closed, Part, Reconciliation, parts_of


@dataclass(frozen=True)
class ReconciledReplay:
    """A line for each reconciled forecast. Quantiles are [origins, horizon, levels]."""

    hierarchy: Hierarchy
    series: Integers
    """Indices into `names`."""
    names: list[str]
    levels: Integers
    """[names] 0 is the top."""
    sums: Flags
    """[names] The parents that have no meter."""
    slot: Integers
    times: Integers
    """[origins, 1 + horizon] `issued_at`, then the target times, in milliseconds."""
    quantiles: Floats
    base: Floats
    """NaN for a sum, and for a series that was stood in for."""

    def actuals(self, steps: pd.DataFrame) -> Floats:
        """[origins, horizon] What came true, from the `series`, `slot` and `value` of `steps`.

        `History.steps` gives those. A sum is NaN wherever one of its children is.
        """
        first, horizon = self.slot.min() + 1, self.quantiles.shape[1]
        values = np.full((len(self.names), self.slot.max() + horizon + 1 - first), np.nan)
        rows = pd.Index(self.names).get_indexer(steps["series"])
        columns = steps["slot"].to_numpy() - first
        wanted = (rows >= 0) & (columns >= 0) & (columns < values.shape[1])
        values[rows[wanted], columns[wanted]] = steps["value"].to_numpy()[wanted]
        start = 0
        for root, names in self.hierarchy.trees.items():
            nodes, start = slice(start, start + len(names)), start + len(names)
            values[nodes] = Tree(self.hierarchy, root).summed(values[nodes], self.sums[nodes])
        targets = self.slot[:, None] + 1 - first + np.arange(horizon)
        return np.asarray(values[self.series[:, None], targets])


class HierarchyReplay:
    """Reconciles batches that come in time order, and keeps the origins from `keep_from` on.

    A parent is metered if it is among the `known` series, or has been heard.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        settings: ForecastSettings,
        keep_from: int,
        known: Collection[str] = (),
    ) -> None:
        self._hierarchy, self._keep_from, self._metered = hierarchy, keep_from, set(known)
        self._grid, self._horizon = Grid(settings), settings.horizon
        self._reconciliation = Reconciliation(hierarchy, settings, deadline_ms=0)
        self._index = {name: row for row, name in enumerate(hierarchy.names)}
        self._kept = Spool()
        self._origins: list[tuple[int, int, int]] = []
        """For each origin of each tree that is kept: its first series, its slot, and its lines."""

    def add(self, forecaster: Forecaster, issued: Issued) -> None:
        self.add_parts(parts_of(self._hierarchy, forecaster, issued))

    def add_parts(self, parts: Collection[Part]) -> None:
        if parts:
            self._metered.update(part.series for part in parts)
            self._reconciliation.take(parts, now=0)
            # History has no clock. A series is missing once another has reported a later step.
            self._keep(self._reconciliation.close_all(before=max(part.slot for part in parts)))

    def finish(self) -> ReconciledReplay:
        return self._take(self._close())

    def finish_in_parts(self) -> Iterator[ReconciledReplay]:
        """As `finish`, for more forecasts than fit in memory."""
        return map(self._take, in_parts(self._close(), self._horizon))

    def example(self) -> ReconciledReplay:
        """Once it has finished: all forecasts of the middle origin of the first tree."""
        series, slots, counts = np.array(self._origins).T
        own = slots[series == series.min()]
        return self._take(np.flatnonzero(slots.repeat(counts) == own[len(own) // 2]))

    def _close(self) -> Integers:
        self._keep(self._reconciliation.close_all())
        if not len(self._kept):
            raise DataError("no series of the hierarchy has a reading in the test period")
        return np.arange(len(self._kept))

    def _take(self, lines: Integers) -> ReconciledReplay:
        series, slot, quantiles, base = self._kept.read(lines).values()
        hierarchy, names = self._hierarchy, list(self._hierarchy.names)
        return ReconciledReplay(
            hierarchy,
            series,
            names,
            np.array([hierarchy.level_of(name) for name in names]),
            np.array([not (hierarchy.is_leaf(name) or name in self._metered) for name in names]),
            slot,
            self._grid.label(slot[:, None] + np.arange(self._horizon + 1)),
            quantiles,
            base,
        )

    def _keep(self, origins: Iterable[Closed]) -> None:
        for closed in origins:
            if self._grid.label(np.array([closed.slot]))[0] >= self._keep_from:
                nodes = np.flatnonzero(closed.published)
                series = self._index[closed.names[0]] + nodes
                if len(nodes):
                    self._origins.append((int(series[0]), closed.slot, len(nodes)))
                    self._kept.append(
                        {
                            "series": series,
                            "slot": np.full(len(nodes), closed.slot),
                            "quantiles": closed.quantiles[nodes],
                            "base": closed.base[nodes],
                        }
                    )


def sums_by_series(
    run: ReconciledReplay, actual: Floats, settings: ForecastSettings
) -> pd.DataFrame:
    """What the scores rest on, with a row for each index into `names`. Parts can be added."""
    levels = np.array(settings.levels)
    index, has_base = reference_level(levels), ~np.isnan(run.base[:, 0, 0])
    inside = (run.quantiles[..., index] <= actual) & (actual <= run.quantiles[..., -1 - index])
    limits = [limit for limit in (settings.min, settings.max) if limit is not None]
    counted = ~np.isnan(actual) & ~np.isin(actual, limits)
    cells = {
        "known": ~np.isnan(actual),
        "size": np.abs(actual),
        "loss": pinball(run.quantiles, actual, levels),
        "base loss": pinball(run.base, actual, levels),
        "counted": counted,
        "inside": inside & counted,
    }
    lines = {name: np.nansum(each, axis=1) for name, each in cells.items()}
    paired = {f"paired {name}": lines[name] * has_base for name in ("known", "size", "loss")}
    return pd.DataFrame(lines | paired).groupby(run.series).sum()


def scores_by_level(sums: pd.DataFrame, levels: Integers) -> pd.DataFrame:
    """A row for each of the series' `levels`: `series`, `loss`, `base loss`, `change`, `coverage`.

    `loss` is over all of the level's forecasts. `base loss` is over those that have a base
    forecast, and `change` (-0.01 is 1% better) compares the two on those alone. `coverage` is of
    the interval nearest to 90%, and leaves out readings on a limit, which a bound cannot miss.
    """
    rows = {int(level): _scores(own) for level, own in sums.groupby(levels[sums.index])}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("level")


def scores_by_series(
    run: ReconciledReplay, actual: Floats, settings: ForecastSettings
) -> pd.DataFrame:
    """As `scores_by_level`, with a row for each name."""
    table = scores_by_level(sums_by_series(run, actual, settings), np.arange(len(run.names)))
    return table.drop(columns="series").rename(index=dict(enumerate(run.names))).rename_axis(None)


def _scores(sums: pd.DataFrame) -> dict[str, float]:
    def loss(name: str, over: str) -> float:
        if not sums[f"{over}known"].any():
            return np.nan
        weighed = sums[sums[f"{over}size"] > 0]
        return 2 * float((weighed[name] / weighed[f"{over}size"]).sum()) / max(len(weighed), 1)

    base, counted = loss("base loss", "paired "), sums["counted"].sum()
    return {
        "series": len(sums),
        "loss": loss("loss", ""),
        "base loss": base,
        "change": loss("paired loss", "paired ") / base - 1 if base else np.nan,
        "coverage": sums["inside"].sum() / counted if counted else np.nan,
    }

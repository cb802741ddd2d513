"""Reconciles a backtest's forecasts, and scores them at each level of the hierarchy."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from foreband.arrays import Flags, Floats, Integers
from foreband.evaluation.replay.spool import Columns, Spool
from foreband.evaluation.replay.stored import in_parts
from foreband.methods.scores import pinball
from foreband.quantiles import reference_level
from foreband.schemas.errors import DataError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import Hierarchy
from foreband.stream.core.base.gates import Gates
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.hierarchy.tree import Tree
from foreband.stream.reconciliation import Closed, Part
from foreband.stream.reconciliation.setup import Trees
from foreband.stream.shard import Output, Shard


@dataclass(frozen=True)
class ReconciledReplay:
    """The reconciled forecasts of a replay, as arrays whose first axis, [origins], counts them."""

    hierarchy: Hierarchy
    series: Integers
    """[origins] The index in `names` of each forecast's series."""
    names: list[str]
    levels: Integers
    """[names] The depth of each series in its tree, where 0 is the top."""
    sums: Flags
    """[names] True for a parent that has no meter, and so is the sum of its children."""
    slot: Integers
    """[origins] The slot before the first target."""
    times: Integers
    """[origins, 1 + horizon] `issued_at`, then the target times, in milliseconds."""
    quantiles: Floats
    """[origins, horizon, levels] The reconciled quantiles, in the series' units."""
    base: Floats
    """The same before reconciliation, or NaN where the series made no forecast of its own."""
    extras: Columns
    """For schedules, `gate`, `lead` and `steps`, as in `Replay`. The horizon is the longest day."""

    def actuals(self, steps: pd.DataFrame) -> Floats:
        """Return the readings [origins, horizon] that came true at the targets.

        `steps` is as from `History.steps`. A sum is NaN wherever one of its children is.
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
        is_target = np.arange(horizon) < self.extras.get("steps", np.array([horizon]))[:, None]
        return np.where(is_target, values[self.series[:, None], targets], np.nan)


class HierarchyReplay:
    """Reconciles batches that come in time order, and keeps the origins from `keep_from` on.

    A parent is metered if it is among the `known` series, or has been heard. With gates, it
    keeps only the schedules, from the gate at `keep_from` on.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        settings: ForecastSettings,
        keep_from: int,
        known: Collection[str] = (),
    ) -> None:
        self._hierarchy, self._keep_from, self._metered = hierarchy, keep_from, set(known)
        self._grid, self._has_gates = Grid(settings), bool(settings.gate)
        self._horizon = Gates(settings).longest_day if settings.gate else settings.horizon
        self._trees = Trees(hierarchy, settings, deadline_ms=0)
        self._reconciliation = self._trees.open()
        self._index = {name: row for row, name in enumerate(hierarchy.names)}
        self._kept = Spool()
        self._origins: list[tuple[int, int, int]] = []
        """The first series, the time and the number of forecasts of each kept origin of a tree."""

    def add(self, shard: Shard, output: Output) -> None:
        """Reconcile the forecasts of one step of a shard."""
        self.add_parts(self._trees.parts(shard, output, shard.effects.take_changes().removed))

    def add_parts(self, parts: Collection[Part]) -> None:
        """Reconcile some forecasts, none of which is older than those added before."""
        if parts:
            self._metered.update(part.series for part in parts)
            self._keep(self._reconciliation.replay(parts))

    def finish(self) -> ReconciledReplay:
        """Reconcile the last origins, and return all forecasts that were kept."""
        return self._take(self._close())

    def finish_in_parts(self) -> Iterator[ReconciledReplay]:
        """Do as `finish` does, but yield the forecasts in parts that fit in memory."""
        return map(self._take, in_parts(self._close(), self._horizon))

    def example(self) -> ReconciledReplay:
        """Return all forecasts of the first tree's middle origin. Call it after finishing."""
        series, times, counts = np.array(self._origins).T
        own = times[series == series.min()]
        return self._take(np.flatnonzero(times.repeat(counts) == own[len(own) // 2]))

    def _close(self) -> Integers:
        self._keep(self._reconciliation.close_all())
        if not len(self._kept):
            raise DataError("no series of the hierarchy has a reading in the test period")
        return np.arange(len(self._kept))

    def _take(self, lines: Integers) -> ReconciledReplay:
        extras = self._kept.read(lines)
        series, slot, quantiles, base = map(extras.pop, ("series", "slot", "quantiles", "base"))
        slots = slot[:, None] + np.arange(self._horizon + 1)
        slots[:, 0] += 1 - extras.get("lead", 1)
        hierarchy, names = self._hierarchy, list(self._hierarchy.names)
        return ReconciledReplay(
            hierarchy,
            series,
            names,
            np.array([hierarchy.level_of(name) for name in names]),
            np.array([not (hierarchy.is_leaf(name) or name in self._metered) for name in names]),
            slot,
            self._grid.label(slots.ravel()).reshape(slots.shape),
            quantiles,
            base,
            extras,
        )

    def _keep(self, origins: Iterable[Closed]) -> None:
        for closed in origins:
            gate, nodes = closed.gate, np.flatnonzero(closed.published)
            time = gate.time if gate else int(self._grid.label(np.array([closed.slot]))[0])
            if bool(gate) != self._has_gates or time < self._keep_from or not len(nodes):
                continue
            series, steps = self._index[closed.names[0]] + nodes, closed.quantiles.shape[1]
            self._origins.append((int(series[0]), time, len(nodes)))
            padded = np.ix_(nodes, np.arange(self._horizon).clip(max=steps - 1))
            columns = {
                "series": series,
                "slot": np.full(len(nodes), closed.slot),
                "quantiles": closed.quantiles[padded],
                "base": closed.base[padded],
            }
            if gate:
                columns["gate"] = np.full(len(nodes), time)
                columns["lead"] = closed.slot + 1 - gate.issued[nodes]
                columns["steps"] = np.full(len(nodes), steps)
            self._kept.append(columns)


def sums_by_series(
    run: ReconciledReplay, actual: Floats, settings: ForecastSettings
) -> pd.DataFrame:
    """Return the sums behind the scores, a row for each series. Those of parts can be added."""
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
    """Return a row for each level, with `series`, `loss`, `base loss`, `change` and `coverage`.

    `loss` is over all of the level's forecasts. `base loss` is over those that have a base
    forecast, and `change` (-0.01 is 1% better) compares the two on those alone. `coverage` is of
    the interval nearest to 90%, and leaves out readings on a limit, which a bound cannot miss.
    """
    rows = {int(level): _scores(own) for level, own in sums.groupby(levels[sums.index])}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("level")


def scores_by_series(
    run: ReconciledReplay, actual: Floats, settings: ForecastSettings
) -> pd.DataFrame:
    """Return the scores of `scores_by_level`, but with a row for each series."""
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

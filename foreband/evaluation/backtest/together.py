"""Replays that cannot be cut into shards, since retraining or a hierarchy ties their series.

Their forecasts go to disk as they come, and are then scored shard by shard like any others.
"""

from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from foreband.arrays import Floats
from foreband.evaluation.backtest.forecasts import Forecasts
from foreband.evaluation.backtest.hierarchy import (
    HierarchyReplay,
    ReconciledReplay,
    scores_by_level,
    sums_by_series,
)
from foreband.evaluation.checks import GroupedHierarchy
from foreband.evaluation.grouping import tracking
from foreband.evaluation.parallel.job import Job
from foreband.evaluation.parallel.shards import Shards
from foreband.evaluation.replay.feed import Feed
from foreband.evaluation.replay.limits import of_a_sum, risk_extras, risks_at
from foreband.evaluation.replay.merged import merged_gates
from foreband.evaluation.replay.run import Replay, replay_parts
from foreband.evaluation.replay.spool import Columns
from foreband.evaluation.replay.stored import StoredReplay
from foreband.evaluation.scoring.compared import exact_steps
from foreband.evaluation.scoring.overloads import OverloadSums
from foreband.inference import OnnxBackend, Repository
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.model_events import ModelEvent
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.stream.core.detection.capacity import Risks
from foreband.stream.reconciliation.setup import Trees
from foreband.training.data.history import History
from foreband.training.recipe import Tracker

if TYPE_CHECKING:
    from foreband.training.retraining.simulation import Simulation


@dataclass
class TestedGroup:
    """One group of a backtest, cut into shards."""

    history: History
    shards: Shards
    has_forecasts: list[bool]
    """For each shard, whether any of its series is forecast in the test period."""
    job: Job
    forecasts: Forecasts | None
    """The place where the group's forecasts are kept, unless only scores are wanted."""


@dataclass(frozen=True, eq=False)
class Reconciled:
    """The scores of a hierarchy's reconciled forecasts, and one origin for the report to draw."""

    levels: pd.DataFrame
    """The result of `scores_by_level`."""
    example: ReconciledReplay
    actual: Floats
    """[forecasts, horizon] The readings that came true for the `example`."""
    overloads: list[OverloadSums]
    """Those of each parent that has a limit and no meter, and so is in no shard."""


@dataclass
class Together:
    """One group's results from the replays of all series together."""

    replays: dict[str, StoredReplay] = field(default_factory=dict)
    """The forecasts of each recipe that was replayed so. Any other is left to the shards."""
    events: list[ModelEvent] = field(default_factory=list)
    """The retraining jobs and the changes of champion."""
    reconciled: Reconciled | None = None
    """The first recipe's reconciled forecasts, which belong to the hierarchy's first group."""


def replay_together(
    tested: Mapping[str, TestedGroup],
    hierarchy: GroupedHierarchy | None,
    retraining: RetrainingSettings | None,
    scratch: Path,
    track: Tracker,
) -> dict[str, Together]:
    """Replay the groups of a hierarchy as one, and with `retraining` each other group as a whole.

    Reconciled forecasts are added to the groups' `forecasts`. New versions go under `scratch`.
    """
    results = {group: Together() for group in tested}
    if hierarchy:
        groups = {group: tested[group] for group in hierarchy.groups}
        _replay(groups, hierarchy.trees, retraining, scratch, track, results)
    for group, each in tested.items():
        if not (hierarchy and group in hierarchy.groups):
            own_track = tracking(group, tested, track)
            _replay({group: each}, None, retraining, scratch, own_track, results)
    return results


def _replay(
    groups: Mapping[str, TestedGroup],
    trees: Trees | None,
    retraining: RetrainingSettings | None,
    scratch: Path,
    track: Tracker,
    results: Mapping[str, Together],
) -> None:
    """Replay some groups through one shard, once for each recipe, and fill in their `results`."""
    first_group, first = next(iter(groups.items()))
    period, histories = first.job.period, {group: each.history for group, each in groups.items()}
    names = [name for each in groups.values() for name in each.shards.names]
    steps = _test_steps(groups.values()) if trees else None
    for number, recipe in enumerate(first.job.models):
        keep_from = period.test_from + period.delay
        stage = trees and HierarchyReplay(trees.hierarchy, trees.settings, keep_from, names)
        loops = _retrainers(groups, recipe, retraining, scratch) if retraining else {}
        if not (stage or loops):
            continue
        task = f"replaying {recipe}{' with retraining' if loops else ''}"
        with track(task) as progress, closing(OnnxBackend()) as backend:
            models = {
                group: each.job.models[recipe].active(each.job.settings, backend)
                for group, each in groups.items()
            }
            for group, part in replay_parts(
                Feed(histories, models, period.test_from, first.job.capacities),
                period.test_from,
                progress,
                merged_gates(histories.values(), period.delay),
                period.delay,
                {group: loop.select_models for group, loop in loops.items()},
                stage.add if stage else None,
                [time for loop in loops.values() for time in loop.cuts(period.test_from)],
            ):
                stored = results[group].replays.setdefault(recipe, StoredReplay())
                stored.add(part.published() if number else part)
        for group, loop in loops.items():
            results[group].events += loop.events
        if trees and stage:
            keep = first.forecasts.reconciled[recipe] if first.forecasts else None
            reconciled = _finish(stage, steps, trees.settings, [*groups.values()], keep)
            results[first_group].reconciled = results[first_group].reconciled or reconciled
    for each in groups.values():
        if trees and each.forecasts:
            each.forecasts.in_hierarchy = list(trees.hierarchy.names)


def _retrainers(
    groups: Mapping[str, TestedGroup], recipe: str, retraining: RetrainingSettings, scratch: Path
) -> "dict[str, Simulation]":
    """Return a simulated retrainer for each group's model of a recipe. The fallback has none."""
    from foreband.training.retraining.simulation import Simulation  # which imports torch

    return {
        group: Simulation(each.history, model, retraining, Repository(scratch / f".{group}"))
        for group, each in groups.items()
        if (model := each.job.models[recipe].champion)
    }


def _test_steps(groups: Iterable[TestedGroup]) -> pd.DataFrame:
    """Return the exact steps of all series from the test's first origin on, in order of slots."""
    groups = list(groups)
    slot = min(each.job.opening.slot for each in groups)
    parts = (
        exact_steps(shard.table, each.job.settings)[["series", "slot", "value"]]
        for each in groups
        for shard in each.shards
    )
    return pd.concat(part[part["slot"] >= slot] for part in parts).sort_values("slot")


def _finish(
    stage: HierarchyReplay,
    steps: pd.DataFrame,
    settings: ForecastSettings,
    groups: list[TestedGroup],
    keep: StoredReplay | None,
) -> Reconciled:
    """Score what `stage` has reconciled against the test's `steps`, and add it to `keep`."""

    def actuals(run: ReconciledReplay) -> Floats:
        bounds = run.slot.min(), run.slot.max() + settings.horizon + 1
        return run.actuals(steps.iloc[slice(*steps["slot"].searchsorted(bounds))])

    sums, count, parents = pd.DataFrame(), 0, StoredReplay()
    limited: set[str] = set()
    for run in stage.finish_in_parts():
        actual = actuals(run)
        own = sums_by_series(run, actual, settings)
        sums = sums.add(own, fill_value=0) if count else own
        order, stages = count + np.arange(len(actual)), {"calibrated": run.quantiles}
        extras = {"actual": actual, "level": run.levels[run.series], "arrival": order}
        extras |= run.extras | _risks(run, groups)
        part = Replay(run.series, run.names, run.slot, run.times, stages, extras)
        if keep:
            keep.add(part)
        if "limits" in extras:
            # A day's forecasts may lie in several parts, so they are scored once all are there.
            has_limit = ~np.isnan(extras["limits"]).all(axis=(1, 2))
            if len(lines := np.flatnonzero(run.sums[run.series] & has_limit)):
                parents.add(part.take(lines))
                limited.update(run.names[each] for each in np.unique(run.series[lines]))
        count += len(actual)
    example = stage.example()
    overloads = [
        OverloadSums.of(each, each.extras["actual"], groups[0].job.settings)
        for name in sorted(limited)
        if (each := parents.of([name]))
    ]
    return Reconciled(scores_by_level(sums, example.levels), example, actuals(example), overloads)


def _risks(run: ReconciledReplay, groups: list[TestedGroup]) -> Columns:
    """Return the extras of a `Replay` that concern limits, or none if no group has any."""
    capacities, names = groups[0].job.capacities, pd.Index(run.names)[run.series]
    if not len(capacities) and all(each.job.settings.capacity is None for each in groups):
        return {}
    kinds = [(of_a_sum(groups[0].job.settings), run.sums[run.series])]
    kinds += [(each.job.settings, names.isin(each.shards.names)) for each in groups]
    shape = 2, *run.quantiles.shape[:2]
    risks = Risks(np.full(shape, np.nan), np.zeros(shape))
    for settings, own in kinds:
        if own.any():
            asked = list(names[own]), run.times[own, 1:], run.quantiles[own]
            risks.limits[:, own], risks.chances[:, own] = risks_at(capacities, settings, *asked)
    return risk_extras(risks) | {"warm": np.ones(len(names), bool)}

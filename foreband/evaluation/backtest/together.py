"""Replays that take all series together, since retraining or a hierarchy ties them.

Their forecasts go to disk as they come, and are then scored shard by shard like any others.
"""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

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
from foreband.evaluation.parallel.job import Job
from foreband.evaluation.parallel.shards import Shards
from foreband.evaluation.replay.run import Replay, replay_parts
from foreband.evaluation.replay.stored import StoredReplay
from foreband.evaluation.scoring.compared import exact_steps
from foreband.inference import OnnxBackend, Repository
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import Hierarchy
from foreband.schemas.model_events import ModelEvent
from foreband.schemas.settings import RetrainingSettings
from foreband.stream.models.active import ActiveModels
from foreband.training.data.history import History
from foreband.training.recipe import Tracker


@dataclass(frozen=True, eq=False)
class Reconciled:
    levels: pd.DataFrame
    """The scores by level."""
    example: ReconciledReplay
    """The forecasts of one origin."""
    actual: Floats
    """[lines, horizon] What came true of those."""


class Together(NamedTuple):
    replays: dict[str, StoredReplay]
    """By recipe. Those that nothing ties are left to the shards."""
    events: list[ModelEvent]
    reconciled: Reconciled | None
    """Of the first recipe."""


def replay_together(
    job: Job,
    history: History,
    shards: Shards,
    trees: Hierarchy | None,
    retraining: RetrainingSettings | None,
    scratch: Path,
    forecasts: Forecasts | None,
    track: Tracker,
) -> Together:
    """Reconciled forecasts are added to `forecasts`. Retrained versions go under `scratch`."""
    settings, period, first = job.settings, job.period, next(iter(job.models))
    replays, events, reconciled = {}, [], []
    steps = _steps_from(job.opening.slot, shards, settings) if trees else None
    for name, model in job.models.items():
        stage = trees and HierarchyReplay(trees, settings, period.test_from, shards.names)
        loop = None
        if retraining and model:
            from foreband.training.retraining.simulation import Simulation  # needs PyTorch

            loop = Simulation(history, model, retraining, Repository(scratch / ".loop"))
        if not (stage or loop):
            continue
        replays[name] = whole = StoredReplay()
        task = f"replaying {name}{' with retraining' if loop else ''}"
        with track(task) as progress, closing(OnnxBackend()) as backend:
            active = ActiveModels(settings, backend, model)
            steer, hear = loop.steer if loop else None, stage.add if stage else None
            for part in replay_parts(
                history, active, period.test_from, progress, steer, period.delay, hear
            ):
                whole.add(part if name == first else part.published())
        events += loop.events if loop else []
        if stage:
            keep = forecasts.reconciled[name] if forecasts else None
            reconciled.append(_finish(stage, steps, settings, keep))
    return Together(replays, events, reconciled[0] if reconciled else None)


def _steps_from(slot: int, shards: Shards, settings: ForecastSettings) -> pd.DataFrame:
    """The exact steps of all series from `slot` on, in order of their slots."""
    parts = (exact_steps(shard.table, settings)[["series", "slot", "value"]] for shard in shards)
    return pd.concat(part[part["slot"] >= slot] for part in parts).sort_values("slot")


def _finish(
    stage: HierarchyReplay,
    steps: pd.DataFrame,
    settings: ForecastSettings,
    keep: StoredReplay | None,
) -> Reconciled:
    """Score what `stage` has reconciled against the test's `steps`, and add it to `keep`."""

    def actuals(run: ReconciledReplay) -> Floats:
        bounds = run.slot.min(), run.slot.max() + settings.horizon + 1
        return run.actuals(steps.iloc[slice(*steps["slot"].searchsorted(bounds))])

    sums, count = pd.DataFrame(), 0
    for run in stage.finish_in_parts():
        actual = actuals(run)
        own = sums_by_series(run, actual, settings)
        sums = sums.add(own, fill_value=0) if count else own
        if keep:
            order = count + np.arange(len(actual))
            extras = {"actual": actual, "level": run.levels[run.series], "arrival": order}
            stages = {"calibrated": run.quantiles}
            keep.add(Replay(run.series, run.names, run.slot, run.times, stages, extras))
        count += len(actual)
    example = stage.example()
    return Reconciled(scores_by_level(sums, example.levels), example, actuals(example))

"""Replays and scores one shard of a backtest's series, in a thread or on a Dask worker."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from foreband.arrays import NEVER
from foreband.evaluation.members import Contender
from foreband.evaluation.parallel.period import Opening, Period
from foreband.evaluation.parallel.shards import Shard
from foreband.evaluation.replay.run import Replay, replay
from foreband.evaluation.scoring.baselines import baselines
from foreband.evaluation.scoring.compared import Compared, actual_paths, exact_steps
from foreband.evaluation.scoring.excerpts import Excerpts
from foreband.evaluation.scoring.overloads import OverloadSums
from foreband.evaluation.scoring.series_scores import series_scores
from foreband.evaluation.scoring.tally import Tally
from foreband.inference import Backend
from foreband.schemas.capacities import Capacities
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.members import name_of
from foreband.schemas.messages import FALLBACK
from foreband.training.recipe import Progress

_Task = TypeVar("_Task")
_Future = TypeVar("_Future")


@dataclass(frozen=True)
class Job:
    """The settings, periods and models that all shards of one group have in common."""

    settings: ForecastSettings
    period: Period
    opening: Opening
    models: dict[str, Contender]
    """The models that are compared, each by its name and with the members that join it."""
    retrained: list[str]
    """The recipes that are also scored without their retraining."""
    keeps_forecasts: bool
    """True if each `Outcome` is to bring its forecasts, and not only their scores."""
    keeps_arrays: bool
    """True if each `Outcome` is also to bring every stage and the naive forecasts."""
    capacities: Capacities = field(default_factory=Capacities)


@dataclass(frozen=True)
class Task:
    """One shard of series to be replayed and scored."""

    shard: Shard
    share: float
    """The shard's share of the job's readings, for the progress bar."""
    replayed: Mapping[str, Replay] = field(default_factory=dict)
    """The shard's forecasts from each recipe that has already been replayed with all series."""


class Outcome(NamedTuple):
    """The scores of one shard, with whichever forecasts the job keeps."""

    tally: Tally
    excerpts: Excerpts
    forecasts: dict[str, Replay]
    """Each recipe's forecasts with their `actual` values. `series` indexes all the job's series."""
    arrays: Compared | None
    overloads: OverloadSums


Outcomes = Generator[Outcome, None, None]


class Pool(Protocol):
    """Something that runs tasks side by side, such as threads or a Dask cluster."""

    def run(self, job: Job, tasks: Iterable[Task], progress: Progress) -> Outcomes:
        """Yield the outcomes in the tasks' order, so that no sum depends on which ends first."""


def submitted(
    submit: Callable[[_Task], _Future], tasks: Iterable[_Task], workers: Callable[[], int]
) -> Iterator[tuple[_Task, _Future]]:
    """Submit tasks just early enough to keep the workers busy, and yield their futures in order."""
    waiting: deque[tuple[_Task, _Future]] = deque()
    for task in tasks:
        waiting.append((task, submit(task)))
        while len(waiting) >= 2 * max(workers(), 1):
            yield waiting.popleft()
    while waiting:
        yield waiting.popleft()


def run_task(
    job: Job, task: Task, backend: Backend, progress: Progress = lambda share: None
) -> Outcome:
    """Replay and score one shard. `progress` is advanced by shares of the whole job."""
    compared = _compare(job, task, backend, progress)
    forecasts = {}
    for name, run in compared.runs.items() if job.keeps_forecasts else ():
        kept = run.published(actual=compared.actual)
        kept.extras.pop("scenarios", None)
        forecasts[name] = replace(kept, series=run.series + task.shard.start)
    tally = Tally.of(compared, job.opening.targets)
    excerpts = Excerpts.of(compared, series_scores(tally.series)["vs naive"])
    overloads = OverloadSums.of(compared.first, compared.actual, job.settings)
    return Outcome(tally, excerpts, forecasts, compared if job.keeps_arrays else None, overloads)


def _compare(job: Job, task: Task, backend: Backend, progress: Progress) -> Compared:
    """Return the forecasts of every recipe and naive method, with the readings that came true."""
    shard, period = task.shard, job.period
    history = period.history(shard.table, job.settings)
    replays = len(job.models) - len(task.replayed) + len(job.retrained)

    def replayed(model: Contender) -> Replay:
        run = replay(
            history,
            model.active(history.settings, backend),
            period.test_from,
            period.delay,
            period.newest,
            lambda share: progress(share * task.share / replays),
            job.capacities,
        )
        if "arrival" in run.extras:
            run.extras["arrival"] = shard.arrivals[run.extras["arrival"]]
        return run

    runs: dict[str, Replay] = {}
    for name, model in job.models.items():
        run = _aligned(task.replayed.get(name) or replayed(model), shard.names, history.endings)
        runs[name] = run.published() if runs else run
    frozen = {
        f"{name}, not retrained": _aligned(
            replayed(job.models[name]), shard.names, history.endings
        ).quantiles
        for name in job.retrained
    }
    first = next(iter(runs.values()))
    naive = frozen | baselines(history, first, job.opening.slot)
    path = actual_paths(exact_steps(shard.table, history.settings), first)
    places = {
        name: [FALLBACK, name if each.champion else FALLBACK, *map(name_of, each.members)]
        for name, each in job.models.items()
    }
    return Compared(job.settings, runs, naive, path[:, 1:], path[:, 0], places)


def _aligned(run: Replay, names: list[str], endings: Mapping[str, int]) -> Replay:
    """Number a replay's series as in `names`, and sort each gate's schedules in that order.

    Schedules are left out if their series has ended by the gate, or is a new name with no reading.
    """
    run = replace(run, series=pd.Index(names).get_indexer(run.names)[run.series], names=names)
    if (gates := run.extras.get("gate")) is None:
        return run
    ends = np.array([*(endings.get(name, -NEVER) for name in names), NEVER])
    order = np.lexsort((run.series, gates))
    return run.take(order[(gates < ends[run.series])[order]])

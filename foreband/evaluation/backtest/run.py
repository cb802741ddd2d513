"""Runs a backtest: trains on one period, replays the next, and scores it beside naive forecasts."""

import logging
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, nullcontext
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from foreband.arrays import NEVER
from foreband.evaluation.backtest.forecasts import Forecasts
from foreband.evaluation.backtest.result import Backtest
from foreband.evaluation.backtest.together import TestedGroup, Together, replay_together
from foreband.evaluation.checks import (
    check_pool,
    delays_of,
    hierarchy_of,
    lateness_of,
    reaching_next_day,
)
from foreband.evaluation.grouping import GroupTable, naming, tracking
from foreband.evaluation.members import Contender, Given, Ready, Source, by_name, source_of
from foreband.evaluation.parallel.cluster import connected
from foreband.evaluation.parallel.job import Job, Outcome, Pool, Task
from foreband.evaluation.parallel.period import Period, earliest, opening_of
from foreband.evaluation.parallel.shards import Shards
from foreband.evaluation.parallel.threads import Threads
from foreband.evaluation.recipes import trained
from foreband.evaluation.replay.limits import warn_of_unknown
from foreband.evaluation.replay.run import nothing_to_test
from foreband.evaluation.replay.stored import StoredReplay
from foreband.evaluation.slow import announce
from foreband.inference import ModelVersion, OnnxBackend
from foreband.schemas.capacities import Capacities
from foreband.schemas.errors import DataError, SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.members import is_pretrained, name_of
from foreband.schemas.messages import DEFAULT_GROUP, FALLBACK
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.stream.models.active import ActiveModels, learnt_until
from foreband.tables import Table
from foreband.training.data.history import History, as_milliseconds
from foreband.training.recipe import Recipe, Tracker

log = logging.getLogger(__name__)

_TEST_SHARE = 0.25


def run_backtest(
    table: Table, settings: ForecastSettings, *arguments: Any, **options: Any
) -> Backtest:
    """Backtest series that share their settings. The other arguments are `backtest_groups`'."""
    groups = {DEFAULT_GROUP: GroupTable(table, settings)}
    return backtest_groups(groups, *arguments, **options)[DEFAULT_GROUP]


def backtest_groups(
    groups: Mapping[str, GroupTable],
    models: Sequence[Given] = ("default",),
    train_from: int | None = None,
    test_from: int | None = None,
    test_to: int | None = None,
    *,
    members: Iterable[Given] = (),
    repository: Path | None = None,
    seed: int = 0,
    retraining: RetrainingSettings | None = None,
    device: str = "cpu",
    delay: str | None = None,
    hierarchy: Path | None = None,
    capacities: Capacities | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    keep_forecasts: bool = True,
    sharded: bool = True,
    track: Tracker = lambda task: nullcontext(lambda share: None),
) -> dict[str, Backtest]:
    """Backtest each group that has something to test, with its own settings and its own models.

    Each of `models` is tested with the members that its group's settings name. `members` has any
    of those that are objects or recipe files.

    Each recipe learns from the rows before `test_from`, which by default leaves the last quarter
    for the test. Then all rows from `train_from` on are replayed, as `pipe` would take them. These
    times are milliseconds since 1970. The recipe `fallback` needs no training.

    With `retraining`, the retrainer runs through the test period, and each recipe is also scored
    without it. With gates, readings arrive after a `delay`, and only the schedules are scored.
    Alerts are scored against the `capacities`, and the setting `capacity`.

    Shards of series are replayed on `jobs` threads, or on the Dask cluster of a `scheduler`.
    Unless `sharded`, each group is one shard, and its result keeps all its arrays.
    """
    found = {
        name: source_of(name, each, device, repository) for name, each in by_name(models).items()
    }
    named = {name: name for each in groups.values() for name in each.settings.members}
    joining = {
        name: source_of(name, each, device, repository)
        for name, each in (named | by_name(members)).items()
    }
    trainable = [each for name, each in found.items() if not is_pretrained(name)]
    if retraining and not any(isinstance(each, Recipe | ModelVersion) for each in trainable):
        raise SettingsError(f"--retrain needs a recipe, and the {next(iter(found))} is none")
    check_pool(jobs, scheduler)
    stored = [
        each
        for each in (*found.values(), *joining.values())
        if isinstance(each, ModelVersion) and not each.manifest.pretrained
    ]
    bounds = train_from, test_from, test_to
    tested = _plan(groups, *bounds, stored, delay, sharded, keep_forecasts)
    tied = hierarchy_of(
        hierarchy,
        {group: each.job.settings for group, each in tested.items()},
        {group: each.shards.names for group, each in tested.items()},
    )
    capacities = capacities or Capacities()
    warn_of_unknown(capacities, [each.table for each in groups.values()], tied)
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        # Connecting comes first, so that a wrong address does not waste the training.
        cluster = None if scheduler is None else stack.enter_context(connected(scheduler))
        for group, each in tested.items():
            joined = [joining[name] for name in each.job.settings.members]
            used = [*found.values(), *joined * len(found)]
            with closing(OnnxBackend()) as backend:  # the replays may run on other machines
                announce(each.history, used, backend, each.job.period.test_from)
            with naming(group, groups):
                own_track = tracking(group, groups, track)
                folders = repository or scratch, scratch / ".members"
                contenders = _contenders(found, joining, group, each, folders, seed, own_track)
            retrained = [name for name, own in contenders.items() if retraining and own.champion]
            each.job = replace(
                each.job, models=contenders, retrained=retrained, capacities=capacities
            )
        together = replay_together(tested, tied, retraining, scratch, track)
        results = {}
        for group, each in tested.items():
            runs_python = any(own.runs_python for own in each.job.models.values())
            pool = cluster or Threads(1 if len(each.shards) == 1 or runs_python else jobs)
            results[group] = _score(each, together[group], pool, tracking(group, groups, track))
    return results


def _plan(
    groups: Mapping[str, GroupTable],
    train_from: int | None,
    test_from: int | None,
    test_to: int | None,
    stored: Sequence[ModelVersion],
    delay: str | None,
    sharded: bool,
    keep_forecasts: bool,
) -> dict[str, TestedGroup]:
    """Fix the test period, and cut into shards each group that issues a forecast in it.

    The test never begins before the `stored` versions' training data has ended. It ends with the
    last value, since any later rows only bring covariates.
    """
    if (end := max(_end_of(each.table) for each in groups.values())) > NEVER:
        test_to = end if test_to is None else min(test_to, end)
    histories = {group: History(*each, train_from, test_to) for group, each in groups.items()}
    if not (histories := {group: each for group, each in histories.items() if len(each)}):
        raise DataError("there is no reading from --train-from up to --test-to")
    times = np.concatenate([history.time for history in histories.values()])
    is_free = test_from is None
    if test_from is None:
        test_from = int(np.quantile(times, 1 - _TEST_SHARE, method="higher"))
    for model in stored:
        if (learnt := learnt_until(model)) is None:
            log.warning("%s does not say when its training data ended; it may know the test", model)
        elif test_from <= learnt and not (is_free and learnt < times.max()):
            raise DataError(
                f"{model} was trained on readings up to {model.manifest.data_to}, so it can only "
                "be tested on later ones; see --test-from"
            )
        else:
            test_from = max(test_from, learnt + 1)
    newest, tested = int(times.max()), {}
    del times
    delays = delays_of({group: each.settings for group, each in histories.items()}, delay)
    for group, history in histories.items():
        with naming(group, groups):
            settings = history.settings = reaching_next_day(history.settings, delays[group])
            lateness = lateness_of(settings, delays[group])
            period = Period(train_from, test_from, test_to, int(history.time[-1]), lateness)
            shards = Shards(history, test_from, sharded)
            openings = [opening_of(period.history(each.table, settings), period) for each in shards]
        if test_from <= period.newest and (opening := earliest(openings)):
            job = Job(settings, period, opening, {}, [], keep_forecasts, len(shards) == 1)
            forecasts = Forecasts(settings) if keep_forecasts else None
            tested[group] = TestedGroup(history, shards, [*map(bool, openings)], job, forecasts)
    if test_from > newest:
        raise DataError("there is no reading from --test-from up to --test-to")
    if not tested:
        raise nothing_to_test(next(iter(histories.values())).settings)
    return tested


def _end_of(table: Table) -> int:
    """Return the millisecond after the last reading that has a value, or `NEVER` if none has."""
    times = table.readings["time"][table.readings["value"].notna()]
    return int(as_milliseconds(times.tail(1))[0]) + 1 if len(times) else NEVER


def _contenders(
    models: Mapping[str, Source],
    members: Mapping[str, Source],
    group: str,
    tested: TestedGroup,
    folders: tuple[Path, Path],
    seed: int,
    track: Tracker,
) -> dict[str, Contender]:
    """Return each of the `models` with the group's members, and train those that are recipes.

    They learn from the rows before the test period. `folders` are the repositories that take the
    models and the members.
    """
    settings, period = tested.job.settings, tested.job.period

    def ready(source: Source, name: str, folder: Path, member: str | None = None) -> Ready:
        if isinstance(source, ModelVersion):
            with closing(OnnxBackend()) as backend:
                ActiveModels(settings, backend, name=member).check(source)
        if not isinstance(source, Recipe):
            return source
        table, own = tested.history.table, settings.changed(model=name, members=())
        history = History(
            table.known_by(period.test_from), own, period.train_from, period.test_from
        )
        return trained(source, history, folder, seed, track)

    joined = {name: ready(members[name], name, folders[1], name) for name in settings.members}
    contenders = {}
    for name, source in models.items():
        # In the repository, one group's model must not become a version of another's.
        stored_as = name if group == DEFAULT_GROUP else settings.model
        if group != DEFAULT_GROUP and sum(isinstance(m, Recipe) for m in models.values()) > 1:
            stored_as += f"-{name}"
        if is_pretrained(name):
            contenders[name] = Contender(
                None, {name: ready(source, name, folders[1], name)} | joined
            )
            continue
        model = ready(source, stored_as, folders[0])
        if isinstance(model, ModelVersion) and model.name in joined and name not in joined:
            model = replace(model, name=name)  # or it would be taken for that member
        if name == FALLBACK or isinstance(model, ModelVersion):
            contenders[name] = Contender(model if isinstance(model, ModelVersion) else None, joined)
        else:
            contenders[name_of(name)] = Contender(None, {name: model} | joined)
    return contenders


def _score(tested: TestedGroup, together: Together, pool: Pool, track: Tracker) -> Backtest:
    """Replay whatever of a group has not been replayed `together`, and score all of it."""
    job, forecasts = tested.job, tested.forecasts
    task = f"{'scoring' if together.replays else 'replaying'} {', '.join(job.models)}"
    with (
        track(task) as progress,
        closing(pool.run(job, _tasks(tested, together.replays), progress)) as outcomes,
    ):
        tally, excerpts, _, arrays, overloads = _summed(outcomes, tested.shards.names, forecasts)
    events, reconciled = together.events, together.reconciled
    declared = tuple(tested.history.events)
    if reconciled:
        overloads = sum(reconciled.overloads, overloads)
    return Backtest(
        job.settings, tally, excerpts, events, reconciled, forecasts, arrays, overloads, declared
    )


def _tasks(tested: TestedGroup, replays: Mapping[str, StoredReplay]) -> Iterator[Task]:
    for shard in compress(tested.shards, tested.has_forecasts):
        own = {name: run for name, whole in replays.items() if (run := whole.of(shard.names))}
        yield Task(shard, len(shard.arrivals) / len(tested.history), own)


def _summed(outcomes: Iterable[Outcome], names: list[str], forecasts: Forecasts | None) -> Outcome:
    """Add up the shards' scores. Their forecasts go into `forecasts`, and so out of memory."""
    total = None
    for tally, excerpts, runs, arrays, overloads in outcomes:
        for name, run in runs.items():
            assert forecasts
            forecasts.base[name].add(replace(run, names=names))
        if total:
            tally, excerpts = total.tally + tally, total.excerpts + excerpts
            overloads = total.overloads + overloads
        total = Outcome(tally, excerpts, {}, arrays, overloads)
    assert total
    return total

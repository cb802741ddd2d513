"""Train on one period and replay the next, beside naive forecasts."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, nullcontext
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from foreband.evaluation.backtest.forecasts import Forecasts
from foreband.evaluation.backtest.result import Backtest
from foreband.evaluation.backtest.together import replay_together
from foreband.evaluation.checks import check_pool, hierarchy_of, lateness_of
from foreband.evaluation.parallel.cluster import connected
from foreband.evaluation.parallel.job import Job, Outcome, Pool, Task
from foreband.evaluation.parallel.period import Period, earliest, opening_of
from foreband.evaluation.parallel.shards import Shard, Shards
from foreband.evaluation.parallel.threads import Threads
from foreband.evaluation.recipes import recipe_of, trained
from foreband.evaluation.replay.run import nothing_to_test
from foreband.evaluation.replay.stored import StoredReplay
from foreband.inference import ModelVersion
from foreband.schemas.errors import DataError, SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import FALLBACK
from foreband.schemas.settings import RetrainingSettings
from foreband.tables import Table
from foreband.training.data.history import History
from foreband.training.recipe import Recipe, Tracker

_TEST_SHARE = 0.25


def run_backtest(
    table: Table,
    settings: ForecastSettings,
    recipes: Sequence[str | Recipe] = ("default",),
    train_from: int | None = None,
    test_from: int | None = None,
    test_to: int | None = None,
    *,
    repository: Path | None = None,
    seed: int = 0,
    retraining: RetrainingSettings | None = None,
    device: str = "cpu",
    delay: str | None = None,
    hierarchy: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    keep_forecasts: bool = True,
    sharded: bool = True,
    track: Tracker = lambda task: nullcontext(lambda share: None),
) -> Backtest:
    """Times are in milliseconds. Without `test_from`, the last quarter is the test period.

    Each recipe learns from the rows before `test_from`. Then all rows from `train_from` on are
    replayed, exactly as `pipe` would take them. The recipe `fallback` needs no training.
    With `retraining`, the loop runs through the test period, and each recipe is also scored
    without it. With gates, readings arrive after a `delay`, and the schedules alone are scored.

    Shards of series are replayed on `jobs` threads, or on the Dask cluster of a `scheduler`.
    Unless `sharded`, there is only one, and the result has all its arrays.
    """
    found = [recipe_of(each, device) for each in recipes]
    if retraining and not any(found):
        raise SettingsError("--retrain needs a recipe, and the fallback is none")
    check_pool(jobs, scheduler)
    history = History(table, settings, train_from, test_to)
    settings, period = history.settings, _period(history, train_from, test_from, test_to, delay)
    shards = Shards(history, period.test_from, sharded)
    trees = hierarchy_of(hierarchy, settings, shards.names)
    openings = [opening_of(period.history(shard.table, settings), period) for shard in shards]
    if not (opening := earliest(openings)):
        raise nothing_to_test(settings)
    forecasts = Forecasts(settings) if keep_forecasts else None

    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        pool: Pool = Threads(1 if len(shards) == 1 else jobs)
        if scheduler is not None:
            pool = stack.enter_context(connected(scheduler))  # now, and not after the training
        models: dict[str, ModelVersion | None] = {}
        for recipe in found:
            name, model = recipe.name if recipe else FALLBACK, None
            if recipe:
                rows = History(table, settings.changed(model=name), train_from, period.test_from)
                model = trained(recipe, rows, repository or scratch, seed, track)
            models[name] = model
        retrained = [name for name, model in models.items() if retraining and model]
        job = Job(settings, period, opening, models, retrained, keep_forecasts, len(shards) == 1)
        tied = replay_together(job, history, shards, trees, retraining, scratch, forecasts, track)
        tasks = _tasks(compress(shards, openings), tied.replays, len(history))
        with (
            track(f"{'scoring' if tied.replays else 'replaying'} {', '.join(models)}") as progress,
            closing(pool.run(job, tasks, progress)) as outcomes,
        ):
            tally, excerpts, _, arrays = _summed(outcomes, shards.names, forecasts)
    return Backtest(settings, tally, excerpts, tied.events, tied.reconciled, forecasts, arrays)


def _tasks(shards: Iterable[Shard], tied: dict[str, StoredReplay], readings: int) -> Iterator[Task]:
    for shard in shards:
        replayed = {name: run for name, whole in tied.items() if (run := whole.of(shard.names))}
        yield Task(shard, len(shard.arrivals) / readings, replayed)


def _summed(outcomes: Iterable[Outcome], names: list[str], forecasts: Forecasts | None) -> Outcome:
    """Each shard's forecasts go into `forecasts`, and only sums are held on to."""
    total = None
    for tally, excerpts, runs, arrays in outcomes:
        for name, run in runs.items():
            assert forecasts
            forecasts.base[name].add(replace(run, names=names))
        if total:
            tally, excerpts = total.tally + tally, total.excerpts + excerpts
        total = Outcome(tally, excerpts, {}, arrays)
    assert total
    return total


def _period(
    history: History,
    train_from: int | None,
    test_from: int | None,
    test_to: int | None,
    delay: str | None,
) -> Period:
    if not len(history):
        raise DataError("there is no reading from --train-from up to --test-to")
    lateness, newest = lateness_of(history.settings, delay), int(history.time.max())
    if test_from is None:
        test_from = int(np.quantile(history.time, 1 - _TEST_SHARE, method="higher"))
    if test_from > newest:
        raise DataError("there is no reading from --test-from up to --test-to")
    return Period(train_from, test_from, test_to, newest, lateness)

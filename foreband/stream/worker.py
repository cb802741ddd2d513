"""The worker behind `foreband serve`: a Faust app with the engine, web server and model watcher."""

import asyncio
import logging
from contextlib import closing, suppress
from functools import partial

from foreband.inference import Repository, open_backend
from foreband.schemas.capacity_file import LOOK_SECONDS, CapacityFile
from foreband.schemas.errors import SettingsError
from foreband.schemas.settings import Settings
from foreband.stream.groups import Groups
from foreband.stream.kafka.engine import Engine
from foreband.stream.kafka.faust_app import FaustApp
from foreband.stream.kafka.model_topic import ModelTopic
from foreband.stream.kafka.reporter import Reporter
from foreband.stream.kafka.stored_settings import stored_settings
from foreband.stream.logs import log_as_json
from foreband.stream.models.completion import champions_groups, check_pinned, unreadable_champions
from foreband.stream.models.loader import ModelLoader, missing_models
from foreband.stream.models.registry import Registry
from foreband.stream.monitor import Monitor, routes
from foreband.stream.reconciliation.setup import GroupsDiffer

_WATCH_SECONDS = 1.0

log = logging.getLogger(__name__)


class _Regroup(Exception):
    """A request to start again with other `groups`.

    The groups' settings are first completed from the newest model versions. Only the models topic
    tells which versions are the champions, and those may have been trained with other settings.
    Where a champion cannot be read, the stored state tells them.
    """

    def __init__(self, groups: Groups) -> None:
        self.groups = groups


def run_worker(settings: Settings) -> None:
    """Serve until SIGINT or SIGTERM, and then return. Call it from the main thread.

    It waits for brokers that are not up yet. A fault that only a person can mend, such as a wrong
    setting or a denied right, raises `ForebandError`.
    """
    log_as_json()
    with closing(open_backend(settings)) as backend:
        groups = Groups.of(settings, from_models=False)
        if settings.repository:
            with suppress(SettingsError):  # only the champion must fit, and that is not known yet
                groups = champions_groups(settings, Repository(settings.repository), Registry())
        for cause in missing_models(settings):
            log.warning("the fallback serves for want of a model", extra={"cause": cause})
        while True:
            try:
                with closing(ModelLoader(groups, backend, settings)) as active_models:
                    return asyncio.run(_run(settings, groups, active_models))
            except _Regroup as regroup:  # raised only before the first reading is taken
                groups = regroup.groups


async def _run(settings: Settings, groups: Groups, active_models: ModelLoader) -> None:
    monitor = Monitor(groups, settings)
    reporter, models_loaded = Reporter(monitor), asyncio.Event()
    reporter.watch(active_models.queues)
    engine = Engine(settings, groups, active_models.by_group, models_loaded, reporter)
    monitor.metrics.ready.set_function(lambda: engine.health.ready() is None)
    app = FaustApp(settings.prefix, settings.host, settings.port, routes(monitor, engine.health))

    async def watch(repository: Repository, topic: ModelTopic) -> None:
        """Keep the loaded models in step with the models topic, and announce new versions on it."""
        if not models_loaded.is_set():
            unreadable = unreadable_champions(settings, repository, topic.registry)
            stored = await stored_settings(topic.connection, groups, unreadable)
            if stored is None:  # at a first start, a version that is absent is probably mistyped
                check_pinned(settings, repository)
            fitting = champions_groups(settings, repository, topic.registry, stored)
            if fitting.settings != groups.settings:
                raise _Regroup(fitting)
            for group in stored or ():
                log.warning("a group keeps its stored settings", extra={"group": group})
        while True:
            await topic.catch_up()
            monitor.registry = topic.registry  # a new one, if the topic has lost records
            if events := await asyncio.to_thread(active_models.look, repository, topic.registry):
                await topic.write(events)
                await asyncio.to_thread(active_models.look, repository, topic.registry)
            reporter.serving(active_models.by_group)
            models_loaded.set()
            await asyncio.sleep(_WATCH_SECONDS)

    async def run_engine() -> None:
        try:
            await engine.run()
        except SettingsError as error:
            # The groups may differ, or a gate be beyond the horizon, only for want of a manifest.
            gated = (group for group in groups.settings.values() if group.gate)
            if isinstance(error, GroupsDiffer) or any(
                "horizon" not in group.model_fields_set for group in gated
            ):
                await models_loaded.wait()
            raise

    async def follow(file: CapacityFile) -> None:
        """Keep the limits of every shard in step with their file."""
        reporter.capacities(file)
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            if await asyncio.to_thread(file.look):
                reporter.capacities(file)

    further = []
    if settings.capacities:
        further.append(partial(follow, CapacityFile(settings.capacities, groups.capacities)))
    if settings.repository:
        work = partial(watch, Repository(settings.repository))
        await app.host(run_engine, partial(ModelTopic(settings).attend, work), *further)
    else:
        models_loaded.set()
        await app.host(engine.run, *further)

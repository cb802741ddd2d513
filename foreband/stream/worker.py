"""The worker: a Faust app that hosts the engine, the web server and the watch on the models."""

import asyncio
import logging
import os
import signal
from contextlib import closing, suppress

import faust
from faust.web.base import BlueprintManager

from foreband.inference import Backend, Repository, open_backend
from foreband.schemas.errors import SettingsError
from foreband.schemas.settings import Settings
from foreband.stream.groups import Groups
from foreband.stream.kafka.engine import Engine
from foreband.stream.kafka.reporter import Reporter
from foreband.stream.logs import log_as_json
from foreband.stream.models import NewestServes
from foreband.stream.monitor import Monitor, routes

_LOOK_SECONDS = 1.0

log = logging.getLogger(__name__)


def run_worker(settings: Settings) -> None:
    """Serve until SIGINT or SIGTERM, and then return. Call it from the main thread.

    Brokers that are not up yet are waited for. What only a person can mend raises ForebandError.
    """
    log_as_json()
    with closing(open_backend(settings)) as backend:
        asyncio.run(_run(settings, backend))


class _Shell(faust.App):
    """Faust's lifecycle, web server and timers. Its own consumer is not exactly-once."""

    logger = logging.getLogger("faust")

    class BootStrategy(faust.App.BootStrategy):  # type: ignore[misc, valid-type]
        enable_kafka = False

        def agents(self) -> list[object]:
            return []

    def _create_directories(self) -> None:
        """There are no tables, and so nothing to keep on disk."""


async def _run(settings: Settings, backend: Backend) -> None:
    loop, stopping = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stopping.set)
    groups = Groups.of(settings)
    repository = Repository(settings.repository) if settings.repository else None
    models, monitor = NewestServes(groups, backend, repository), Monitor(groups, settings)
    reporter = Reporter(monitor)
    engine = Engine(settings, groups, models.lineups, reporter)

    # Given the environment, Faust would let a stray WEB_BIND or WEB_PORT overrule the settings.
    app = _Shell(settings.prefix, loop=loop, env={}, web_bind=settings.host, web_port=settings.port)
    app.web.blueprints = BlueprintManager([])  # Faust's own pages are about tables
    app.web.web_app.add_routes(routes(monitor, engine.health))  # type: ignore[attr-defined]
    looking = asyncio.Lock()

    async def look_at_models() -> None:
        async with looking:
            await asyncio.to_thread(models.look)
        reporter.serving(models.lineups)

    async def serve() -> None:
        await look_at_models()  # first, or the earliest readings would get the fallback
        await engine.run()

    app.timer(_LOOK_SECONDS)(look_at_models)
    try:
        await _start(app, settings)
        serving = asyncio.create_task(serve())
        serving.add_done_callback(lambda _: stopping.set())
        await stopping.wait()
        serving.cancel()
        with suppress(asyncio.CancelledError):
            await serving
    finally:
        await app.stop()
    log.info("stopped")


async def _start(app: faust.App, settings: Settings) -> None:
    try:
        await app.start()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise SettingsError(
            f"cannot listen on {settings.host} port {settings.port}: {str(cause).lower()}; "
            "choose another host or port"
        ) from None
    log.info("started", extra={"host": settings.host, "port": settings.port})

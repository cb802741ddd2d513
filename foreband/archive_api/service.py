"""The service `foreband archive`: the job that fills the archive, the API, probes and metrics."""

import asyncio
import gc
import ipaddress
import logging
import signal
import time
from contextlib import closing, suppress

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from foreband.archive import tables
from foreband.archive.database import Database
from foreband.archive.follower import Follower
from foreband.archive_api.web import Api, respond
from foreband.schemas.archive_settings import ArchiveSettings
from foreband.schemas.errors import SettingsError
from foreband.schemas.settings import Settings
from foreband.stream.logs import log_as_json

_STUCK_SECONDS = 600

log = logging.getLogger(__name__)


def run_archive(settings: Settings, read_only: bool = False) -> None:
    """Serve until SIGINT or SIGTERM, and unless `read_only` fill the archive meanwhile."""
    own = settings.archive
    if not (own.token or own.public or _is_loopback(own.host)):
        raise SettingsError(
            f"anyone who reaches {own.host} could read the archive; set FOREBAND_ARCHIVE__TOKEN, "
            "or add --public"
        )
    log_as_json()
    registry, place = CollectorRegistry(), own.database.get_secret_value()
    ProcessCollector(registry=registry)
    with closing(Database(place, to_write=not read_only)) as database:
        # A server that fails is waited for, but a file will not mend itself.
        if database.is_file:
            with database.transaction() as connection:
                tables.prepare(connection, None if read_only else settings.prefix)
        follower = None if read_only else Follower(database, settings, registry)
        # A batch is many objects with no cycles, which the collector would walk over and over.
        gc.freeze()
        gc.set_threshold(500_000)
        with closing(Api(own)) as api:
            asyncio.run(_serve(own, [*api.routes(), *_probes(api, follower, registry)], follower))


def _probes(api: Api, follower: Follower | None, registry: CollectorRegistry) -> list[web.RouteDef]:
    def probe(reason: str | None) -> web.Response:
        return respond(f"{reason or 'ok'}\n".encode(), "text/plain", 503 if reason else 200)

    async def alive(_: web.Request) -> web.Response:
        is_stuck = follower and time.monotonic() - follower.active_at > _STUCK_SECONDS
        return probe("archiving has hung" if is_stuck else None)

    async def ready(_: web.Request) -> web.Response:
        is_failing = follower and follower.problem
        return probe(await api.not_ready() or ("archiving is interrupted" if is_failing else None))

    async def metrics(_: web.Request) -> web.Response:
        return respond(generate_latest(registry), "text/plain; version=0.0.4")

    return [web.get("/healthz", alive), web.get("/readyz", ready), web.get("/metrics", metrics)]


async def _serve(
    settings: ArchiveSettings, routes: list[web.RouteDef], follower: Follower | None
) -> None:
    app = web.Application()
    app.add_routes(routes)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=2)
    await runner.setup()
    try:
        await web.TCPSite(runner, settings.host, settings.port).start()
    except OSError as error:
        raise SettingsError(
            f"cannot listen on {settings.host} port {settings.port}: {error.strerror}; "
            "choose another host or port"
        ) from None
    log.info("started", extra={"host": settings.host, "port": runner.addresses[0][1]})
    job = asyncio.create_task(follower.run() if follower else asyncio.Event().wait())
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, job.cancel)
    try:
        with suppress(asyncio.CancelledError):
            await job
    finally:
        await runner.cleanup()
    log.info("stopped")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"

"""The Faust app that hosts a service, with its life cycle, web server and signal handling."""

import asyncio
import logging
import os
import signal
import socket
from collections.abc import Callable, Coroutine, Iterable
from typing import Any

import faust
from aiohttp.web import RouteDef
from faust.web.base import BlueprintManager

from foreband.schemas.errors import SettingsError

log = logging.getLogger(__name__)


class FaustApp(faust.App):
    """A Faust app that serves `routes` on `host` and `port`, and does not connect to Kafka itself.

    Faust's own consumer is turned off because it is not exactly-once. Port 0 picks a free port.
    Create the app while an event loop is running.
    """

    logger = logging.getLogger("faust")

    class BootStrategy(faust.App.BootStrategy):  # type: ignore[misc, valid-type]
        """The choice of services that Faust starts, which leaves out its Kafka clients."""

        enable_kafka = False

        def agents(self) -> list[object]:
            """Return the agents without their manager, which would wait for a rebalance."""
            return list(self.app.agents.values())  # their manager would wait for a rebalance

    def __init__(self, name: str, host: str, port: int, routes: Iterable[RouteDef]) -> None:
        # Given the environment, Faust would let a stray WEB_BIND or WEB_PORT overrule these.
        loop = asyncio.get_running_loop()
        if not port:  # Faust refuses port 0
            with socket.create_server(("127.0.0.1", 0)) as probe:
                port = probe.getsockname()[1]
        super().__init__(name, loop=loop, env={}, web_bind=host, web_port=port)
        self.web.blueprints = BlueprintManager([])  # Faust's own pages are about tables
        self.web.web_app.add_routes(routes)  # type: ignore[attr-defined]

    async def host(self, *jobs: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Run the app and `jobs` until SIGINT or SIGTERM, or until one of the jobs ends.

        The remaining jobs are then cancelled, and a job's exception is raised on. Raises
        `SettingsError` if the web server cannot listen.
        """
        stopping = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            self.loop.add_signal_handler(number, stopping.set)
        try:
            await self._listen()
            tasks = [asyncio.create_task(job()) for job in jobs]
            for task in tasks:
                task.add_done_callback(lambda _: stopping.set())
            await stopping.wait()
            for task in tasks:
                task.cancel()
            for outcome in await asyncio.gather(*tasks, return_exceptions=True):
                if isinstance(outcome, Exception):
                    raise outcome
        finally:
            await self.stop()
            # Faust makes a loop for its consumer, though that never starts. Left open, the loop
            # can print a traceback as Python exits, below the line that says what went wrong.
            self.consumer._thread.thread_loop.close()  # type: ignore[attr-defined]
        log.info("stopped")

    async def _listen(self) -> None:
        """Start the app, and with it the web server."""
        host, port = self.conf.web_bind, self.conf.web_port
        try:
            await self.start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise SettingsError(
                f"cannot listen on {host} port {port}: {str(cause).lower()}; "
                "choose another host or port"
            ) from None
        self.flow_control.resume()  # channels would wait for a first rebalance
        log.info("started", extra={"host": host, "port": port})

    def _create_directories(self) -> None:
        """Create nothing, since an app without tables keeps nothing on disk."""

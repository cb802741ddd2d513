"""The bridge's metrics and probes, and the retrying of its parts, which the probes report."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from aiohttp import web
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    ProcessCollector,
    disable_created_metrics,
)

from foreband.schemas.errors import ForebandError, SettingsError
from foreband.schemas.mqtt_settings import OUTPUTS
from foreband.stream.monitor.probes import probe_routes

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 5.0
_QUIET_SECONDS = 60

log = logging.getLogger(__name__)


class BridgeMonitor:
    """The metrics and readiness of one bridge. docs/mqtt.md lists them."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, label: str, *values: str) -> Counter:
            made = Counter(name, meaning, [label], "foreband", "mqtt", registry=registry)
            for value in values:
                made.labels(value)
            return made

        outcomes = "stored", "refused", "repeated", "ignored"
        self.received = counter("received", "Messages from the broker.", "outcome", *outcomes)
        self.published = counter("published", "Messages sent.", "kind", *OUTPUTS, "deletions")
        self.unpublished = counter(
            "unpublished",
            "Messages that did not reach the broker.",
            "cause",
            "refused",
            "malformed",
        )
        self.waiting = Gauge(
            "foreband_mqtt_waiting", "Messages that Kafka does not have yet.", registry=registry
        )
        self._up = Gauge("foreband_mqtt_up", "1 while a part works.", ["part"], registry=registry)
        self._troubles: dict[str, str | None] = {}
        self._warned_at: dict[str, float] = {}

    def routes(self) -> list[web.RouteDef]:
        """Return the HTTP routes `/metrics`, `/healthz` and `/readyz`."""
        return probe_routes(
            self._registry, lambda: next(filter(None, self._troubles.values()), None)
        )

    def expect(self, *parts: str) -> None:
        """Make `/readyz` fail until each of these parts works."""
        for part in parts:
            self._troubles[part] = "starting"
            self._up.labels(part).set(0)

    def working(self, part: str) -> None:
        """Note that a part has connected, and does its work."""
        if self._troubles[part]:
            log.info("working", extra={"part": part})
            self._troubles[part] = None
            self._up.labels(part).set(1)

    def warn(self, message: str, **details: str) -> None:
        """Log a warning, but the same `message` only once a minute."""
        if time.monotonic() >= self._warned_at.get(message, -_QUIET_SECONDS) + _QUIET_SECONDS:
            self._warned_at[message] = time.monotonic()
            log.warning(message, extra=details)

    async def keep_trying(self, part: str, work: Callable[[], Awaitable[None]]) -> None:
        """Run `work` again after each failure, with a growing pause. A SettingsError is raised."""
        pause = _FIRST_PAUSE_SECONDS
        while True:
            started = time.monotonic()
            try:
                await work()
            except SettingsError:
                raise
            except (ForebandError, OSError) as error:
                if str(error) != self._troubles[part]:
                    log.warning("%s; trying again", error, extra={"part": part})
                self._troubles[part] = str(error)
                self._up.labels(part).set(0)
            has_lasted = time.monotonic() > started + _LONGEST_PAUSE_SECONDS
            pause = _FIRST_PAUSE_SECONDS if has_lasted else min(2 * pause, _LONGEST_PAUSE_SECONDS)
            await asyncio.sleep(pause)

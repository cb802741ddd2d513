"""The retrainer's Prometheus metrics and health probes. docs/retraining.md lists them."""

import logging
import time
from collections.abc import Sequence

from aiohttp import web
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    disable_created_metrics,
)

from foreband.schemas.model_events import JobEnded, ModelEvent, Promoted, Rejected, Undecided
from foreband.stream.models.registry import ModelStatus
from foreband.stream.monitor.probes import probe_routes

_STALE_SECONDS = 120
"""The retrainer is not ready if its loop has not finished a pass for this long."""

log = logging.getLogger(__name__)


class RetrainerMonitor:
    """The metrics and readiness of one retrainer process.

    The counters count only events that this process wrote and that took effect, so they can be
    summed over several retrainers.
    """

    def __init__(self, models: Sequence[str]) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry = registry = CollectorRegistry()

        def counter(name: str, meaning: str, outcomes: Sequence[str]) -> Counter:
            made = Counter(name, meaning, ["model", "outcome"], "foreband", registry=registry)
            for model in models:
                for outcome in outcomes:
                    made.labels(model, outcome)
            return made

        def gauge(name: str, meaning: str) -> Gauge:
            return Gauge(name, meaning, ["model"], "foreband", registry=registry)

        self._jobs = counter("retraining_jobs", "Jobs that ended.", ["published", "failed"])
        outcomes = ["promoted", "recommended", "rejected", "rolled_back"]
        self._decisions = counter("gate_decisions", "Contests decided.", outcomes)
        self._recommended = gauge("recommended_version", "The version that awaits approval, or 0.")
        self._running = gauge("retraining_running", "1 while a job is under way.")
        self._drifted = gauge("drifted_series", "Series with a drift alert and no job since.")
        self._last_pass_at: float | None = None
        self._errors: dict[str, str | None] = {}

    def routes(self) -> list[web.RouteDef]:
        """Return the HTTP routes `/metrics`, `/healthz` and `/readyz`."""
        return probe_routes(self._registry, self._why_not_ready)

    def _why_not_ready(self) -> str | None:
        if self._last_pass_at is None or time.monotonic() > self._last_pass_at + _STALE_SECONDS:
            return "waiting for the brokers"
        return next(filter(None, self._errors.values()), None)

    def record_pass(self) -> None:
        """Record that the main loop has finished a pass, which `/readyz` requires."""
        self._last_pass_at = time.monotonic()

    def set_error(self, model: str, cause: str | None) -> None:
        """Record why a model cannot be retrained or judged, or with None that it can again.

        A new cause is logged once, and `/readyz` fails while any model has one.
        """
        if cause and cause != self._errors.get(model):
            log.error("cannot look after a model", extra={"model": model, "cause": cause})
        self._errors[model] = cause

    def count(self, event: ModelEvent) -> None:
        """Count an event if it ends a job, decides on a challenger, or rolls a champion back."""
        match event:
            case JobEnded():
                self._jobs.labels(event.model, "failed" if event.error else "published").inc()
            case Promoted():
                outcome = "rolled_back" if event.by == "rollback" else "promoted"
                self._decisions.labels(event.model, outcome).inc()
            case Undecided() if event.recommended_until:
                self._decisions.labels(event.model, "recommended").inc()
            case Rejected(probation=False):
                self._decisions.labels(event.model, "rejected").inc()

    def set_recommended(self, status: ModelStatus) -> None:
        """Set the gauge of the version that awaits approval, for a model or a member."""
        waiting = status.recommendation
        self._recommended.labels(status.model).set(waiting.version if waiting else 0)

    def set_gauges(self, status: ModelStatus, drifted: int) -> None:
        """Set a model's gauges: whether a job is running, and how many series have drifted."""
        self._running.labels(status.model).set(bool(status.running_job))
        self._drifted.labels(status.model).set(drifted)

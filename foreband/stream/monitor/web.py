"""The worker's HTTP routes: metrics, probes, forecasts and the live page.

All are GET routes, and none affects forecasting.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from datetime import datetime
from importlib import resources
from typing import Any, Protocol

import msgspec
from aiohttp import web
from prometheus_client import generate_latest

from foreband.schemas.messages import to_milliseconds
from foreband.schemas.step import Step
from foreband.schemas.wording import alert_sentence, event_name, length
from foreband.stream.monitor.activity import activities
from foreband.stream.monitor.live import Newest, actuals, declared, estimated, shown_steps
from foreband.stream.monitor.monitor import Monitor

_Handler = Callable[[web.Request], Awaitable[web.Response]]

_MOST_NAMES = 50
_MOST_PERIODS = 50
_MOST_WORST = 5
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_MEDIA = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_SCRIPTS = ("page.js", "chart.js", "periods.js", "picker.js", "fleet.js", "dom.js")


class Health(Protocol):
    """The liveness and readiness checks of a worker. Neither may block."""

    def alive(self) -> str | None:
        """Return None if the worker is alive, or else the reason why it is not."""

    def ready(self) -> str | None:
        """Return None if the worker is ready, or else the reason why it is not."""


def routes(monitor: Monitor, health: Health) -> list[web.RouteDef]:
    """Return the routes to add to an aiohttp application. Only the live page uses `/live/*`."""
    answers = _Answers(monitor, health)
    return [
        web.get("/metrics", answers.metrics),
        web.get("/healthz", _probe(health.alive)),
        web.get("/readyz", _probe(health.ready)),
        web.get(r"/forecasts/{series:[\s\S]+}", answers.forecast),
        web.get("/", _asset("index.html")),
        web.get("/live/names", answers.names),
        web.get("/live/view", answers.view),
        web.get("/live/fleet", answers.fleet),
        *(web.get(f"/live/{name}", _asset(name)) for name in ("icon.svg", "page.css", *_SCRIPTS)),
    ]


class _Answers:
    """The request handlers. Slow work runs in a thread, as the worker may share the event loop."""

    def __init__(self, monitor: Monitor, health: Health) -> None:
        self._monitor = monitor
        self._health = health

    async def metrics(self, request: web.Request) -> web.Response:
        text = await asyncio.to_thread(generate_latest, self._monitor.metrics.registry)
        return _respond(text, "text/plain; version=0.0.4")

    async def forecast(self, request: web.Request) -> web.Response:
        series = request.match_info["series"]
        if newest := self._monitor.live.get(series):
            return _json(self._dated(newest))
        error = (
            "this worker has no forecast for the series; another worker may own it, "
            "or it has had no reading since this worker took it on"
        )
        return _json({"error": error, "series": _printable(series)}, 404)

    async def names(self, request: web.Request) -> web.Response:
        text = request.query.get("search", "")
        names, matches = await asyncio.to_thread(self._monitor.live.search, text, _MOST_NAMES)
        return _json({"names": names, "matches": matches})

    async def view(self, request: web.Request) -> web.Response:
        """Respond with everything that the page shows about one series."""
        live, series = self._monitor.live, request.query.get("series", "")
        view: dict[str, Any] = {"series_count": len(live), "not_ready": self._health.ready()}
        if newest := live.get(series):
            forecast, settings = self._dated(newest), self._monitor.groups[newest.commit.group]
            step, horizon = Step.parse(settings.step), len(forecast["median"])
            slots, times, values = shown = actuals(series, newest, shown_steps(horizon))
            targets = [to_milliseconds(datetime.fromisoformat(t)) for t in forecast["target_times"]]
            periods = declared(series, newest, int(times.min(initial=targets[0])), targets[-1])
            view |= {
                "forecast": forecast,
                "group": newest.commit.group,
                "horizon": f"{length(step, horizon)} in steps of {length(step)}",
                "paused": newest.is_paused(time.time(), targets[0] / 1000),
                "activities": [e._asdict() for e in activities(self._monitor.registry, settings)],
                "actuals": {"times": times.tolist(), "values": values.tolist()},
                "estimated": estimated(series, newest, shown).tolist(),
                "periods": [
                    {"name": event_name(event, series, settings.unit), "event": event}
                    for event in periods[-_MOST_PERIODS:]
                ],
                "earlier": [past._asdict() for past in self._monitor.earlier.view(series, slots)],
                "tally": newest.tally.tolist(),
                "group_tally": self._monitor.quality.tally(newest.commit.group),
            }
        return _json(view)

    async def fleet(self, request: web.Request) -> web.Response:
        monitor = self._monitor
        worst = await asyncio.to_thread(monitor.worst.ranking, _MOST_WORST, monitor.live.get)
        alerts = [
            msgspec.to_builtins(each) | {"text": alert_sentence(each, monitor.groups[each.group])}
            for each in monitor.recent_alerts()
        ]
        return _json({"alerts": alerts, "worst": [each._asdict() for each in worst]})

    def _dated(self, newest: Newest) -> dict[str, Any]:
        """Return a forecast's message, with its `age_seconds` and whether it is `stale`."""
        age = max(time.time() - newest.commit.at, 0.0)
        stale = age > newest.commit.fresh_for or self._health.ready() is not None
        message: dict[str, Any] = msgspec.json.decode(newest.forecast)
        return message | {"stale": stale, "age_seconds": round(age, 3)}


def _probe(check: Callable[[], str | None]) -> _Handler:
    async def answer(request: web.Request) -> web.Response:
        reason = check()
        if reason is None:
            return _respond(b"ok\n", "text/plain")
        return _respond(f"{reason}\n".encode(), "text/plain", 503)

    return answer


def _asset(name: str) -> _Handler:
    body = resources.files(__package__).joinpath("page", name).read_bytes()

    async def answer(request: web.Request) -> web.Response:
        return _respond(body, _MEDIA[name.rpartition(".")[2]])

    return answer


def _printable(name: str) -> str:
    """Replace the lone surrogates that invalid UTF-8 in a path leaves, which JSON cannot hold."""
    return name.encode(errors="replace").decode()


def _json(content: dict[str, Any], status: int = 200) -> web.Response:
    return _respond(msgspec.json.encode(content), "application/json", status)


def _respond(body: bytes, media: str, status: int = 200) -> web.Response:
    headers = _HEADERS | {"Content-Type": f"{media}; charset=utf-8"}
    return web.Response(body=body, status=status, headers=headers)

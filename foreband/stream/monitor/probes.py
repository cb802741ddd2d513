"""The routes of a service beside the workers, which is alive for as long as it answers."""

from collections.abc import Callable

from aiohttp import web
from prometheus_client import CollectorRegistry, generate_latest


def probe_routes(
    registry: CollectorRegistry, why_not_ready: Callable[[], str | None]
) -> list[web.RouteDef]:
    """Return the HTTP routes `/metrics`, `/healthz` and `/readyz`."""

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=generate_latest(registry), content_type="text/plain")

    async def alive(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(_: web.Request) -> web.Response:
        reason = why_not_ready()
        return web.Response(text=f"{reason or 'ok'}\n", status=503 if reason else 200)

    return [web.get("/metrics", metrics), web.get("/healthz", alive), web.get("/readyz", ready)]

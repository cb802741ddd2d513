"""The API's HTTP: the token, the parameters, and JSON and CSV. Every route only reads."""

import asyncio
import hmac
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any

import msgspec
import pandas as pd
from aiohttp import web
from pydantic import ValidationError

from foreband.archive import Archive
from foreband.archive_api.answers import ROUTES, NotFound, Route, scores
from foreband.archive_api.openapi import ARCHIVE_BEHIND, OLD_FORECAST, STALE_HEADER, document
from foreband.archive_api.queries import BadRequest, Query, cursor_of
from foreband.schemas.archive_settings import ArchiveSettings
from foreband.schemas.errors import ForebandError
from foreband.schemas.messages import to_datetime
from foreband.schemas.step import milliseconds
from foreband.tables.output.files import as_text, utc_text

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


class Api:
    """The routes of the API. It connects at the first request, so it can start during an outage."""

    def __init__(self, settings: ArchiveSettings) -> None:
        self._settings = settings
        # No number of requests can take the archiver's thread, and no scoring those of the rest.
        self._threads, self._scoring = ThreadPoolExecutor(4), ThreadPoolExecutor(1)

    def routes(self) -> list[web.RouteDef]:
        """Return the routes to add to an aiohttp application."""

        async def describe(_: web.Request) -> web.Response:
            return _json(document(self._settings.token is not None))

        data = (web.get(f"/v1/{name}", partial(self._get, each)) for name, each in ROUTES.items())
        return [web.get("/openapi.json", describe), *data]

    async def not_ready(self) -> str | None:
        """Return why answers would fail or be stale, if they would."""
        try:
            run = asyncio.get_running_loop().run_in_executor
            is_behind = self._is_behind(await run(self._threads, self._complete_until))
        except ForebandError:
            return "the database does not answer, or holds no archive"
        return "the archive is behind Kafka" if is_behind else None

    def close(self) -> None:
        """Drop the requests that wait, and close the connections."""
        for threads in self._threads, self._scoring:
            threads.shutdown(wait=False, cancel_futures=True)
        if "_archive" in vars(self):
            self._archive.close()

    @cached_property
    def _archive(self) -> Archive:
        return Archive(self._settings.database.get_secret_value())

    def _complete_until(self) -> int | None:
        return self._archive.complete_until()

    def _is_behind(self, complete_until: int | None) -> bool:
        limit = milliseconds(self._settings.behind_after)
        return complete_until is None or time.time() * 1000 - complete_until > limit

    async def _get(self, route: Route, request: web.Request) -> web.Response:
        if not self._is_allowed(request):
            refusal = _json({"error": "send the token as `Authorization: Bearer TOKEN`"}, 401)
            refusal.headers["WWW-Authenticate"] = "Bearer"
            return refusal
        threads = self._scoring if route.answer is scores else self._threads
        try:
            answer = partial(self._answer, route, _query(route, request), request.rel_url)
            return await asyncio.get_running_loop().run_in_executor(threads, answer)
        except (BadRequest, NotFound) as error:
            return _json({"error": str(error)}, 400 if isinstance(error, BadRequest) else 404)
        except ForebandError as error:
            return _json({"error": str(error)}, 503)

    def _is_allowed(self, request: web.Request) -> bool:
        if self._settings.token is None:
            return True
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        token = self._settings.token.get_secret_value().strip().encode()
        is_same = hmac.compare_digest(given.strip().encode(errors="backslashreplace"), token)
        return is_same and scheme.lower() == "bearer"

    def _answer(self, route: Route, query: Query, url: Any) -> web.Response:
        complete_until = self._complete_until()  # first, so that the rows are at least so new
        page = route.answer(self._archive, query, time.time_ns() // 10**6)
        is_behind = self._is_behind(complete_until)
        reasons = [OLD_FORECAST] * page.is_old + [ARCHIVE_BEHIND] * is_behind
        following = page.next and str(url.update_query(cursor=cursor_of(page.next)))
        rows = _with_text_times(page.rows, route)
        if "stale" in rows:
            rows["stale"] = rows["stale"].astype(bool) | is_behind
        if query.format == "csv":
            # A spreadsheet shows no headers, so each row says whether it is stale.
            body = _csv(rows if "stale" in rows else rows.assign(stale=bool(reasons)))
            response = respond(body, "text/csv")
        else:
            if "evidence" in rows:
                rows["evidence"] = pd.Series(map(msgspec.Raw, rows["evidence"]), rows.index, object)
            content = {
                "stale": bool(reasons),
                "stale_reasons": reasons,
                "complete_until": None if complete_until is None else to_datetime(complete_until),
                "next": following,
                "items": rows.astype(object).where(rows.notna(), None).to_dict("records"),
            }
            whole = {"message": msgspec.Raw(page.message)} if page.message else {}
            response = _json(content | whole)
        response.headers[STALE_HEADER] = str(bool(reasons)).lower()
        if following:
            response.headers["Link"] = f'<{following}>; rel="next"'
        return response


def respond(body: bytes, media: str, status: int = 200) -> web.Response:
    """Return a response that no browser will run or keep."""
    headers = _HEADERS | {"Content-Type": f"{media}; charset=utf-8"}
    return web.Response(body=body, status=status, headers=headers)


def _query(route: Route, request: web.Request) -> Query:
    given = dict(request.query)
    if len(given) < len(request.query):
        raise BadRequest("a parameter is given twice")
    if request.headers.get("Accept", "").startswith("text/csv"):
        given.setdefault("format", "csv")
    try:
        return route.query.model_validate(given)
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        cause = fault["msg"].removeprefix("Value error, ")
        cause = "there is no such parameter" if fault["type"] == "extra_forbidden" else cause
        raise BadRequest(f"{'.'.join(map(str, fault['loc']))}: {cause}") from None


def _with_text_times(rows: pd.DataFrame, route: Route) -> pd.DataFrame:
    rows = rows.copy()
    for name in (name for name in rows if route.columns.get(name, "").startswith("time")):
        times = rows[name]
        if not isinstance(times.dtype, pd.DatetimeTZDtype):
            times = pd.to_datetime(times.astype("Int64"), unit="ms", utc=True)
        rows[name] = utc_text(times.dt.floor("s"))
    return rows


def _csv(rows: pd.DataFrame) -> bytes:
    safe = rows.astype(object).map(lambda cell: as_text(cell) if isinstance(cell, str) else cell)
    whole = {name: rows[name] for name in rows if rows[name].dtype.kind != "O"}
    return str(safe.assign(**whole).to_csv(index=False, lineterminator="\r\n")).encode()


def _json(content: object, status: int = 200) -> web.Response:
    return respond(msgspec.json.encode(content), "application/json", status)

"""What each route answers, as a page of rows. Times are milliseconds since 1970.

A page of a table is found by its first row's key, so it costs the same however far in it lies, and
rows that arrive meanwhile neither repeat nor hide others.
"""

import glob
import statistics
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd
from sqlalchemy import BigInteger, Select, Table, Text, literal, select, tuple_

import foreband
from foreband.archive import Archive, tables
from foreband.archive.reader import quantile_columns, within
from foreband.archive.rows import decode_forecast
from foreband.archive_api import queries
from foreband.schemas.errors import DataError
from foreband.schemas.messages import to_datetime, to_milliseconds

_SERIES = tables.series.c


class NotFound(Exception):
    """The archive does not hold what was asked for."""


class Page(NamedTuple):
    """Some rows of an answer. A column of times holds them in UTC, or as milliseconds."""

    rows: pd.DataFrame
    next: tuple[Any, ...] | None
    """The key of the next page's first row, if there is one."""
    is_old: bool = False
    """Whether a newer forecast should have come by now."""
    message: str | None = None
    """The whole forecast or schedule, as it was published."""


def series(archive: Archive, query: queries.SeriesQuery, now: int) -> Page:
    """The series, by name."""
    latest = tables.latest.c
    own = (latest.series_id == _SERIES.id) & ~latest.reconciled
    columns = _SERIES.name.label("series"), _SERIES.group_name.label("group"), _SERIES.timezone
    chosen = select(*columns, latest.issued_at, latest.published_at)
    chosen = chosen.outerjoin_from(tables.series, tables.latest, own)
    chosen = chosen.where(_SERIES.name.icontains(query.search, autoescape=True))
    return _page(archive, chosen, query, _SERIES.name)


def forecast(archive: Archive, query: queries.ForecastQuery, now: int) -> Page:
    """A series' latest forecast, with a row for each step."""
    own, c = _series(archive, query.series), tables.latest.c
    chosen = select(tables.latest).where(c.series_id == own.id)
    if not (rows := archive.rows(chosen.order_by(c.reconciled != query.reconciled).limit(1))):
        raise NotFound("the series has had no forecast")
    page = _steps(rows[0].message, query, now)
    return page._replace(is_old=page.is_old or now - rows[0].published_at > own.silent_after)


def schedule(archive: Archive, query: queries.ScheduleQuery, now: int) -> Page:
    """A series' schedule for one day, from the last gate, with a row for each step."""
    c = tables.schedules.c
    chosen = select(c.message).where(c.series_id == _series(archive, query.series).id)
    chosen = chosen.where(c.day == str(query.day)) if query.day else chosen
    order = c.gate.desc(), c.reconciled != query.reconciled
    if not (rows := archive.rows(chosen.order_by(*order).limit(1))):
        raise NotFound(f"the series has no schedule{f' for {query.day}' if query.day else ''}")
    page = _steps(rows[0].message, query, now)
    return page._replace(is_old=page.is_old and not query.day)


def history(archive: Archive, query: queries.HistoryQuery, now: int) -> Page:
    """A series' readings beside what was forecast for them, with a row for each step."""
    number, steps = _series(archive, query.series).id, tables.STEPS[query.kind].c
    (start,), is_rolling = query.key(int) or (query.start,), query.kind == "forecasts"
    found: set[int] = set()
    for time in tables.readings.c.time, steps.target_time:
        chosen = select(time).where(
            time.table.c.series_id == number, *within(time, start, query.end)
        )
        if time is steps.target_time and is_rolling:
            chosen = chosen.where(steps.horizon == query.horizon)
        chosen = chosen.distinct().order_by(time).limit(query.limit + 1)
        found.update(each for (each,) in archive.rows(chosen))
    times = sorted(found)
    following = times[query.limit] if len(times) > query.limit else None
    last = times[: query.limit][-1] + 1 if times else 0
    period = [query.series], times[0] if times else 0, last
    published = archive.published(query.kind, *period, reconciled=query.reconciled)
    if is_rolling:
        published = published[published["horizon"] == query.horizon]
    published = published.drop_duplicates("target_time", keep="last").drop(columns="series")
    readings = archive.readings(*period).rename(columns={"value": "reading"}).drop(columns="series")
    rows = readings.merge(published.rename(columns={"target_time": "time"}), "outer", sort=True)
    return Page(rows.astype({"horizon": "Int64"}), None if following is None else (following,))


def overloads(archive: Archive, query: queries.OverloadsQuery, now: int) -> Page:
    """The steps at which a limit is likely to be passed, by time. `from` is now by default."""
    c = tables.overloads.c
    is_old = (c.source == "forecast") & (c.published_at + _SERIES.silent_after < now)
    start = now if query.start is None else query.start
    chosen = _with_names(archive, tables.overloads, query.series).add_columns(is_old.label("stale"))
    chosen = chosen.where(c.probability >= query.probability)
    chosen = chosen.where(*within(c.target_time, start, query.end))
    chosen = chosen.where(c.source == query.source) if query.source else chosen
    page = _page(archive, chosen, query, c.target_time, c.series_id, c.source, c.direction)
    return page._replace(is_old=bool(page.rows["stale"].any()))


def alerts(archive: Archive, query: queries.AlertsQuery, now: int) -> Page:
    """The alerts, oldest first."""
    c = tables.alerts.c
    chosen = _with_names(archive, tables.alerts, query.series)
    chosen = chosen.where(*within(c.time, query.start, query.end))
    chosen = chosen.where(c.kind == query.kind) if query.kind else chosen
    return _page(archive, chosen, query, c.time, c.series_id, c.id)


def scores(archive: Archive, query: queries.ScoresQuery, now: int) -> Page:
    """The scores of what was published, beside naive forecasts, as `foreband score` gives them."""
    if query.month and (query.start, query.end) != (None, None):
        raise queries.BadRequest("month: give either it, or from and to")
    one = None if query.series is None else _series(archive, query.series)
    try:
        start, end = (None if at is None else to_datetime(at) for at in (query.start, query.end))
    except OverflowError:
        raise queries.BadRequest("from, to: a time lies outside the years 1 to 9999") from None
    zones = [one.timezone] if one else archive.timezones().values()
    try:
        rows = foreband.score(
            archive=archive,
            kind=query.kind,
            series=[glob.escape(one.name)] if one else [],
            month=query.month,
            start=start,
            end=end,
            timezone=statistics.mode(zones or ["UTC"]),
        ).scores
    except DataError as error:
        raise NotFound(str(error)) from None
    return _slice(rows[rows["by"] == query.by] if query.by else rows, query)


def _series(archive: Archive, name: str) -> Any:
    if not (rows := archive.rows(select(tables.series).where(_SERIES.name == name))):
        raise NotFound("the archive has no such series")
    return rows[0]


def _with_names(archive: Archive, table: Table, series: str | None) -> Select[*tuple[Any, ...]]:
    """Select a table's rows, of one series or of all, with names in place of numbers."""
    chosen = select(_SERIES.name.label("series"), *list(table.c)[1:])
    chosen = chosen.join_from(table, tables.series, table.c.series_id == _SERIES.id)
    if series is None:
        return chosen
    return chosen.where(table.c.series_id == _series(archive, series).id)


def _page(archive: Archive, chosen: Any, query: queries.Query, *key: Any) -> Page:
    """Return the page of a query's rows at the cursor, in the order of the columns `key`."""
    names = list(chosen.selected_columns.keys())
    if first := query.key(*(column.type.python_type for column in key)):
        values = (literal(x, Text() if isinstance(x, str) else BigInteger()) for x in first)
        # The second condition is implied, but lets an index on the first column alone be used.
        chosen = chosen.where(tuple_(*key) >= tuple_(*values), key[0] >= first[0])
    chosen = chosen.add_columns(*(column.label(f"key_{n}") for n, column in enumerate(key)))
    rows = archive.rows(chosen.order_by(*key).limit(query.limit + 1))
    frame = pd.DataFrame([row[: len(names)] for row in rows[: query.limit]], columns=names)
    return Page(frame, tuple(rows[-1][len(names) :]) if len(rows) > query.limit else None)


def _slice(rows: pd.DataFrame, query: queries.Query) -> Page:
    (first,) = query.key(int) or (0,)
    end = max(first, 0) + query.limit
    return Page(rows.iloc[end - query.limit : end], (end,) if end < len(rows) else None)


def _steps(message: str, query: queries.Query, now: int) -> Page:
    """Return a forecast's steps. It is old once the last of them has ended."""
    found = decode_forecast(message)
    times = [to_milliseconds(found.issued_at), *found.times]
    bounds = [found.bounds(step) for step in range(len(found.median))]
    columns = {"series": found.series, "issued_at": times[0], "target_time": times[1:]}
    rows = pd.DataFrame(columns | {"status": found.status} | quantile_columns(found.median, bounds))
    is_over = 2 * times[-1] - times[-2] <= now
    return _slice(rows, query)._replace(is_old=is_over, message=message)


class Route(NamedTuple):
    """A route under /v1."""

    answer: Callable[[Archive, Any, int], Page]
    query: type[queries.Query]
    columns: Mapping[str, str]
    """The JSON type of each column but the quantiles, or `time`. A `?` allows null or absence."""
    has_quantiles: bool = False


def _columns(**names_by_kind: str) -> dict[str, str]:
    return {
        name.rstrip("?"): kind + "?" * name.endswith("?")
        for kind, names in names_by_kind.items()
        for name in names.split()
    }


_STEP = _columns(string="series status", time="issued_at target_time")
ROUTES = {
    "series": Route(
        series,
        queries.SeriesQuery,
        _columns(string="series group timezone", time="issued_at? published_at?"),
    ),
    "forecast": Route(forecast, queries.ForecastQuery, _STEP, True),
    "schedule": Route(schedule, queries.ScheduleQuery, _STEP, True),
    "history": Route(
        history,
        queries.HistoryQuery,
        _columns(time="time issued_at? gate?", number="reading?", integer="horizon?"),
        True,
    ),
    "overloads": Route(
        overloads,
        queries.OverloadsQuery,
        _columns(
            string="series source direction status",
            time="target_time issued_at published_at",
            number="probability capacity median",
            boolean="stale",
        ),
    ),
    "alerts": Route(
        alerts,
        queries.AlertsQuery,
        _columns(string="series id kind", time="time", object="evidence"),
    ),
    "scores": Route(
        scores,
        queries.ScoresQuery,
        _columns(
            string="kind by series? month? forecast winner?",
            integer="targets",
            number="lead_hours? MAE? bias? pinball? loss? coverage? width? peak_MAE? peak_bias? "
            "MAE_ratio? loss_ratio? MAE_p? loss_p?",
        ),
    ),
}

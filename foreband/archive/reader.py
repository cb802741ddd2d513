"""Reads an archive into frames. Times are given in milliseconds since 1970."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import msgspec
import numpy as np
import pandas as pd
from sqlalchemy import Column, ColumnElement, Select, select

from foreband.archive import tables
from foreband.archive.database import Database
from foreband.schemas.errors import DataError
from foreband.schemas.messages import Event

Kind = Literal["schedules", "forecasts"]
Bounds = Sequence[tuple[float, float, float]]
"""The coverage, the lower bound and the upper bound of each interval at one target time."""

_SERIES_AT_ONCE = 500
_TIMES = ("time", "issued_at", "gate", "target_time")
_decode_bounds = msgspec.json.Decoder(Bounds).decode


class Archive:
    """An archive at a URL, or in a SQLite file. Several threads may share it.

    Its methods raise `ForebandError` if the database fails. A period runs from `start` to before
    `end`, and None leaves a side open. A series that the archive lacks gives no rows.
    """

    def __init__(self, url_or_path: str | os.PathLike[str]) -> None:
        self._database = Database(url_or_path)
        self.name = self._database.name
        """The file or the URL, without a password."""
        try:
            with self._database.transaction() as connection:
                tables.prepare(connection)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections."""
        self._database.close()

    def names(self) -> list[str]:
        """Return the names of all series, in order."""
        return sorted(self.timezones())

    def timezones(self) -> dict[str, str]:
        """Return the time zone of each series."""
        return dict(self.rows(select(tables.series.c.name, tables.series.c.timezone)))

    def published(
        self,
        kind: Kind,
        series: Sequence[str] | None = None,
        start: int | None = None,
        end: int | None = None,
        reconciled: bool = True,
    ) -> pd.DataFrame:
        """Return what was published for the target times in a period, by series and target time.

        The columns are `series`, `issued_at`, for schedules `gate`, `target_time`, `horizon`, and
        one for each quantile, named like `q0.5`. Times are in UTC. A quantile is NaN in a forecast
        that lacked it. Where there is an own and a reconciled one, `reconciled` chooses.
        """
        if kind not in tables.STEPS:
            raise DataError(f"an archive has schedules and forecasts, but no {kind!r}")
        c, gate = tables.STEPS[kind].c, ["gate"] * (kind == "schedules")
        shown = ["issued_at", *gate, "target_time", "horizon"]
        columns = [c[name] for name in (*shown, "reconciled", "median", "intervals")]
        frame = self._frame(columns, c.target_time, series, start, end)
        key = ["series", "target_time", *(gate or ["horizon"])]
        frame = frame.sort_values([*key, "reconciled"], ignore_index=True)
        frame = frame.drop_duplicates(key, keep="last" if reconciled else "first")
        bounds = list(map(_decode_bounds, frame["intervals"]))
        quantiles = quantile_columns(frame["median"].tolist(), bounds)
        frame = frame[["series", *shown]].astype({"horizon": np.int64}).assign(**quantiles)
        return frame.reset_index(drop=True)

    def readings(
        self, series: Sequence[str] | None = None, start: int | None = None, end: int | None = None
    ) -> pd.DataFrame:
        """Return the `value` of each `series` at each `time`, which is the start of a step in UTC.

        Values are aggregated, differenced and corrected, but not cleaned. A step whose value is
        unknown or only estimated has no row. Those that an event excludes are still there.
        """
        c = tables.readings.c
        frame = self._frame([c.time, c.value], c.time, series, start, end)
        return frame.astype({"value": float}).sort_values(["series", "time"], ignore_index=True)

    def events(self) -> list[Event]:
        """Return the events that stand, in the order in which they were accepted."""
        found = self.rows(select(tables.events.c.message).order_by(tables.events.c.position))
        return [msgspec.json.decode(message, type=Event) for (message,) in found]

    def complete_until(self) -> int | None:
        """Return the time up to which all that Kafka held is stored, or None if it never was."""
        (row,) = self.rows(select(tables.archive.c.complete_until))
        return None if row.complete_until is None else int(row.complete_until)

    def rows(self, query: Select[*tuple[Any, ...]]) -> Sequence[Any]:
        """Return the result of a query on the archive's tables."""
        with self._database.transaction() as connection:
            return connection.execute(query).all()

    def _frame(
        self,
        columns: Sequence[Column[Any]],
        time: Column[int],
        series: Sequence[str] | None,
        start: int | None,
        end: int | None,
    ) -> pd.DataFrame:
        """Return `series` and some columns of one table, for a period of its column `time`."""
        names, owner = self._names_by_id(series), time.table.c.series_id
        query = select(owner, *columns).where(*within(time, start, end))
        rows = [row for some in _parts([*names]) for row in self.rows(query.where(owner.in_(some)))]
        frame = pd.DataFrame.from_records(rows, columns=["series", *(c.name for c in columns)])
        for name in frame.columns.intersection(_TIMES):
            frame[name] = pd.to_datetime(frame[name].astype(np.int64), unit="ms", utc=True)
        return frame.assign(series=frame["series"].map(names).astype(str))

    def _names_by_id(self, series: Sequence[str] | None) -> Mapping[int, str]:
        c = tables.series.c
        if series is None:
            return dict(self.rows(select(c.id, c.name)))
        wanted = list(filter(is_storable, [series] if isinstance(series, str) else series))
        queries = (select(c.id, c.name).where(c.name.in_(some)) for some in _parts(wanted))
        return dict(row for query in queries for row in self.rows(query))


def is_storable(text: str) -> bool:
    """Return whether a database can hold some text. It would refuse even to look for any other."""
    return not re.search(r"[\0\ud800-\udfff]", text)


def within(time: Column[int], start: int | None, end: int | None) -> list[ColumnElement[bool]]:
    """Return the conditions that keep a column of times within a period."""
    after = [] if start is None else [time >= int(start)]
    return after if end is None else [*after, time < int(end)]


def quantile_columns(medians: Sequence[float], bounds: Sequence[Bounds]) -> dict[str, Any]:
    """Return a column for each quantile that any row has, in ascending order.

    >>> quantile_columns([2.0, 5.0], [[(0.9, 1.0, 3.0)], []])
    {'q0.05': array([ 1., nan]), 'q0.5': array([2., 5.]), 'q0.95': array([ 3., nan])}
    """
    flat = np.array([each for row in bounds for each in row], float).reshape(-1, 3)
    rows = np.arange(len(bounds)).repeat([len(row) for row in bounds])
    levels = {0.5: np.array(medians, float)}
    for coverage in np.unique(flat[:, 0]).tolist():
        chosen, tail = flat[:, 0] == coverage, round((1 - coverage) / 2, 9)
        for level, side in ((tail, 1), (round(1 - tail, 9), 2)):
            levels[level] = np.full(len(bounds), np.nan)
            levels[level][rows[chosen]] = flat[chosen, side]
    return {f"q{level:g}": levels[level] for level in sorted(levels)}


def _parts(items: Sequence[Any]) -> list[Sequence[Any]]:
    return [items[at : at + _SERIES_AT_ONCE] for at in range(0, len(items), _SERIES_AT_ONCE)]

"""Connections to the archive's database, and all that differs between SQLite and PostgreSQL."""

import os
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from operator import itemgetter
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Column, Connection, Table, create_engine, event, func, make_url, select
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from foreband.arrays import NEVER
from foreband.schemas.errors import DataError, ForebandError, SettingsError

Row = tuple[Any, ...]

_POSTGRES = {
    "connect_timeout": "10",
    # Without these, a server that vanishes from the network would be waited for over hours.
    "keepalives_idle": "20",
    "tcp_user_timeout": "30000",
    "client_encoding": "utf8",
}
_BUSY_SECONDS = 30
_ROWS_AT_ONCE = 500
"""The rows in one statement. Many more would not fit the memory that PostgreSQL gives to one."""


class DatabaseError(ForebandError):
    """The database has failed or refused, and may do better later."""


class Database:
    """A pool of connections to a URL, or to the path of a SQLite file. No error shows a password.

    Only a database that is opened `to_write` is created if its file is missing.
    """

    def __init__(self, place: str | os.PathLike[str], to_write: bool = False) -> None:
        self._url, self._to_write = _parse(place), to_write
        self.is_file = self._url.drivername == "sqlite"
        self.name = self._url.database
        if not self.is_file:
            self.name = self._url.set(drivername="postgresql", query={}).render_as_string()
        elif not (to_write or Path(self.name or "").is_file()):
            raise DataError(f"there is no archive {self.name}; `foreband archive` makes one")
        self._engine = create_engine(self._url, pool_pre_ping=True, hide_parameters=True)
        if self.is_file:
            event.listen(self._engine, "connect", self._set_up_file)

    def close(self) -> None:
        """Close the connections that are not in use."""
        self._engine.dispose()

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """Give a connection, and commit unless the block raises. Raises `DatabaseError`."""
        try:
            with self._engine.begin() as connection:
                if self.is_file:  # Python's driver would leave changes of tables outside it
                    connection.exec_driver_sql("BEGIN IMMEDIATE" if self._to_write else "BEGIN")
                elif self._to_write:  # a writer that freezes must not keep its locks for ever
                    limit = "SET LOCAL idle_in_transaction_session_timeout = '2min'"
                    connection.exec_driver_sql(limit)
                yield connection
        except (SQLAlchemyError, self._engine.dialect.loaded_dbapi.Error) as error:
            cause = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
            query = self._url.normalized_query
            for secret in filter(None, (self._url.password, *query.get("password", ()))):
                cause = cause.replace(secret, "***")
            raise DatabaseError(f"the archive {self.name} failed: {cause}") from None

    def _set_up_file(self, driver: Any, _: object) -> None:
        driver.isolation_level = None
        driver.execute(f"PRAGMA busy_timeout = {_BUSY_SECONDS * 1000}")
        if self._to_write:
            # Readers then never wait. A power cut can lose the last commits, but only with their
            # offsets, so those records are read again.
            driver.execute("PRAGMA journal_mode = WAL")
            driver.execute("PRAGMA synchronous = NORMAL")
            driver.execute("PRAGMA cache_size = -65536")


def put(connection: Connection, table: Table, rows: Sequence[Row], replace: bool = True) -> None:
    """Store whole rows. Of those with one key the last is kept, or without `replace` the first."""
    names, keys = _names(table), len(table.primary_key)
    updates = ", ".join(f"{name} = excluded.{name}" for name in names[keys:])
    action = f"UPDATE SET {updates}" if replace else "NOTHING"
    distinct = {row[:keys]: row for row in (rows if replace else reversed(rows))}
    conflict = f"ON CONFLICT ({', '.join(names[:keys])}) DO {action}"
    _insert(connection, table, distinct.values(), conflict)


class Appender:
    """Stores rows as `put` does, in a table whose key begins with a series' number and a time.

    A row that is later than all others with the rest of its key cannot conflict, and PostgreSQL
    takes such rows much faster. So this remembers the latest times, and every row of the table must
    go through it. `series` is the column of all series' numbers.
    """

    def __init__(self, connection: Connection, table: Table, series: Column[int]) -> None:
        owner, time, *rest = table.primary_key
        self._table, self._line = table, itemgetter(0, *range(2, 2 + len(rest)))
        last = select(func.max(time)).where(owner == series).scalar_subquery()
        found = connection.execute(select(series, func.coalesce(last, NEVER)))
        self._at_start: dict[int, int] = dict(found.all())
        self._latest: dict[Hashable, int] = {}

    def put(self, connection: Connection, rows: Sequence[Row], replace: bool = True) -> None:
        """Store whole rows."""
        later, others, latest = [], [], self._latest
        for line, row in zip(map(self._line, rows), rows, strict=True):
            if row[1] > (latest[line] if line in latest else self._at_start.get(row[0], NEVER)):
                latest[line] = row[1]
                later.append(row)
            else:
                others.append(row)
        _insert(connection, self._table, later)
        put(connection, self._table, others, replace)


def _insert(connection: Connection, table: Table, rows: Iterable[Row], conflict: str = "") -> None:
    """Send rows through the driver, as SQLAlchemy's work on each would take most of the time."""
    if not (ordered := sorted(rows, key=itemgetter(0))):  # neighbours share their pages
        return
    names = ", ".join(_names(table))
    insert = f"INSERT INTO {table.name} ({names})"
    cursor: Any = connection.connection.cursor()
    if connection.dialect.name == "sqlite":
        cursor.executemany(f"{insert} VALUES ({', '.join('?' * len(table.c))}) {conflict}", ordered)
        return
    types = [column.type.compile(connection.dialect).lower() for column in table.c]
    if conflict:
        arrays = ", ".join(f"CAST(%b AS {each}[])" for each in types)
        for at in range(0, len(ordered), _ROWS_AT_ONCE):
            columns = list(map(list, zip(*ordered[at : at + _ROWS_AT_ONCE], strict=True)))
            cursor.execute(f"{insert} SELECT * FROM unnest({arrays}) {conflict}", columns)
        return
    # COPY is by far the fastest way in, but cannot replace a row.
    with cursor.copy(f"COPY {table.name} ({names}) FROM STDIN (FORMAT BINARY)") as copy:
        copy.set_types(types)
        for row in ordered:
            copy.write_row(row)


def _names(table: Table) -> list[str]:
    return [f'"{column.name}"' for column in table.c]


def _parse(place: str | os.PathLike[str]) -> URL:
    # What looks like part of a connection string may hold a password, so it is no file's name.
    if not isinstance(place, str) or not any(mark in place for mark in (":/", "@", "password=")):
        return URL.create("sqlite", database=str(Path(place).absolute()))
    if Path(place).drive:
        return _parse(Path(place))
    try:
        url = make_url(place)
    except (ArgumentError, ValueError):
        url = URL.create("unknown")
    if url.drivername == "sqlite" and url.database not in (None, "", ":memory:"):
        return _parse(Path(url.database or ""))
    # An unescaped @ leaves part of the password in the host's name, which errors would show.
    is_garbled = "@" in f"{url.host}{url.database}"
    if url.drivername not in ("postgres", "postgresql", "postgresql+psycopg") or is_garbled:
        raise SettingsError(
            "write the archive as the path of a SQLite file, or as "
            "postgresql://USER:PASSWORD@HOST/NAME with %40 for an @ in the password"
        )
    return url.set(drivername="postgresql+psycopg", query={**_POSTGRES, **url.query})

"""Connections to the archive's database, and all that differs between SQLite and PostgreSQL."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Table, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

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
    """Store whole rows. Of those with one key the last is kept, or without `replace` the first.

    This goes to the driver, because SQLAlchemy's work on each row would take most of the time.
    """
    if not rows:
        return
    names, keys = [f'"{column.name}"' for column in table.c], len(table.primary_key)
    updates = ", ".join(f"{name} = excluded.{name}" for name in names[keys:])
    action = f"UPDATE SET {updates}" if replace else "NOTHING"
    insert = f"INSERT INTO {table.name} ({', '.join(names)})"
    conflict = f"ON CONFLICT ({', '.join(names[:keys])}) DO {action}"
    distinct = {row[:keys]: row for row in (rows if replace else reversed(rows))}
    ordered = sorted(distinct.values(), key=lambda row: row[0])  # neighbours share their pages
    cursor: Any = connection.connection.cursor()
    if connection.dialect.name == "sqlite":
        cursor.executemany(f"{insert} VALUES ({', '.join('?' * len(names))}) {conflict}", ordered)
        return
    # COPY is by far the fastest way in, but cannot replace a row.
    staged = f"pg_temp.new_{table.name}"
    cursor.execute(f"CREATE TEMP TABLE IF NOT EXISTS {staged} (LIKE {table.name})")
    with cursor.copy(f"COPY {staged} ({', '.join(names)}) FROM STDIN") as copy:
        for row in ordered:
            copy.write_row(row)
    cursor.execute(f"{insert} SELECT {', '.join(names)} FROM {staged} {conflict}")
    cursor.execute(f"TRUNCATE {staged}")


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

"""Runs a SQL query through SQLAlchemy, and returns its rows. No error shows the password."""

from pathlib import Path

import pandas as pd
from sqlalchemy import URL, NullPool, create_engine, make_url
from sqlalchemy.exc import ArgumentError, NoSuchModuleError, SQLAlchemyError

from foreband.schemas.errors import DataError, SettingsError

_ROWS_AT_ONCE = 50_000
_CONNECT_SECONDS = "20"


def read_query(database: str, query: str) -> pd.DataFrame:
    """Return the result of `query` at the URL `database`, or raise `DataError` or `SettingsError`.

    Nothing is committed, and on SQLite and PostgreSQL the query cannot write.
    """
    url = parse_url(database)
    options = {"no_parameters": True, "stream_results": True}
    try:
        with create_engine(url, poolclass=NullPool).connect() as connection:
            if url.get_backend_name() == "sqlite":
                connection.exec_driver_sql("PRAGMA query_only = ON")
            elif url.get_backend_name() == "postgresql":
                connection.exec_driver_sql("SET TRANSACTION READ ONLY")
            result = connection.execution_options(**options).exec_driver_sql(query)
            parts = [
                pd.DataFrame.from_records(rows, columns=[*result.keys()], coerce_float=True)
                for rows in result.partitions(_ROWS_AT_ONCE)
            ]
    except NoSuchModuleError:
        raise SettingsError(f"--database: SQLAlchemy has no dialect {url.drivername!r}") from None
    except ModuleNotFoundError as error:
        raise SettingsError(f"--database: {url.drivername} needs the driver {error.name}") from None
    except SQLAlchemyError as error:
        cause = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
        for secret in filter(None, (url.password, *url.normalized_query.get("password", ()))):
            cause = cause.replace(secret, "***")
        raise DataError(f"the query failed: {cause}") from None
    if not parts:
        raise DataError("the query gave no rows")
    return pd.concat(parts, ignore_index=True).infer_objects()


def parse_url(database: str) -> URL:
    """Return a database's URL, with psycopg 3 as PostgreSQL's driver unless it names another."""
    try:
        url = make_url(database)
    except (ArgumentError, ValueError):
        url = None
    # An unescaped @ leaves part of the password in the host's name, which errors would show.
    if url is None or (url.password and "@" in f"{url.host}{url.database}"):
        raise SettingsError(
            "--database: write a URL such as postgresql://USER:PASSWORD@HOST/NAME or "
            "sqlite:///FILE, with %40 for an @ in the password"
        )
    if url.drivername in ("postgres", "postgresql"):
        query = {"connect_timeout": _CONNECT_SECONDS, **url.query}
        return url.set(drivername="postgresql+psycopg", query=query)
    is_file = url.get_backend_name() == "sqlite" and "uri" not in url.query
    if is_file and not Path(url.database or "").is_file():  # SQLite would create it
        raise DataError(f"--database: there is no file {url.database or ''!r}")
    return url

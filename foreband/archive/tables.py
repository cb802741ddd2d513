"""The archive's tables, and their migrations. docs/archive.md describes each.

Times are milliseconds since 1970. A table's key is its first columns. A key begins with the series,
so the cost of reading or deleting a period of one series does not grow with the table.
"""

from collections.abc import Callable
from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Connection,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    PrimaryKeyConstraint,
    Table,
    Text,
    event,
    func,
    inspect,
    select,
)

from foreband.schemas.errors import StateError

MIGRATIONS: list[Callable[[Connection], None]] = []
"""The first takes an archive from version 1 to 2, and so on. Add one with any change of a table."""

METADATA = MetaData()
_LOCK = 0x666F7265
"""The number of PostgreSQL's advisory lock under which tables are made or changed."""


def _table(
    name: str, keys: int, optional: tuple[str, ...] = (), is_small: bool = True, /, **types: Any
) -> Table:
    """Return a table whose key is its first `keys` columns. SQLite keeps small rows in its key."""
    columns = (
        Column(column, kind, nullable=column in optional, autoincrement=False)
        for column, kind in types.items()
    )
    key = PrimaryKeyConstraint(*list(types)[:keys])
    return Table(f"foreband_{name}", METADATA, *columns, key, sqlite_with_rowid=not is_small)


_QUANTILES = {
    "median": Double,
    "coverage": Double,
    "lower_bound": Double,
    "upper_bound": Double,
    "intervals": Text,
}

archive = _table(
    "archive",
    1,
    ("complete_until",),
    version=Integer,
    prefix=Text,
    commits=BigInteger,
    complete_until=BigInteger,
)
offsets = _table("offsets", 2, topic=Text, kafka_partition=Integer, kafka_offset=BigInteger)
series = _table(
    "series", 1, id=Integer, name=Text, group_name=Text, timezone=Text, silent_after=BigInteger
)
ingest = _table("ingest", 1, (), False, series_id=Integer, state=LargeBinary)
sources = _table("sources", 2, kafka_partition=Integer, kafka_key=Text, owner=Text)
readings = _table(
    "readings",
    2,
    ("kafka_partition", "kafka_offset"),
    series_id=Integer,
    time=BigInteger,
    value=Double,
    kafka_partition=Integer,
    kafka_offset=BigInteger,
)
latest = _table(
    "latest",
    2,
    (),
    False,
    series_id=Integer,
    reconciled=Boolean,
    issued_at=BigInteger,
    published_at=BigInteger,
    message=Text,
)
schedules = _table(
    "schedules",
    3,
    (),
    False,
    series_id=Integer,
    gate=BigInteger,
    reconciled=Boolean,
    day=Text,
    published_at=BigInteger,
    message=Text,
)
forecast_steps = _table(
    "forecast_steps",
    4,
    series_id=Integer,
    target_time=BigInteger,
    horizon=Integer,
    reconciled=Boolean,
    issued_at=BigInteger,
    published_at=BigInteger,
    **_QUANTILES,
)
schedule_steps = _table(
    "schedule_steps",
    4,
    series_id=Integer,
    target_time=BigInteger,
    gate=BigInteger,
    reconciled=Boolean,
    horizon=Integer,
    issued_at=BigInteger,
    published_at=BigInteger,
    **_QUANTILES,
)
overloads = _table(
    "overloads",
    4,
    series_id=Integer,
    target_time=BigInteger,
    source=Text,
    direction=Text,
    probability=Double,
    capacity=Double,
    median=Double,
    status=Text,
    issued_at=BigInteger,
    published_at=BigInteger,
)
alerts = _table("alerts", 3, series_id=Integer, time=BigInteger, id=Text, kind=Text, evidence=Text)
events = _table(
    "events",
    1,
    position=Integer,
    series=Text,
    kind=Text,
    starts_at=BigInteger,
    ends_at=BigInteger,
    message=Text,
)
Index("foreband_series_by_name", series.c.name, unique=True)
Index("foreband_overloads_by_time", overloads.c.target_time)
Index("foreband_alerts_by_time", alerts.c.time)

STEPS = {"forecasts": forecast_steps, "schedules": schedule_steps}
EXPIRING = (
    *(readings.c.time, alerts.c.time, schedules.c.gate),
    *(each.c.target_time for each in (forecast_steps, schedule_steps, overloads)),
)
"""The times by which retention deletes rows."""


@event.listens_for(latest, "after_create")
def _leave_uncompressed(table: Table, connection: Connection, **_: Any) -> None:
    """Spare PostgreSQL most of its work, which would be to compress rows that are soon replaced."""
    if connection.dialect.name == "postgresql":
        change = "ALTER message SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160)"
        connection.exec_driver_sql(f"ALTER TABLE {table.name} {change}")


def prepare(connection: Connection, prefix: str | None = None) -> None:
    """Bring an archive to this release's version, within the caller's transaction.

    With the `prefix` of its topics, an archive that does not exist is created. Raises `StateError`
    if there is none, if it is from a newer release, or if it holds other topics.
    """
    newest = len(MIGRATIONS) + 1

    def stored() -> tuple[int, str | None]:
        if not inspect(connection).has_table(archive.name):
            return 0, prefix
        row = connection.execute(select(archive.c.version, archive.c.prefix)).one()
        return row.version, row.prefix

    version, theirs = stored()
    if version < newest and connection.dialect.name == "postgresql":
        connection.execute(select(func.pg_advisory_xact_lock(_LOCK)))
        version, theirs = stored()
    if version > newest:
        raise StateError(
            f"the archive has version {version}, from a newer release; this one reads up to "
            f"{newest}, so upgrade Foreband"
        )
    if prefix not in (None, theirs):
        raise StateError(
            f"the archive holds the topics with the prefix {theirs!r}, not {prefix!r}; "
            "give each deployment a database of its own"
        )
    if not version and not prefix:
        raise StateError("the database holds no archive; `foreband archive` makes one")
    if not version:
        METADATA.create_all(connection, checkfirst=False)
        connection.execute(archive.insert().values(version=newest, prefix=prefix, commits=0))
    elif version < newest:
        for migrate in MIGRATIONS[version - 1 :]:
            migrate(connection)
        connection.execute(archive.update().values(version=newest))

"""Stores a batch of records, with the offsets that follow it, in one transaction.

Times are milliseconds since 1970, and topics have their short names.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import repeat
from typing import NamedTuple, Protocol, TypeVar

import msgspec
from sqlalchemy import Connection, and_, bindparam, or_, select

from foreband.archive import tables
from foreband.archive.database import Appender, Database, Row, put
from foreband.archive.ingest import Ingest
from foreband.archive.rows import (
    Published,
    PublishedAlert,
    decode_alert,
    decode_forecast,
    decode_schedule,
)
from foreband.arrays import NEVER
from foreband.history.pieces import Piece
from foreband.schemas.decoding.fields import read_name
from foreband.schemas.errors import ForebandError, RecordError
from foreband.schemas.events import Events, span
from foreband.schemas.messages import Event, Reading, to_milliseconds
from foreband.schemas.settings import Settings
from foreband.schemas.step import HOUR, milliseconds
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.silence import silent_after
from foreband.stream.groups import Groups
from foreband.stream.kafka.sources import Sources

_Message = TypeVar("_Message", bound=Published | PublishedAlert)
_EXPIRED_AT_ONCE = 200
"""The series whose old rows one transaction deletes, so that retention never holds up the rest."""

log = logging.getLogger(__name__)


class Record(Protocol):
    """The parts of a Kafka record that are needed."""

    partition: int
    offset: int
    timestamp: int
    value: bytes


class Decoded(NamedTuple):
    """The readings of one record, with its place in their topic."""

    readings: list[Reading]
    partition: int
    offset: int


@dataclass
class Batch:
    """What is stored in one transaction. Each partition's records are in order."""

    offsets: dict[tuple[str, int], int] = field(default_factory=dict)
    """Where to go on after the batch, by topic and partition."""
    pieces: list[Piece] = field(default_factory=list)
    """Loads, before which all earlier live readings have been stored."""
    readings: list[Decoded] = field(default_factory=list)
    records: dict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    """Those of the other topics."""
    complete_until: int | None = None


class Overtaken(ForebandError):
    """Another archiver has written to the database since this one read its offsets."""


class Writer:
    """The writer of an archive, which it creates or migrates if it has to.

    It holds a copy of the stored offsets and states. So after any error, make a new one.
    """

    def __init__(self, database: Database, settings: Settings, groups: Groups) -> None:
        self._database, self._settings, self._groups = database, settings, groups
        self._ingests = {name: Ingest(group) for name, group in groups.settings.items()}
        self._described = {
            name: (name, group.timezone, silent_after(Forecaster(group)))
            for name, group in groups.settings.items()
        }
        self._steps = {grid.step.iso: grid.step.milliseconds for grid in groups.grids.values()}
        self._kept_steps = cache(self._steps_at_leads)
        self._sources: dict[int, Sources] = defaultdict(lambda: Sources(settings.limits))
        self._ids: dict[str, int] = {}
        self._ingest_of: dict[str, Ingest] = {}
        self._changed_series: list[Row] = []
        self._to_expire: list[int] = []
        self._expired_at = NEVER
        self.offsets: dict[tuple[str, int], int] = {}
        """Where to go on, by topic and partition."""
        self.complete_until: int | None = None
        self.unreadable = Counter[str]()
        """The messages that the last `write` passed over, by topic."""
        with database.transaction() as connection:
            tables.prepare(connection, settings.prefix)
            self._restore(connection)

    def write(self, batch: Batch, now: int) -> None:
        """Store all of a batch or none of it. Raises `Overtaken` or `DatabaseError`."""
        self.unreadable.clear()
        self.complete_until = batch.complete_until or self.complete_until
        with self._database.transaction() as connection:
            # This locks the row, so of two archivers with the same records only one can commit.
            claim = tables.archive.update().where(tables.archive.c.commits == self._commits)
            claim = claim.values(commits=self._commits + 1, complete_until=self.complete_until)
            if not connection.execute(claim).rowcount:
                raise Overtaken("another archiver is writing to the database")
            self._put_readings(connection, batch, now)
            self._put_forecasts(connection, batch)
            self._put_schedules(connection, batch)
            self._put_alerts(connection, batch)
            self._put_events(connection, batch.records["events"])
            put(connection, tables.series, self._changed_series)
            put(connection, tables.offsets, [(*at, to) for at, to in batch.offsets.items()])
            self._expire(connection, now)
        self._commits += 1
        self._changed_series.clear()
        self.offsets |= batch.offsets

    def _restore(self, connection: Connection) -> None:
        # This comes first: if another archiver commits while we read on, our first write fails.
        own = connection.execute(select(tables.archive)).one()
        self._commits: int = own.commits
        self.complete_until = own.complete_until
        stored = connection.execute(select(tables.offsets))
        self.offsets = {(topic, partition): offset for topic, partition, offset in stored}
        joined = tables.series.outerjoin(
            tables.ingest, tables.series.c.id == tables.ingest.c.series_id
        )
        query = select(tables.series, tables.ingest.c.state).select_from(joined)
        for number, name, *described, state in connection.execute(query):
            self._add(number, name, tuple(described))
            if state:
                self._ingest_of[name].restore(name, state)
        self._last_id = max(self._ids.values(), default=0)
        for partition, key, owner in connection.execute(select(tables.sources)):
            self._sources[partition].owners[key] = owner
        messages = select(tables.events.c.message).order_by(tables.events.c.position)
        self._events = Events(
            msgspec.json.decode(each, type=Event) for each in connection.scalars(messages)
        )
        self._readings = Appender(connection, tables.readings, tables.series.c.id)
        self._forecast_steps = Appender(connection, tables.forecast_steps, tables.series.c.id)
        self._overloaded = set(connection.scalars(select(tables.overloads.c.series_id).distinct()))

    def _add(self, number: int, series: str, stored: Row = ()) -> None:
        group = self._groups.group_of(series)
        self._ids[series], self._ingest_of[series] = number, self._ingests[group]
        if stored != self._described[group]:
            self._changed_series.append((number, series, *self._described[group]))

    def _id(self, series: str) -> int:
        """Return a series' number, and add it if it is new. Raises `RecordError` for a bad name."""
        if series not in self._ids:
            read_name(series, "series", self._settings.limits)
            self._last_id += 1
            self._add(self._last_id, series)
        return self._ids[series]

    def _newest(self, series: str) -> int | None:
        return self._ingest_of[series].newest(series) if series in self._ids else None

    def _put_readings(self, connection: Connection, batch: Batch, now: int) -> None:
        names = set()
        for piece in batch.pieces:
            try:
                number = self._id(piece.series)
            except RecordError as error:
                log.warning("passed over a record: %s", error, extra={"topic": "history"})
                self.unreadable["history"] += 1
                continue
            self._put_piece(connection, number, piece, now)
            names.add(piece.series)
        by_partition: dict[int, list[tuple[Reading, int]]] = defaultdict(list)
        for readings, partition, offset in batch.readings:
            by_partition[partition] += zip(readings, repeat(offset))
        rows: list[Row] = []
        for partition, arrived in by_partition.items():
            sources = self._sources[partition]
            keys = sources.name([reading for reading, _ in arrived], self._newest)
            put(connection, tables.sources, [(partition, k, sources.owners[k]) for k in keys])
            by_group: dict[Ingest, list[tuple[Reading, int, int]]] = defaultdict(list)
            for reading, offset in arrived:
                number = self._id(reading.series)
                by_group[self._ingest_of[reading.series]].append((reading, number, offset))
                names.add(reading.series)
            for ingest, own in by_group.items():
                found = ingest.live([reading for reading, _, _ in own], now)
                for i, time, value in zip(*(part.tolist() for part in found), strict=True):
                    rows.append((own[i][1], time, value, partition, own[i][2]))
        self._readings.put(connection, rows)
        states = [(self._ids[name], self._ingest_of[name].dump(name)) for name in names]
        put(connection, tables.ingest, states)

    def _put_piece(self, connection: Connection, number: int, piece: Piece, now: int) -> None:
        """Replace a period of a series, but for the live readings that came after the load."""
        c = tables.readings.c
        found, (start, end) = self._ingest_of[piece.series].load(piece, now)
        earlier = (
            and_(c.kafka_partition == partition, c.kafka_offset < offset)
            for partition, offset in enumerate(piece.offsets)
        )
        replaced = c.series_id == number, c.time >= start, c.time < end
        is_older = or_(c.kafka_offset.is_(None), *earlier)
        connection.execute(tables.readings.delete().where(*replaced, is_older))
        steps = dict(zip(found.time.tolist(), found.value.tolist(), strict=True))
        rows = [(number, time, value, None, None) for time, value in steps.items()]
        self._readings.put(connection, rows, replace=False)

    def _decoded(
        self, batch: Batch, topic: str, decode: Callable[[str], _Message]
    ) -> Iterator[tuple[int, _Message, str, int]]:
        """Yield each sound message with its series' number, its text and when it was published."""
        for record in batch.records[topic]:
            try:
                message = decode(text := (record.value or b"").decode())
                number = self._id(message.series)
            except (ValueError, RecursionError) as error:
                if not self.unreadable[topic]:
                    place = {"topic": topic, "partition": record.partition, "offset": record.offset}
                    log.warning("passed over a record: %s", error, extra=place)
                self.unreadable[topic] += 1
                continue
            yield number, message, text, record.timestamp

    def _put_forecasts(self, connection: Connection, batch: Batch) -> None:
        steps: list[Row] = []
        latest: dict[tuple[int, bool], Row] = {}
        newest: dict[int, tuple[Published, int]] = {}
        for topic, is_reconciled in ("forecasts", False), ("reconciled", True):
            for number, forecast, text, at in self._decoded(batch, topic, decode_forecast):
                issued_at, times = to_milliseconds(forecast.issued_at), forecast.times
                latest[number, is_reconciled] = number, is_reconciled, issued_at, at, text
                # Holding every forecast until the batch ends would take much memory and time.
                has_chances = forecast.exceedance or forecast.reverse_exceedance
                if not is_reconciled and (
                    has_chances or number in newest or number in self._overloaded
                ):
                    newest[number] = forecast, at
                if not forecast.revision:  # which is never scored
                    kept = self._kept_steps(self._step(forecast), len(times))
                    for i, last in zip(kept, forecast.quantiles(kept), strict=True):
                        steps.append((number, times[i], i + 1, is_reconciled, issued_at, at, *last))
        # Replaying a history must not change the record of what was published at the time.
        self._forecast_steps.put(connection, steps, replace=False)
        put(connection, tables.latest, list(latest.values()))
        found = [(number, NEVER, -NEVER, *each) for number, each in newest.items()]
        self._put_overloads(connection, "forecast", found)

    def _put_schedules(self, connection: Connection, batch: Batch) -> None:
        steps: list[Row] = []
        messages: list[Row] = []
        newest: dict[Row, tuple[Published, int]] = {}
        for topic, is_reconciled in ("schedules", False), ("reconciled-schedules", True):
            for number, schedule, text, at in self._decoded(batch, topic, decode_schedule):
                issued_at, gate = map(to_milliseconds, (schedule.issued_at, schedule.gate))
                times = schedule.times
                messages.append((number, gate, is_reconciled, str(schedule.day), at, text))
                first = round((times[0] - issued_at) / self._step(schedule))
                first = min(max(first, 0), 2**30)
                for i, last in enumerate(schedule.quantiles(range(len(times)))):
                    key = number, times[i], gate, is_reconciled
                    steps.append((*key, first + i, issued_at, at, *last))
                if not is_reconciled:
                    newest[number, times[0], times[-1]] = schedule, at
        put(connection, tables.schedule_steps, steps)
        put(connection, tables.schedules, messages)
        self._put_overloads(connection, "schedule", [(*at, *each) for at, each in newest.items()])

    def _put_overloads(self, connection: Connection, source: str, found: Sequence[Row]) -> None:
        """Replace overloads, given each series' number, a period, its forecast and that's time."""
        c = tables.overloads.c
        if old := [
            {"number": number, "first": first, "last": last}
            for number, first, last, *_ in found
            if number in self._overloaded
        ]:
            is_in_period = c.target_time.between(bindparam("first"), bindparam("last"))
            replaced = c.series_id == bindparam("number"), c.source == source, is_in_period
            connection.execute(tables.overloads.delete().where(*replaced), old)
        rows = [
            (number, time, source, *rest, each.status, to_milliseconds(each.issued_at), at)
            for number, _, _, each, at in found
            for time, *rest in each.overloads()
        ]
        put(connection, tables.overloads, rows)
        self._overloaded.update(row[0] for row in rows)

    def _put_alerts(self, connection: Connection, batch: Batch) -> None:
        rows = [
            (number, to_milliseconds(alert.time), alert.id, alert.kind, _json(alert.evidence))
            for number, alert, _, _ in self._decoded(batch, "alerts", decode_alert)
        ]
        put(connection, tables.alerts, rows)

    def _put_events(self, connection: Connection, records: Sequence[Record]) -> None:
        answers = [self._events.follow(record.value) for record in records]
        if any(answer and answer.status == "accepted" for answer in answers):
            connection.execute(tables.events.delete())
            rows = [(n, e.series, e.kind, *span(e), _json(e)) for n, e in enumerate(self._events)]
            put(connection, tables.events, rows)

    def _step(self, published: Published) -> int:
        """Return the milliseconds of a step. A parent with no meter is in no group of its own."""
        if published.step in self._steps:
            return self._steps[published.step]
        return self._groups.grids[self._groups.group_of(published.series)].step.milliseconds

    def _steps_at_leads(self, step: int, horizon: int) -> list[int]:
        """Return the index of each step that is kept. A lead beyond the horizon takes the last."""
        leads = map(milliseconds, self._settings.archive.leads)
        return sorted({0, *(min(-(-lead // step), horizon) - 1 for lead in leads)})

    def _expire(self, connection: Connection, now: int) -> None:
        """Delete the old rows of the next few series. Each series has its turn once an hour."""
        if not (retention := self._settings.archive.retention):
            return
        if not self._to_expire and abs(now - self._expired_at) >= HOUR:
            self._to_expire, self._expired_at = list(self._ids.values()), now
            # The readings must show that the time has passed, so a wrong clock deletes nothing.
            newest = max(filter(None, map(self._newest, self._ids)), default=NEVER)
            self._kept_from = min(now, newest) - milliseconds(retention)
        due = [{"number": number} for number in self._to_expire[-_EXPIRED_AT_ONCE:]]
        del self._to_expire[-_EXPIRED_AT_ONCE:]
        for time in tables.EXPIRING if due else ():
            is_old = time.table.c.series_id == bindparam("number"), time < self._kept_from
            connection.execute(time.table.delete().where(*is_old), due)


def _json(content: object) -> str:
    return msgspec.json.encode(content).decode()

"""Follows the topics into the archive. Times are milliseconds since 1970.

It belongs to no consumer group and writes no record, so nothing that happens here reaches a worker.
After any failure it starts again from the offsets in the database.
"""

import asyncio
import logging
import time
from collections.abc import Mapping
from typing import Any

from aiokafka import ConsumerRecord, TopicPartition
from prometheus_client import CollectorRegistry, Counter, Gauge
from sqlalchemy import select

from foreband.archive import tables
from foreband.archive.database import Database, DatabaseError
from foreband.archive.rows import decode_forecast
from foreband.archive.writer import Batch, Decoded, Overtaken, Writer
from foreband.history.pieces import Piece
from foreband.schemas.errors import ForebandError, RecordError, SettingsError, StateError
from foreband.schemas.settings import Settings
from foreband.stream.groups import Groups
from foreband.stream.kafka import feeds
from foreband.stream.kafka.clients import connected
from foreband.stream.kafka.connection import DENIED, denial
from foreband.stream.kafka.schema_registry import decode_with_retries, decoder_for
from foreband.stream.state.records import unpack_if_sound

TOPICS = (
    *("readings", "history", "events", "alerts"),
    *("forecasts", "schedules", "reconciled", "reconciled-schedules"),
)

_MOST_RECORDS, _MOST_BYTES, _GATHER_SECONDS = 40_000, 2**25, 0.25
_IDLE_SECONDS = 2
"""How often an archiver with nothing to store still records that it is up to date."""
_STANDBY_SECONDS = 10
_RETRY_SECONDS = 0.5, 10
_LAST_OFFSETS = 20

log = logging.getLogger(__name__)


class Follower:
    """The job that fills an archive, with its metrics."""

    def __init__(self, database: Database, settings: Settings, registry: CollectorRegistry) -> None:
        self.database, self.settings, self.groups = database, settings, Groups.of(settings)
        self.decoder = decoder_for(settings)
        self.active_at = time.monotonic()
        """When the job last finished a round or an attempt."""
        self.problem: str | None = None
        """Why nothing is being stored."""
        self.complete_until = self.started_at = _now()

        def metric(kind: Any, name: str, meaning: str, *labels: str) -> Any:
            return kind(f"foreband_archive_{name}", meaning, labels, registry=registry)

        self.records = metric(Counter, "records", "Records that were read and stored.", "topic")
        self.unreadable = metric(Counter, "unreadable", "Records that were passed over.", "topic")
        self.skipped = metric(Counter, "skipped", "Offsets deleted before they were read.", "topic")
        self.lag = metric(Gauge, "lag_records", "Offsets that are not stored yet.", "topic")
        self._failures = metric(Counter, "failures", "Interruptions, by what failed.", "cause")
        self._standby = metric(Gauge, "standby", "1 while another archiver does the writing.")
        behind = metric(Gauge, "behind_seconds", "Time since the archive last held everything.")
        behind.set_function(lambda: max(_now() - self.complete_until, 0) / 1000)
        for cause in ("database", "kafka"):
            self._failures.labels(cause)

    async def run(self) -> None:
        """Follow for ever. Raises `SettingsError` or `StateError` if waiting cannot help."""
        pause = _RETRY_SECONDS[0]
        while True:
            try:
                try:
                    await self._follow()
                except Overtaken:
                    await self._stand_by()
            except (SettingsError, StateError):
                raise
            except (ForebandError, OSError) as error:
                self._failures.labels("database" if type(error) is DatabaseError else "kafka").inc()
                pause = min(2 * pause, _RETRY_SECONDS[1]) if self.problem else _RETRY_SECONDS[0]
                self.problem, self.active_at = str(error), time.monotonic()
                log.warning("archiving is interrupted", extra={"cause": self.problem})
                await asyncio.sleep(pause)

    async def _follow(self) -> None:
        """Store records until a topic appears that was not there."""
        writer = await asyncio.to_thread(Writer, self.database, self.settings, self.groups)
        self.complete_until = writer.complete_until or self.started_at
        async with (
            connected(self.settings) as (connection, topics),
            connection.consumer(max_partition_fetch_bytes=2**21) as consumer,
            connection.consumer() as idle,
        ):
            names = {
                TopicPartition(self.settings.topic(name), number): name
                for name in TOPICS
                for number in range(topics.partitions.get(name, 0))
            }
            absent = {self.settings.topic(n) for n in TOPICS if n not in topics.partitions}
            session, looked_at = _Session(self, writer, consumer, idle, names), time.monotonic()
            try:
                await session.begin()
                while True:
                    await session.advance()
                    self.problem, self.active_at = None, time.monotonic()
                    if self.active_at - looked_at > _IDLE_SECONDS:
                        if absent & await asyncio.wait_for(idle.topics(), feeds.STALL_SECONDS):
                            return
                        looked_at = self.active_at
            except DENIED as error:
                raise denial(error) from None

    async def _stand_by(self) -> None:
        """Wait for as long as another archiver keeps writing."""

        def look() -> Any:
            with self.database.transaction() as connection:
                return connection.execute(select(tables.archive)).one()

        log.info("another archiver writes to the database, so this one stands by")
        self.problem, seen = None, None
        with self._standby.track_inprogress():
            while (row := await asyncio.to_thread(look)).commits != seen:
                seen, self.complete_until = row.commits, row.complete_until or self.started_at
                self.active_at = time.monotonic()
                await asyncio.sleep(_STANDBY_SECONDS)


class _Session:
    """One stretch of reading, from the stored offsets to the first failure.

    `names` has the short name of each partition's topic. `idle` is a consumer that never fetches.
    """

    def __init__(
        self,
        follower: Follower,
        writer: Writer,
        consumer: Any,
        idle: Any,
        names: Mapping[TopicPartition, str],
    ) -> None:
        self._follower, self._writer, self._names = follower, writer, names
        self._consumer, self._idle = consumer, idle
        self._offsets: dict[TopicPartition, int] = {}
        self._held: dict[TopicPartition, list[tuple[int, Piece]]] = {}
        """Loads that wait for the live readings before them, each with its offset."""
        self._goal: tuple[int, Mapping[TopicPartition, int]] | None = None
        """A time and the ends at that time. Under load, the present ends are never reached."""
        self._written_at = 0.0

    async def begin(self) -> None:
        """Check the settings against the newest forecasts, and seek to the stored offsets."""
        starts = await feeds.start_offsets(self._idle, list(self._names))
        ends = await feeds.end_offsets(self._idle, list(self._names))
        await self._check_newest_forecast(starts, ends)
        self._consumer.assign(list(self._names))
        for source, name in self._names.items():
            stored = self._writer.offsets.get((name, source.partition), starts[source])
            if not starts[source] <= stored <= ends[source]:
                place = {"topic": source.topic, "partition": source.partition, "offset": stored}
                log.warning("Kafka no longer has the archive's offset", extra=place)
                self._follower.skipped.labels(name).inc(max(starts[source] - stored, 0))
                stored = starts[source]
            self._offsets[source] = stored
            self._consumer.seek(source, stored)
        log.info("archiving", extra={"database": self._follower.database.name})

    async def advance(self) -> None:
        """Read the next batch, and store it."""
        follower, batch = self._follower, Batch()
        counts = await self._gather(batch)
        asked_at, ends = _now(), await feeds.end_offsets(self._idle, list(self._names))
        batch.pieces = self._due_pieces(ends)
        async with asyncio.timeout(feeds.STALL_SECONDS):
            reached = {source: await self._consumer.position(source) for source in self._names}
        reached |= {source: held[0][0] for source, held in self._held.items()}
        self._offsets = reached
        stored, wanted = self._writer.offsets, {(self._names[s], s.partition): s for s in reached}
        batch.offsets = {at: reached[s] for at, s in wanted.items() if stored.get(at) != reached[s]}
        for at, offsets in filter(None, (self._goal, (asked_at, ends))):
            if all(reached[source] >= end for source, end in offsets.items()):
                batch.complete_until, self._goal = at, None
            elif self._goal is None:
                self._goal = at, offsets
        if batch.offsets or time.monotonic() - self._written_at > _IDLE_SECONDS:
            await asyncio.to_thread(self._writer.write, batch, _now())
            self._written_at = time.monotonic()
            follower.complete_until = self._writer.complete_until or follower.started_at
            for name, count in self._writer.unreadable.items():
                follower.unreadable.labels(name).inc(count)
        for name, count in counts.items():
            follower.records.labels(name).inc(count)
            own = (source for source, its in self._names.items() if its == name)
            follower.lag.labels(name).set(sum(max(ends[s] - reached[s], 0) for s in own))

    async def _gather(self, batch: Batch) -> dict[str, int]:
        """Fill a batch while records keep coming, and return their number by topic."""
        counts, size, began = dict.fromkeys(self._names.values(), 0), 0, time.monotonic()
        while (room := _MOST_RECORDS - sum(counts.values())) > 0 and size < _MOST_BYTES:
            polled = await self._consumer.getmany(timeout_ms=100, max_records=room)
            for source, records in polled.items():
                counts[name := self._names[source]] += len(records)
                size += sum(len(record.value or b"") for record in records)
                if name == "readings":
                    await self._decode(records, batch)
                elif name == "history":
                    self._hold(source, records)
                else:
                    batch.records[name] += records
                    if name == "forecasts" and records[-1].timestamp > self._follower.started_at:
                        self._check_step(records[-1])
            # A backlog is worked off faster in large batches.
            is_waiting = sum(map(len, polled.values())) >= 1000
            if time.monotonic() - began > _GATHER_SECONDS and not is_waiting:
                break
        return counts

    async def _decode(self, records: list[ConsumerRecord], batch: Batch) -> None:
        decode = self._follower.decoder.readings
        for record in records:
            try:
                found = await decode_with_retries(decode, record.value, record.key, record.headers)
                batch.readings.append(Decoded(found, record.partition, record.offset))
            except RecordError:  # a worker has made it a dead letter
                self._follower.unreadable.labels("readings").inc()

    def _hold(self, source: TopicPartition, records: list[ConsumerRecord]) -> None:
        for record in records:
            if piece := unpack_if_sound(record.value or b"", Piece):
                self._held.setdefault(source, []).append((record.offset, piece))
                self._consumer.pause(source)
            else:
                self._follower.unreadable.labels("history").inc()

    def _due_pieces(self, ends: Mapping[TopicPartition, int]) -> list[Piece]:
        """Take the loads whose earlier live readings were all in earlier batches."""
        live = [source for source, name in self._names.items() if name == "readings"]

        def is_due(piece: Piece) -> bool:
            pairs = zip(live, piece.offsets, strict=False)
            return all(self._offsets[s] >= min(offset, ends[s]) for s, offset in pairs)

        due = []
        for source, held in list(self._held.items()):
            while held and is_due(held[0][1]):
                due.append(held.pop(0)[1])
            if not held:
                del self._held[source]
                self._consumer.resume(source)
        return due

    async def _check_newest_forecast(
        self, starts: Mapping[TopicPartition, int], ends: Mapping[TopicPartition, int]
    ) -> None:
        last = {s: ends[s] for s, name in self._names.items() if name == "forecasts"}
        self._consumer.assign(list(last))
        for source, end in last.items():
            self._consumer.seek(source, max(starts[source], end - _LAST_OFFSETS))
        found = [each async for some in feeds.read_up_to(self._consumer, last) for each in some]
        if found:
            self._check_step(max(found, key=lambda each: (each.timestamp, each.offset)))

    def _check_step(self, record: ConsumerRecord) -> None:
        """Refuse to go on with another step than the workers', which would lose readings."""
        try:
            forecast, groups = decode_forecast(record.value or b""), self._follower.groups
        except (ValueError, RecursionError):
            return
        if forecast.step != (ours := groups.grids[groups.group_of(forecast.series)].step.iso):
            raise SettingsError(
                f"the workers forecast {forecast.series!r} at the step {forecast.step}, but these "
                f"settings say {ours}; give the archive the workers' settings and repository"
            )


def _now() -> int:
    return time.time_ns() // 10**6

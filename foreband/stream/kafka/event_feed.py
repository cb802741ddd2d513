"""Follows the two topics that every worker reads whole: operators' events, and handovers.

An event counts only once it has been *answered*. The owner of the readings' first partition does
that: it checks each event, and writes it back to the same topic as accepted or refused, in the
transaction that moves its offset there. So each event gets exactly one answer, and every reader of
the topic finds the same events standing.

A handover passes a series' state or profile to another partition, or comes from `foreband load`.
Each partition commits its offset in that topic with the state that it took.
"""

from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from typing import Any

import msgspec
from aiokafka import ConsumerRecord, TopicPartition
from msgspec.structs import replace

from foreband.schemas.errors import RecordError
from foreband.schemas.events import (
    CLASH,
    UNKNOWN_SERIES,
    Events,
    identified,
    needed_series,
    read_event,
)
from foreband.schemas.messages import Event, to_datetime
from foreband.stream.events.effects import check_groups
from foreband.stream.groups import Groups
from foreband.stream.kafka import feeds
from foreband.stream.kafka.connection import Connection
from foreband.stream.kafka.partition import Partition
from foreband.stream.kafka.topics import Topics

_MOST_BYTES = 2**23
_MOST_RECORDS = 1000
"""One transaction takes about this much of either topic at most, so that readings do not wait."""


@dataclass
class News:
    """What the topics have that a worker's partitions have not taken yet."""

    events: Events
    version: int
    """A number that grows whenever `events` changes."""
    answers: list[tuple[ConsumerRecord, Event | None, RecordError | None]] = field(
        default_factory=list
    )
    """Each new record of the events topic, with its answer if it is an event at all, and the cause
    if it is refused. They are for the first partition to write."""
    answered_to: int | None = None
    """The first partition's new offset in the events topic, if that has moved."""
    handovers: list[ConsumerRecord] = field(default_factory=list)
    handed_to: int | None = None
    """The offset after those `handovers`, if any partition is not at the topic's end."""
    handovers_end: int = 0


class EventFeed:
    """The events that stand, which a worker keeps from one assignment to the next."""

    def __init__(self, connection: Connection, groups: Groups) -> None:
        self._connection, self._groups = connection, groups
        self._events, self._version = Events(), 0
        self._followed = 0
        """The offset of the next record of the events topic."""
        self.unread: list[Event] = []
        """The answers that this worker has given and not read back. Clear it at a rebalance."""

    async def poll(
        self,
        partitions: Sequence[Partition],
        topics: Topics,
        idle: Any,
        keep_alive: Callable[[], Awaitable[None]],
    ) -> News | None:
        """Read all events that are committed by now, and return what `partitions` must take."""
        served = [each for each in partitions if each.state]
        if not (served and {"events", "handovers"} <= topics.partitions.keys()):
            return None
        events, handovers = self._source("events"), self._source("handovers")
        ends = await feeds.end_offsets(idle, [events, handovers])
        handed = min(_within(each.commit.handovers, ends[handovers]) for each in served)
        if handed < ends[handovers]:  # a handover must never be seen before its event
            ends |= await feeds.end_offsets(idle, [events])
        if ends[events] < self._followed:
            self._events, self._followed, self._version = Events(), 0, self._version + 1
        async for records in feeds.read_state(
            self._connection, events, ends[events], self._followed
        ):
            self._follow([each for each in records if each.offset < ends[events]])
            await keep_alive()
        self._followed = ends[events]

        news = News(self._events, self._version, handovers_end=ends[handovers])
        for first in (each for each in served if each.source.partition == 0):
            if (start := _within(first.commit.events, ends[events])) < ends[events]:
                records, news.answered_to = await self._read(events, start, ends[events])
                await self._answer(records, served, topics, idle, news)
        if any(each.commit.handovers != ends[handovers] for each in served):
            news.handovers, news.handed_to = await self._read(handovers, handed, ends[handovers])
        is_declared = all(p.state and p.state.declared == self._version for p in served)
        return None if is_declared and news.answered_to is news.handed_to is None else news

    def _follow(self, records: Sequence[ConsumerRecord]) -> None:
        for record in records:
            if answer := self._events.follow(record.value):
                self._version += 1
                self.unread = [each for each in self.unread if each.offset != answer.offset]

    async def _read(
        self, source: TopicPartition, start: int, end: int
    ) -> tuple[list[ConsumerRecord], int]:
        """Return one transaction's worth of the records from `start` on, and the offset after."""
        taken, size = list[ConsumerRecord](), 0
        async with aclosing(feeds.read_state(self._connection, source, end, start)) as feed:
            async for records in feed:
                for record in (each for each in records if each.value and each.offset < end):
                    if size >= _MOST_BYTES or len(taken) >= _MOST_RECORDS:
                        return taken, record.offset
                    taken.append(record)
                    size += len(record.value)
        return taken, end

    async def _answer(
        self,
        records: Sequence[ConsumerRecord],
        served: Collection[Partition],
        topics: Topics,
        idle: Any,
        news: News,
    ) -> None:
        """Add to `news` the answer to each of the `records` that is not itself an answer."""
        for record in (each for each in records if not Events().follow(each.value)):
            try:
                news.answers.append((record, self._decode(record), None))
            except RecordError as error:
                news.answers.append((record, None, error))
        if not news.answers:
            return
        trial = Events(self._events)
        for answer in (each for each in self.unread if each.status == "accepted"):
            with suppress(RecordError):
                trial.add(answer)
        asked = [event for _, event, _ in news.answers if event]
        names = {name for event in asked for name in (event.series, event.other) if name}
        names = {n for n in names if not any(p.state and p.state.shard.has(n) for p in served)}
        unknown = names - await self._placed(names, topics, idle)
        for n, (record, event, cause) in enumerate(news.answers):
            if event:
                cause = _refusal(event, trial, unknown, self._groups)
                status = "refused" if cause else "accepted"
                event = replace(event, status=status, reason=str(cause or ""), offset=record.offset)
                news.answers[n] = record, event, cause
                self.unread.append(event)

    def _decode(self, record: ConsumerRecord) -> Event:
        """Return a record's event, which is available from when it was sent, unless it says."""
        try:
            found = msgspec.json.decode(record.value)
        except (ValueError, RecursionError) as error:
            raise RecordError("malformed", "record", f"it is not JSON: {error}") from None
        event = read_event(found, self._connection.settings.limits)
        if event.available_at or event.kind == "withdraw":
            return event
        return identified(replace(event, available_at=to_datetime(max(record.timestamp or 0, 0))))

    async def _placed(self, names: set[str], topics: Topics, idle: Any) -> set[str]:
        """Return those of `names` that some partition has announced, or all if none can."""
        if not (names and "placements" in topics.partitions):
            return names
        source, found = self._source("placements"), set[str]()
        wanted, end = {name.encode() for name in names}, await feeds.end_offsets(idle, [source])
        async for records in feeds.read_state(self._connection, source, end[source]):
            found.update(each.key.decode() for each in records if each.key in wanted)
        return found

    def _source(self, name: str) -> TopicPartition:
        return TopicPartition(self._connection.settings.topic(name), 0)


def _refusal(event: Event, events: Events, unknown: set[str], groups: Groups) -> RecordError | None:
    """Add an event to `events`, or return why it is refused."""
    try:
        for name in needed_series(event):
            # A new name has no readings yet, but the event that gave it makes it known.
            if name in unknown and not events.of_series(name):
                raise RecordError(UNKNOWN_SERIES, "series", f"no worker has the series {name!r}")
        is_past = event.start and event.available_at and event.start <= event.available_at
        is_taken = event.kind == "rename" and event.other not in unknown
        if is_taken and not is_past and event.id not in events.by_id:
            cause = f"{event.other!r} exists already; give the time from which it took over"
            raise RecordError(CLASH, "other", cause)
        check_groups(event, groups)
        events.add(event)
    except RecordError as error:
        return error
    return None


def _within(offset: int, end: int) -> int:
    """Return a committed offset, or 0 if the topic is now shorter, and so has been created anew."""
    return offset if offset <= end else 0

"""Building the records that a transaction writes: keys, partitions and CloudEvents headers."""

import uuid
from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache

import msgspec
from aiokafka import ConsumerRecord
from aiokafka.partitioner import murmur2

from foreband.schemas.errors import RecordError
from foreband.schemas.messages import Alert, DeadLetter, Event, to_datetime
from foreband.schemas.model_events import Fleet, ModelEvent, PairedLoss
from foreband.schemas.settings import Settings
from foreband.stream.kafka.topics import Topics
from foreband.stream.kafka.unpacking import Excerpt
from foreband.stream.state.log import Change

Record = tuple[bytes | None, bytes | None, list[tuple[str, bytes]]]
"""A record to be written is its key, its value and its headers."""

OVERHEAD = 8192
"""This many bytes of a topic's limit are left for a record's key, headers and framing."""
_LONGEST_KEY = 1024
_encode = msgspec.json.Encoder().encode


class Placement(msgspec.Struct, omit_defaults=True):
    """The news that a series has begun on a partition of the readings."""

    series: str
    partition: int
    time: int
    """The time of the series' first reading there, in milliseconds since 1970."""
    is_checked: bool = True
    """The worker has looked for the series on all its other partitions, as none was being restored.
    """
    is_repeat: bool = False
    """The series is not new, and is announced again so that retention does not make it unknown."""


class Outbox:
    """The records that one transaction of the input partition `number` will write.

    `changelog` is the short name of the topic that stores the partition's state. A record that is
    too large for its topic is left out and noted in `oversized`. State is never left out, since it
    can be written in `Pieces`.
    """

    def __init__(
        self, settings: Settings, topics: Topics, number: int, changelog: str = "state"
    ) -> None:
        self.changelog = changelog, number
        self.records: defaultdict[tuple[str, int], list[Record]] = defaultdict(list)
        """The records in order, by short topic name and partition."""
        self.oversized: list[tuple[str, str]] = []
        """The short topic name and the explanation of each record that was left out."""
        self.refusals: list[tuple[str, str]] = []
        """The topic and the kind of each dead letter."""
        self._settings, self._topics, self._number = settings, topics, number
        self._common = _common_headers(settings)

    @property
    def partitions(self) -> int:
        """The number of partitions of the readings."""
        return self._topics.partitions["readings"]

    def forecast(self, series: str, forecast: bytes, revision: int = 0) -> str | None:
        """Add a forecast that is encoded as JSON, or return why it is too large.

        A `revision` above 0 goes into its event id.
        """
        issued_at, key = _time_in(forecast, b"issued_at"), series.encode()
        # Before the series, whose name may hold anything.
        identity = b"%b%b/%b" % (issued_at, b"~%d" % revision if revision else b"", key)
        headers = self._headers(b"foreband.forecast", identity, issued_at)
        return self._add("forecasts", hash_key(key), (key, forecast, headers))

    def schedule(self, series: str, schedule: bytes) -> None:
        """Add a schedule that is encoded as JSON."""
        gate, key = _time_in(schedule, b"gate"), series.encode()
        headers = self._headers(b"foreband.schedule", b"gate/%b/%b" % (gate, key), gate)
        self._add("schedules", hash_key(key), (key, schedule, headers))

    def part(self, root: str, packed: bytes) -> None:
        """Add a forecast for reconciliation, keyed by the root of its tree in the hierarchy."""
        self._add("parts", hash_key(key := root.encode()), (key, packed, []))

    def reconciled(self, series: str, forecast: bytes) -> None:
        """Add a reconciled forecast that is encoded as JSON."""
        issued_at, key = _time_in(forecast, b"issued_at"), series.encode()
        identity = b"reconciled/%b/%b" % (issued_at, key)
        headers = self._headers(b"foreband.reconciled", identity, issued_at)
        self._add("reconciled", hash_key(key), (key, forecast, headers))

    def reconciled_schedule(self, series: str, schedule: bytes) -> None:
        """Add a reconciled schedule as JSON, unless the deployment has no topic for those."""
        if "reconciled-schedules" in self._topics.partitions:
            gate, key = _time_in(schedule, b"gate"), series.encode()
            identity = b"reconciled/gate/%b/%b" % (gate, key)
            headers = self._headers(b"foreband.reconciled-schedule", identity, gate)
            self._add("reconciled-schedules", hash_key(key), (key, schedule, headers))

    def alert(self, alert: Alert) -> None:
        """Add an alert, keyed by its series."""
        key = alert.series.encode()
        headers = self._headers(b"foreband.alert", alert.id.encode(), _encode(alert.time)[1:-1])
        self._add("alerts", hash_key(key), (key, _encode(alert), headers))

    def dead_letter(self, record: ConsumerRecord, error: RecordError, now: int) -> None:
        """Add the dead letter for a refused record, whose bytes are cut short if they do not fit.

        `now` is the letter's event time, in milliseconds since 1970.
        """
        key, original, reason = record.key, record.value or b"", str(error)
        # Base64 takes four bytes for three.
        room = (self._topics.largest["dead-letters"] - 2 * OVERHEAD) * 3 // 4
        size = len(key or b"") + len(original)
        if size > room or isinstance(key, Excerpt) or isinstance(original, Excerpt):
            key = key and key[:_LONGEST_KEY]
            original = original[: max(room - _LONGEST_KEY, 0)]
            reason += f" (cut short: its {size} bytes are too many to copy)"
        letter = DeadLetter(
            topic=record.topic,
            partition=record.partition,
            offset=record.offset,
            kind=error.reason,
            field=error.field,
            reason=reason,
            key=key,
            original=original,
        )
        self.refusals.append((record.topic, error.reason))
        place = f"{record.topic}/{record.partition}/{record.offset}".encode()
        headers = self._headers(b"foreband.dead-letter", place, _encode(to_datetime(now))[1:-1])
        key = key and key[:_LONGEST_KEY]
        self._add("dead-letters", self._number, (key, _encode(letter), headers))

    def placement(self, placement: Placement) -> None:
        """Add a placement, unless the deployment has no placements topic."""
        if "placements" in self._topics.partitions:
            self._add("placements", 0, (placement.series.encode(), _encode(placement), []))

    def answer(self, event: Event) -> None:
        """Add the answer to an operator's event."""
        time = _encode(datetime.now(UTC))[1:-1]
        headers = self._headers(b"foreband.event", b"answer/%d" % (event.offset or 0), time)
        self._add("events", 0, (event.series.encode(), _encode(event), headers))

    def handover(self, partition: int, series: str, packed: bytes) -> None:
        """Add a packed `Handover`, which `partition` is to take unless another has the series."""
        self._add("handovers", 0, (handover_key(partition, series), packed, []))

    def model_event(self, event: ModelEvent) -> None:
        """Add an event for the models topic."""
        self._add("models", 0, model_record(self._settings, event))

    def state(self, changes: Iterable[Change]) -> None:
        """Add records for the state partition. A value of None is a tombstone."""
        for key, value in changes:
            self.records[self.changelog].append((key, value, []))

    def _headers(self, kind: bytes, identity: bytes, time: bytes) -> list[tuple[str, bytes]]:
        return [*self._common, ("ce_type", kind), ("ce_id", identity), ("ce_time", time)]

    def _add(self, topic: str, spread: int, record: Record) -> str | None:
        """Add a record, or return why it does not fit its topic, with the remedy."""
        size, largest = len(record[1] or b"") + OVERHEAD, self._topics.largest[topic]
        if size <= largest:
            self.records[topic, spread % self._topics.partitions[topic]].append(record)
            return None
        cause = (
            f"{self._settings.topic(topic)} takes {largest} bytes at most; raise its "
            f"max.message.bytes to {2 * size}, or lower horizon or scenarios"
        )
        key = (record[0] or b"").decode(errors="replace")
        self.oversized.append((topic, f"the record of {key!r} is too large: {cause}"))
        return cause


def handover_key(partition: int, series: str) -> bytes:
    """Return the key of a handover, by which partitions pass over those that are not for them."""
    return f"{partition}/{series}".encode()


def model_record(settings: Settings, event: ModelEvent) -> Record:
    """Return an event as a record of the models topic, which is compacted.

    Updates of the same running sums share a key, so that compaction keeps only the newest. Every
    other event has a key of its own, and is kept for good.
    """
    identity = uuid.uuid4().hex
    match event:
        case PairedLoss():
            place = f"{event.champion}-{event.version}/{event.source}/{event.time.isoformat()}"
            key = f"loss/{place}"
        case Fleet():
            key = f"fleet/{event.partition}"
        case _:
            key = f"event/{identity}"
    headers = [
        *_common_headers(settings),
        ("ce_type", b"foreband.model-event"),
        ("ce_id", identity.encode()),
        ("ce_time", _encode(datetime.now(UTC))[1:-1]),
    ]
    return f"{event.model}/{key}".encode(), _encode(event), headers


def _time_in(message: bytes, field: bytes) -> bytes:
    """Return the value of a time field from a JSON message, without parsing the message.

    A quote inside a series' name is escaped, so a name cannot be mistaken for the field.
    """
    start = message.index(mark := b',"%b":"' % field) + len(mark)
    return message[start : message.index(b'"', start)]


def _common_headers(settings: Settings) -> list[tuple[str, bytes]]:
    return [
        ("ce_specversion", b"1.0"),
        ("ce_source", f"/foreband/{settings.prefix}".encode()),
        ("content-type", b"application/json"),
    ]


@lru_cache(maxsize=2**18)
def hash_key(key: bytes) -> int:
    """Return the non-negative murmur2 hash by which Java's Kafka client partitions a key."""
    return int(murmur2(key)) & 0x7FFFFFFF

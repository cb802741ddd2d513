"""Take readings from the MQTT broker, and acknowledge each message once Kafka has its records."""

import asyncio
import logging
import time
from collections import Counter, deque
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import msgspec
from aiokafka import AIOKafkaProducer, ConsumerRecord
from paho.mqtt.client import MQTTMessage

from foreband.mqtt.link import Link
from foreband.mqtt.monitor import BridgeMonitor
from foreband.mqtt.payloads import Message, PayloadDecoder
from foreband.schemas.errors import RecordError, SettingsError
from foreband.schemas.messages import Reading, to_datetime
from foreband.schemas.settings import Settings
from foreband.stream.kafka.clients import connected
from foreband.stream.kafka.outbox import Outbox
from foreband.stream.kafka.partitioners import PARTITIONERS
from foreband.stream.kafka.topics import Topics

_MOST_BYTES = 32 * 2**20
"""Reading stops while the waiting messages take this much memory."""
_MESSAGE_BYTES = 1024
"""The memory that a waiting message takes beside its topic and payload, roughly."""
_LETTER_BYTES = 2**16
_BATCH = 2000
_BATCH_PER_SERIES = 32
"""A crash repeats the batch that was being stored, and perhaps the one whose acknowledgements were
on their way. A worker that aggregates knows a repeat among the last 64 readings of a series."""
_STORE_SECONDS = 15
_DRAIN_SECONDS = 5

log = logging.getLogger(__name__)


class _Waiting(NamedTuple):
    """A message that Kafka does not have yet. `arrival` is in microseconds since 1970."""

    link: Link
    number: int
    qos: int
    topic: str
    payload: bytes
    arrival: int
    decoded: list[Reading | RecordError]
    outcome: str

    @property
    def size(self) -> int:
        return _MESSAGE_BYTES + len(self.topic) + len(self.payload)


class Inbound:
    """The way from MQTT to the readings topic. Raises SettingsError.

    Either side may fail while the other goes on. Messages then wait here in order, with their
    times of arrival, which also saves those of QoS 0 that no broker would send again.
    """

    def __init__(self, settings: Settings, monitor: BridgeMonitor) -> None:
        if settings.input.format != "json":
            raise SettingsError('the bridge writes JSON readings, so set input.format = "json"')
        self._settings, self._monitor, mqtt = settings, monitor, settings.mqtt
        root = mqtt.root or settings.prefix
        self._decoder = PayloadDecoder(mqtt.readings, root, settings.input, settings.limits)
        self._link: Link | None = None
        self._waiting: deque[_Waiting] = deque()
        self._bytes = 0
        self._has_messages, self._has_room = asyncio.Event(), asyncio.Event()
        self._has_room.set()
        self._seen: dict[int, int] = {}
        """The hash of the last message under each of the 65,535 packet ids."""
        monitor.expect("receiving", "storing")
        monitor.waiting.set_function(lambda: len(self._waiting))

    async def run(self) -> None:
        """Work until cancelled, and then give Kafka a few seconds to take what is waiting."""
        parts = {"receiving": self._receive, "storing": self._store}
        tasks = [asyncio.create_task(self._monitor.keep_trying(*each)) for each in parts.items()]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        except asyncio.CancelledError:
            deadline = time.monotonic() + _DRAIN_SECONDS
            while self._waiting and time.monotonic() < deadline:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
            raise
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _receive(self) -> None:
        await self._has_room.wait()
        mqtt = self._settings.mqtt
        name = f"{mqtt.client_id or self._settings.prefix}-in"
        async with Link(mqtt, name, self._take).opened() as link:
            if self._link and not link.has_session:
                log.warning("warning: the MQTT broker has lost the session, and what it had queued")
            self._link = link
            filters = list(dict.fromkeys(source.filter for source in mqtt.readings))
            if refused := await link.subscribe(filters, qos=1):
                raise SettingsError(f"the MQTT broker does not allow {refused[0]!r} at QoS 1")
            self._monitor.working("receiving")
            await link.hold()

    def _take(self, link: Link, message: MQTTMessage) -> None:
        arrival, topic, payload = time.time_ns() // 1000, "", bytes(message.payload)
        with suppress(UnicodeDecodeError):  # it then matches no pattern but #
            topic = message.topic
        content = hash((topic, payload))
        decoded: list[Reading | RecordError]
        if message.dup and self._seen.get(message.mid) == content:
            # Its first copy is ahead in the queue or stored, so it is still acknowledged in time.
            decoded, outcome = [], "repeated"
        else:
            self._seen[message.mid] = content
            flags = bool(message.retain), bool(message.dup)
            decoded = self._decode(Message(topic, payload, arrival // 1000, *flags))
            outcome = "stored" if decoded else "ignored"
        for error in (each for each in decoded if isinstance(each, RecordError)):
            self._monitor.warn("refused a message", topic=topic, reason=str(error))
            outcome = "refused"
        if outcome == "refused":
            payload = payload[:_LETTER_BYTES]
        elif not decoded:
            payload = b""
        held = _Waiting(link, message.mid, message.qos, topic, payload, arrival, decoded, outcome)
        self._waiting.append(held)
        self._bytes += held.size
        self._has_messages.set()
        if self._bytes >= _MOST_BYTES:
            self._has_room.clear()
            link.set_reading(False)

    def _decode(self, message: Message) -> list[Reading | RecordError]:
        try:
            return self._decoder.decode(message)
        except Exception as error:  # or the broker would deliver the same message for ever
            log.exception("a message triggered a bug", extra={"topic": message.topic})
            return [RecordError("internal", "payload", f"it raised {type(error).__name__}")]

    async def _store(self) -> None:
        options = {"enable_idempotence": True, "max_batch_size": 2**18}
        async with (
            connected(self._settings) as (connection, topics),
            connection.started(AIOKafkaProducer, **options) as producer,
        ):
            while True:
                if batch := self._batch():
                    async with asyncio.timeout(_STORE_SECONDS):
                        await self._send(producer, topics, batch)
                    self._acknowledge(batch)
                self._monitor.working("storing")
                if not self._waiting:
                    self._has_messages.clear()
                    await self._has_messages.wait()

    def _batch(self) -> list[_Waiting]:
        """Return the oldest waiting messages, which stay in the queue until they are stored."""
        batch, counts = [], Counter[str]()
        for held in islice(self._waiting, _BATCH):
            batch.append(held)
            counts.update(names := [r.series for r in held.decoded if isinstance(r, Reading)])
            if any(counts[name] >= _BATCH_PER_SERIES for name in names):
                break
        return batch

    async def _send(self, producer: Any, topics: Topics, batch: list[_Waiting]) -> None:
        outbox = Outbox(self._settings, topics, 0)
        partitioner = PARTITIONERS[self._settings.mqtt.partitioner]
        for held in batch:
            for each in held.decoded:
                if isinstance(each, Reading):
                    key = each.series.encode()
                    place = "readings", partitioner(key, outbox.partitions)
                    outbox.records[place].append((key, _encode(each), []))
                else:
                    outbox.dead_letter(_as_record(held), each, held.arrival // 1000)
        sent = [
            await producer.send(self._settings.topic(name), value, key, partition, None, headers)
            for (name, partition), records in outbox.records.items()
            for key, value, headers in records
        ]
        await asyncio.gather(*sent)

    def _acknowledge(self, batch: list[_Waiting]) -> None:
        for held in batch:
            self._bytes -= self._waiting.popleft().size
            held.link.acknowledge(held.number, held.qos)
        for outcome, count in Counter(held.outcome for held in batch).items():
            self._monitor.received.labels(outcome).inc(count)
        if self._bytes < _MOST_BYTES:
            self._has_room.set()
            if self._link:
                self._link.set_reading(True)


def _encode(reading: Reading) -> bytes:
    body = {"series": reading.series, "time": to_datetime(reading.time), "value": reading.value}
    more = {"covariates": reading.covariates} if reading.covariates else {}
    return msgspec.json.encode(body | more)


def _as_record(held: _Waiting) -> ConsumerRecord:
    """Return a refused message as the record that its dead letter describes."""
    key, value = held.topic.encode(), held.payload
    return ConsumerRecord("mqtt", 0, held.arrival, 0, 0, key, value, None, len(key), len(value), ())

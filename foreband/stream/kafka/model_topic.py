"""Reading and writing the models topic, outside any transaction."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from typing import Any, Self

import msgspec
from aiokafka import AIOKafkaProducer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError

from foreband.schemas.model_events import ModelEvent, PairedLoss
from foreband.schemas.settings import Settings
from foreband.stream.kafka import feeds
from foreband.stream.kafka.connection import DENIED, Connection, Unreachable, denial
from foreband.stream.kafka.outbox import Record, model_record
from foreband.stream.kafka.topics import ensure_topics
from foreband.stream.models.registry import Registry

_RETRY_SECONDS = 1.0
_decode = msgspec.json.Decoder(ModelEvent).decode

log = logging.getLogger(__name__)


class ModelTopic:
    """A client of the models topic, whose `registry` reflects the events that it has read.

    Only paired losses and fleet summaries are written in transactions, never a change of champion
    or challenger. So a reader that needs neither leaves `committed` off, and is not held up by the
    open transaction of a worker that has died. Only one task may use the client at a time.
    """

    def __init__(self, settings: Settings, committed: bool = False) -> None:
        self.registry = Registry()
        self.connection = Connection(settings)
        self._partition = TopicPartition(settings.topic("models"), 0)
        self._isolation = "read_committed" if committed else "read_uncommitted"
        self._consumer: Any = None
        self._next_offset = 0
        self._losses: dict[bytes, PairedLoss] = {}
        self._awaited: dict[bytes | None, bool] = {}

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[Self]:
        """Connect and catch up, and disconnect after the block. The topics must exist."""
        async with self.connection.consumer(isolation_level=self._isolation) as self._consumer:
            self._consumer.assign([self._partition])
            if self._next_offset:
                self._consumer.seek(self._partition, self._next_offset)
            await self.catch_up()
            yield self

    async def attend(self, work: Callable[[Self], Awaitable[None]]) -> None:
        """Run `work` on the open topic for ever, reconnecting after each failure of Kafka.

        Raises `SettingsError` if Kafka denies a right.
        """
        last_cause = ""
        while True:
            try:
                await ensure_topics(self.connection)
                async with self.opened():
                    last_cause = ""
                    await work(self)
            except DENIED as error:
                raise denial(error) from None
            except (Unreachable, KafkaError, OSError) as error:
                if last_cause != (last_cause := str(error) or repr(error)):
                    log.warning("waiting for the models topic", extra={"cause": last_cause})
            await asyncio.sleep(_RETRY_SECONDS)

    async def catch_up(self) -> None:
        """Apply all new events to `registry`, or rebuild it if the topic has lost records."""
        ends = await feeds.end_offsets(self._consumer, [self._partition])
        async for records in feeds.read_up_to(self._consumer, ends):
            for record in records:
                if record.offset < self._next_offset:  # the consumer has gone back to the start
                    log.error("the models topic has lost records; check `foreband models list`")
                    self.registry, self._losses = Registry(), {}
                self._take(record)
                self._next_offset = record.offset + 1

    async def write(self, events: Iterable[ModelEvent]) -> list[ModelEvent]:
        """Publish the events that the registry still accepts, and return those that took effect.

        The topic's order decides: another writer's event may come first and make one of these void.
        """
        await self.catch_up()
        events = [event for event in events if self.registry[event.model].accepts(event)]
        records = [model_record(self.connection.settings, event) for event in events]
        self._awaited = {key: False for key, _, _ in records}
        end = await self._send(records)
        # A reader of committed records may have to wait for a worker's transaction to time out.
        while self._next_offset < end:
            await self.catch_up()
        return [event for event, took in zip(events, self._awaited.values(), strict=True) if took]

    async def sweep(self) -> None:
        """Write tombstones for the paired losses of comparisons that have ended."""
        obsolete = [
            key for key, loss in self._losses.items() if not self.registry[loss.model].accepts(loss)
        ]
        await self._send([(key, None, []) for key in obsolete])
        for key in obsolete:
            del self._losses[key]

    async def _send(self, records: Sequence[Record]) -> int:
        """Write records, and return the offset after the last one, or 0 if there are none."""
        if not records:
            return 0
        topic = self._partition.topic
        async with (
            asyncio.timeout(feeds.STALL_SECONDS),
            self.connection.started(AIOKafkaProducer, enable_idempotence=True) as producer,
        ):
            sent = [
                await producer.send(topic, value, key, 0, headers=headers)
                for key, value, headers in records
            ]
            return int((await asyncio.gather(*sent))[-1].offset) + 1

    def _take(self, record: ConsumerRecord) -> None:
        if record.value is None:
            self._losses.pop(record.key, None)
            return
        try:
            event = _decode(record.value)
        except (ValueError, RecursionError) as error:
            about = {"offset": record.offset, "cause": str(error)}
            log.warning("passed over a record of the models topic", extra=about)
            return
        took_effect = self.registry[event.model].apply(event)
        if isinstance(event, PairedLoss):
            self._losses[record.key] = event
        elif record.key in self._awaited:
            self._awaited[record.key] = took_effect

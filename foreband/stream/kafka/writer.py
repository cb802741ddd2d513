"""The transactional producer of one input partition, and the packing of records into batches."""

import asyncio
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.producer.message_accumulator import BatchBuilder

from foreband.stream.kafka import workarounds
from foreband.stream.kafka.connection import Connection
from foreband.stream.kafka.outbox import Record
from foreband.stream.kafka.topics import Topics

TRANSACTION_SECONDS = 30
"""The worker gives up on a transaction after this long. The brokers abort it after twice that."""
_BATCH_BYTES = 900_000
_NO_CODEC, _GZIP = 0, 1
_TEXT = ("forecasts", "schedules", "reconciled", "reconciled-schedules")
"""Records of these topics shrink to a third with gzip, which every Kafka client can read."""
_NEVER_WRITTEN = ("readings", "covariates", "history")


class Writer:
    """The producer that writes the results of one input partition.

    Its transactional id is named after the partition, so starting it fences the partition's
    previous owner. `group` is the consumer group for which offsets are committed.
    `Checkpoint.write` runs the transactions.
    """

    def __init__(
        self, connection: Connection, topics: Topics, source: TopicPartition, group: str
    ) -> None:
        self._settings, self.group = connection.settings, group
        self.largest = topics.largest
        self._outputs = [name for name in topics.partitions if name not in _NEVER_WRITTEN]
        self._batch_bytes = min(_BATCH_BYTES, *(topics.largest[name] for name in self._outputs))
        self.producer = connection.client(
            AIOKafkaProducer,
            transactional_id=f"{source.topic}-{source.partition}",
            transaction_timeout_ms=2000 * TRANSACTION_SECONDS,
            retry_backoff_ms=20,
        )
        self.denials = workarounds.stop_at_denial(self.producer)
        """The authorization errors that have ended the producer."""

    async def start(self) -> None:
        """Start the producer, and fetch the metadata of the topics that it writes.

        On return, the previous owner's open transaction has ended, and it can begin no other.
        """
        async with asyncio.timeout(TRANSACTION_SECONDS):
            await self.producer.start()
            topics = map(self._settings.topic, self._outputs)
            await asyncio.gather(*map(self.producer.partitions_for, topics))

    async def send(self, name: str, partition: int, records: Sequence[Record]) -> range:
        """Write records in order within the open transaction, and wait until they are stored.

        `name` is the topic's short name. Returns the range of offsets from the first record to the
        last.
        """
        topic, spans = self._settings.topic(name), []
        for batch in self._batches(name, records):
            count = batch.record_count()
            stored = await (await self.producer.send_batch(batch, topic, partition=partition))
            spans.append(range(stored.offset, stored.offset + count))
        return range(spans[0].start, spans[-1].stop)

    def _batches(self, name: str, records: Sequence[Record]) -> Iterator[Any]:
        codec = _GZIP if name in _TEXT and self._settings.kafka.compression == "gzip" else _NO_CODEC
        empty = partial(BatchBuilder, self._batch_bytes, codec, is_transactional=True)
        batch = empty()
        for key, value, headers in records:
            # An empty batch takes a record of any size.
            while batch.append(timestamp=None, key=key, value=value, headers=headers) is None:
                yield batch
                batch = empty()
        yield batch

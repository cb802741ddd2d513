"""The transactional producer of one input partition."""

import asyncio
from collections.abc import Iterator, Sequence
from typing import Any

from aiokafka import AIOKafkaProducer, TopicPartition

from foreband.stream.kafka.connection import DENIED, Connection
from foreband.stream.kafka.outbox import Outbox, Record
from foreband.stream.kafka.topics import Topics

TRANSACTION_SECONDS = 30
_BATCH_BYTES = 900_000
_OUTPUTS = ("forecasts", "alerts", "dead-letters", "models", "state")


class TransactionFailed(Exception):
    """A transaction may or may not have been committed. Only the topics can tell."""


class Writer:
    """Its transactional id is the partition's, so starting it fences whoever had that before."""

    def __init__(
        self, connection: Connection, topics: Topics, source: TopicPartition, group: str
    ) -> None:
        self._settings, self._source, self._group = connection.settings, source, group
        self._producer = connection.client(
            AIOKafkaProducer,
            transactional_id=f"{source.topic}-{source.partition}",
            transaction_timeout_ms=2000 * TRANSACTION_SECONDS,
            max_batch_size=min(_BATCH_BYTES, *(topics.largest[name] for name in _OUTPUTS)),
            retry_backoff_ms=20,
        )

    async def start(self) -> None:
        """On return, the last owner's transaction has ended, and it can begin no other."""
        async with asyncio.timeout(TRANSACTION_SECONDS):
            await self._producer.start()
            topics = map(self._settings.topic, _OUTPUTS)
            await asyncio.gather(*map(self._producer.partitions_for, topics))

    async def stop(self) -> None:
        await self._producer.stop()

    async def commit(self, outbox: Outbox, offset: int | None) -> int | None:
        """Write all of `outbox` and the next `offset` to read, or nothing.

        Returns where the state partition now ends, if anything was written to it.
        """
        producer = self._producer
        try:
            async with asyncio.timeout(TRANSACTION_SECONDS):
                await producer.begin_transaction()
                steps = [self._send(*place, records) for place, records in outbox.records.items()]
                # aiokafka would commit even if a batch had failed, so each is awaited first.
                ends = await asyncio.gather(*steps)
                # Not beside the batches: a broker that must verify two writes of one transaction at
                # once fails the first, and the retry takes longer than this wait.
                if offset is not None:
                    await producer.send_offsets_to_transaction({self._source: offset}, self._group)
                await producer.commit_transaction()
        except DENIED:
            raise
        except Exception as error:  # a fenced producer also fails by assertion
            raise TransactionFailed(repr(error)) from error
        end = dict(zip(outbox.records, ends, strict=False)).get(("state", self._source.partition))
        return None if end is None else end + 1  # the commit marker takes an offset

    async def _send(self, name: str, partition: int, records: Sequence[Record]) -> int:
        """Returns the offset after the last record."""
        topic, end = self._settings.topic(name), 0
        for batch in self._batches(records):
            count = batch.record_count()
            stored = await (await self._producer.send_batch(batch, topic, partition=partition))
            end = stored.offset + count
        return end

    def _batches(self, records: Sequence[Record]) -> Iterator[Any]:
        batch = self._producer.create_batch()
        for key, value, headers in records:
            # An empty batch takes a record of any size.
            while batch.append(timestamp=None, key=key, value=value, headers=headers) is None:
                yield batch
                batch = self._producer.create_batch()
        yield batch

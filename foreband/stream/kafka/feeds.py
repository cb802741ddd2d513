"""Reading topics: the next batch of readings, all the covariates, and one partition of state."""

import asyncio
import time
from collections.abc import AsyncGenerator, Iterator, Mapping, Sequence
from typing import Any

from aiokafka import ConsumerRecord, TopicPartition
from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord

from foreband.stream.kafka.connection import Connection

STALL_SECONDS = 30
_IDLE_MS = 250
_TOP_UP_MS = 50
_POLL_MS = 10
_POLL_RECORDS = 5000


def _is_abort_marker(_: object, batch: Iterator[Any]) -> bool:
    marker = next(batch, None)
    return marker is not None and bool(ControlRecord.parse(marker.key) == ABORT_MARKER)


# Compaction may leave a transaction marker as an empty batch. Java's consumer passes over it, but
# aiokafka 0.14 raises, and so could never again restore that partition.
PartitionRecords._contains_abort_marker = _is_abort_marker


def wait_for_polls(consumer: Any) -> None:
    """Keep a started consumer from fetching again while a batch of the usual length runs.

    After 100 ms, for which it has no option, aiokafka asks for the quiet partitions alone. The
    broker holds that fetch open, and the next `poll` would have to queue behind it.
    """
    consumer._fetcher._prefetch_backoff *= 10


async def poll(consumer: Any, most: int) -> list[tuple[TopicPartition, list[ConsumerRecord]]]:
    """Up to `most` records in order, as recent as can be had.

    aiokafka fetches ahead only once, as the last poll returns. All that has come in the course of
    a batch would thus have to wait for the batch after the next.
    """
    held = await consumer.getmany(max_records=most)
    room = most - sum(map(len, held.values()))
    # The more that came in a moment, the surer it is that more is on its way.
    wait_ms = min(_POLL_MS + most - room, _TOP_UP_MS) if held else _IDLE_MS
    fresh = await consumer.getmany(timeout_ms=wait_ms, max_records=room) if room else {}
    return [*held.items(), *fresh.items()]


async def end_offsets(idle: Any, partitions: Sequence[TopicPartition]) -> dict[TopicPartition, int]:
    """Where the committed records end. A consumer that is fetching would be slow to say."""
    async with asyncio.timeout(STALL_SECONDS):
        return dict(await idle.end_offsets(partitions))


async def read_up_to(
    consumer: Any, ends: Mapping[TopicPartition, int]
) -> AsyncGenerator[list[ConsumerRecord], None]:
    """The consumer's next records, until it has reached `ends`."""
    for partition, end in ends.items():
        reached, moved_at = -1, time.monotonic()
        while True:
            # Markers and compaction leave gaps, so only the position tells when to stop.
            async with asyncio.timeout(STALL_SECONDS):
                position = await consumer.position(partition)
            if position >= end:
                break
            if position > reached:
                reached, moved_at = position, time.monotonic()
            elif time.monotonic() - moved_at > STALL_SECONDS:
                raise TimeoutError(f"{partition.topic} cannot be read beyond offset {position}")
            polled = await consumer.getmany(timeout_ms=_POLL_MS, max_records=_POLL_RECORDS)
            yield [record for records in polled.values() for record in records]


async def read_state(
    connection: Connection, partition: TopicPartition, end: int
) -> AsyncGenerator[list[ConsumerRecord], None]:
    """A state partition from its earliest record to `end`."""
    if end:
        async with connection.consumer(max_partition_fetch_bytes=2**21) as consumer:
            consumer.assign([partition])
            async for records in read_up_to(consumer, {partition: end}):
                yield records

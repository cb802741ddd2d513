"""Loading a partition of a state topic back into memory."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import aclosing

from aiokafka import ConsumerRecord, TopicPartition

from foreband import heap
from foreband.stream.kafka import feeds
from foreband.stream.kafka.connection import Connection
from foreband.stream.kafka.memory import Memory

_RESTORE_SERIES = 256


class Restorer:
    """A loader of state partitions, which works on at most two at a time.

    Two can load in parallel because the kernels release the GIL. More would gain little and cost
    memory, since each partition's records are held until they are loaded.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._slots, self._reading = asyncio.Semaphore(2), asyncio.Lock()

    async def fill(
        self,
        state: Memory,
        changelog: TopicPartition,
        end: int,
        keep_alive: Callable[[], Awaitable[None]],
    ) -> tuple[int, float]:
        """Load the records of `changelog` before the offset `end` into the empty `state`.

        `keep_alive` is awaited after each step. Returns the offset after the last record, and the
        seconds that the restore took once it had left the queue.
        """
        async with self._slots:
            newest, started = Newest(), time.monotonic()
            async with (
                self._reading,
                aclosing(feeds.read_state(self._connection, changelog, end)) as feed,
            ):
                async for records in feed:
                    newest.add(records)
                    await keep_alive()
            state.expect(newest.series)
            for values in newest.drain():
                loading = asyncio.ensure_future(asyncio.to_thread(_load, state, values))
                try:
                    await asyncio.shield(loading)
                finally:
                    # If the restore is cancelled, its thread must not run on beside a later batch.
                    await asyncio.wait([loading])
                await keep_alive()
        return newest.end, time.monotonic() - started

    async def holds_records(self, changelog: TopicPartition, start: int, end: int) -> bool:
        """Return whether any records were committed between two offsets.

        Transaction markers and aborted records take up offsets too, but do not count.
        """
        async with aclosing(feeds.read_state(self._connection, changelog, end, start)) as feed:
            async for records in feed:
                if records:
                    return True
        return False


def _load(state: Memory, values: dict[bytes, bytes]) -> None:
    """Load `values` and free them at once, or the process would hold the state twice over."""
    state.restore(state.pieces.join(values))
    values.clear()
    heap.trim()


class Newest:
    """The newest value of each key of a state partition, as a full compaction would leave them."""

    def __init__(self) -> None:
        self._by_series: dict[bytes, dict[bytes, bytes]] = {}
        self.end = 0
        """The offset after the last record that was added."""

    def add(self, records: Iterable[ConsumerRecord]) -> None:
        """Apply records in the order of their offsets. A tombstone deletes its key."""
        for record in records:
            self.end = record.offset + 1
            series = record.key.partition(b"\0")[0]
            values = self._by_series.setdefault(series, {})
            if record.value is not None:
                values[record.key] = record.value
            else:
                values.pop(record.key, None)
                if not values:
                    del self._by_series[series]

    @property
    def series(self) -> list[str]:
        """The names of the series that have records, which are their keys up to the first NUL."""
        return [key.decode(errors="replace") for key in self._by_series if key]

    def drain(self) -> Iterator[dict[bytes, bytes]]:
        """Remove and yield the values, a few hundred whole series at a time.

        The records can thus be freed while the shard grows.
        """
        while self._by_series:
            count = min(len(self._by_series), _RESTORE_SERIES)
            parts = (self._by_series.popitem()[1] for _ in range(count))
            yield {key: value for part in parts for key, value in part.items()}

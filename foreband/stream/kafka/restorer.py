"""From partitions of the state topic back to memory."""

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
    """Restores two partitions at a time, since the kernels let go of Python's lock.

    More would gain little, and each one's records are held until they are loaded.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._turns, self._reading = asyncio.Semaphore(2), asyncio.Lock()

    async def fill(
        self,
        state: Memory,
        changelog: TopicPartition,
        end: int,
        pulse: Callable[[], Awaitable[None]],
    ) -> tuple[int, float]:
        """Bring an empty `state` to offset `end`.

        Returns the offset after the last record, and the seconds since its turn came.
        """
        async with self._turns:
            newest, started = Newest(), time.monotonic()
            async with (
                self._reading,
                aclosing(feeds.read_state(self._connection, changelog, end)) as feed,
            ):
                async for records in feed:
                    newest.add(records)
                    await pulse()
            state.expect(newest.series)
            for values in newest.drain():
                loading = asyncio.ensure_future(asyncio.to_thread(_load, state, values))
                try:
                    await asyncio.shield(loading)
                finally:
                    # A restore that is given up must not run on beside a later batch.
                    await asyncio.wait([loading])
                await pulse()
        return newest.end, time.monotonic() - started

    async def holds_records(self, changelog: TopicPartition, start: int, end: int) -> bool:
        """Whether any were committed between two offsets, and not only markers or aborted ones."""
        async with aclosing(feeds.read_state(self._connection, changelog, end, start)) as feed:
            async for records in feed:
                if records:
                    return True
        return False


def _load(state: Memory, values: dict[bytes, bytes]) -> None:
    """The arrays get pages of their own, so the records must give theirs up as they are loaded."""
    state.restore(values)
    values.clear()
    heap.trim()


class Newest:
    """The newest value of each live key of a state partition."""

    def __init__(self) -> None:
        self._by_series: dict[bytes, dict[bytes, bytes]] = {}
        self.end = 0

    def add(self, records: Iterable[ConsumerRecord]) -> None:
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
        return [key.decode(errors="replace") for key in self._by_series if key]

    def drain(self) -> Iterator[dict[bytes, bytes]]:
        """Whole series, a few at a time, so that the records are freed as the shard grows."""
        while self._by_series:
            count = min(len(self._by_series), _RESTORE_SERIES)
            parts = (self._by_series.popitem()[1] for _ in range(count))
            yield {key: value for part in parts for key, value in part.items()}

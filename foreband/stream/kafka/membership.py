"""Membership of the consumer group, and the task that runs from one rebalance to the next."""

import asyncio
from collections.abc import Callable, Collection, Coroutine
from typing import Any

from aiokafka import ConsumerRebalanceListener, TopicPartition

JOIN_SECONDS = 60


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    """A subscription to `topics` that runs a task for each assignment, until a rebalance.

    The task is never cancelled while it holds the lock `busy`.
    """

    def __init__(self, consumer: Any, topics: list[str], busy: asyncio.Lock) -> None:
        self._consumer, self._topics, self._busy = consumer, topics, busy
        self._assigned: list[TopicPartition] | None = None
        self._work: asyncio.Task[None] | None = None
        self.join()

    def join(self) -> None:
        """Ask the group for an assignment. A member that asks again keeps its place in it."""
        self._assigned = None
        self._consumer.subscribe(self._topics, listener=self)

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        """Pause the new partitions until their offsets are known, and hand them to `serve`."""
        self._consumer.pause(*assigned)
        for partition in assigned:  # or aiokafka would choose a place by itself
            self._consumer.seek(partition, 0)
        self._assigned = sorted(assigned)

    async def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        """Hold up the rebalance until the task has finished its batch and ended."""
        self._assigned = None
        await self._end_work()

    async def serve(
        self, work: Callable[[list[TopicPartition]], Coroutine[None, None, None]]
    ) -> None:
        """Wait for an assignment, and run `work` on its partitions until they are revoked.

        The partitions are paused at first. This raises what `work` raises, or `TimeoutError` if no
        assignment comes within `JOIN_SECONDS`.
        """
        async with asyncio.timeout(JOIN_SECONDS):
            while self._assigned is None:
                await self._consumer.getmany()  # raises whatever keeps us from joining
                await asyncio.sleep(0.01)
        task = self._work = asyncio.create_task(work(self._assigned))
        try:
            await asyncio.wait([task])
        finally:
            await self._end_work()
        if not task.cancelled():
            task.result()

    async def _end_work(self) -> None:
        if task := self._work:
            async with self._busy:
                if not task.cancelling():
                    task.cancel()
            await asyncio.wait([task])

"""Taking over a partition, so that its memory, last commit and state partition agree.

A partition that returns to the same worker after a rebalance keeps its memory. Otherwise the memory
is restored from the state topic. If that topic has lost records and the memory is intact, the topic
is written again from memory. So it is if the commit has gone too, as with a deleted input topic.
"""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Iterator, Sequence
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError
from msgspec.structs import replace

from foreband.schemas.errors import StateError
from foreband.stream.groups import Groups
from foreband.stream.kafka import feeds
from foreband.stream.kafka.budget import Budget
from foreband.stream.kafka.checkpoint import Checkpoint, Unconfirmed
from foreband.stream.kafka.commits import NONE, Commit
from foreband.stream.kafka.connection import Connection
from foreband.stream.kafka.memory import Memory, PartitionState, TreeState
from foreband.stream.kafka.outbox import Outbox
from foreband.stream.kafka.partition import Partition
from foreband.stream.kafka.reporter import Reporter
from foreband.stream.kafka.restorer import Restorer
from foreband.stream.kafka.topics import CHANGELOGS, Topics
from foreband.stream.reconciliation.setup import Trees
from foreband.stream.state.log import Change

KeepAlive = Callable[[str], Awaitable[None]]
"""A function that tells the probes and the consumer group what a long task is doing."""

_RECHECKS = 2
_RECHECK_SECONDS = 2
_REWRITE_BYTES = 2**24
"""A lost state partition is written again in transactions of about this many bytes."""


class Ownership:
    """The memories of a worker's partitions, which it keeps from one assignment to the next.

    Methods that take `idle` need a consumer that is not fetching, to ask where topics end.
    """

    def __init__(
        self,
        connection: Connection,
        groups: Groups,
        trees: Trees | None,
        reporter: Reporter,
        budget: Budget,
    ) -> None:
        self._trees, self._budget = trees, budget
        self._settings, self._groups, self._reporter = connection.settings, groups, reporter
        self._restorer = Restorer(connection)
        self._memories: dict[TopicPartition, Memory] = {}
        self.unconfirmed: Unconfirmed = {}
        """The checkpoints that are being committed or whose transaction failed, by partition."""
        self._short: set[TopicPartition] = set()
        """The partitions whose state partition was too short at the previous `check`."""
        self._findings: Counter[tuple[TopicPartition, Commit, str]] = Counter()

    def keep(self, sources: Collection[TopicPartition]) -> None:
        """Drop the memory of every partition that is not among `sources`."""
        for source in self._memories.keys() - sources:
            self._drop(source)

    async def take(
        self, partition: Partition, topics: Topics, idle: Any, keep_alive: KeepAlive
    ) -> None:
        """Set a partition's memory, and the offset in `partition.commit` from which to go on.

        The previous owner must have been fenced, and `partition.commit` read after that. This may
        commit: it sends a failed transaction again, rewrites lost state, and moves an offset that
        lies outside the topic.
        """
        was_deleted = await self._recall_deleted_commit(partition, idle)
        partition.placements = partition.commit.placements
        if self._name(partition) in CHANGELOGS:
            await self._reuse_or_restore(partition, topics, idle, keep_alive)
        await self._fit_offset(partition, topics, idle)
        if was_deleted:
            await self._commit_offset(partition, topics)

    async def restore(self, partition: Partition, idle: Any, keep_alive: KeepAlive) -> None:
        """Replace a partition's memory by what its state partition holds.

        If that disagrees with the last commit, this first raises `KafkaError`, so that the worker
        rejoins the group and looks again. If state is still missing at the third look, it raises
        `StateError`.
        """
        source, number, commit = partition.source, partition.source.partition, partition.commit
        state = self._empty_memory(partition)
        if source in self._memories:
            partition.memory = None
            self._drop(source)
        self._memories[source] = state
        await keep_alive("restoring state")
        changelog = self._changelog(partition)
        end = (await feeds.end_offsets(idle, [changelog]))[changelog]
        last, seconds = await self._restorer.fill(
            state, changelog, end, lambda: keep_alive("restoring state")
        )
        if commit.id and last > commit.state_end:
            await self._retry_until_certain(
                partition, "the state topic is ahead of the committed offset"
            )
            self._reporter.foreign_state(number)
        elif commit.series and (end < commit.state_end or state.size < commit.series):
            await self._retry_until_certain(
                partition, "the state topic is behind the committed offset"
            )
            raise StateError(
                f"partition {number} of {changelog.topic} has lost state ({state.size} of "
                f"{commit.series} series are left); stop all workers, and reset the offsets of the "
                f"group {self._settings.topic('workers')}: to the earliest to learn from the "
                "readings again, or to the current ones to start cold (see docs/guarantees.md)"
            )
        if commit.offset == NONE and state.size:  # state is never written without an offset
            self._reporter.reset(self._name(partition), number)
        partition.commit = state.commit = replace(commit, state_end=last, series=state.size)
        partition.memory = state
        if isinstance(state, PartitionState):
            self._reporter.restored(number, state.shard, seconds)

    async def check(self, partitions: Sequence[Partition], uncommitted: Any) -> None:
        """Raise `KafkaError` if a state partition has been too short at two checks in a row.

        A worker that writes nothing would not otherwise notice the loss. The memory is marked as
        lost, so that the next `take` writes it again. The consumer must read uncommitted records,
        since a commit returns before its markers are written.
        """
        owners = {self._changelog(each): each for each in partitions if each.memory}
        ends = await feeds.end_offsets(uncommitted, list(owners))  # it fails if a topic is gone
        short = {owners[p].source for p, end in ends.items() if end < owners[p].commit.state_end}
        was_short, self._short = self._short, short
        if lost := was_short & self._short:  # once could be a former leader's stale answer
            self._short.clear()
            for source in lost:
                self._memories[source].is_lost = True
            raise KafkaError("the state topic is shorter than it was")

    async def _recall_deleted_commit(self, partition: Partition, idle: Any) -> bool:
        """Go on from the memory's commit if the group's has gone, and return whether it had.

        Kafka deletes a group's offsets with their topic, which must not pass for a first start. The
        new topic is read from its beginning.
        """
        source, memory = partition.source, self._memories.get(partition.source)
        if not (partition.commit.offset == NONE and memory and memory.commit and memory.commit.id):
            return False
        start = (await feeds.start_offsets(idle, [source]))[source]
        self._reporter.reset(self._name(partition), source.partition)
        # The placements topic may have gone too.
        partition.commit = memory.commit = replace(memory.commit.at(start), placements=0)
        if pending := self.unconfirmed.get(source):
            pending.planned = replace(pending.planned.at(start), placements=0)
        return True

    async def _reuse_or_restore(
        self, partition: Partition, topics: Topics, idle: Any, keep_alive: KeepAlive
    ) -> None:
        """Reuse the partition's memory if it matches the last commit, and restore it otherwise.

        When the memory is reused, an unconfirmed checkpoint that did not take effect is sent again.
        """
        state, changelog = self._memories.get(partition.source), self._changelog(partition)
        pending = self.unconfirmed.get(partition.source)
        if state and pending and pending.planned.id == partition.commit.id:
            state.commit = partition.commit
            pending.confirm(self.unconfirmed, self._reporter)
            pending = None
        # Each transaction has its own id, so if the ids match, no other worker has committed since.
        if not (state and state.commit and state.commit.id == partition.commit.id):
            return await self.restore(partition, idle, keep_alive)
        known = state.commit.state_end
        end = (await feeds.end_offsets(idle, [changelog]))[changelog]
        state.is_lost |= end < known
        # A group coordinator that has been replaced may not know of a later commit, but the state
        # partition would hold its records. One extra offset is only our own commit's marker.
        is_longer = not state.is_lost and end > known + 1
        if is_longer and await self._restorer.holds_records(changelog, known, end):
            return await self.restore(partition, idle, keep_alive)
        partition.memory = state
        partition.commit = replace(state.commit, offset=partition.commit.offset)
        outbox = pending.outbox if pending else self._outbox(partition, topics)
        if state.is_lost:
            await self._rewrite(partition, state, outbox, topics, keep_alive)
        if pending or state.is_lost:
            commit = pending.planned if pending else partition.commit
            commit = replace(commit, state_end=partition.commit.state_end)
            await Checkpoint(partition, outbox, planned=commit).write(self._reporter)
            partition.placements, state.is_lost = partition.commit.placements, False
        if pending:
            pending.confirm(self.unconfirmed, self._reporter)
        return None

    async def _rewrite(
        self,
        partition: Partition,
        state: Memory,
        last: Outbox,
        topics: Topics,
        keep_alive: KeepAlive,
    ) -> None:
        """Write the whole memory to the state topic, except for a last chunk that goes into `last`.

        Until the caller commits `last`, the commits count one series more than there are. A restore
        in between thus fails, and does not take some of the chunks for the whole state.
        """
        self._reporter.rewriting(partition.source.partition)
        last.records.pop(last.changelog, None)
        partition.commit = replace(partition.commit, state_end=0, series=state.size + 1)
        chunks = _chunks(state.records())
        chunk = await asyncio.to_thread(next, chunks, list[Change]())
        while following := await asyncio.to_thread(next, chunks, list[Change]()):
            await keep_alive("writing the state again")
            outbox = self._outbox(partition, topics)
            outbox.state(chunk)
            await Checkpoint(partition, outbox, planned=partition.commit).write(self._reporter)
            chunk = following
        last.state(chunk)
        partition.commit = replace(partition.commit, series=state.size)

    async def _fit_offset(self, partition: Partition, topics: Topics, idle: Any) -> None:
        """Start from the earliest record if the committed offset is absent or outside the topic."""
        source, offset = partition.source, partition.commit.offset
        name = self._name(partition)
        start = (await feeds.start_offsets(idle, [source]))[source]
        if start <= offset <= (await feeds.end_offsets(idle, [source]))[source]:
            return
        if offset > start:
            await self._retry_until_certain(
                partition, f"{source.topic} ends before its committed offset"
            )
            self._reporter.reset(name, source.partition)
        elif offset != NONE:
            self._reporter.skipped(name, source.partition, start - offset)
        partition.commit = partition.commit.at(start)
        if offset != NONE:
            await self._commit_offset(partition, topics)

    async def _commit_offset(self, partition: Partition, topics: Topics) -> None:
        """Commit an offset that was moved, or the loss would be reported again."""
        checkpoint = Checkpoint(partition, self._outbox(partition, topics))
        await checkpoint.commit(self.unconfirmed, self._reporter, even_if_empty=True)

    async def _retry_until_certain(self, partition: Partition, finding: str) -> None:
        """Raise `KafkaError` the first `_RECHECKS` times that `finding` is made, and then return.

        For a moment, a broker that is no longer a partition's leader still gives stale answers, and
        those must not be taken for lost records. The error makes the worker rejoin and look again.
        """
        self._findings[key := (partition.source, partition.commit, finding)] += 1
        if self._findings[key] <= _RECHECKS:
            await asyncio.sleep(_RECHECK_SECONDS)
            raise KafkaError(f"partition {partition.source.partition}: {finding}")

    def _empty_memory(self, partition: Partition) -> Memory:
        if self._trees and self._name(partition) == "parts":
            stage = self._trees.open()
            stage.most_bytes = self._budget.parts
            return TreeState(stage)
        state = PartitionState(self._groups.apart(), self._settings.input)
        if isinstance(stale := self._memories.get(partition.source), PartitionState):
            state.suspects = stale.suspects
        return state

    def _drop(self, source: TopicPartition) -> None:
        self.unconfirmed.pop(source, None)
        if isinstance(state := self._memories.pop(source), PartitionState):
            self._reporter.dropped(source.partition, state.shard)

    def _name(self, partition: Partition) -> str:
        """Return the short name of the partition's topic, such as `readings`."""
        return str(partition.source.topic).removeprefix(self._settings.topic(""))

    def _changelog(self, partition: Partition) -> TopicPartition:
        topic = self._settings.topic(CHANGELOGS[self._name(partition)])
        return TopicPartition(topic, partition.source.partition)

    def _outbox(self, partition: Partition, topics: Topics) -> Outbox:
        changelog = CHANGELOGS.get(self._name(partition), "state")
        return Outbox(self._settings, topics, partition.source.partition, changelog)


def _chunks(changes: Iterator[Change]) -> Iterator[list[Change]]:
    chunk, size = list[Change](), 0
    for change in changes:
        chunk.append(change)
        if (size := size + len(change[1] or b"")) >= _REWRITE_BYTES:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk

"""Keeping each partition's memory, its last commit and its state partition in agreement."""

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

Pulse = Callable[[str], Awaitable[None]]
"""Tells the probes and the group what a long task is doing."""

_DOUBTS = 2
_DOUBT_SECONDS = 2
_REWRITE_BYTES = 2**24


class Ownership:
    """What a worker remembers of its partitions, from one assignment to the next."""

    def __init__(
        self, connection: Connection, groups: Groups, trees: Trees | None, reporter: Reporter
    ) -> None:
        self._trees = trees
        self._settings, self._groups, self._reporter = connection.settings, groups, reporter
        self._restorer = Restorer(connection)
        self._states: dict[TopicPartition, Memory] = {}
        self.unconfirmed: Unconfirmed = {}
        """The batch by which a memory is ahead of its last commit, if its transaction failed."""
        self._short: set[TopicPartition] = set()
        self._doubts: Counter[tuple[TopicPartition, Commit, str]] = Counter()

    def keep(self, sources: Collection[TopicPartition]) -> None:
        """Let go of every other partition."""
        for source in self._states.keys() - sources:
            self._drop(source)

    async def take(self, partition: Partition, topics: Topics, idle: Any, pulse: Pulse) -> None:
        """Make a partition ready to go on from its `commit`. Its last owner must be fenced."""
        partition.placements = partition.commit.placements
        if self._name(partition) in CHANGELOGS:
            await self._bring_up(partition, topics, idle, pulse)
        await self._fit_offset(partition, topics, idle)

    async def restore(self, partition: Partition, idle: Any, pulse: Pulse) -> None:
        """Replace a partition's memory by what its state partition holds."""
        source, number, commit = partition.source, partition.source.partition, partition.commit
        state = self._fresh(partition)
        if source in self._states:
            partition.memory = None
            self._drop(source)
        self._states[source] = state
        await pulse("restoring state")
        changelog = self._changelog(partition)
        end = (await feeds.end_offsets(idle, [changelog]))[changelog]
        last, seconds = await self._restorer.fill(
            state, changelog, end, lambda: pulse("restoring state")
        )
        if commit.id and last > commit.state_end:
            await self._doubt(partition, "the state topic is ahead of the committed offset")
            self._reporter.foreign_state(number)
        elif commit.series and (end < commit.state_end or state.size < commit.series):
            await self._doubt(partition, "the state topic is behind the committed offset")
            raise StateError(
                f"partition {number} of {changelog.topic} has lost state ({state.size} of "
                f"{commit.series} series are left); stop all workers, and reset the offsets of the "
                f"group {self._settings.topic('workers')}: to the earliest to learn from the "
                "readings again, or to the current ones to start cold (see docs/guarantees.md)"
            )
        partition.commit = state.commit = replace(commit, state_end=last, series=state.size)
        partition.memory = state
        if isinstance(state, PartitionState):
            self._reporter.restored(number, state.shard, seconds)

    async def check(self, partitions: Sequence[Partition], uncommitted: Any) -> None:
        """Raise if a state partition has lost records, which a worker at rest would not notice.

        The consumer must read uncommitted, since a commit returns before its markers are written.
        """
        owners = {self._changelog(each): each for each in partitions if each.memory}
        ends = await feeds.end_offsets(uncommitted, list(owners))  # it fails if a topic is gone
        short = {owners[p].source for p, end in ends.items() if end < owners[p].commit.state_end}
        was_short, self._short = self._short, short
        if lost := was_short & self._short:  # once may be a broker that has lost its lead
            self._short.clear()
            for source in lost:
                self._states[source].is_lost = True
            raise KafkaError("the state topic is shorter than it was")

    async def _bring_up(
        self, partition: Partition, topics: Topics, idle: Any, pulse: Pulse
    ) -> None:
        state, changelog = self._states.get(partition.source), self._changelog(partition)
        pending = self.unconfirmed.get(partition.source)
        if state and pending and pending.planned.id == partition.commit.id:
            state.commit = partition.commit
            pending.confirm(self.unconfirmed, self._reporter)
            pending = None
        # Every transaction has an id of its own, so nobody else has been here since.
        if not (state and state.commit and state.commit.id == partition.commit.id):
            return await self.restore(partition, idle, pulse)
        known = state.commit.state_end
        end = (await feeds.end_offsets(idle, [changelog]))[changelog]
        state.is_lost |= end < known
        # One offset is the commit's marker. A coordinator that has been replaced may not know of
        # a later commit, but the state partition would hold it.
        is_longer = not state.is_lost and end > known + 1
        if is_longer and await self._restorer.holds_records(changelog, known, end):
            return await self.restore(partition, idle, pulse)
        partition.memory = state
        partition.commit = replace(state.commit, offset=partition.commit.offset)
        outbox = pending.outbox if pending else self._outbox(partition, topics)
        if state.is_lost:
            await self._rewrite(partition, state, outbox, topics, pulse)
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
        pulse: Pulse,
    ) -> None:
        """Write the memory anew, and leave the last part in `last`.

        Until that is committed, the commits count more series than there are, so that no restore
        takes a part for the whole.
        """
        self._reporter.rewriting(partition.source.partition)
        last.records.pop(last.changelog, None)
        partition.commit = replace(partition.commit, state_end=0, series=state.size + 1)
        parts = _parts(state.records())
        part = await asyncio.to_thread(next, parts, list[Change]())
        while following := await asyncio.to_thread(next, parts, list[Change]()):
            await pulse("writing the state again")
            outbox = self._outbox(partition, topics)
            outbox.state(part)
            await Checkpoint(partition, outbox, planned=partition.commit).write(self._reporter)
            part = following
        last.state(part)
        partition.commit = replace(partition.commit, series=state.size)

    async def _fit_offset(self, partition: Partition, topics: Topics, idle: Any) -> None:
        """Begin at the first record that is left, unless the commit lies within the topic."""
        source, offset = partition.source, partition.commit.offset
        name = self._name(partition)
        start = (await feeds.start_offsets(idle, [source]))[source]
        if start <= offset <= (await feeds.end_offsets(idle, [source]))[source]:
            return
        if offset > start:
            await self._doubt(partition, f"{source.topic} ends before its committed offset")
            self._reporter.reset(name, source.partition)
        elif offset != NONE:
            self._reporter.skipped(name, source.partition, start - offset)
        partition.commit = replace(partition.commit, offset=start)
        if offset != NONE:  # or it would be reported again
            checkpoint = Checkpoint(partition, self._outbox(partition, topics))
            await checkpoint.commit(self.unconfirmed, self._reporter, even_if_empty=True)

    async def _doubt(self, partition: Partition, finding: str) -> None:
        """Return only once the same has been found several times.

        For a moment, a broker that has lost its lead still answers with what it last knew.
        """
        self._doubts[key := (partition.source, partition.commit, finding)] += 1
        if self._doubts[key] <= _DOUBTS:
            await asyncio.sleep(_DOUBT_SECONDS)
            raise KafkaError(f"partition {partition.source.partition}: {finding}")

    def _fresh(self, partition: Partition) -> Memory:
        if self._trees and self._name(partition) == "parts":
            return TreeState(self._trees.open())
        state = PartitionState(self._groups.apart(), self._settings.input)
        if isinstance(stale := self._states.get(partition.source), PartitionState):
            state.suspects = stale.suspects
        return state

    def _drop(self, source: TopicPartition) -> None:
        self.unconfirmed.pop(source, None)
        if isinstance(state := self._states.pop(source), PartitionState):
            self._reporter.dropped(source.partition, state.shard)

    def _name(self, partition: Partition) -> str:
        return str(partition.source.topic).removeprefix(self._settings.topic(""))

    def _changelog(self, partition: Partition) -> TopicPartition:
        topic = self._settings.topic(CHANGELOGS[self._name(partition)])
        return TopicPartition(topic, partition.source.partition)

    def _outbox(self, partition: Partition, topics: Topics) -> Outbox:
        changelog = CHANGELOGS.get(self._name(partition), "state")
        return Outbox(self._settings, topics, partition.source.partition, changelog)


def _parts(changes: Iterator[Change]) -> Iterator[list[Change]]:
    part, size = list[Change](), 0
    for change in changes:
        part.append(change)
        if (size := size + len(change[1] or b"")) >= _REWRITE_BYTES:
            yield part
            part, size = [], 0
    if part:
        yield part

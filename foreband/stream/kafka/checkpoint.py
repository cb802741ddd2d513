"""The commit of one Kafka transaction, step by step. Exactly-once delivery rests on this order.

A batch of records gives one `Checkpoint` for each input partition that it touches. The `Processor`
fills it, and in doing so already changes the partition's memory. `Checkpoint.commit` then makes
the forecasts, the state and the input offset durable together, or none of them.

Two rules outside this file complete the guarantee, which docs/guarantees.md states:

- Before: the `Engine` starts a partition's producer, which fences the previous owner, and only then
  reads the partition's last commit.
- After a failure: the `Engine` rejoins the consumer group, and `Ownership.take` compares the id of
  the last commit with that of the unconfirmed checkpoint. If they match, the transaction did take
  effect, and only `confirm` is left to do. If nothing has been committed since the one before, it
  repeats `write` and `confirm`. If another worker has committed, it restores the memory instead.
"""

import asyncio
import uuid
from dataclasses import dataclass, field
from typing import Protocol

from aiokafka import ConsumerRecord, TopicPartition
from msgspec.structs import replace

from foreband.schemas.errors import RecordError
from foreband.schemas.messages import Alert, Reading
from foreband.stream.kafka import second_stage
from foreband.stream.kafka.commits import Commit
from foreband.stream.kafka.connection import DENIED
from foreband.stream.kafka.outbox import Outbox
from foreband.stream.kafka.partition import Partition
from foreband.stream.kafka.writer import TRANSACTION_SECONDS
from foreband.stream.shard import Batch, Output

Unconfirmed = dict[TopicPartition, "Checkpoint"]
"""The checkpoint, by input partition, that the memory holds but Kafka is not known to hold."""


class TransactionFailed(Exception):
    """A transaction failed, and only the brokers can tell whether it was committed even so."""


class StateLost(TransactionFailed):
    """The state partition is shorter than it was, so the transaction was not committed."""


class CommitListener(Protocol):
    """An object that is told how each transaction ended, such as the `Reporter`."""

    def committed(self, checkpoint: "Checkpoint") -> None:
        """Record a checkpoint that has taken effect. This is called at most once for each."""

    def transaction_failed(self) -> None:
        """Record a transaction that failed for any cause but a denied right."""


@dataclass
class Checkpoint:
    """One input partition's share of a batch, which is committed in one Kafka transaction."""

    partition: Partition
    outbox: Outbox
    """The records to write: forecasts, schedules, alerts, dead letters and changes of state."""
    records: list[ConsumerRecord] = field(default_factory=list)
    """The input records that are consumed, from the front of the backlog. A tick has none."""
    taken: int = 0
    """The `Commit.taken` of the last of those records if it stays in the backlog, or else 0."""
    moves: dict[str, int] = field(default_factory=dict)
    """The new values of any other fields of the partition's `Commit`."""
    failed: bool = False
    """The core raised, which may have left the partition's memory half updated."""
    planned: Commit = field(default_factory=Commit)
    """The offset and metadata to commit, which step 2 decides."""

    # The processor's intermediate results. The commit only passes them on to the listener.
    readings: list[Reading] = field(default_factory=list)
    """The readings decoded from `records`. One record may hold several."""
    record_indexes: list[int] = field(default_factory=list)
    """For each reading, the index in `records` of the record that held it."""
    refused: dict[int, RecordError] = field(default_factory=dict)
    """The reason for each dead letter, by index in `records`."""
    lacking: dict[str, int] = field(default_factory=dict)
    """The series whose covariates must be fetched first, each from a time in ms since 1970."""
    batch: Batch = field(default_factory=Batch)
    """The shard's inputs for the models."""
    output: Output = field(default_factory=Output)
    """The forecasts, schedules and alerts that the shard issued."""
    splits: list[Alert] = field(default_factory=list)
    """The alerts about new series that another partition of this worker holds too."""
    owners: dict[str, str] = field(default_factory=dict)
    """The new owner of each Kafka key whose owner changed (see `Sources`)."""
    expired: list[str] = field(default_factory=list)
    """The series that were forgotten because they had been idle for too long."""
    displaced: list[str] = field(default_factory=list)
    """The series that were forgotten to make room for others (see `Admission`)."""
    removed: list[str] = field(default_factory=list)
    """The series that an event has ended or reset."""
    reconciled: second_stage.Outcome | None = None
    """The counts of what was reconciled, for a partition of the parts topic."""

    def drop_repeated_refusal(self) -> None:
        """Keep a record that is taken in several batches from getting a second dead letter."""
        if self._goes_on_with_refused():
            self.refused.pop(0, None)

    def position(self) -> Commit:
        """Return the partition's last commit, moved past what this checkpoint consumes."""
        commit, last = self.partition.commit, len(self.records) - 1
        if not self.taken:
            return commit.at(self.records[-1].offset + 1) if self.records else commit
        is_refused = last in self.refused or (not last and self._goes_on_with_refused())
        return replace(commit.at(self.records[-1].offset), taken=self.taken, is_refused=is_refused)

    async def commit(
        self, unconfirmed: Unconfirmed, listener: CommitListener, even_if_empty: bool = False
    ) -> None:
        """Write the outbox and move the input offset past `records`, in one transaction.

        A checkpoint with nothing to consume or write is skipped, unless `even_if_empty`. This
        raises what `write` raises, and the checkpoint then stays in `unconfirmed`.
        """
        partition, memory = self.partition, self.partition.memory

        # 1. Commit nothing if the core raised, or a half-updated state would be stored. Without a
        # commit, the memory cannot be reused even if a rebalance comes before it is restored.
        # `faulted` has the same records tried one by one, so that they do not fail for ever.
        partition.faulted = self.failed and bool(self.records)
        if self.failed:
            if memory:
                memory.commit = None
            return
        has_content = self.records or self.moves or self.outbox.records or self.outbox.oversized
        if not (has_content or even_if_empty):
            return

        # 2. Decide what to commit. The id lets us find out later whether a transaction that was cut
        # off took effect. The count of series lets a restore notice that state is missing.
        self.planned = replace(
            self.position(),
            id=uuid.uuid4().hex,
            series=memory.size if memory else 0,
            placements=partition.placements,
            **self.moves,
        )

        # 3. Keep the checkpoint until it is confirmed. The memory has already learnt these records,
        # so after a failure it could not give their forecasts again: the outbox must be sent again.
        if memory:
            unconfirmed[partition.source] = self

        await self.write(listener)  # steps 4 to 9
        self.confirm(unconfirmed, listener)  # step 10
        self._clear_backlog()  # step 11

    async def write(self, listener: CommitListener) -> None:
        """Run the Kafka transaction, which writes all of `outbox` and `planned`, or nothing.

        Raises one of `DENIED` if a right is missing, `StateLost` if the state partition has lost
        records, and `TransactionFailed` otherwise. Do not use the writer again after any of them.
        """
        partition, outbox, commit = self.partition, self.outbox, self.planned
        writer, producer = partition.writer, partition.writer.producer
        outputs = dict(outbox.records)
        if partition.memory and (state := outputs.get(outbox.changelog)):
            largest = writer.largest[outbox.changelog[0]]
            outputs[outbox.changelog] = list(partition.memory.pieces.split(state, largest))
        try:
            async with asyncio.timeout(TRANSACTION_SECONDS):
                # 4. Begin. Subscribers that read committed records see nothing before step 8.
                await producer.begin_transaction()

                # 5. Write the outputs and the changes of state, and wait until all are stored.
                # aiokafka would commit even if a write had failed, which would lose its records.
                sends = [writer.send(*place, records) for place, records in outputs.items()]
                written = dict(zip(outputs, await asyncio.gather(*sends), strict=True))

                # 6. Check that the state was appended after all earlier state. Otherwise the topic
                # was truncated or recreated, and a restore would find changes with no snapshot.
                if offsets := written.get(outbox.changelog):
                    if offsets.start < commit.state_end:
                        raise StateLost(f"it went on at {offsets.start}, not {commit.state_end}")
                    commit = replace(commit, state_end=offsets.stop)

                # 7. Add the input offset, so that records count as consumed exactly when their
                # forecasts exist. It must follow step 5 to carry the end of the state. Besides, a
                # broker that has to verify two writes of one transaction at once fails the first.
                offset = {partition.source: commit.encode()}
                await producer.send_offsets_to_transaction(offset, writer.group)

                # 8. Commit. The brokers refuse if a new owner has fenced this producer, so a worker
                # that was frozen and replaced cannot publish a forecast a second time.
                await producer.commit_transaction()

        # No failure aborts the transaction here. The partition's next producer does as it starts.
        except DENIED:
            raise  # no retry would help, so the worker exits
        except StateLost:
            listener.transaction_failed()
            if partition.memory:
                partition.memory.is_lost = True  # `Ownership.take` writes all of it again
            raise
        except Exception as error:  # not only KafkaError: a fenced producer may fail an assertion
            # aiokafka passes some denials on as the cause of an error that says nothing.
            for cause in (*writer.denials, error.__cause__):
                if isinstance(cause, DENIED):
                    raise cause from None
            listener.transaction_failed()
            raise TransactionFailed(repr(error.__cause__ or error)) from error

        # 9. Record the commit. The memory's copy outlasts a rebalance: if the group's last commit
        # still has its id, no other worker has served the partition, and no restore is needed.
        partition.commit = commit
        if partition.memory:
            partition.memory.commit = commit
            partition.memory.pieces.confirm()

    def confirm(self, unconfirmed: Unconfirmed, listener: CommitListener) -> None:
        """Note that the transaction is known to have taken effect."""
        # 10. Forget the checkpoint, so that it is never sent again. Report it only now, so that the
        # metrics count neither an aborted forecast nor a resent one twice.
        if self.partition.memory:
            del unconfirmed[self.partition.source]
        listener.committed(self)

    def _goes_on_with_refused(self) -> bool:
        commit = self.partition.commit
        return commit.is_refused and bool(self.records) and self.records[0].offset == commit.offset

    def _clear_backlog(self) -> None:
        # 11. Drop the input and the pending alerts, or the next batch would take them again.
        self.partition.splits.clear()
        for _ in range(len(self.records) - bool(self.taken)):
            self.partition.backlog.popleft()

"""An input partition, for as long as it is assigned to this worker."""

import uuid
from collections import deque
from dataclasses import dataclass, field

from aiokafka import ConsumerRecord, TopicPartition

from foreband.schemas.messages import Alert
from foreband.stream.kafka.commits import Commit
from foreband.stream.kafka.memory import Memory, PartitionState
from foreband.stream.kafka.writer import Writer
from foreband.stream.models.paired_loss import PairedLosses

LONGEST_PAUSE_MS = 600_000
"""The longest time between two ticks, which follows one that has failed."""


@dataclass(eq=False)
class Partition:
    """A partition of an input topic, from its assignment until the next rebalance."""

    source: TopicPartition
    writer: Writer
    memory: Memory | None = None
    """The state that is kept for this partition, or None until it is ready. It stays None for
    covariates, which are assigned only so that each bad record gets exactly one dead letter."""
    commit: Commit = field(default_factory=Commit)
    """The partition's last commit."""
    backlog: deque[ConsumerRecord] = field(default_factory=deque)
    """The records that have been fetched but not yet committed, oldest first."""
    awaits_schema: bool = False
    """Decoding has stopped at a record whose schema the registry has yet to supply."""
    faulted: bool = False
    """The records at the front of the backlog made the core raise, and must be tried one by one."""
    tick_due: int = 0
    """The time when the next tick is due, in milliseconds since 1970."""
    placements: int = 0
    """The offset of the next record to read from the placements topic."""
    splits: list[Alert] = field(default_factory=list)
    """The alerts about split series that the next transaction will publish."""
    paired_losses: PairedLosses = field(init=False)
    """The running sums of the champions' and challengers' losses on this partition."""

    caught_up_at: int | None = None
    """The time when the partition first caught up in this assignment, in milliseconds since 1970.
    """

    @property
    def state(self) -> PartitionState | None:
        """The memory, if this is a partition of the readings that is ready, or else None."""
        return self.memory if isinstance(self.memory, PartitionState) else None

    def is_due(self, clock: int) -> bool:
        """Return whether a tick is due, which it also is if the wall clock has been set back."""
        return not 0 < self.tick_due - clock <= LONGEST_PAUSE_MS

    def __post_init__(self) -> None:
        number = self.source.partition
        self.paired_losses = PairedLosses(number, f"{number}-{uuid.uuid4().hex[:12]}")

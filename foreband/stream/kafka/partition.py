"""An input partition that this worker owns, and what it remembers of that partition's series."""

import uuid
from collections import deque
from dataclasses import dataclass, field

from aiokafka import ConsumerRecord, TopicPartition

from foreband.schemas.messages import Alert
from foreband.stream.kafka.commits import Commit
from foreband.stream.kafka.memory import Memory, PartitionState
from foreband.stream.kafka.writer import Writer
from foreband.stream.models.paired_loss import PairedLosses


@dataclass(eq=False)
class Partition:
    """A partition of an input topic, until the next rebalance."""

    source: TopicPartition
    writer: Writer
    memory: Memory | None = None
    """None for covariates, which are owned only so that each bad one has one dead letter."""
    commit: Commit = field(default_factory=Commit)
    """The last."""
    backlog: deque[ConsumerRecord] = field(default_factory=deque)
    """Fetched, and not yet committed."""
    awaits_schema: bool = False
    """The first of the backlog cannot be decoded until the schema registry answers."""
    faulted: bool = False
    """The next batch has made the core raise, and it is not yet known for which series."""
    tick_due: int = 0
    """Milliseconds since 1970."""
    placements: int = 0
    """How far the placements topic has been read."""
    splits: list[Alert] = field(default_factory=list)
    """What was found there, for the next transaction."""
    paired_losses: PairedLosses = field(init=False)

    caught_up_at: int | None = None
    """When it first was, in this assignment."""

    @property
    def state(self) -> PartitionState | None:
        return self.memory if isinstance(self.memory, PartitionState) else None

    def __post_init__(self) -> None:
        number = self.source.partition
        self.paired_losses = PairedLosses(number, f"{number}-{uuid.uuid4().hex[:12]}")

"""The metadata that each transaction stores with the input offset that it commits."""

import asyncio
from collections.abc import Sequence
from typing import Any

import msgspec
from aiokafka import OffsetAndMetadata, TopicPartition

from foreband.stream.kafka import workarounds
from foreband.stream.kafka.feeds import STALL_SECONDS

NONE = -1
"""This offset means that nothing has been committed for the partition."""


class Commit(msgspec.Struct, frozen=True, omit_defaults=True):
    """The committed position of an input partition, with a description of its state at that point.

    It tells whether a transaction that was cut off took effect, and whether the state topic still
    holds all that was written to it.
    """

    offset: int = NONE
    """The offset of the next input record to read."""
    id: str = ""
    """A random id of the transaction. It is empty if a tool or an earlier release set the offset.
    """
    state_end: int = 0
    """The offset after the last record in the state partition."""
    series: int = 0
    """The number of series that the state partition holds, or of keys for a hierarchy."""
    placements: int = 0
    """The offset of the next record to read from the placements topic."""
    handovers: int = 0
    events: int = 0
    """The same for the handovers topic and, on the first partition, for the events to answer."""
    announced: int = 0
    """When all series were last put on the placements topic, in milliseconds since 1970."""
    taken: int = 0
    """The number of readings that have been taken from the record at `offset`, which holds more
    than one batch has room for."""
    is_refused: bool = False
    """That record has had its dead letter."""

    def at(self, offset: int) -> "Commit":
        """Return a copy whose position is the start of the record at `offset`."""
        return msgspec.structs.replace(self, offset=offset, taken=0, is_refused=False)

    def encode(self) -> OffsetAndMetadata:
        """Return the offset, with the other fields as JSON in its metadata."""
        rest = msgspec.structs.replace(self, offset=NONE)
        return OffsetAndMetadata(self.offset, msgspec.json.encode(rest).decode())

    @classmethod
    def decode(cls, stored: OffsetAndMetadata) -> "Commit":
        """Read a stored offset. Metadata that is missing or foreign gives the default fields."""
        try:
            rest = msgspec.json.decode(stored.metadata or "", type=cls)
        except msgspec.DecodeError:
            rest = cls()
        return msgspec.structs.replace(rest, offset=stored.offset)


async def read_commits(
    member: Any, sources: Sequence[TopicPartition]
) -> dict[TopicPartition, Commit]:
    """Return the last commit of each partition, as the group of the consumer `member` has it.

    Fence the partitions' previous owners first, or they may commit again afterwards.
    """
    async with asyncio.timeout(STALL_SECONDS):
        stored = await workarounds.committed(member, sources)
    return {source: Commit.decode(each) for source, each in stored.items()}

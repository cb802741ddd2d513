"""An input partition that this worker owns, and what it remembers of that partition's series."""

import uuid
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from aiokafka import ConsumerRecord, TopicPartition

from foreband.stream.groups import Groups
from foreband.stream.kafka.writer import Writer
from foreband.stream.promotion.tally import Tally
from foreband.stream.shard import Shard
from foreband.stream.state.log import StateLog

_RESTORE_SERIES = 256


class Memory:
    """The series of one readings partition. It may outlast a rebalance."""

    def __init__(self, groups: Groups) -> None:
        self.shard = Shard(groups)
        self.log = StateLog(self.shard)
        self.end: int | None = None
        """The end of the state partition that this equals. None while it is ahead of the topic."""
        self.suspects: set[str] = set()
        """Series that have made the core raise. Their readings are first tried on a copy."""


@dataclass(eq=False)
class Partition:
    """A partition of the readings or the covariates, until the next rebalance."""

    source: TopicPartition
    writer: Writer
    memory: Memory | None
    """None for covariates, which are owned only so that each bad one has one dead letter."""
    backlog: deque[ConsumerRecord] = field(default_factory=deque)
    """Fetched, and not yet committed."""
    faulted: bool = False
    """The next batch has made the core raise, and it is not yet known for which series."""
    tick_due: int = 0
    """Milliseconds since 1970."""
    tally: Tally = field(init=False)

    def __post_init__(self) -> None:
        number = self.source.partition
        self.tally = Tally(number, f"{number}-{uuid.uuid4().hex[:12]}")


class Newest:
    """The newest value of each live key of a state partition."""

    def __init__(self) -> None:
        self._by_series: dict[bytes, dict[bytes, bytes]] = {}

    def add(self, records: Iterable[ConsumerRecord]) -> None:
        for record in records:
            series = record.key.partition(b"\0")[0]
            values = self._by_series.setdefault(series, {})
            if record.value is not None:
                values[record.key] = record.value
            else:
                values.pop(record.key, None)
                if not values:
                    del self._by_series[series]

    def drain(self) -> Iterator[dict[bytes, bytes]]:
        """Whole series, a few at a time, so that the records are freed as the shard grows."""
        while self._by_series:
            count = min(len(self._by_series), _RESTORE_SERIES)
            parts = (self._by_series.popitem()[1] for _ in range(count))
            yield {key: value for part in parts for key, value in part.items()}

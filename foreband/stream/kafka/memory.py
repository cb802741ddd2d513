"""What a worker holds in memory for an input partition, and its records on the state topic."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import starmap

import msgspec
import numpy as np

from foreband.arrays import NEVER
from foreband.schemas.settings import InputSettings
from foreband.stream.groups import Groups
from foreband.stream.kafka.commits import Commit
from foreband.stream.reconciliation import Reconciliation
from foreband.stream.shard import Shard
from foreband.stream.state.covariates import HeldCovariates
from foreband.stream.state.log import Change, StateLog
from foreband.stream.state.records import pack, unpack

_SOURCE = b"\0source"


class _StoredSource(msgspec.Struct):
    identity: str


class Memory(ABC):
    """What a worker remembers of one input partition. It may outlast a rebalance."""

    commit: Commit | None = None
    """The last that is known to have taken effect. None if this memory is of no use."""
    is_lost = False
    """Its state partition has lost records, and must be written again from this."""

    @property
    @abstractmethod
    def size(self) -> int:
        """A count of what it holds, which a restore gives back exactly."""

    @abstractmethod
    def expect(self, prefixes: Collection[str]) -> None:
        """Say with what the keys begin that are about to be restored."""

    @abstractmethod
    def restore(self, records: Mapping[bytes, bytes]) -> None:
        """Load the newest records of some hundreds of prefixes, each whole."""

    @abstractmethod
    def records(self) -> Iterator[Change]:
        """All that a restore needs."""


class TreeState(Memory):
    """The trees of a hierarchy that meet on one partition of the parts."""

    def __init__(self, reconciliation: Reconciliation) -> None:
        self.reconciliation = reconciliation

    @property
    def size(self) -> int:
        return len(self.reconciliation)

    def expect(self, prefixes: Collection[str]) -> None:
        """There are only three, so all records come at once."""

    def restore(self, records: Mapping[bytes, bytes]) -> None:
        self.reconciliation.restore(records)

    def records(self) -> Iterator[Change]:
        yield from self.reconciliation.changes()
        yield from self.reconciliation.records()


class PartitionState(Memory):
    """The series of one partition of the readings."""

    def __init__(self, groups: Groups, input: InputSettings) -> None:
        self.shard = Shard(groups)
        self.log = StateLog(self.shard)
        self.covariates = HeldCovariates(self.shard, input)
        self.owners: dict[str, str] = {}
        """For each series that a Kafka key names, the Telegraf or Influx source that has it."""
        self.shared_keys: set[str] = set()
        """Their owners are remembered for good, or another source would take the name over."""
        self.suspects: set[str] = set()
        """Series that have made the core raise. Their readings are first tried on a copy."""

    @property
    def size(self) -> int:
        return len(self.shard)

    def expect(self, prefixes: Collection[str]) -> None:
        self.shard.expect(prefixes)

    def restore(self, records: Mapping[bytes, bytes]) -> None:
        self.log.restore(records)
        self.covariates.restore(records)
        for key, packed in records.items():
            if key.endswith(_SOURCE):
                series = key.removesuffix(_SOURCE).decode()
                self.owners[series] = unpack(packed, _StoredSource).identity

    def records(self) -> Iterator[Change]:
        """The covariates follow with their next checkpoint."""
        self.covariates.start_afresh()
        yield from self.log.snapshots()
        yield from starmap(_source_record, self.owners.items())

    def change_owners(self, owners: Mapping[str, str]) -> Iterator[Change]:
        for series, identity in owners.items():
            if series in self.shard:
                self.owners[series] = identity
                yield _source_record(series, identity)

    def forget(self, expired: Iterable[str]) -> Iterator[Change]:
        """The tombstones of series that the shard has forgotten."""
        for series in expired:
            self.covariates.forget([series])
            yield from self.log.tombstones([series])
            if series not in self.shared_keys and series in self.owners:
                del self.owners[series]
                yield series.encode() + _SOURCE, None

    def newest(self, series: str) -> int | None:
        """The time of a series' newest reading, or the start of its step, in milliseconds."""
        forecaster = self.shard.forecaster_of(series)
        if (row := forecaster.series_index.rows.get(series)) is None:
            return None
        watermarks = forecaster.watermarks.state
        slot = max(watermarks.watermark[row], watermarks.aggregation.open_slot[row])
        if slot == NEVER:
            return None
        start = forecaster.grid.start(np.array([slot]))[0]
        return int(watermarks.aggregation.recent_times[row].max(initial=start))


def _source_record(series: str, identity: str) -> Change:
    return series.encode() + _SOURCE, pack(_StoredSource(identity))

"""The state that a worker holds in memory for each input partition, and its stored records."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import starmap

import msgspec
import numpy as np

from foreband.arrays import NEVER
from foreband.schemas.settings import InputSettings
from foreband.stream.groups import Groups
from foreband.stream.kafka.commits import Commit
from foreband.stream.kafka.pieces import Pieces
from foreband.stream.reconciliation import Reconciliation
from foreband.stream.shard import Shard
from foreband.stream.state.covariates import HeldCovariates
from foreband.stream.state.log import Change, StateLog
from foreband.stream.state.records import pack, unpack_if_sound

_SOURCE = b"\0source"


class _StoredSource(msgspec.Struct):
    identity: str


class Memory(ABC):
    """The state that a worker holds for one input partition. It may outlast a rebalance."""

    commit: Commit | None = None
    """The last commit that is known to have taken effect, or None if the memory must be restored.
    """
    is_lost = False
    """The state partition has lost records, and must be written again from this memory."""

    def __init__(self) -> None:
        self.pieces = Pieces()

    @property
    @abstractmethod
    def size(self) -> int:
        """A count of what the memory holds, which a complete restore gives back exactly."""

    @abstractmethod
    def expect(self, prefixes: Collection[str]) -> None:
        """Announce the key prefixes, such as series names, that are about to be restored."""

    @abstractmethod
    def restore(self, records: Mapping[bytes, bytes]) -> None:
        """Load the newest value of each key. All keys with one prefix come in the same call."""

    @abstractmethod
    def records(self) -> Iterator[Change]:
        """Yield all the state records that a restore needs, to refill a lost state partition."""


class TreeState(Memory):
    """The reconciliation state of the hierarchy's trees on one partition of the parts topic."""

    def __init__(self, reconciliation: Reconciliation) -> None:
        super().__init__()
        self.reconciliation = reconciliation

    @property
    def size(self) -> int:
        """The number of live keys in the state partition."""
        return len(self.reconciliation)

    def expect(self, prefixes: Collection[str]) -> None:
        """Do nothing: there are only three prefixes, so all records come in one call."""

    def restore(self, records: Mapping[bytes, bytes]) -> None:
        """Load the trees from all the records of the state partition."""
        self.reconciliation.restore(records)

    def records(self) -> Iterator[Change]:
        """Yield the changes that are yet to be stored, and then the whole state."""
        yield from self.reconciliation.changes()
        yield from self.reconciliation.records()


class PartitionState(Memory):
    """The series of one partition of the readings, with their journal and their covariates."""

    def __init__(self, groups: Groups, input: InputSettings) -> None:
        super().__init__()
        self.shard = Shard(groups)
        self.log = StateLog(self.shard)
        self.covariates = HeldCovariates(self.shard, input)
        self.owners: dict[str, str] = {}
        """The Telegraf or Influx source that owns each series named by a Kafka key (see `Sources`).
        """
        self.shared_keys: set[str] = set()
        """The keys that several sources use. Their owners are kept even after the series expires,
        or another source would take the name over."""
        self.suspects: set[str] = set()
        """The series that have made the core raise. Their readings are first tried on a copy."""
        self.displaced: set[str] = set()
        """The series that have given way to others, and that the next transaction forgets."""
        self.declared = 0
        """The `News.version` of the events that the shard has been given."""

    @property
    def size(self) -> int:
        """The number of series."""
        return len(self.shard)

    def expect(self, prefixes: Collection[str]) -> None:
        """Tell the shard which series are about to be restored."""
        self.shard.expect(prefixes)

    def restore(self, records: Mapping[bytes, bytes]) -> None:
        """Load some series from their records, with their covariates and their owners."""
        self.log.restore(records)
        self.covariates.restore(records)
        for key, packed in records.items():
            if key.endswith(_SOURCE) and (source := unpack_if_sound(packed, _StoredSource)):
                self.owners[key.removesuffix(_SOURCE).decode()] = source.identity

    def records(self) -> Iterator[Change]:
        """Yield a snapshot of each series, and the owners.

        The covariates are only marked as unsaved, so that the next batches store them in full.
        """
        self.covariates.start_afresh()
        yield from self.log.snapshots()
        yield from self.log.mark_done(sorted(self.shard.effects.done))
        yield from starmap(_source_record, self.owners.items())

    def change_owners(self, owners: Mapping[str, str]) -> Iterator[Change]:
        """Set the owners of those series that exist, and yield the records that store them."""
        for series, identity in owners.items():
            if series in self.shard:
                self.owners[series] = identity
                yield _source_record(series, identity)

    def forget(self, expired: Iterable[str]) -> Iterator[Change]:
        """Drop what is left of series that the shard has expired, and yield their tombstones."""
        for series in expired:
            self.covariates.forget([series])
            yield from self.log.tombstones([series])
            if series not in self.shared_keys and series in self.owners:
                del self.owners[series]
                yield series.encode() + _SOURCE, None

    def take_displaced(self) -> list[str]:
        """Remove the `displaced` series from the shard, and return them for `forget`."""
        displaced = sorted(series for series in self.displaced if series in self.shard)
        for series in displaced:
            self.shard.forecaster_of(series).series_index.forget(series)
        self.displaced.clear()
        return displaced

    def newest(self, series: str) -> int | None:
        """Return the time of a series' newest reading, or None if it has none.

        The time is in milliseconds since 1970. Where the reading's own time is not kept, it is the
        start of the reading's step.
        """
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

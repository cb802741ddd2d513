"""A coarse index of the covariates topic, which finds one series' records without a full scan.

Offsets are grouped into *blocks*, and series are hashed into *buckets*. The index keeps the first
block in which each bucket occurs, and the latest time that each block has a value for.
"""

import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator

import msgspec
import numpy as np

from foreband.arrays import NEVER

BLOCK = 4096
"""The number of offsets in a block. This and `_BUCKETS` are part of the stored format."""
_BUCKETS = 2**18


def bucket_of(series: str) -> int:
    """Return a series' bucket. Hashing bounds the index's size, however many series there are."""
    return zlib.crc32(series.encode()) % _BUCKETS


class StoredIndex(msgspec.Struct, array_like=True):
    """The stored form of a `CovariateIndex`. Each field is an int64 array, compressed with zlib."""

    first_block: bytes
    """[2, buckets] The buckets that occur, and the first block of each."""
    latest_time: bytes
    """[2, blocks] The blocks, and the latest time in each, in milliseconds since 1970."""


class CovariateIndex:
    """The index of one partition of the covariates topic.

    >>> index = CovariateIndex()
    >>> index.note(0, bucket_of("a"), time=10)
    >>> index.note(5000, bucket_of("a"), time=20)
    >>> list(index.spans([bucket_of("a")], since=15, end=6000))
    [range(4096, 6000)]
    """

    def __init__(self) -> None:
        self.first_block: dict[int, int] = {}
        """The first block in which each bucket occurs."""
        self._latest_time: defaultdict[int, int] = defaultdict(lambda: NEVER)
        """The latest time for which each block has a series' record, in milliseconds since 1970."""

    def note(self, offset: int, bucket: int, time: int) -> None:
        """Index the record at `offset`, whose values are for `time`. Repeating it does no harm."""
        block = offset // BLOCK
        if block < self.first_block.setdefault(bucket, block):
            self.first_block[bucket] = block
        if time > self._latest_time[block]:
            self._latest_time[block] = time

    def spans(self, buckets: Collection[int], since: int, end: int) -> Iterator[range]:
        """Yield the ranges of offsets before `end` that must be read to find some series' records.

        They include every record of `buckets` for the time `since` or later, and may include
        others.
        """
        first = min((self.first_block.get(bucket, end) for bucket in buckets), default=end)
        blocks = [b for b, time in self._latest_time.items() if b >= first and time >= since]
        found = np.sort(np.array(blocks, np.int64))
        for run in np.split(found, np.flatnonzero(np.diff(found) > 1) + 1):
            if len(run) and (span := range(run[0] * BLOCK, min((run[-1] + 1) * BLOCK, end))):
                yield span

    def dump(self) -> StoredIndex:
        """Return the index in its stored form."""
        return StoredIndex(_packed(self.first_block), _packed(self._latest_time))

    def merge(self, stored: StoredIndex) -> None:
        """Extend this index to cover the records of a stored one too."""
        for bucket, block in _unpacked(stored.first_block):
            self.first_block[bucket] = min(block, self.first_block.get(bucket, block))
        for block, time in _unpacked(stored.latest_time):
            self._latest_time[block] = max(time, self._latest_time[block])


def _packed(numbers: dict[int, int]) -> bytes:
    return zlib.compress(np.array([list(numbers), list(numbers.values())], "<i8").tobytes(), 1)


def _unpacked(packed: bytes) -> Iterator[tuple[int, int]]:
    return zip(*np.frombuffer(zlib.decompress(packed), "<i8").reshape(2, -1).tolist(), strict=True)

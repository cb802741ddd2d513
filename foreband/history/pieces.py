"""The records of the topic `history`, which keep loaded readings. docs/state.md has the format."""

from collections.abc import Iterator, Sequence

import cramjam
import msgspec
import numpy as np

from foreband.arrays import Floats, Integers

MOST_READINGS = 40_000
"""A piece of this many readings fits the smallest usual limit on a record, which is 1 MB."""


class Piece(msgspec.Struct, frozen=True):
    """Loaded readings, which replace what `series` had from `start` to before `end`.

    Times are milliseconds since 1970. A piece needs no other, and storing it twice changes nothing.
    """

    series: str
    start: int
    end: int
    offsets: tuple[int, ...]
    """The end of each partition of the readings at the time of the load. Later records win over the
    piece. Their timestamps could not say so, since producers set those as they like."""
    times: bytes
    """The differences between successive times, from 0, as compressed little-endian int64."""
    values: bytes
    """The values, as compressed little-endian float64."""

    def readings(self) -> tuple[Integers, Floats]:
        """Return the times and the values, each [readings]."""
        steps, values = (bytes(cramjam.zstd.decompress(x)) for x in (self.times, self.values))
        return np.frombuffer(steps, "<i8").cumsum(), np.frombuffer(values, "<f8")


def pieces_of(
    series: str,
    times: Integers,
    values: Floats,
    period: tuple[int, int],
    offsets: Sequence[int],
    most: int = MOST_READINGS,
) -> Iterator[Piece]:
    """Yield ascending readings in pieces of up to `most`, which together cover all of `period`.

    >>> [(p.start, p.end) for p in pieces_of("a", np.arange(5), np.ones(5), (-9, 9), [], most=3)]
    [(-9, 3), (3, 9)]
    """
    edges = [period[0], *times[most::most].tolist(), period[1]]
    for n, first in enumerate(range(0, len(times), most)):
        part = slice(first, first + most)
        arrays = np.diff(times[part], prepend=0).astype("<i8"), values[part].astype("<f8")
        packed = (bytes(cramjam.zstd.compress(each.tobytes())) for each in arrays)
        yield Piece(series, edges[n], edges[n + 1], tuple(offsets), *packed)

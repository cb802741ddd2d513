"""The ledger: what was forecast for readings that have not come yet.

Everything that learns online is scored against the ledger, never against a forecast made again in
hindsight. An entry holds whatever numbers its owner needs, in the standardised units of its origin.
An entry whose reading never comes is overwritten unread.

It is most of a series' state, so it is kept small in two ways. An entry has one number in single
precision, its anchor, and the rest are halves. A quantile is kept as its distance from the anchor,
and so is as exact in a narrow forecast as in a wide one. And long horizons record only every few
origins: their errors overlap so much that little is lost.
"""

import math
from itertools import count
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Floats, Integers
from foreband.stream.core.base.halves import Halves
from foreband.stream.core.base.jit import clamp, routine
from foreband.stream.core.base.prefetching import prefetch

DEPTH = 24
"""The most forecasts in flight for one horizon."""
FIRST_HALF = 2
"""The column of an entry that follows its anchor."""
EMPTY = 0xFFFF
"""In an anchor's upper half, which makes it NaN: nothing was recorded here."""
STRIDE, FIRST, LENGTH = range(3)
"""The columns of `rings`."""
_ENTRIES = 600
_STRIDES_A_DAY = 6
_HARMLESS_STRIDE = 4
_FAR = 1e6


class Ledger(NamedTuple):
    origin: Integers
    """[series, horizon] A ring of the slots at which forecasts were issued."""
    centre: Floats
    scale: Floats
    """[series, horizon] The units of each of those origins."""
    halves: Halves
    """[series, entries, width] The entries: a ring for each horizon, end to end."""


def rings(horizon: int, day: int) -> Integers:
    """[horizon, 3] Each horizon's origins per entry, its first entry, and its count of entries.

    There are about `_ENTRIES` in all, unless a horizon would then learn less than six times in a
    `day` of so many steps. This is part of the stored format.

    >>> rings(24, 24)[-1].tolist(), rings(96, 96)[[0, 11, 95], STRIDE].tolist()
    ([1, 276, 24], [1, 2, 17])
    """
    needed = math.ceil(horizon / max(day // _STRIDES_A_DAY, 1))
    depth = min(max(_ENTRIES // horizon, needed), DEPTH)
    lines, first = [], 0
    for ahead in range(1, horizon + 1):
        # A stride that divides the day would show a horizon the same few times of day for ever.
        strides = count(math.ceil(ahead / depth))
        stride = next(s for s in strides if s <= _HARMLESS_STRIDE or math.gcd(s, day) == 1)
        lines.append((stride, first, math.ceil(ahead / stride)))
        first += lines[-1][LENGTH]
    return np.array(lines, np.int64)


def initial(rings: Integers, width: int) -> Ledger:
    """`width` counts the anchor's two columns."""
    return Ledger(
        origin=np.full((1, len(rings)), NEVER),
        centre=np.zeros((1, len(rings))),
        scale=np.ones((1, len(rings))),
        halves=np.zeros((1, rings[:, LENGTH].sum(), width), np.uint16),
    )


@routine
def open_origin(ledger: Ledger, row: int, slot: int, centre: float, scale: float) -> int:
    """Begin the forecast issued at `slot`, after scoring that slot. Returns its place."""
    place = slot % ledger.origin.shape[1]
    ledger.origin[row, place] = slot
    ledger.centre[row, place], ledger.scale[row, place] = centre, scale
    return int(place)


@routine
def overlapping(rings: Integers, h: int) -> int:
    """With how many other entries one at horizon index `h` shares its errors."""
    return int(min(h, rings[h, LENGTH]))


@routine
def entry_of(rings: Integers, origin: int, h: int) -> int:
    """Where the forecast from `origin` for horizon index `h` belongs, or -1 if it is skipped."""
    stride = rings[h, STRIDE]
    turn = origin // stride if stride > 1 else origin
    return int(rings[h, FIRST] + turn % rings[h, LENGTH]) if turn * stride == origin else -1


@routine
def due(ledger: Ledger, rings: Integers, row: int, slot: int, h: int) -> tuple[int, int]:
    """The entry that forecast `slot` at horizon index `h` (or -1), and its origin's place."""
    origin = slot - h - 1
    index = entry_of(rings, origin, h)
    if index < 0:
        return -1, 0
    place = origin % ledger.origin.shape[1]
    is_there = ledger.origin[row, place] == origin and ledger.halves[row, index, 1] != EMPTY
    return index if is_there else -1, place


@routine
def set_anchor(entry: Halves, value: float) -> float:
    """Returns the anchor as it is kept."""
    bits = np.float32(value).view(np.uint32)
    entry[0], entry[1] = bits & 0xFFFF, bits >> 16
    return float(np.float32(value))


@routine
def anchor(entry: Halves) -> float:
    return float(np.uint32(entry[0] | np.uint32(entry[1]) << 16).view(np.float32))


@routine
def prefetch_due(ledger: Ledger, rings: Integers, row: int, slot: int) -> None:
    """Start loading what `slot` will score. Its own forecast then takes the same entries."""
    prefetch(ledger.origin, row)
    prefetch(ledger.centre, row)
    prefetch(ledger.scale, row)
    for h in range(len(rings)):
        index = entry_of(rings, slot - h - 1, h)
        if index >= 0:
            prefetch(ledger.halves[row], index)


@routine
def standardise(ledger: Ledger, row: int, place: int, value: float) -> float:
    """A reading in the units of the origin at `place`."""
    return clamp((value - ledger.centre[row, place]) / ledger.scale[row, place], -_FAR, _FAR)

"""The ledger: a ring buffer of issued forecasts that wait for the readings at their targets.

Every online learner is scored against the ledger, never against a forecast made again in hindsight.
An entry is the forecast of one origin for one horizon. It holds whatever numbers its owner needs,
in the standardised units of that origin. An entry whose reading never comes is overwritten unread.

Ledgers are most of a series' state, so they are kept small in two ways:

- An entry has one number in single precision, its *anchor*, and the rest in half precision. A
  quantile is stored as its distance from the anchor, so a narrow forecast is as exact, relative to
  its width, as a wide one.
- A long horizon records only every few origins, at a fixed *stride*. The errors of neighbouring
  origins overlap so much that little is lost.
"""

import math
from itertools import count
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Floats, Integers
from foreband.jit import routine
from foreband.stream.core.base.halves import Halves
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.prefetching import prefetch

DEPTH = 24
"""The most entries that one horizon may have waiting."""
FIRST_HALF = 2
"""The first half-precision column of an entry. The anchor takes the two columns before it."""
EMPTY = 0xFFFF
"""The mark of an entry with no forecast. It goes in column 1, which makes the anchor NaN."""
STRIDE, FIRST, LENGTH = range(3)
"""The columns of the array that `rings` returns."""
_ENTRY_BUDGET = 600
"""The number of entries to aim for, over all horizons together."""
_LEAST_SCORES_A_DAY = 6
"""The number of times a day that each horizon should be scored, even if that takes more entries."""
_HARMLESS_STRIDE = 4
"""The longest stride that may share a factor with the number of steps in a day."""
_LARGEST_STANDARDISED = 1e6
"""The largest magnitude of a standardised reading."""


class Ledger(NamedTuple):
    """The waiting forecasts of each series, with the units in which each origin made them."""

    origin: Integers
    """[series, horizon] The slots of the latest origins. Slot `s` has the place `s % horizon`."""
    centre: Floats
    """[series, horizon] The centre of the origin at each place, in the series' units."""
    scale: Floats
    """[series, horizon] The scale of the origin at each place, in the series' units."""
    halves: Halves
    """[series, entries, width] The entries, in one ring for each horizon as laid out by `rings`."""


def rings(horizon: int, day: int) -> Integers:
    """Return the layout [horizon, 3] of a ledger's entries, where a day has `day` steps.

    Each horizon has a ring, described by its `STRIDE` (origins per entry), its `FIRST` entry and
    its `LENGTH` in entries. There are at most about `_ENTRY_BUDGET` in all, unless a horizon would
    then be scored less than six times a day. The layout is part of the stored format.

    >>> rings(24, 24)[-1].tolist(), rings(96, 96)[[0, 11, 95], STRIDE].tolist()
    ([1, 276, 24], [1, 2, 17])
    """
    needed = math.ceil(horizon / max(day // _LEAST_SCORES_A_DAY, 1))
    depth = min(max(_ENTRY_BUDGET // horizon, needed), DEPTH)
    lines, first = [], 0
    for ahead in range(1, horizon + 1):
        # With a stride that shares a factor with the day, a horizon would only ever be scored at
        # the same few times of day.
        strides = count(math.ceil(ahead / depth))
        stride = next(s for s in strides if s <= _HARMLESS_STRIDE or math.gcd(s, day) == 1)
        lines.append((stride, first, math.ceil(ahead / stride)))
        first += lines[-1][LENGTH]
    return np.array(lines, np.int64)


def initial(rings: Integers, width: int) -> Ledger:
    """Return an empty ledger for one series. `width` includes the anchor's two columns."""
    return Ledger(
        origin=np.full((1, len(rings)), NEVER),
        centre=np.zeros((1, len(rings))),
        scale=np.ones((1, len(rings))),
        halves=np.zeros((1, rings[:, LENGTH].sum(), width), np.uint16),
    )


@routine
def open_origin(ledger: Ledger, row: int, slot: int, centre: float, scale: float) -> int:
    """Record the units of the forecast issued at `slot`, and return its place among the origins.

    Score the reading at `slot` first, since this overwrites the oldest origin that forecast it.
    """
    place = slot % ledger.origin.shape[1]
    ledger.origin[row, place] = slot
    ledger.centre[row, place], ledger.scale[row, place] = centre, scale
    return int(place)


@routine
def overlapping(rings: Integers, h: int) -> int:
    """Return about how many other entries at horizon index `h` span some of the same steps as one.

    Their errors are correlated, so learners use this to discount each of them.
    """
    return int(min(h, rings[h, LENGTH]))


@routine
def entry_of(rings: Integers, origin: int, h: int) -> int:
    """Return the index of the entry for `origin` and horizon index `h`, or -1 if it is skipped."""
    stride = rings[h, STRIDE]
    turn = origin // stride if stride > 1 else origin
    return int(rings[h, FIRST] + turn % rings[h, LENGTH]) if turn * stride == origin else -1


@routine
def due(ledger: Ledger, rings: Integers, row: int, slot: int, h: int) -> tuple[int, int]:
    """Find the forecast that was made for `slot` at horizon index `h`.

    Returns the index of its entry, or -1 if none was recorded, and the place of its origin.
    """
    origin = slot - h - 1
    index = entry_of(rings, origin, h)
    if index < 0:
        return -1, 0
    place = origin % ledger.origin.shape[1]
    is_there = ledger.origin[row, place] == origin and ledger.halves[row, index, 1] != EMPTY
    return index if is_there else -1, place


@routine
def set_anchor(entry: Halves, value: float) -> float:
    """Store `value` as the anchor of `entry` [width], and return it as rounded to float32."""
    bits = np.float32(value).view(np.uint32)
    entry[0], entry[1] = bits & 0xFFFF, bits >> 16
    return float(np.float32(value))


@routine
def anchor(entry: Halves) -> float:
    """Return the anchor of `entry` [width], in standardised units."""
    return float(np.uint32(entry[0] | np.uint32(entry[1]) << 16).view(np.float32))


@routine
def prefetch_due(ledger: Ledger, rings: Integers, row: int, slot: int) -> None:
    """Start loading into the CPU cache the entries that the reading at `slot` will score.

    The forecast that is issued at `slot` mostly reuses the same entries.
    """
    prefetch(ledger.origin, row)
    prefetch(ledger.centre, row)
    prefetch(ledger.scale, row)
    for h in range(len(rings)):
        index = entry_of(rings, slot - h - 1, h)
        if index >= 0:
            prefetch(ledger.halves[row], index)


@routine
def standardise(ledger: Ledger, row: int, place: int, value: float) -> float:
    """Return a reading in the standardised units of the origin at `place`, clipped if huge."""
    return clamp(
        (value - ledger.centre[row, place]) / ledger.scale[row, place],
        -_LARGEST_STANDARDISED,
        _LARGEST_STANDARDISED,
    )

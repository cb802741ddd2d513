"""Keeps spikes and stuck meters out of the state, and recognises a true level shift.

The guard follows the range in which a series usually lies, and judges by that alone, so it needs
no unit. A reading far outside the range is a spike; several in a row are a new level.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from foreband.stream.core.compiled import Floats, Integers, routine
from foreband.stream.core.sizes import Sizes

SPIKE_RANGES = 3.0
"""How many usual ranges beyond the usual range a spike lies."""
SHIFT_READINGS = 3
FLAT_SHARE = 0.005
"""A flat series moves less than this share of its usual range."""
_LEAST_RANGE = 0.05
"""Of the level: a very steady series may still move by a few per cent without an alarm."""


class Finding(IntEnum):
    NORMAL = 0
    SPIKE = 1
    LEVEL_SHIFT = 2
    NEWLY_STUCK = 3
    STUCK = 4


class Guard(NamedTuple):
    extremes: Floats
    """[series, 2, 3] The three lowest (negated) and highest readings while the guard warms up."""
    low: Floats
    high: Floats
    seen: Integers
    outliers: Integers
    """[series] Outliers in a row."""
    flat_value: Floats
    flat_count: Integers


def initial() -> Guard:
    return Guard(
        extremes=np.full((1, 2, 3), -np.inf),
        low=np.zeros(1),
        high=np.zeros(1),
        seen=np.zeros(1, np.int64),
        outliers=np.zeros(1, np.int64),
        flat_value=np.full(1, np.nan),
        flat_count=np.zeros(1, np.int64),
    )


@routine
def inspect(guard: Guard, row: int, sizes: Sizes, value: float) -> Finding:
    """Judge the newest reading, and learn from it unless it is suspect."""
    if is_outlier(guard, row, sizes, value):
        guard.outliers[row] += 1
        guard.flat_value[row], guard.flat_count[row] = value, 1
        return Finding.SPIKE if guard.outliers[row] < SHIFT_READINGS else Finding.LEVEL_SHIFT
    guard.outliers[row] = 0

    if abs(value - guard.flat_value[row]) <= FLAT_SHARE * (guard.high[row] - guard.low[row]):
        guard.flat_count[row] += 1
    else:
        guard.flat_value[row], guard.flat_count[row] = value, 1
    if guard.flat_count[row] < sizes.stuck or not has_varied(guard, row):
        _learn(guard, row, sizes, value)
    if guard.flat_count[row] < sizes.stuck:
        return Finding.NORMAL
    return Finding.NEWLY_STUCK if guard.flat_count[row] == sizes.stuck else Finding.STUCK


@routine
def is_outlier(guard: Guard, row: int, sizes: Sizes, value: float) -> bool:
    # A young series has not shown its range yet (a solar park may have seen only clouds).
    youth = max(sizes.window / 2 / max(guard.seen[row], 1), 1.0)
    reach = SPIKE_RANGES * youth**2 * usual_range(guard, row)
    return bool(value < guard.low[row] - reach or value > guard.high[row] + reach)


@routine
def has_varied(guard: Guard, row: int) -> bool:
    return bool(guard.high[row] > guard.low[row])


@routine
def usual_range(guard: Guard, row: int) -> float:
    """Infinite while nothing is known, or all that is known is zero."""
    low, high = guard.low[row], guard.high[row]
    width = max(high - low, _LEAST_RANGE * max(abs(low), abs(high)))
    return float(width) if width > 0 else np.inf


@routine
def accept_shift(guard: Guard, row: int, by: float) -> None:
    """Follow a level shift. The range doubles, in case the swings have grown with the level."""
    margin = usual_range(guard, row) / 2
    guard.low[row] += by - margin
    guard.high[row] += by + margin
    guard.outliers[row] = 0


@routine
def _learn(guard: Guard, row: int, sizes: Sizes, value: float) -> None:
    guard.seen[row] += 1
    warm_up = max(sizes.short, 24)
    if guard.seen[row] > warm_up:
        guard.low[row] = min(value, guard.low[row] + (value - guard.low[row]) / sizes.memory)
        guard.high[row] = max(value, guard.high[row] + (value - guard.high[row]) / sizes.memory)
        return
    # The first range leaves out two readings at each end, since nothing has vetted them.
    for side in range(2):
        entrant = value if side else -value
        for rank in range(3):
            if entrant > guard.extremes[row, side, rank]:
                entrant, guard.extremes[row, side, rank] = guard.extremes[row, side, rank], entrant
    if guard.seen[row] == warm_up:
        guard.low[row], guard.high[row] = -guard.extremes[row, 0, 2], guard.extremes[row, 1, 2]

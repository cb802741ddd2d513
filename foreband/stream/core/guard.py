"""Judges whether a reading is believable, and whether a meter has stopped moving.

The guard follows the range in which a series usually lies and the largest jump it usually makes,
and judges by those alone, so it needs no unit.
"""

from typing import NamedTuple

import numpy as np

from foreband.stream.core.compiled import NEVER, Flags, Floats, Integers, clamp, routine
from foreband.stream.core.sizes import Sizes

REACH = 3.0
"""An outlier lies this many usual ranges outside the range, or left it by this many usual jumps."""
FLAT_SHARE = 0.005
"""A flat series moves less than this share of its usual range."""
FIRST_READINGS = 24
"""Until a series has this many, each is judged again in hindsight."""
_LEAST_MOVE = 0.05
"""Of the level: a very steady series may still move by a few per cent without an alarm."""
_FREQUENT = 6.0
"""Outliers within about a window, from which they count as part of the series."""


class Guard(NamedTuple):
    low: Floats
    high: Floats
    jump: Floats
    """[series] The largest recent change in one step."""
    last: Floats
    last_slot: Integers
    """[series] The newest reading that was believed."""
    seen: Integers
    flat_value: Floats
    flat_count: Integers
    flat_slot: Integers
    """[series] When the series last turned out to have been flat for long."""
    resting: Flags
    """[series] It was just as flat a long season ago, like a plant that shuts at weekends."""
    outlier_value: Floats
    outlier_slot: Integers
    """[series] The first reading of the newest run of outliers."""
    outlier_rate: Floats
    outlier_repeats: Integers


def initial() -> Guard:
    return Guard(
        low=np.zeros(1),
        high=np.zeros(1),
        jump=np.zeros(1),
        last=np.zeros(1),
        last_slot=np.full(1, NEVER),
        seen=np.zeros(1, np.int64),
        flat_value=np.full(1, np.nan),
        flat_count=np.zeros(1, np.int64),
        flat_slot=np.full(1, NEVER),
        resting=np.zeros(1, np.bool_),
        outlier_value=np.zeros(1),
        outlier_slot=np.full(1, NEVER),
        outlier_rate=np.zeros(1),
        outlier_repeats=np.zeros(1, np.int64),
    )


@routine
def learn(guard: Guard, row: int, sizes: Sizes, slot: int, value: float) -> None:
    if guard.seen[row] == 0:
        guard.low[row], guard.high[row], guard.jump[row] = value, value, 0.0
    else:
        jump = abs(value - guard.last[row]) / (slot - guard.last_slot[row])
        guard.jump[row] = max(jump, guard.jump[row] + (jump - guard.jump[row]) / sizes.memory)
        guard.low[row] = min(value, guard.low[row] + (value - guard.low[row]) / sizes.memory)
        guard.high[row] = max(value, guard.high[row] + (value - guard.high[row]) / sizes.memory)
    guard.last[row], guard.last_slot[row] = value, slot
    guard.seen[row] += 1


@routine
def is_outlier(guard: Guard, row: int, sizes: Sizes, value: float, jump: float) -> bool:
    """`jump` is how far the series moved per step to reach `value`."""
    beyond = abs(value - clamp(value, guard.low[row], guard.high[row]))
    if beyond == 0 or guard.seen[row] < 3:
        return False
    if is_constant(guard, row, sizes):
        return True
    # A young series has not shown its range yet (a solar park may have seen only clouds).
    adult = min(sizes.window // 2, 2 * max(sizes.cycle, FIRST_READINGS))
    youth = max(adult / guard.seen[row], 1.0)
    size, reach = _magnitude(guard, row), REACH * youth**2
    if size == 0:
        return False
    if is_steady(guard, row) and beyond > REACH * size:
        return True
    # From one week or month to the next, a price may well jump as it has never done before.
    usual_jump = max(guard.jump[row], _LEAST_MOVE * size) if sizes.fine else np.inf
    return bool(beyond > reach * usual_range(guard, row) or jump > reach * usual_jump)


@routine
def is_alarming(guard: Guard, row: int, sizes: Sizes, value: float) -> bool:
    """Whether an outlier deserves an alert. A first dawn, or a constant's wobble, does not."""
    if is_constant(guard, row, sizes):
        return bool(abs(value - guard.last[row]) > REACH * _LEAST_MOVE * _magnitude(guard, row))
    return is_grown(guard, row, sizes) or is_steady(guard, row)


@routine
def is_habit(guard: Guard, row: int, sizes: Sizes, slot: int, value: float) -> bool:
    """Note the start of a run of outliers. True if such runs come regularly, or all the time."""
    since, before = slot - guard.outlier_slot[row], guard.outlier_value[row]
    alike = abs(value - before) <= 0.5 * abs(before - guard.last[row])
    punctual = since in (sizes.cycle, sizes.long)
    guard.outlier_repeats[row] = guard.outlier_repeats[row] + 1 if alike and punctual else 0
    guard.outlier_rate[row] = 1 + guard.outlier_rate[row] * np.exp(-since / sizes.window)
    guard.outlier_slot[row], guard.outlier_value[row] = slot, value
    moderate = abs(value - guard.last[row]) < 100 * usual_range(guard, row)
    frequent = guard.outlier_rate[row] >= _FREQUENT and moderate
    return bool(frequent or guard.outlier_repeats[row] >= 2)


@routine
def is_next_stair(guard: Guard, row: int, sizes: Sizes, value: float) -> bool:
    """A long flat stretch ends in a modest step, as it does for a tariff or a pegged price."""
    if sizes.short > 1 and not has_varied(guard, row):
        return False  # more likely a meter that has come to life, and is better learnt afresh
    was_flat = guard.flat_slot[row] >= guard.last_slot[row] or not has_varied(guard, row)
    return bool(was_flat and 0.5 < value / guard.last[row] < 2)


@routine
def count_flat(guard: Guard, row: int, sizes: Sizes, slot: int, value: float) -> None:
    """Count the readings in a row that have stayed in one place."""
    if not is_flat(guard, row, value):
        guard.flat_value[row], guard.flat_count[row], guard.resting[row] = value, 0, False
    guard.flat_count[row] += 1
    if guard.flat_count[row] == sizes.stuck:
        again = abs(slot - guard.flat_slot[row] - sizes.long) <= sizes.short // 12
        guard.resting[row], guard.flat_slot[row] = again, slot
    elif guard.flat_count[row] >= sizes.long:
        guard.resting[row] = False


@routine
def is_flat(guard: Guard, row: int, value: float) -> bool:
    tolerance = FLAT_SHARE * (guard.high[row] - guard.low[row])
    return bool(abs(value - guard.flat_value[row]) <= tolerance)


@routine
def is_stuck(guard: Guard, row: int, sizes: Sizes) -> bool:
    return bool(guard.flat_count[row] >= sizes.stuck and not guard.resting[row])


@routine
def has_varied(guard: Guard, row: int) -> bool:
    return bool(guard.high[row] > guard.low[row])


@routine
def is_grown(guard: Guard, row: int, sizes: Sizes) -> bool:
    """It has shown a whole cycle, as far as the window can hold one."""
    least = max(min(sizes.cycle, sizes.window // 2), FIRST_READINGS)
    return bool(guard.seen[row] > least and has_varied(guard, row))


@routine
def is_constant(guard: Guard, row: int, sizes: Sizes) -> bool:
    """It has never moved, for longer than a night could explain."""
    return bool(not has_varied(guard, row) and guard.seen[row] >= max(sizes.stuck, sizes.short))


@routine
def is_steady(guard: Guard, row: int) -> bool:
    """It stays well away from zero, so its level says how large a change can be."""
    return bool(guard.high[row] - guard.low[row] < 0.6 * _magnitude(guard, row))


@routine
def usual_range(guard: Guard, row: int) -> float:
    """Infinite while nothing is known, or all that is known is zero."""
    width = max(guard.high[row] - guard.low[row], _LEAST_MOVE * _magnitude(guard, row))
    return float(width) if width > 0 else np.inf


@routine
def _magnitude(guard: Guard, row: int) -> float:
    return float(max(abs(guard.low[row]), abs(guard.high[row])))

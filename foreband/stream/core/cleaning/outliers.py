"""Heuristic tests for outliers, for outliers that recur, and for a meter that is stuck.

They rest on a series' *usual range* and *usual jump*, which are tracked like peak detectors: each
follows a new extreme at once, and decays over `Sizes.memory` steps. So no test depends on the
series' unit.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Floats, Integers
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes

REACH = 3.0
"""The outlier threshold: this many usual ranges outside the range, or usual jumps in one step."""
FLAT_SHARE = 0.005
"""The share of its usual range within which a series counts as flat."""
FIRST_READINGS = 24
"""The number of first readings during which a series' window is checked again in hindsight."""
_LEAST_MOVE = 0.05
"""The floor of the usual range and jump, as a share of the series' magnitude. It lets a very steady
series move by a few per cent without an alarm.
"""
_RECURRING_RUNS = 1.15
"""The decayed count of similar earlier runs from which the next is trusted. Two weekly runs reach
it.
"""
_LONE_READING_COUNT = 1 / 3
"""The count of a run of one reading, unless it comes exactly one season after the last run. It is
low because most faults look like that.
"""
LARGEST_PLAUSIBLE = 150.0
"""The distance, in usual ranges, beyond which even a repeated outlier is taken for an error
code.
"""


class Outliers(NamedTuple):
    """The statistics against which each series' readings are tested, in the series' units."""

    low: Floats
    """[series] The lower end of the usual range: a decaying minimum of trusted readings."""
    high: Floats
    """[series] The upper end of the usual range: a decaying maximum of trusted readings."""
    jump: Floats
    """[series] The usual jump: a decaying maximum of the absolute change per step."""
    last: Floats
    """[series] The newest trusted reading."""
    last_slot: Integers
    """[series] The slot of that reading, or `NEVER`."""
    seen: Integers
    """[series] The number of trusted readings since the series began or was learnt afresh."""
    flat_value: Floats
    """[series] The first value of the current flat stretch."""
    flat_count: Integers
    """[series] The number of consecutive readings near that value."""
    flat_slot: Integers
    """[series] The last slot at which a flat stretch reached `Sizes.stuck` readings."""
    outlier_value: Floats
    """[series] The first value of the newest run of outliers."""
    outlier_slot: Integers
    """[series] The slot of that value, or `NEVER`."""
    outlier_rate: Floats
    """[series] The count of runs like that one, decayed with a time constant of three windows."""


def initial() -> Outliers:
    """Return the state of one series that has had no reading."""
    return Outliers(
        low=np.zeros(1),
        high=np.zeros(1),
        jump=np.zeros(1),
        last=np.zeros(1),
        last_slot=np.full(1, NEVER),
        seen=np.zeros(1, np.int64),
        flat_value=np.full(1, np.nan),
        flat_count=np.zeros(1, np.int64),
        flat_slot=np.full(1, NEVER),
        outlier_value=np.zeros(1),
        outlier_slot=np.full(1, NEVER),
        outlier_rate=np.zeros(1),
    )


@routine
def learn(state: Outliers, row: int, sizes: Sizes, slot: int, value: float) -> None:
    """Update the usual range and jump with a trusted reading, which may be a late one."""
    if state.seen[row] == 0:
        state.low[row], state.high[row], state.jump[row] = value, value, 0.0
    else:
        jump = abs(value - state.last[row]) / max(abs(slot - state.last_slot[row]), 1)
        state.jump[row] = max(jump, state.jump[row] + (jump - state.jump[row]) / sizes.memory)
        state.low[row] = min(value, state.low[row] + (value - state.low[row]) / sizes.memory)
        state.high[row] = max(value, state.high[row] + (value - state.high[row]) / sizes.memory)
    state.last[row], state.last_slot[row] = value, slot
    state.seen[row] += 1


@routine
def distance_outside(state: Outliers, row: int, value: float) -> float:
    """Return the distance of a value from the usual range, in the series' units, or 0 within it."""
    return abs(value - clamp(value, state.low[row], state.high[row]))


@routine
def is_outlier(state: Outliers, row: int, sizes: Sizes, value: float, jump: float) -> bool:
    """Return whether `value`, reached by an absolute change of `jump` per step, is an outlier.

    An outlier lies outside the usual range, and either lies `REACH` usual ranges outside it or got
    there by `REACH` usual jumps. Both limits are wider for a young series, unless it is steady and
    the value is far beyond its magnitude. Any change of a constant series is an outlier, and none
    of the first three readings is.
    """
    outside = distance_outside(state, row, value)
    if outside == 0 or state.seen[row] < 3:
        return False
    if is_constant(state, row, sizes):
        return True
    # A young series has not shown its range yet (a solar park may have seen only clouds).
    mature_count = min(sizes.window // 2, 2 * max(sizes.cycle, FIRST_READINGS))
    immaturity = max(mature_count / state.seen[row], 1.0)
    size, reach = _magnitude(state, row), REACH * immaturity**2
    if size == 0:
        return False
    if _is_steady(state, row) and outside > REACH * size:
        return True
    # From one week or month to the next, a price may well jump as it has never done before.
    usual_jump = max(state.jump[row], _LEAST_MOVE * size) if sizes.fine else np.inf
    return bool(outside > reach * usual_range(state, row) or jump > reach * usual_jump)


@routine
def is_alarming(state: Outliers, row: int, sizes: Sizes, value: float) -> bool:
    """Return whether an outlier deserves an alert.

    A young series' first large values, such as a solar park's first dawn, do not. Nor does a change
    of up to 15% in a series that has been constant.
    """
    if is_constant(state, row, sizes):
        return bool(abs(value - state.last[row]) > REACH * _LEAST_MOVE * _magnitude(state, row))
    return is_mature(state, row, sizes) or _is_steady(state, row)


@routine
def recurs(state: Outliers, row: int, sizes: Sizes, slot: int, value: float) -> bool:
    """Record the start of a run, and return whether runs like it are frequent enough to trust.

    A run is like the one before if it departs from the last trusted reading in the same direction
    and within a factor of three, or starts at nearly the same value. One that is not restarts the
    count.
    """
    since, before = abs(slot - state.outlier_slot[row]), state.outlier_value[row]
    excess = before - state.last[row]
    alike = 1 / 3 < (value - state.last[row]) / excess < 3 or is_near(state, row, value, before)
    earlier = alike * state.outlier_rate[row] * np.exp(-since / (3 * sizes.window))
    is_periodic = since in (sizes.cycle, sizes.long)
    state.outlier_rate[row] = earlier + (1.0 if is_periodic else _LONE_READING_COUNT)
    state.outlier_slot[row], state.outlier_value[row] = slot, value
    return bool(earlier >= _RECURRING_RUNS and is_plausible(state, row, value))


@routine
def is_plausible(state: Outliers, row: int, value: float) -> bool:
    """Return whether a value is near enough to the usual range to be real if it recurs."""
    return distance_outside(state, row, value) < LARGEST_PLAUSIBLE * usual_range(state, row)


@routine
def count_as_lasting(state: Outliers, row: int) -> None:
    """Add to the count of the newest run, which has turned out to be more than one reading."""
    state.outlier_rate[row] += 1 - _LONE_READING_COUNT


@routine
def is_step_change(state: Outliers, row: int, sizes: Sizes, value: float) -> bool:
    """Return whether a value is a step of a piecewise constant series, such as a tariff.

    That is so if it ends a long flat stretch, and is within a factor of two of the last reading.
    """
    if sizes.short > 1 and not has_varied(state, row):
        return False  # more likely a meter that has come to life, and is better learnt afresh
    was_flat = state.flat_slot[row] >= state.last_slot[row] or not has_varied(state, row)
    return bool(was_flat and 0.5 < value / state.last[row] < 2)


@routine
def count_flat(state: Outliers, row: int, sizes: Sizes, slot: int, value: float) -> int:
    """Add a reading to the flat stretch, or start another, and return the stretch's length."""
    if not is_near(state, row, value, state.flat_value[row]):
        state.flat_value[row], state.flat_count[row] = value, 0
    state.flat_count[row] += 1
    if state.flat_count[row] == sizes.stuck:
        state.flat_slot[row] = slot
    return int(state.flat_count[row])


@routine
def is_near(state: Outliers, row: int, value: float, other: float) -> bool:
    """Return whether two values differ by at most `FLAT_SHARE` of the usual range."""
    return bool(abs(value - other) <= FLAT_SHARE * (state.high[row] - state.low[row]))


@routine
def has_varied(state: Outliers, row: int) -> bool:
    """Return whether the trusted readings have not all been equal."""
    return bool(state.high[row] > state.low[row])


@routine
def is_mature(state: Outliers, row: int, sizes: Sizes) -> bool:
    """Return whether the series has varied, and has enough history to have shown its pattern.

    That takes more than a cycle (or half a window, if less), and more than `FIRST_READINGS`.
    """
    least = max(min(sizes.cycle, sizes.window // 2), FIRST_READINGS)
    return bool(state.seen[row] > least and has_varied(state, row))


@routine
def is_constant(state: Outliers, row: int, sizes: Sizes) -> bool:
    """Return whether the series has never moved, for longer than a night could explain."""
    return bool(not has_varied(state, row) and state.seen[row] >= max(sizes.stuck, sizes.short))


@routine
def usual_range(state: Outliers, row: int) -> float:
    """Return the width of the usual range, floored at `_LEAST_MOVE` of the series' magnitude.

    It is infinite while the series has had no reading other than zero.
    """
    width = max(state.high[row] - state.low[row], _LEAST_MOVE * _magnitude(state, row))
    return float(width) if width > 0 else np.inf


@routine
def _is_steady(state: Outliers, row: int) -> bool:
    """Return whether the series stays well away from zero, so that its level bounds a change."""
    return bool(state.high[row] - state.low[row] < 0.6 * _magnitude(state, row))


@routine
def _magnitude(state: Outliers, row: int) -> float:
    """Return the largest absolute value in the usual range."""
    return float(max(abs(state.low[row]), abs(state.high[row])))

"""Heuristic tests that mask covariates that are missing, frozen, implausible or in another unit.

Each series learns what is usual for a covariate from the values at its own readings. Future values
are tested in order on a copy of that state, as if they came next, so nothing is learnt from them.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers
from foreband.jit import kernel, routine
from foreband.stream.core.base.numeric import clamp, copy_into
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.cleaning.outliers import FLAT_SHARE, REACH

_SEEN, _LOW, _HIGH, _LAST, _JUMP = range(5)
"""Columns of `history` for the trusted values: their count, decaying minimum and maximum, the
newest one, and the largest jump so far.
"""
_FLAT_VALUE, _FLAT, _LONGEST_FLAT, _CHANGES = range(5, 9)
"""Columns for flat stretches: the current one's value and length, the length of the longest normal
one, and the number of times that the value has moved.
"""
_REFUSED_VALUE, _REFUSED, _MISSING = range(9, 12)
"""Columns for faults: the last implausible value, and the numbers of consecutive implausible and
consecutive missing values.
"""
_IMPLAUSIBLE_JUMP = 1.4
"""The jump, in usual ranges, beyond which a value may be implausible. Weather can cross its range
in one step, but a change of unit goes further.
"""
_LEAST_CHANGES = 20
"""The changes that a covariate needs before it can count as frozen. With fewer, it may be a flag
that is rarely set.
"""
_MISSING_AFTER = 3
"""The number of consecutive steps without a value from which a past covariate counts as missing."""


class Fault(IntEnum):
    """The fault of one covariate. Where there are several, the highest value is reported."""

    NONE = 0
    MISSING = 1
    FROZEN = 2
    IMPLAUSIBLE = 3


class CovariateFaults(NamedTuple):
    """The statistics against which each series' covariates are tested."""

    slot: Integers
    """[series] The newest slot whose covariates have been learnt from."""
    history: Floats
    """[series, covariates, 12] The columns `_SEEN` to `_MISSING`, as counts or in the covariate's
    own units.
    """
    muted: Integers
    """[series, covariates] The fault-free origins that must still pass before another alert."""


class Screened(NamedTuple):
    """The results of `screen` for one batch."""

    faults: Integers
    """[origins, covariates] The worst `Fault` among each covariate's current and future values."""
    leeway: Floats
    """[readings] The largest factor by which a covariate exceeded its largest jump so far, or 1.
    The series may then exceed its own usual jump by the same factor.
    """


def initial(covariates: int) -> CovariateFaults:
    """Return the state of one series whose covariates have not been seen."""
    return CovariateFaults(
        slot=np.full(1, NEVER),
        history=np.zeros((1, covariates, _MISSING + 1)),
        muted=np.zeros((1, covariates), np.int64),
    )


@kernel
def screen(
    state: CovariateFaults,
    sizes: Sizes,
    rows: Integers,
    slots: Integers,
    accepted: Flags,
    advancing: Flags,
    current: Floats,
    future: Floats,
    out: Screened,
) -> None:
    """Test a batch's covariates in order, learn from them, and set the faulty values to NaN.

    `current` [readings, covariates] holds the values at `slots`, and `future`
    [origins, known, horizon] those at each origin's targets. Both are masked in place. `rows`,
    `slots`, `accepted` and `advancing` are [readings], and each advancing reading is an origin. A
    late reading's values are tested but not learnt from. `out` must come with faults of 0 and
    leeways of 1.
    """
    copy, n = np.empty(state.history.shape[2]), 0
    for i in range(len(rows)):
        if not (accepted[i] or advancing[i]):
            continue
        row = rows[i]
        is_new = accepted[i] and (advancing[i] or slots[i] > state.slot[row])
        if is_new:
            state.slot[row] = slots[i]
        for column in range(current.shape[1]):
            history = state.history[row, column]
            copy_into(history, copy)
            fault = _check_value(history if is_new else copy, sizes, current[i, column])
            if fault != Fault.NONE:
                current[i, column] = np.nan
            if copy[_JUMP] > 0:
                out.leeway[i] = max(out.leeway[i], history[_JUMP] / copy[_JUMP])
            if not advancing[i]:
                continue
            is_known = column < future.shape[1]
            if fault == Fault.MISSING and (is_known or history[_MISSING] < _MISSING_AFTER):
                fault = Fault.NONE
            out.faults[n, column] = fault.value
            if is_known:
                copy_into(history, copy)
                out.faults[n, column] = max(
                    fault.value, _check_path(copy, sizes, future[n, column])
                )
        n += advancing[i]


@kernel
def screen_future(
    state: CovariateFaults, sizes: Sizes, rows: Integers, future: Floats, faulty: Flags
) -> None:
    """Set the faulty values of `future` [rows, known, horizon] to NaN, without learning.

    `faulty` [rows] is set to True where a covariate has a fault, and is otherwise left as it is.
    """
    copy = np.empty(state.history.shape[2])
    for n in range(len(rows)):
        for column in range(future.shape[1]):
            copy_into(state.history[rows[n], column], copy)
            faulty[n] |= _check_path(copy, sizes, future[n, column]) != Fault.NONE.value


@kernel
def report(
    state: CovariateFaults, rows: Integers, faults: Integers, quiet: int, out: Flags
) -> None:
    """Mark in `out` [origins, covariates] the `faults` that deserve an alert.

    These are a covariate's first fault, and any that follows at least `quiet` origins without one.
    """
    for n in range(len(rows)):
        for column in range(faults.shape[1]):
            muted = state.muted[rows[n], column]
            out[n, column] = faults[n, column] > 0 and muted == 0
            state.muted[rows[n], column] = quiet if faults[n, column] else max(muted - 1, 0)


@routine
def _check_path(history: Floats, sizes: Sizes, values: Floats) -> int:
    """Mask the faulty future `values` [horizon], and return the worst fault. Changes `history`.

    A covariate's forecast often ends before the horizon does, so only a missing first step counts
    as a fault.
    """
    worst = Fault.NONE.value
    for h in range(len(values)):
        fault = _check_value(history, sizes, values[h])
        if fault == Fault.FROZEN:
            for back in range(min(int(history[_FLAT]), h + 1)):
                values[h - back] = np.nan
        elif fault == Fault.IMPLAUSIBLE:
            values[h] = np.nan
        if fault != Fault.MISSING or h == 0:
            worst = max(worst, fault.value)
    return worst


@routine
def _check_value(history: Floats, sizes: Sizes, value: float) -> Fault:
    """Return the fault of a covariate's next value, and update its `history` [12] in place.

    A fault that outlasts `Sizes.memory` steps is taken as the new normal. The range is also learnt
    afresh after more than a window of missing values.
    """
    if np.isnan(value):
        history[_MISSING] += 1
        return Fault.MISSING
    if not sizes.cleaning:
        history[_MISSING] = 0
        return Fault.NONE
    if history[_MISSING] > sizes.window or history[_REFUSED] > sizes.memory:
        history[_SEEN] = 0
    history[_MISSING] = 0
    if _is_implausible(history, sizes, value):
        history[_REFUSED_VALUE] = value
        history[_REFUSED] += 1
        return Fault.IMPLAUSIBLE
    history[_REFUSED] = 0

    frozen_after = max(sizes.stuck, REACH * history[_LONGEST_FLAT])
    if abs(value - history[_FLAT_VALUE]) > FLAT_SHARE * (history[_HIGH] - history[_LOW]):
        if history[_CHANGES] < _LEAST_CHANGES or history[_FLAT] < frozen_after:
            history[_LONGEST_FLAT] = max(history[_LONGEST_FLAT], history[_FLAT])
        history[_FLAT_VALUE], history[_FLAT] = value, 0
        history[_CHANGES] += 1
    history[_FLAT] += 1
    if history[_CHANGES] >= _LEAST_CHANGES and frozen_after <= history[_FLAT] < sizes.memory:
        return Fault.FROZEN

    if history[_SEEN] == 0:
        history[_LOW] = history[_HIGH] = history[_LAST] = value
    history[_JUMP] = max(history[_JUMP], abs(value - history[_LAST]))
    history[_LOW] = min(value, history[_LOW] + (value - history[_LOW]) / sizes.memory)
    history[_HIGH] = max(value, history[_HIGH] + (value - history[_HIGH]) / sizes.memory)
    history[_LAST] = value
    history[_SEEN] += 1
    return Fault.NONE


@routine
def _is_implausible(history: Floats, sizes: Sizes, value: float) -> bool:
    """Return whether a value outside the usual range is too abrupt to be real.

    It must far exceed the largest jump so far, and either leap across the range or fall below a
    hundredth of its minimum. After an implausible value, it is enough to be nearer to that than to
    the last trusted one.
    """
    low, high, jump = history[_LOW], history[_HIGH], abs(value - history[_LAST])
    if history[_SEEN] == 0 or low == high or value == clamp(value, low, high):
        return False
    if history[_REFUSED] and abs(value - history[_REFUSED_VALUE]) < jump:
        return True
    immaturity = max(sizes.window / history[_SEEN], 1.0)
    # From one week or month to the next, a price may well jump as it has never done before.
    limit = _IMPLAUSIBLE_JUMP * (high - low) if sizes.fine else REACH * max(abs(low), abs(high))
    has_collapsed = 0 < 100 * value < low
    return bool(
        jump > immaturity * REACH * history[_JUMP] and (jump > immaturity * limit or has_collapsed)
    )

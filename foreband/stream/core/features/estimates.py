"""Estimates that stand in for a series' own readings during a period that an operator declared.

An estimate enters the window, so that forecasts go on and the series is ready when the period
ends. Nothing is learnt from it.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers
from foreband.jit import kernel, routine
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.cleaning import hypotheses, outliers
from foreband.stream.core.features import fallback, relearning, seasons, update, window
from foreband.stream.core.features.learning import Sample, clock_at
from foreband.stream.core.features.state import FeatureState

_DECAY = 0.9
"""The share of the last remainder that carries into each further step, as in a gap."""
_SHORT_PERIOD = 3
"""The most estimates in a row after which the errors of waiting forecasts still count."""
_MOST_GROWTH = 1.5
"""The most by which a long period multiplies the profile's error at the longest horizon."""


class Declared(NamedTuple):
    """What the declared periods say about each step of a batch. Every array is [readings]."""

    is_hidden: Flags
    """True if the step's value is not the series' own."""
    first: Integers
    end: Integers
    """The first slot of the latest period that began before the step, and the slot after its last.
    Steps that were skipped between those are estimated too."""
    carried: Floats
    carried_error: Floats
    """The usual value of what the series carries for others, and its mean absolute error. They are
    NaN unless the series' own part can be told from the step's value."""

    @classmethod
    def nothing(cls, count: int) -> "Declared":
        """Return the arrays for `count` steps that lie in no period."""
        first, end = np.full((2, count), NEVER)
        return cls(np.zeros(count, bool), first, end, *np.full((2, count), np.nan))


@routine
def profile_error(state: FeatureState, row: int, sizes: Sizes) -> float:
    """Return the profile's mean absolute error at the longest horizon, in the series' units."""
    error = state.fallback.error[row, sizes.horizon - 1, fallback.PROFILE]
    return float(max(error, state.seasons.typical_remainder[row]))


@routine
def put(
    state: FeatureState, row: int, sizes: Sizes, sample: Sample, carried: float, error: float
) -> bool:
    """Advance the series by an estimated step, and return whether a reading went into it.

    With `carried` and its `error` as in `Declared`, the reading's distance from the sum of both
    profiles is shared in proportion to their errors. Otherwise the estimate is the profile, plus
    what is left of the last remainder.
    """
    if hypotheses.is_open(state.run, row):
        update.discard_run(state, row, state.window.newest[row])
    usual = seasons.profile(state.seasons, row, sizes, sample.clock)
    last = window.get(state.window, row, min(sample.slot - 1, state.window.newest[row]))
    last -= seasons.profile(state.seasons, row, sizes, sample.clock - sizes.tick)
    is_next = sample.slot == state.window.newest[row] + 1
    update.advance(state, row, sizes, sample.slot)

    own, seen = profile_error(state, row, sizes), state.outliers
    value = usual + own / (own + error + 1e-300) * (sample.value - usual - carried)
    is_read = outliers.distance_outside(seen, row, value) <= outliers.usual_range(seen, row)
    if np.isnan(value) or not is_read:
        value, is_read = usual + (_DECAY * last if is_next and np.isfinite(last) else 0.0), False
        value = min(max(value, seen.low[row]), seen.high[row]) if seen.seen[row] else np.nan
    window.put(state.window, row, sample.slot, value)
    if sample.slot - seen.last_slot[row] > _SHORT_PERIOD:
        state.run.break_slot[row] = sample.slot + 1
    return is_read


@routine
def write_unseen(
    state: FeatureState, row: int, sizes: Sizes, slot: int, clocks: Integers, out: Floats
) -> None:
    """Write to `out` [horizon] the error that comes from having had no reading of late.

    It is an expected absolute error in the series' units, and grows with the square root of the
    time since the last trusted reading. `clocks` [horizon] are the targets' seasonal clocks.
    """
    growth = np.sqrt((slot - state.outliers.last_slot[row]) / min(sizes.cycle, sizes.horizon))
    error = profile_error(state, row, sizes) * min(growth, _MOST_GROWTH)
    for h in range(sizes.horizon):
        out[h] = error * fallback.error_factor_at(state.fallback, row, sizes, clocks[h])


@kernel
def take_back(
    state: FeatureState, row: int, sizes: Sizes, first: int, end: int, clock: int, cut_at: float
) -> None:
    """Put estimates in place of the window's readings from the slot `first` to before `end`.

    What they have taught is rolled back, if the savepoint is old enough. `clock` is the seasonal
    clock of the newest slot. Unless `cut_at` is NaN, only readings that reach it are taken back.
    """
    newest = Sample(state.window.newest[row], clock, np.nan, False, 1.0)
    first, end = max(first, newest.slot - sizes.window + 1), min(end, newest.slot + 1)
    if first >= end:
        return
    if hypotheses.is_open(state.run, row):
        update.discard_run(state, row, newest.slot)
    for slot in range(first, end):
        if not window.get(state.window, row, slot) / cut_at < 1:
            window.put(state.window, row, slot, np.nan)
    if NEVER < state.savepoint.slot[row] < end:
        relearning.roll_back(state, row, sizes, newest, newest.slot + 1)
    for slot in range(first, end):
        if np.isnan(window.get(state.window, row, slot)):
            usual = seasons.profile(state.seasons, row, sizes, clock_at(sizes, newest, slot))
            window.put(state.window, row, slot, usual)
    state.outliers.flat_count[row], state.run.break_slot[row] = 0, newest.slot + 1
    if end > newest.slot:
        state.outliers.last_slot[row] = min(state.outliers.last_slot[row], first - 1)

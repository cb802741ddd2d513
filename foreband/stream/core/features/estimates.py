"""Estimates that stand in for a series' own readings during a period that an operator declared.

An estimate enters the window, so that forecasts go on and the series is ready when the period
ends. Nothing is learnt from it.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers
from foreband.jit import kernel, routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.cleaning import hypotheses, outliers
from foreband.stream.core.features import fallback, relearning, seasons, update, window
from foreband.stream.core.features.learning import Sample, clock_at
from foreband.stream.core.features.origins import Origins
from foreband.stream.core.features.state import FeatureState

_SHORT_PERIOD = 3
"""The most estimates in a row after which the errors of waiting forecasts still count."""
_GROWTH, _MOST_GROWTH = 1.5, 2.0
"""The factor on the profile's error after a cycle without readings, and after any longer time."""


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
    limit: Floats
    """The limit that has cut the step's value off, or NaN."""
    is_near: Flags
    """True if a period has yet to end, and begins within a horizon."""

    @classmethod
    def nothing(cls, count: int) -> "Declared":
        """Return the arrays for `count` steps that lie in no period."""
        first, end = np.full((2, count), NEVER)
        is_hidden, is_near = np.zeros((2, count), bool)
        carried, error, limit = np.full((3, count), np.nan)
        return cls(is_hidden, first, end, carried, error, limit, is_near)


@routine
def profile_error(state: FeatureState, row: int, sizes: Sizes) -> float:
    """Return the profile's mean absolute error at the longest horizon, in the series' units."""
    error = state.fallback.error[row, sizes.horizon - 1, fallback.PROFILE]
    return float(max(error, state.seasons.typical_remainder[row]))


@routine
def put(
    state: FeatureState, row: int, sizes: Sizes, sample: Sample, declared: Declared, i: int
) -> bool:
    """Advance the series by an estimated step, and return whether a reading went into it.

    `i` is the index in `declared` of this step, or of the one that skipped it. If the series
    carries another, the reading's distance from the sum of both profiles is shared in proportion
    to their errors. Otherwise the estimate is the fallback's forecast, if one that `keep_forecast`
    kept reaches it. Beyond that, it is the value of one long season before.
    """
    if hypotheses.is_open(state.run, row):
        update.discard_run(state, row, state.window.newest[row])
    usual, seen = seasons.profile(state.seasons, row, sizes, sample.clock), state.outliers
    own, error = profile_error(state, row, sizes), declared.carried_error[i]
    value = usual + own / (own + error + 1e-300) * (sample.value - usual - declared.carried[i])
    is_read = outliers.distance_outside(seen, row, value) <= outliers.usual_range(seen, row)
    if np.isnan(value) or not is_read:
        value, is_read, ahead = np.nan, False, sample.slot - state.kept.slot[row]
        if 0 < ahead <= sizes.horizon:
            value = state.kept.medians[row, ahead - 1]
        elif sample.slot - sizes.long <= state.window.newest[row]:
            value = window.get(state.window, row, sample.slot - sizes.long)
        value = clamp(value if np.isfinite(value) else usual, seen.low[row], seen.high[row])
        if value / declared.limit[i] < 1:
            value = declared.limit[i]
    update.advance(state, row, sizes, sample.slot)
    window.put(state.window, row, sample.slot, value if seen.seen[row] else np.nan)
    if sample.slot - seen.last_slot[row] > _SHORT_PERIOD:
        state.run.break_slot[row] = sample.slot + 1
    return is_read


@routine
def keep_forecast(state: FeatureState, sizes: Sizes, origins: Origins, n: int) -> None:
    """Keep the fallback's forecast at the origin `n`, as the estimates for the next steps.

    One that was made from estimates only replaces one that has run out, and only with known
    covariates. Without those, repeating the season before is the better guess.
    """
    row, slot = origins.row[n], origins.slot[n]
    is_spent = slot - state.kept.slot[row] >= sizes.horizon
    if not origins.is_estimated[n] or (is_spent and state.regression.response.heights.shape[1]):
        state.kept.slot[row] = slot
        for h in range(sizes.horizon):
            median = origins.centre[n] + origins.scale[n] * origins.fallback[n, h, 0]
            state.kept.medians[row, h] = median


@routine
def write_unseen(
    state: FeatureState, row: int, sizes: Sizes, slot: int, clocks: Integers, out: Floats
) -> None:
    """Write to `out` [horizon] the error that comes from having had no reading of late.

    It is an expected absolute error in the series' units, and grows with the square root of the
    time since the last trusted reading. `clocks` [horizon] are the targets' seasonal clocks.
    """
    growth = np.sqrt((slot - state.outliers.last_slot[row]) / min(sizes.cycle, sizes.horizon))
    error = profile_error(state, row, sizes) * min(_GROWTH * growth, _MOST_GROWTH)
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
    if 2 * (end - first) >= sizes.cycle and np.isnan(cut_at):
        # The other experts would take the step from the estimates to the readings for a trend.
        fallback.trust_profile(state.fallback, row, profile_error(state, row, sizes))
    state.kept.slot[row] = NEVER
    state.outliers.flat_count[row], state.run.break_slot[row] = 0, newest.slot + 1
    if end > newest.slot:
        state.outliers.last_slot[row] = min(state.outliers.last_slot[row], first - 1)

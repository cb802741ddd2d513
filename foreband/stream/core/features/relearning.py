"""Changes what a series has learnt, once that turns out to be wrong or out of date.

A run of outliers that lasts is *adopted*: what was learnt is shifted or scaled to match it, or is
learnt afresh. What trusted readings taught is rolled back if they are corrected later, or prove to
be in another unit (see `savepoint`).
"""

import numpy as np

from foreband.arrays import NEVER
from foreband.jit import kernel, routine
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.cleaning import hypotheses, outliers, units
from foreband.stream.core.cleaning.hypotheses import ADDED, EARLIER, SCALED
from foreband.stream.core.features import (
    fallback,
    recurrences,
    regimes,
    regression,
    savepoint,
    seasons,
    window,
)
from foreband.stream.core.features.learning import Sample, clock_at, learn_window
from foreband.stream.core.features.state import FeatureState

_RELEARNT_SEASONS = 8
"""The number of long seasons of the long-term pattern that are replayed on a return to it."""
_BORROWED_ERROR, _BORROWED_SCORES = 3.0, 8
"""The factor on the errors that a series takes from a similar one, and how many they count for."""
_LEAST_CORRECTION = 8
"""The sum of `savepoint.distance` that corrections must remove to cause a rollback, unless a cycle
has more steps than this. Everyday revisions must not, since each rollback pauses learning.
"""


@routine
def undo_corrected(state: FeatureState, row: int, sizes: Sizes, sample: Sample) -> None:
    """Roll back if the window is now much nearer to the saved profile than what was learnt from.

    `sample` is the step after the corrections. The forecasts that are waiting were made from the
    wrong readings, so this is a structural break.
    """
    saved, run = state.savepoint, state.run
    saved.repaired[row] = False
    if saved.slot[row] == NEVER:
        return
    end = run.first[row] if hypotheses.is_open(run, row) else sample.slot
    removed = saved.learnt[row]
    for slot in range(saved.slot[row], end):
        clock, value = clock_at(sizes, sample, slot), window.get(state.window, row, slot)
        removed -= savepoint.distance(saved, row, sizes, clock, value)
    if removed >= max(sizes.cycle, _LEAST_CORRECTION):
        roll_back(state, row, sizes, sample, end)
        saved.learnt[row] -= removed
        saved.evidence[row] = max(saved.evidence[row] - removed, 0.0)
        run.break_slot[row] = sample.slot


@routine
def watch_for_unit(state: FeatureState, row: int, sizes: Sizes, sample: Sample) -> float:
    """Take a savepoint if one is due, and return the gain to a new unit, or else NaN."""
    saved, slot = state.savepoint, sample.slot
    if saved.slot[row] == NEVER:
        units.forget(state.units, row)
    remainder = sample.value - seasons.profile(state.seasons, row, sizes, sample.clock)
    is_needed = state.units.first[row] != NEVER
    savepoint.watch(saved, state.seasons, state.fallback, row, slot, remainder, is_needed)
    can_tell = sizes.cleaning and sizes.short > 1 and outliers.is_mature(state.outliers, row, sizes)
    if not can_tell or saved.slot[row] == NEVER:
        return np.nan
    usual, error = seasons.profile(saved.seasons, row, sizes, sample.clock), saved.error[row]
    return units.watch(state.units, row, sizes, slot, sample.value / error, usual / error)


@routine
def change_unit(state: FeatureState, row: int, sizes: Sizes, sample: Sample, gain: float) -> None:
    """Undo what the readings in a new unit have taught, and convert the rest to that unit."""
    first = state.units.first[row]
    # The change came at some time in the cycle before the first telling reading.
    for slot in range(max(first - sizes.cycle, sample.slot - sizes.window + 1), first):
        window.put(state.window, row, slot, np.nan)
    window.put(state.window, row, sample.slot, sample.value)
    roll_back(state, row, sizes, sample, first)
    window.move(state.clear_sky.high[row], np.nan, 1.0)
    state.run.first[row] = first
    adopt(state, row, sizes, sample, SCALED, 0.0, gain)


@routine
def adopt(
    state: FeatureState,
    row: int,
    sizes: Sizes,
    sample: Sample,
    likeliest: int,
    offset: float,
    gain: float,
) -> None:
    """Close the run by making it the series' new normal, according to the `likeliest` hypothesis.

    After a level shift or a change of scale, the earlier history and all that was learnt are
    transformed by `offset` and `gain`. Otherwise those are NaN, the earlier history is masked, and
    the seasons are learnt again: from the long-term pattern after a return to it, or else from the
    run alone. A young series that is not constant learns again from its whole window.
    """
    run, seen, slot = state.run, state.outliers, sample.slot
    oldest = slot - sizes.window + 1
    first, is_mature = max(run.first[row], oldest), outliers.is_mature(seen, row, sizes)
    if not (is_mature or outliers.is_constant(seen, row, sizes)):
        first = oldest  # too young to tell whether the run or what came before is wrong
    state.savepoint.slot[row] = NEVER
    if is_mature and likeliest in (ADDED, SCALED):
        _transform(state, row, offset, gain)
    # Without a transform the offset is NaN, which masks the history before the run.
    for before in range(oldest, first):
        window.put(state.window, row, before, offset + gain * window.get(state.window, row, before))
    if is_mature and likeliest == EARLIER:
        return_to_pattern(state, row, sizes, sample.clock - (slot - first + 1) * sizes.tick)
        regression.forget(state.regression, row)
    if np.isfinite(gain) or (is_mature and likeliest == EARLIER):
        seen.last[row], seen.last_slot[row] = sample.value, first - sizes.window
        learn_window(state, row, sizes, sample, first)
    else:
        relearn(state, row, sizes, sample, first)
    seen.flat_value[row], seen.flat_count[row], seen.outlier_rate[row] = sample.value, 1, 0.0
    run.first[row], run.history_from[row], run.break_slot[row] = NEVER, first, slot


@kernel
def start_like(state: FeatureState, row: int, gain: float) -> None:
    """Make a copy of another series' state the start of one that is `gain` times as large.

    The copy's errors are raised, and count for little, so it starts wide and as `warming_up`.
    """
    if hypotheses.is_open(state.run, row):
        window.forget(state.window, row, state.window.newest[row] - state.run.first[row] + 1)
    _transform(state, row, 0.0, gain)
    window.move(state.window.values[row], 0.0, gain)
    for h in range(state.fallback.error.shape[1]):
        state.fallback.scored[row, h] = min(state.fallback.scored[row, h], _BORROWED_SCORES)
        for path in range(fallback.PATHS):
            state.fallback.error[row, h, path] *= _BORROWED_ERROR
    state.outliers.last[row] *= gain
    state.run.first[row] = state.savepoint.slot[row] = NEVER
    state.run.break_slot[row] = state.window.newest[row] + 1


@routine
def _transform(state: FeatureState, row: int, offset: float, gain: float) -> None:
    """Convert what was learnt about a series `x`, but not its window, to `offset + gain * x`."""
    seen = state.outliers
    window.move(state.clear_sky.high[row], offset, gain)
    seasons.move(state.seasons, row, offset, gain)
    recurrences.move(state.recurrences, row, offset, gain)
    regimes.move(state.regime, row, offset, gain)
    regression.move(state.regression, row, gain)
    fallback.move(state.fallback, row, offset, gain)
    seen.low[row], seen.high[row] = (
        offset + gain * seen.low[row],
        offset + gain * seen.high[row],
    )
    seen.jump[row] *= gain


@routine
def return_to_pattern(state: FeatureState, row: int, sizes: Sizes, clock: int) -> None:
    """Learn the seasons and the range again, as if the long-term pattern had held up to `clock`."""
    state.savepoint.slot[row] = NEVER
    seasons.forget(state.seasons, row)
    recurrences.forget(state.recurrences, row)
    stride = sizes.long // state.regime.pattern.shape[1]
    for age in range(_RELEARNT_SEASONS * sizes.long, -1, -stride):
        value = regimes.expected(state.regime, row, sizes, clock - age * sizes.tick)
        if not np.isnan(value):
            outliers.learn(state.outliers, row, sizes, state.window.newest[row] - 1 - age, value)
            bound = outliers.usual_range(state.outliers, row)
            seasons.learn(state.seasons, row, sizes, clock - age * sizes.tick, value, bound)
    state.seasons.typical_remainder[row] += state.regime.difference[row]
    fallback.trust_profile(state.fallback, row, state.seasons.typical_remainder[row])
    state.regime.away[row] = state.regime.evidence[row] = 0.0


@routine
def relearn(state: FeatureState, row: int, sizes: Sizes, sample: Sample, first: int) -> None:
    """Forget the range, seasons, envelope and errors, and learn the window from slot `first` on."""
    state.outliers.seen[row], state.savepoint.slot[row] = 0, NEVER
    seasons.forget(state.seasons, row)
    recurrences.forget(state.recurrences, row)
    fallback.forget(state.fallback, row)
    regression.forget(state.regression, row)
    window.move(state.clear_sky.high[row], np.nan, 1.0)
    learn_window(state, row, sizes, sample, first)
    state.run.break_slot[row] = sample.slot


@routine
def roll_back(state: FeatureState, row: int, sizes: Sizes, sample: Sample, end: int) -> None:
    """Go back to the savepoint, and teach the seasons the window from there to before `end`."""
    savepoint.roll_back(state.savepoint, state.seasons, state.fallback, row)
    bound = outliers.usual_range(state.outliers, row)
    for slot in range(state.savepoint.slot[row], end):
        value = window.get(state.window, row, slot)
        if not np.isnan(value):
            seasons.learn(state.seasons, row, sizes, clock_at(sizes, sample, slot), value, bound)

"""The update of a series' state with one step, as a trusted reading or a suspected outlier.

A trusted reading teaches the usual range, the seasons, the envelope and the fallback. A suspected
outlier opens or joins a run (see `cleaning.hypotheses`). The readings of an open run lie in the
window, but no pattern is learnt from them and no model sees them. A run that ends is masked. One
that lasts is adopted (see `relearning`). docs/dirty-data.md states these rules for users.
"""

from enum import IntEnum

import numpy as np

from foreband.arrays import NEVER, Floats
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.cleaning import hypotheses, outliers
from foreband.stream.core.cleaning.hypotheses import ADDED, EARLIER, FAULT, FLAT, SCALED, Usual
from foreband.stream.core.features import (
    fallback,
    recurrences,
    regimes,
    regression,
    relearning,
    response,
    seasons,
    window,
)
from foreband.stream.core.features.learning import Sample, learn_reading
from foreband.stream.core.features.state import FeatureState

_SHORTEST_RUN = 3
"""The number of readings from which a run is more than isolated spikes."""


class Finding(IntEnum):
    """The result of cleaning one reading, from which alerts are raised."""

    NORMAL = 0
    """There is nothing to report, though the reading may still be part of an open run."""
    SPIKE = 1
    """The reading is an outlier that deserves an alert."""
    LEVEL_SHIFT = 2
    """The open run will probably last, or has been adopted, or the unit has changed."""
    NEWLY_STUCK = 3
    """The meter has just been found stuck."""
    STUCK = 4
    """The meter is still stuck."""


@routine
def learn(
    state: FeatureState, row: int, sizes: Sizes, sample: Sample, scratch: Floats
) -> tuple[Finding, bool]:
    """Advance the series to a new step, clean its value, and learn from it if it is trusted.

    Returns the finding, and whether the errors of earlier forecasts for this step may be learnt
    from. They may not if the value is unknown, suspected or stuck, or within a horizon of a
    structural break. `scratch` [window] is work space.
    """
    run, slot, value = state.run, sample.slot, sample.value
    gap = advance(state, row, sizes, slot)
    if state.savepoint.repaired[row]:
        relearning.undo_corrected(state, row, sizes, sample)
    if np.isnan(value):
        return Finding.NORMAL, False

    finding, gain = Finding.NORMAL, relearning.watch_for_unit(state, row, sizes, sample)
    if not np.isnan(gain):
        relearning.change_unit(state, row, sizes, sample, gain)
        finding = Finding.LEVEL_SHIFT
    elif sizes.cleaning:
        finding = _clean(state, row, sizes, sample, max(gap, 1))
    if sample.exact:
        _count_recurrence(state, row, sizes, sample)
    if hypotheses.is_open(run, row) or state.outliers.last_slot[row] == slot:
        return finding, False  # a suspected outlier, or already learnt with its adopted run

    window.put(state.window, row, slot, value)
    if sizes.cleaning:
        _watch_for_return(state, row, sizes, sample)
    learn_reading(state, row, sizes, slot, sample.clock, value)
    if sample.exact:
        bound, since = 2 * outliers.usual_range(state.outliers, row), run.break_slot[row]
        fallback.learn(state.fallback, row, sizes, slot, sample.clock, value, bound, since)
    young = sizes.cleaning and state.outliers.seen[row] <= outliers.FIRST_READINGS
    if young and window.mask_early_outliers(state.window, row, scratch):
        relearning.relearn(state, row, sizes, sample, slot - sizes.window + 1)
        if not state.regime.compared[row]:
            regimes.move(state.regime, row, np.nan, 0.0)
    return finding, slot - sizes.horizon >= run.break_slot[row] and finding == Finding.NORMAL


@routine
def advance(state: FeatureState, row: int, sizes: Sizes, slot: int) -> int:
    """Make `slot` the newest of the window, and return the number of steps since the one before."""
    run, gap = state.run, slot - state.window.newest[row]
    window.advance(state.window, row, slot)
    if gap <= 0:  # a jump to a wrong timestamp has been undone
        run.first[row], run.break_slot[row] = NEVER, min(run.break_slot[row], slot)
    if gap <= 0 or slot - state.savepoint.slot[row] >= sizes.window:
        state.savepoint.slot[row] = NEVER
    return int(gap)


@routine
def repair(state: FeatureState, row: int, sizes: Sizes, sample: Sample) -> Finding:
    """Put a late or corrected reading in the window, unless it is an outlier or predates a shift.

    A reading that fills a gap is learnt from at once, and corrections by a rollback at the
    next step. One that falls within an open run, or is an outlier from just before it, joins the
    run if it fills a gap and a hypothesis explains it. A normal value that corrects one of a run's
    readings ends the run up to that step. Returns `SPIKE` for a rejected outlier that deserves an
    alert, and otherwise `NORMAL`.
    """
    run, slot, value = state.run, sample.slot, sample.value
    before = window.get(state.window, row, slot)
    if slot < run.history_from[row] or value == before:
        return Finding.NORMAL
    neighbour = window.get(state.window, row, slot - 1)
    if np.isnan(neighbour) or slot > run.first[row] > NEVER:
        neighbour = clamp(value, state.outliers.low[row], state.outliers.high[row])
    jump = abs(value - neighbour)
    is_outlier = sizes.cleaning and outliers.is_outlier(state.outliers, row, sizes, value, jump)

    if hypotheses.is_open(run, row):
        usual, newest = usual_at(state, row, sizes, sample.clock), state.window.newest[row]
        # A slight revision of a reading at a new level says nothing against the run.
        is_mended = not is_outlier and 2 * abs(value - before) > abs(before - usual.value)
        if slot == run.first[row] and run.readings[row] == 1 and not is_outlier:
            run.first[row], before = NEVER, np.nan
        elif slot >= run.first[row] and is_mended:
            for earlier in range(max(run.first[row], newest - sizes.window + 1), slot):
                window.put(state.window, row, earlier, np.nan)
            run.first[row], before = slot + 1, np.nan
            if slot == newest:
                run.first[row], state.outliers.flat_count[row] = NEVER, 0
        elif slot >= run.first[row] - sizes.cycle * is_outlier:
            fits = not hypotheses.is_unexplained(run, row, sizes, newest, value, usual)
            if np.isnan(before) and fits:
                run.first[row] = min(run.first[row], slot)
                hypotheses.weigh(run, row, value, usual)
                window.put(state.window, row, slot, value)
            return Finding.NORMAL
    if is_outlier:
        return _spike(state, row, sizes, value)
    window.put(state.window, row, slot, value)
    state.savepoint.repaired[row] = True
    if np.isnan(before):
        last, last_slot = state.outliers.last[row], state.outliers.last_slot[row]
        learn_reading(state, row, sizes, slot, sample.clock, value)
        if last_slot > slot:
            state.outliers.last[row], state.outliers.last_slot[row] = last, last_slot
    return Finding.NORMAL


@routine
def usual_at(state: FeatureState, row: int, sizes: Sizes, clock: int) -> Usual:
    """Return what the series would read at a seasonal clock if there were no run of outliers."""
    span = outliers.usual_range(state.outliers, row)
    # For normal errors, the standard deviation is 1.25 times the mean absolute error.
    return Usual(
        seasons.profile(state.seasons, row, sizes, clock),
        max(1.25 * state.seasons.typical_remainder[row], 0.01 * span if span < np.inf else 1e-150),
        span,
        regimes.expected(state.regime, row, sizes, clock),
        1.25 * state.regime.difference[row] + 1e-150,
    )


@routine
def _clean(state: FeatureState, row: int, sizes: Sizes, sample: Sample, gap: int) -> Finding:
    """Let a reading open, extend or end a run of suspected outliers, and return the finding.

    `gap` is the number of steps since the previous one. If no run is open afterwards, the reading
    is trusted.
    """
    run, slot, value, seen = state.run, sample.slot, sample.value, state.outliers
    flat = outliers.count_flat(seen, row, sizes, slot, value)
    jump = abs(value - seen.last[row]) / gap / sample.leeway
    is_outlier = outliers.is_outlier(seen, row, sizes, value, jump)
    is_outlier = is_outlier and not outliers.is_step_change(seen, row, sizes, value)
    if is_outlier:
        remainder = value - seasons.profile(state.seasons, row, sizes, sample.clock)
        is_outlier = not recurrences.expects(state.recurrences, row, sizes, sample.clock, remainder)
    stuck = Finding.STUCK if flat > sizes.stuck else Finding.NEWLY_STUCK
    if not (is_outlier or flat >= sizes.stuck or hypotheses.is_open(run, row)):
        return Finding.NORMAL

    usual = usual_at(state, row, sizes, sample.clock)
    if hypotheses.is_open(run, row):
        ordinary = not is_outlier and flat < _SHORTEST_RUN
        if not (ordinary and hypotheses.has_ended(run, row, sizes, slot, value, usual)):
            if not hypotheses.is_unexplained(run, row, sizes, slot, value, usual):
                finding = _extend(state, row, sizes, sample, usual)
                return stuck if flat >= sizes.stuck and hypotheses.is_open(run, row) else finding
            run.unexplained[row] += 1
            if run.unexplained[row] < _SHORTEST_RUN:
                return Finding.SPIKE
        discard_run(state, row, slot)

    if is_outlier:
        if outliers.recurs(seen, row, sizes, slot, value):
            return Finding.NORMAL
        first, finding = slot, _spike(state, row, sizes, value)
    elif flat < sizes.stuck:
        return Finding.NORMAL
    elif not outliers.has_varied(seen, row):
        return stuck  # a constant has no other pattern, and is forecast as itself
    elif flat >= sizes.window or (
        flat == sizes.stuck and not outliers.recurs(seen, row, sizes, slot, value)
    ):
        first, finding = slot - sizes.stuck + 1, Finding.NEWLY_STUCK
    else:
        return Finding.NORMAL
    hypotheses.begin(run, row, first, value, usual, not is_outlier)
    window.put(state.window, row, slot, value)
    return finding


@routine
def _extend(state: FeatureState, row: int, sizes: Sizes, sample: Sample, usual: Usual) -> Finding:
    """Add a reading to the open run, report a level shift once, and adopt a run that has lasted."""
    run, slot, value = state.run, sample.slot, sample.value
    hypotheses.weigh(run, row, value, usual)
    window.put(state.window, row, slot, value)
    count, likeliest = run.readings[row], hypotheses.likeliest(run, row, sizes, slot)
    if count == 2:
        outliers.count_as_lasting(state.outliers, row)
    if count < _SHORTEST_RUN:
        return _spike(state, row, sizes, value)

    lasting = 0.0
    for k in (ADDED, SCALED, EARLIER):
        lasting += hypotheses.chance(run, row, k, sizes, slot, sizes.cycle)
    needed = min(max(sizes.cycle, 12), sizes.window // 4, 96)
    if not outliers.is_mature(state.outliers, row, sizes):
        needed = _SHORTEST_RUN  # there is no pattern yet to hold against the run
    elif likeliest in (FAULT, FLAT):
        needed = sizes.window  # it may be a dead meter
    elif state.units.larger[row] and outliers.is_near(
        state.outliers, row, state.outliers.low[row], 0.0
    ):
        needed = 2 * sizes.cycle  # `units` is about to find a gain that depends less on the weather
    should_alert = (lasting > 0.5 or count >= needed) and not run.announced[row]
    should_alert = should_alert and outliers.is_alarming(state.outliers, row, sizes, value)
    run.announced[row] |= should_alert
    if count >= needed:
        offset, gain = np.nan, np.nan
        if outliers.is_mature(state.outliers, row, sizes) and likeliest in (ADDED, SCALED):
            offset, gain = hypotheses.transform(run, row, likeliest)
        relearning.adopt(state, row, sizes, sample, likeliest, offset, gain)
    return Finding.LEVEL_SHIFT if should_alert else Finding.NORMAL


@routine
def discard_run(state: FeatureState, row: int, slot: int) -> None:
    """Close the run and mask its readings. If it was more than spikes, mark a structural break."""
    run = state.run
    window.forget(state.window, row, slot - run.first[row] + 1)
    if slot - run.first[row] >= _SHORTEST_RUN:
        run.break_slot[row] = slot
    run.first[row] = NEVER


@routine
def _count_recurrence(state: FeatureState, row: int, sizes: Sizes, sample: Sample) -> None:
    """Count a reading towards a recurring event, even if it is a suspected outlier.

    An error code does not count. Nor does a run beyond its first cycle, or a dead meter would recur
    each day.
    """
    seen, clock, value = state.outliers, sample.clock, sample.value
    if hypotheses.is_open(state.run, row):
        is_long = sample.slot - state.run.first[row] >= sizes.cycle
        if is_long or not outliers.is_plausible(seen, row, value):
            return
    hardness = fallback.error_factor_at(state.fallback, row, sizes, clock)
    is_young = seen.seen[row] < min(3 * sizes.cycle, sizes.window)
    departure, before = state.regression.response.departure[row], state.seasons.long.total[row]
    recurrences.learn(
        state.recurrences, state.seasons, row, sizes, clock, value, departure, hardness, is_young
    )
    if state.seasons.long.total[row] != before:  # a rollback would lose the new event
        state.savepoint.slot[row] = NEVER


@routine
def _watch_for_return(state: FeatureState, row: int, sizes: Sizes, sample: Sample) -> None:
    """Update the long-term pattern with a trusted reading, and restore it if the series is back.

    The pattern competes with the better of the profile and the seasonal naive forecast.
    """
    clock, value = sample.clock, sample.value
    remainder = value - seasons.profile(state.seasons, row, sizes, clock)
    error = abs(remainder)
    repeated = abs(value - window.get(state.window, row, sample.slot - sizes.cycle))
    if regimes.has_returned(
        state.regime, row, sizes, clock, value, repeated if repeated < error else error
    ):
        relearning.return_to_pattern(state, row, sizes, clock - sizes.tick)
        # At the end of a frost it is the weather that has returned, and the response still holds.
        if not response.explains(state.regression.response.departure[row], remainder):
            regression.forget(state.regression, row)
    span = state.outliers.high[row] - state.outliers.low[row]
    regimes.learn(state.regime, row, sizes, clock, value, outliers.FLAT_SHARE * span)


@routine
def _spike(state: FeatureState, row: int, sizes: Sizes, value: float) -> Finding:
    """Return `SPIKE` if an outlier deserves an alert, and otherwise `NORMAL`."""
    is_alarming = outliers.is_alarming(state.outliers, row, sizes, value)
    return Finding.SPIKE if is_alarming else Finding.NORMAL

"""Scores the forecasts that were made for a reading, and lets each correction learn from them."""

import numpy as np

from foreband.arrays import Floats
from foreband.jit import routine
from foreband.stream.core.base import halves, ledger
from foreband.stream.core.base.halves import Halves
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.base.tracking import Outcome, pinball, put_in_order
from foreband.stream.core.correction import calibration, compensation, conformal, surprise, widening
from foreband.stream.core.correction.state import (
    ISSUED,
    LEAST_WIDTH,
    NO_WIDTH,
    STRETCH,
    WIDTH,
    Corrector,
    Plan,
    Scores,
    Scratch,
)
from foreband.stream.core.features.origins import Origins
from foreband.stream.core.features.seasons import phase


@routine
def measure(
    state: Corrector,
    sizes: Sizes,
    plan: Plan,
    origins: Origins,
    n: int,
    issued: Floats,
    out: Scores,
) -> None:
    """Score the forecasts for origin `n`'s reading as they were issued, using `issued` as room."""
    row, count = origins.row[n], len(plan.levels)
    due = near_misses = misses = certain = 0.0
    for h in range(sizes.horizon):
        index, place = ledger.due(state.ledger, sizes.rings, row, origins.slot[n], h)
        if index < 0:
            continue
        entry, scale = state.ledger.halves[row, index], state.ledger.scale[row, place]
        median = ledger.anchor(entry)
        halves.get(entry[ISSUED:], median, issued)
        value, low, high, _ = _outcome(state, plan, row, place, origins.reading[n], 0.0)
        # The slack is the rounding of a bound that equals the reading, as is common on a limit.
        slack = 1e-6 + halves.ROUNDING * abs(value - median) * (not low < value < high)
        for q in range(count // 2):
            lower, upper = clamp(issued[q], low, high), clamp(issued[count - 1 - q], low, high)
            if lower - slack <= value <= upper + slack:
                out.inside[n, h] |= 1 << q
            if q == plan.reference:
                out.width[n, h] = scale * (upper - lower)
        out.loss[n, h] = scale * pinball(issued, plan.levels, value, low, high)

        due, near = due + 1, widening.NEAR_MISS_FRACTION * (state.typical_width[row, h] + NO_WIDTH)
        if out.inside[n, h] >> plan.reference & 1:
            certain += halves.unpack(entry[WIDTH]) < near
        elif issued[plan.reference] - near < value < issued[count - 1 - plan.reference] + near:
            near_misses += 1
        else:
            misses += 1
    if due and origins.ready[n] and not origins.is_suspect[n]:
        shares = near_misses / due, misses / due, 1 - certain / due
        widening.learn(state.widening, row, sizes, *shares)


@routine
def learn(
    state: Corrector,
    sizes: Sizes,
    plan: Plan,
    origins: Origins,
    n: int,
    clock: int,
    updates: float,
    scratch: Scratch,
) -> float:
    """Learn from origin `n`'s reading, and return its one-step error in widths."""
    row, reading, plain, signals = (
        origins.row[n],
        origins.outcome[n],
        scratch.plain,
        scratch.signals,
    )
    first_error = total_error = total_weight = 0.0
    for h in range(sizes.horizon):
        index, place = ledger.due(state.ledger, sizes.rings, row, origins.slot[n], h)
        entry = state.ledger.halves[row, index]
        raw_width, typical = halves.unpack(entry[WIDTH]), state.typical_width[row, h] + NO_WIDTH
        if index < 0 or raw_width < NO_WIDTH:
            continue
        outcome = _outcome(state, plan, row, place, reading, raw_width + LEAST_WIDTH * typical)
        value, low, high, width = outcome
        # Loss is paid in the series' units, so a narrow forecast has less to teach.
        error, weight = (value - ledger.anchor(entry)) / width, min(raw_width / typical, 1.5)
        first_error = error if h == 0 else first_error
        total_error, total_weight = total_error + weight * error, total_weight + weight

        _recall(plan, entry[scratch.columns.raw :], ledger.anchor(entry), low, high, plain)
        if plan.compensate:
            halves.get(entry[scratch.columns.signals :], 0.0, signals)
            shift = halves.unpack(entry[scratch.columns.shift])
            gain = pinball(plain, plan.levels, value, low, high)
            for q in range(len(plain)):
                scratch.corrected[q], plain[q] = (
                    plain[q] + raw_width * signals[-1],
                    plain[q] + shift,
                )
            gain = (gain - pinball(scratch.corrected, plan.levels, value, low, high)) / width
            compensation.learn(state.compensation, row, h, sizes, signals, error, weight, gain)
        origin = state.surprise.at_origin[row, place]
        if origin[0] > 0:
            adjusted = reading - origins.split[n, 1] - origins.split[n, 2]
            adjusted = ledger.standardise(state.ledger, row, place, adjusted)
            reach = width * np.exp(halves.unpack(entry[STRETCH]))
            counts, miss = state.surprise.counts[row, h], value - plain[len(plain) // 2]
            surprise.learn(counts, origin, miss, adjusted, reach)
        if plan.method == conformal.TRACKER:
            _learn_tracker(state, sizes, plan, row, h, entry, updates, outcome, weight, scratch)
        elif plan.method != conformal.NONE and low < value < high:
            issued = scratch.corrected
            halves.get(entry[scratch.columns.textbook :], ledger.anchor(entry), issued)
            conformal.learn(
                state.conformal, row, h, plan.method, plan.levels, plain, issued, outcome
            )

    if total_weight > 0 and plan.minimum < reading < plan.maximum and updates < np.inf:
        state.tracker.updates[row] += 1
    if total_weight > 0 and plan.compensate:
        at = phase(clock, sizes.short_period, state.compensation.by_phase.shape[1])
        compensation.learn_phase(state.compensation, row, at, total_error / total_weight)
    return first_error


@routine
def _learn_tracker(
    state: Corrector,
    sizes: Sizes,
    plan: Plan,
    row: int,
    h: int,
    entry: Halves,
    updates: float,
    outcome: Outcome,
    weight: float,
    scratch: Scratch,
) -> None:
    """Calibrate `scratch.plain` again and learn from that, as what was issued was widened too."""
    tracker, issued, stretch = state.tracker, scratch.plain, halves.unpack(entry[STRETCH])
    error = (outcome.value - issued[len(issued) // 2]) / outcome.width
    if updates <= h:  # it was issued before the restart, which has answered any miss already
        stretch = max(stretch, tracker.start[row, h])
    calibration.adjust(tracker, row, h, stretch, halves.unpack(entry[WIDTH]), issued)
    put_in_order(issued)
    rates, offsets = calibration.paced(plan.rates, updates, sizes.rings, h), tracker.offsets[row, h]
    rate = rates.offset * weight
    calibration.learn_offsets(offsets, scratch.ones, rate, plan.levels, issued, outcome)
    if outcome.low < outcome.value < outcome.high:  # a reading on a limit says nothing about width
        misses = calibration.missed(issued, plan.reference, outcome)
        step = rates.stretch * (misses - 2 * plan.levels[plan.reference]) * min(2 * weight, 1.0)
        error, overlap = (
            -2 * plan.shape[plan.reference] * error,
            calibration.overlap(sizes.rings, h),
        )
        calibration.learn_stretch(tracker, row, h, step, error, weight, overlap)


@routine
def _recall(plan: Plan, raw: Halves, anchor: float, low: float, high: float, out: Floats) -> None:
    """Write an entry's uncorrected quantiles to `out` [levels], within the limits."""
    if plan.is_model:
        halves.get(raw, anchor, out)
        return
    median, spread = anchor + halves.unpack(raw[0]), halves.unpack(raw[1]) / plan.shape[-1]
    for q in range(len(out)):
        out[q] = clamp(median + spread * plan.shape[q], low, high)


@routine
def _outcome(
    state: Corrector, plan: Plan, row: int, place: int, reading: float, width: float
) -> Outcome:
    """Return a reading and the limits in the standardised units of the origin at `place`."""
    low = ledger.standardise(state.ledger, row, place, plan.minimum)
    high = ledger.standardise(state.ledger, row, place, plan.maximum)
    return Outcome(ledger.standardise(state.ledger, row, place, reading), low, high, width)

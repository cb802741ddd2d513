"""A reading meets the forecasts that were made for it, and each correction learns from that."""

import numpy as np

from foreband.arrays import Floats
from foreband.jit import routine
from foreband.stream.core.base import halves, ledger
from foreband.stream.core.base.halves import Halves
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.correction import (
    calibration,
    compensation,
    conformal,
    doubt,
    skill,
    widening,
)
from foreband.stream.core.correction.compensation import SIGNALS
from foreband.stream.core.correction.state import (
    ISSUED,
    LEAST_WIDTH,
    NO_WIDTH,
    PROFILE,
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
    """Score the forecasts for origin `n`'s reading as subscribers saw them, within the limits.

    `issued` [levels] is room.
    """
    row, count = origins.row[n], len(plan.levels)
    due = close_misses = misses = certain = 0.0
    for h in range(out.loss.shape[1]):
        index, place = ledger.due(state.ledger, sizes.rings, row, origins.slot[n], h)
        if index < 0:
            continue
        entry, scale = state.ledger.halves[row, index], state.ledger.scale[row, place]
        median = ledger.anchor(entry)
        halves.get(entry[ISSUED:], median, issued)
        outcome = ledger.standardise(state.ledger, row, place, origins.reading[n])
        low, high = _limits(state, plan, row, place)
        # The slack is the rounding of a bound that equals the reading, as is common on a limit.
        slack = 1e-6 + halves.ROUNDING * abs(outcome - median) * (not low < outcome < high)
        for q in range(count // 2):
            lower, upper = clamp(issued[q], low, high), clamp(issued[count - 1 - q], low, high)
            if lower - slack <= outcome <= upper + slack:
                out.inside[n, h] |= 1 << q
            if q == plan.reference:
                out.width[n, h] = scale * (upper - lower)
        out.loss[n, h] = scale * skill.pinball(issued, plan.levels, outcome, low, high)

        due, hair = due + 1, widening.HAIR * (state.typical_width[row, h] + NO_WIDTH)
        lower, upper = issued[plan.reference], issued[count - 1 - plan.reference]
        if out.inside[n, h] >> plan.reference & 1:
            certain += halves.unpack(entry[WIDTH]) < hair
        elif lower - hair < outcome < upper + hair:
            close_misses += 1
        else:
            misses += 1
    if due and origins.ready[n] and not origins.in_doubt[n]:
        widening.learn(
            state.widening, row, sizes, close_misses / due, misses / due, 1 - certain / due
        )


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
    """Learn from origin `n`'s reading. Returns its one-step error in widths."""
    row, value, count = origins.row[n], origins.outcome[n], len(plan.levels)
    plain, candidate, notes = scratch.plain, scratch.candidate, scratch.notes
    censored = int(value >= plan.maximum) - int(value <= plan.minimum)
    first_error = total_error = total_importance = 0.0
    for h in range(sizes.horizon):
        index, place = ledger.due(state.ledger, sizes.rings, row, origins.slot[n], h)
        if index < 0:
            continue
        entry = state.ledger.halves[row, index]
        median, raw_width = ledger.anchor(entry), halves.unpack(entry[WIDTH])
        if raw_width < NO_WIDTH:
            continue
        outcome = ledger.standardise(state.ledger, row, place, value)
        typical = state.typical_width[row, h] + NO_WIDTH
        width = raw_width + LEAST_WIDTH * typical
        # Loss is paid in the series' units, so a narrow forecast has less to teach.
        importance = min(raw_width / typical, 1.5)
        error = (outcome - median) / width
        first_error = error if h == 0 else first_error
        total_error += importance * error
        total_importance += importance

        low, high = _limits(state, plan, row, place)
        _recall(plan, entry[scratch.columns.raw :], median, low, high, plain)
        if plan.compensate:
            halves.get(entry[scratch.columns.notes :], 0.0, notes)
            for q in range(count):
                candidate[q] = plain[q] + raw_width * notes[SIGNALS]
            gain = skill.pinball(plain, plan.levels, outcome, low, high)
            gain -= skill.pinball(candidate, plan.levels, outcome, low, high)
            compensation.learn(
                state.compensation, row, h, sizes, notes, error, importance, gain / width
            )
        if plan.method != conformal.NONE:
            scored = calibration.Scored(candidate, outcome, width, importance, censored)
            _learn_calibration(state, sizes, plan, row, h, entry, updates, scored, scratch)
            _judge_calibration(state, sizes, plan, row, h, place, scored, plain)
            reach = (
                candidate[-1 - plan.reference] - candidate[plan.reference] + LEAST_WIDTH * typical
            )
            profile = median + halves.unpack(entry[PROFILE])
            doubt.learn(state.doubt, row, h, place, plain[count // 2], profile, reach, outcome)

    if total_importance > 0 and not censored and updates < np.inf:
        state.tracker.updates[row] += 1
    if total_importance > 0 and plan.compensate:
        at = phase(clock, sizes.short_period, state.compensation.by_phase.shape[1])
        compensation.learn_phase(state.compensation, row, at, total_error / total_importance)
    return first_error


@routine
def _learn_calibration(
    state: Corrector,
    sizes: Sizes,
    plan: Plan,
    row: int,
    h: int,
    entry: Halves,
    updates: float,
    scored: calibration.Scored,
    scratch: Scratch,
) -> None:
    """Compensate `scratch.plain`, calibrate it fully into `scored.issued`, and learn from that.

    A calibrator that learnt from a faded forecast would only push the harder.
    """
    plain, candidate, width = scratch.plain, scored.issued, halves.unpack(entry[WIDTH])
    shift = halves.unpack(entry[scratch.columns.shift]) if plan.compensate else 0.0
    for q in range(len(plain)):
        candidate[q] = plain[q] = plain[q] + shift
    if plan.method == conformal.TRACKER:
        stretch = halves.unpack(entry[STRETCH])
        if updates <= h:  # issued on the training rows, so a miss has been answered already
            stretch = max(stretch, state.tracker.start[row, h])
        calibration.adjust(state.tracker, row, h, stretch, width, candidate)
        calibration.put_in_order(candidate)
        rates = calibration.paced(plan.rates, updates, sizes.rings, h)
        calibration.learn(state.tracker, row, h, rates, plan.levels, plan.reference, scored)
        if not scored.censored:
            error = (scored.outcome - plain[len(plain) // 2]) / width
            overlap, unit = calibration.overlap(sizes.rings, h), -0.5 / plan.shape[plan.reference]
            calibration.bound_stretch(
                state.tracker, row, h, overlap, error, scored.importance, unit
            )
        return
    halves.get(entry[scratch.columns.textbook :], ledger.anchor(entry), candidate)
    if not scored.censored:
        conformal.learn(state.conformal, row, h, plan.method, plan.levels, plain, scored)


@routine
def _judge_calibration(
    state: Corrector,
    sizes: Sizes,
    plan: Plan,
    row: int,
    h: int,
    place: int,
    scored: calibration.Scored,
    plain: Floats,
) -> None:
    # One wild reading must not outweigh a month.
    reach = 3 * state.typical_width[row, h]
    outcome, scale = (
        clamp(scored.outcome, plain[0] - reach, plain[-1] + reach),
        state.ledger.scale[row, place],
    )
    low, high = _limits(state, plan, row, place)
    loss = scale * skill.pinball(scored.issued, plan.levels, outcome, low, high)
    loss_without = scale * skill.pinball(plain, plan.levels, outcome, low, high)
    memory = sizes.memory / 2 / sizes.rings[h, ledger.STRIDE]
    skill.record(state.skill.calibration[row, h], loss, loss_without, memory)


@routine
def _recall(plan: Plan, raw: Halves, anchor: float, low: float, high: float, out: Floats) -> None:
    """Write the uncorrected quantiles to `out` [levels], within the limits."""
    if plan.is_model:
        halves.get(raw, anchor, out)
        return
    median, spread = anchor + halves.unpack(raw[0]), halves.unpack(raw[1]) / plan.shape[-1]
    for q in range(len(out)):
        out[q] = clamp(median + spread * plan.shape[q], low, high)


@routine
def _limits(state: Corrector, plan: Plan, row: int, place: int) -> tuple[float, float]:
    return (
        ledger.standardise(state.ledger, row, place, plan.minimum),
        ledger.standardise(state.ledger, row, place, plan.maximum),
    )

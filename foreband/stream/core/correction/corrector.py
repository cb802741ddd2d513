"""Corrects the forecasts of the fallback, or of one lineup, from their earlier errors.

At each origin, the forecasts that were made for its reading are scored, and learnt from. The new
forecast is then compensated for its expected error, calibrated, and widened if there is a reason.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers, Singles
from foreband.jit import kernel, routine
from foreband.stream.core.base import halves, ledger
from foreband.stream.core.base.calendar import CalendarFeatures
from foreband.stream.core.base.numeric import clamp, copy_into
from foreband.stream.core.base.prefetching import prefetch
from foreband.stream.core.base.rounding import decimals_of, round_value
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.base.tracking import put_in_order
from foreband.stream.core.correction import (
    calibration,
    compensation,
    conformal,
    intermittency,
    mixture,
    scoring,
    surprise,
    widening,
)
from foreband.stream.core.correction.state import (
    ISSUED,
    LEAST_WIDTH,
    NO_WIDTH,
    STRETCH,
    WIDTH,
    Corrected,
    Corrector,
    Plan,
    Scores,
    Scratch,
    columns,
)
from foreband.stream.core.features.origins import TARGET_FEATURES, Origins
from foreband.stream.core.features.seasons import phase

_PROFILE = TARGET_FEATURES.index("profile")
_WIDEST = 10.0
"""The most that one forecast counts for in the typical width, in deviations of the window."""
_WARNING_SURPRISE = 6.0
"""The `Origins.surprise` from which subscribers are warned."""


class Uncorrected(NamedTuple):
    """The forecasts of a batch before correction. Arrays are [origins] unless stated."""

    quantiles: Singles
    """[origins, horizon, levels] The standardised quantiles."""
    answered: Flags
    """True where there is a forecast."""
    lacking: Flags
    """True if a covariate is at fault, so that the intervals must hold the fallback's."""
    missing: Floats
    """The weight of the members that were absent."""


def correct(
    state: Corrector,
    sizes: Sizes,
    plan: Plan,
    origins: Origins,
    dates: CalendarFeatures,
    raw: Uncorrected,
    fallback: Corrected | None,
) -> Corrected:
    """Correct a batch, given the `fallback`'s result for it. `mark_published` must follow."""
    shape, levels = raw.quantiles.shape[:2], len(plan.levels)
    scores = Scores(
        np.full(shape, np.nan), np.zeros(shape), np.zeros(shape, np.uint16), np.zeros(shape, bool)
    )
    surprised = np.zeros(shape[0], bool)
    out = Corrected(np.empty(raw.quantiles.shape), np.zeros(shape), scores, raw.answered, surprised)
    signals, (plain, corrected, ones) = np.zeros(compensation.SIGNALS + 1), np.ones((3, levels))
    scratch = Scratch(signals, plain, corrected, ones, mixture.empty(plan.levels), columns(plan))
    _correct(state, sizes, plan, origins, dates, raw, fallback or out, scratch, out)
    return out


@kernel
def mark_published(
    flags: Flags, rows: Integers, slots: Integers, answered: Flags, published: Flags, scores: Scores
) -> None:
    """Note in `Corrector.published` which origins are published, and in `scores` which were."""
    horizon = flags.shape[1]
    for n in range(len(rows)):
        for h in range(horizon):
            was_published = flags[rows[n], (slots[n] - h - 1) % horizon]
            scores.published[n, h] = was_published and np.isfinite(scores.loss[n, h])
        if answered[n]:
            flags[rows[n], slots[n] % horizon] = published[n]


@kernel
def _correct(
    state: Corrector,
    sizes: Sizes,
    plan: Plan,
    origins: Origins,
    dates: CalendarFeatures,
    raw: Uncorrected,
    fallback: Corrected,
    scratch: Scratch,
    out: Corrected,
) -> None:
    for n in range(len(origins.row)):
        row, error = origins.row[n], 0.0
        if n + 1 < len(origins.row) and origins.row[n + 1] != row:
            _prefetch(state, sizes, origins.row[n + 1], origins.slot[n + 1])
        if not (state.started[row] or raw.answered[n]):
            continue
        _follow_savepoint(state, row, origins.savepoint[n], origins.rolled_back[n])
        missing = raw.missing[n] if raw.answered[n] else state.tracker.missing[row]
        updates = calibration.arrive(state.tracker, row, origins.slot[n], missing)
        if state.started[row] and not np.isnan(origins.reading[n]):
            scoring.measure(state, sizes, plan, origins, n, scratch.plain, out.scores)
            # Errors made with little history say nothing about those to come.
            if origins.ready[n] and not np.isnan(origins.outcome[n]):
                clock = dates.clock[dates.origin[n]]
                error = scoring.learn(state, sizes, plan, origins, n, clock, updates, scratch)
        ignores = origins.is_suspect[n] or plan.method == conformal.NONE
        distance = 0.0 if ignores else origins.surprise[n]
        surprise.notice(state.surprise, row, distance, error)
        out.surprised[n] = state.surprise.degree[row] == 1 and distance > _WARNING_SURPRISE
        if raw.answered[n]:
            _adjust(state, sizes, plan, origins, dates, n, raw.quantiles[n], scratch, out)
            _finish(state, sizes, plan, origins, n, raw.lacking[n], fallback, scratch, out)
            state.started[row] = True


@routine
def _prefetch(state: Corrector, sizes: Sizes, row: int, slot: int) -> None:
    ledger.prefetch_due(state.ledger, sizes.rings, row, slot)
    prefetch(state.tracker.offsets, row)
    prefetch(state.compensation.weights, row)
    prefetch(state.compensation.products, row)


@routine
def _follow_savepoint(state: Corrector, row: int, slot: int, rolled_back: bool) -> None:
    """Roll the calibration back if the series was, and copy it if the savepoint's `slot` is new."""
    saved, tracker = state.saved, state.tracker
    if rolled_back and saved.slot[row] != NEVER:
        copy_into(saved.stretch[row], tracker.stretch[row])
        for h in range(tracker.size.shape[1]):
            copy_into(saved.size[row, h], tracker.size[row, h])
        tracker.updates[row], state.widening.missing[row] = saved.updates[row], saved.missing[row]
    if saved.slot[row] != slot:
        copy_into(tracker.stretch[row], saved.stretch[row])
        for h in range(tracker.size.shape[1]):
            copy_into(tracker.size[row, h], saved.size[row, h])
        saved.updates[row], saved.missing[row] = tracker.updates[row], state.widening.missing[row]
        saved.slot[row] = slot


@routine
def _adjust(
    state: Corrector,
    sizes: Sizes,
    plan: Plan,
    origins: Origins,
    dates: CalendarFeatures,
    n: int,
    raw: Singles,
    scratch: Scratch,
    out: Corrected,
) -> None:
    """Correct one forecast in standardised units, and note in the ledger what went into it."""
    row, count, column = origins.row[n], len(plan.levels), scratch.columns
    centre, scale = origins.centre[n], origins.scale[n]
    low = min((plan.minimum - centre) / scale, 1e6)
    high = max((plan.maximum - centre) / scale, -1e6)
    place = ledger.open_origin(state.ledger, row, origins.slot[n], centre, scale)
    origin = state.surprise.at_origin[row, place]
    origin[0], origin[1] = state.surprise.degree[row], (origins.split[n, 0] - centre) / scale
    origin[2] = origins.split[n, 3] / scale
    spell = widening.spell_stretch(state.widening, row, 2 * plan.levels[plan.reference])
    rate = 4 / sizes.memory if state.started[row] and origins.ready[n] else 1.0
    restraint = intermittency.restraint_of(origins.window[n, 0], sizes.cycle, low)
    is_intermittent = plan.method == conformal.TRACKER and restraint.applies
    most = intermittency.MOST_STRETCH if is_intermittent else np.inf
    for h in range(sizes.horizon):
        quantiles = out.quantiles[n, h]
        for q in range(count):
            quantiles[q] = clamp(raw[h, q], low, high)
        put_in_order(quantiles)
        median = quantiles[count // 2]
        width = quantiles[count - 1 - plan.reference] - quantiles[plan.reference]
        state.typical_width[row, h] += rate * (min(width, _WIDEST) - state.typical_width[row, h])
        typical, shift = state.typical_width[row, h] + NO_WIDTH, 0.0
        if plan.compensate:
            phases = state.compensation.by_phase.shape[1]
            at = phase(dates.clock[dates.origin[n] + 1 + h], sizes.short_period, phases)
            gap = clamp(origins.fallback[n, h, 0], low, high) - median
            gap /= width + LEAST_WIDTH * typical
            shift = width * compensation.predict(
                state.compensation, row, h, at, gap, scratch.signals
            )
            out.shift[n, h] = shift * scale

        state.tracker.stretch[row, h] = min(state.tracker.stretch[row, h], most)
        stretch = min(state.tracker.stretch[row, h] + spell, most)
        index = ledger.entry_of(sizes.rings, origins.slot[n], h)
        entry = state.ledger.halves[row, index]
        if index >= 0:
            anchor = ledger.set_anchor(entry, median)
            entry[WIDTH], entry[STRETCH] = halves.pack(width), halves.pack(stretch)
            if plan.is_model:
                halves.put(quantiles, anchor, entry[column.raw :])
            else:
                entry[column.raw] = halves.pack(raw[h, count // 2] - anchor)
                entry[column.raw + 1] = halves.pack(1.0 * raw[h, count - 1] - raw[h, count // 2])
            if plan.compensate:
                entry[column.shift] = halves.pack(shift)
                halves.put(scratch.signals, 0.0, entry[column.signals :])

        for q in range(count):
            quantiles[q] += shift
        if plan.method == conformal.NONE:
            continue
        if is_intermittent:
            copy_into(quantiles, scratch.plain)
        if plan.method == conformal.TRACKER:
            calibration.adjust(state.tracker, row, h, stretch, width, quantiles)
        elif width > LEAST_WIDTH * typical:  # a margin learnt by day is not for a solar night
            conformal.adjust(state.conformal, row, h, plan.method, plan.levels, width, quantiles)
        put_in_order(quantiles)
        if index >= 0 and plan.method != conformal.TRACKER:
            halves.put(quantiles, ledger.anchor(entry), entry[column.textbook :])
        if is_intermittent:
            intermittency.restrain(restraint, plan.reference, scratch.plain, quantiles)
        widening.add_margin(state.widening, row, typical, plan.shape, quantiles)
        if origin[0] > 0:
            counts, profile = state.surprise.counts[row, h], origins.targets[n, h, _PROFILE]
            surprise.allow_for(counts, origin, profile, scratch.mixture, quantiles)


@routine
def _finish(
    state: Corrector,
    sizes: Sizes,
    plan: Plan,
    origins: Origins,
    n: int,
    lacking: bool,
    fallback: Corrected,
    scratch: Scratch,
    out: Corrected,
) -> None:
    """Go back to the series' units, allow for faulty inputs, record the result, and round it."""
    row, centre, scale, count = (
        origins.row[n],
        origins.centre[n],
        origins.scale[n],
        len(plan.levels),
    )
    decimals = decimals_of(origins.resolution[n])
    power = 10.0 ** abs(decimals)
    for h in range(sizes.horizon):
        quantiles, index = out.quantiles[n, h], ledger.entry_of(sizes.rings, origins.slot[n], h)
        for q in range(count):
            quantiles[q] = centre + scale * quantiles[q]
        if origins.is_suspect[n]:
            mixture.over_hypotheses(
                origins.hypotheses[n, h], plan.shape, scratch.mixture, quantiles
            )
        for q in range(count // 2 if lacking else 0):  # the fallback needs no covariate
            quantiles[q] = min(quantiles[q], fallback.quantiles[n, h, q])
            quantiles[-1 - q] = max(quantiles[-1 - q], fallback.quantiles[n, h, -1 - q])
        for q in range(1, count):  # rounding errors may have crossed two that are equal
            quantiles[q] = max(quantiles[q - 1], quantiles[q])
        if index >= 0:
            entry = state.ledger.halves[row, index]
            anchor = ledger.anchor(entry)
            for q in range(count):
                entry[ISSUED + q] = halves.pack((quantiles[q] - centre) / scale - anchor)
        for q in range(count):
            value = round_value(quantiles[q], decimals, power)
            quantiles[q] = clamp(value, plan.minimum, plan.maximum)

"""The second half of a step: one model's quantiles in, corrected forecasts out.

A forecast is combined with the fallback, compensated, calibrated, and widened for any doubt. The
fallback and each model version have a corrector of their own, since what is learnt about one
forecaster's errors says nothing about another's.
"""

import math
from typing import NamedTuple

import numpy as np

from foreband.arrays import Flags, Floats, Integers, Singles
from foreband.jit import kernel, routine
from foreband.stream.core.base import halves, ledger
from foreband.stream.core.base.calendar import CalendarFeatures
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.prefetching import prefetch
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.cleaning import hypotheses
from foreband.stream.core.correction import (
    calibration,
    compensation,
    conformal,
    doubt,
    mixture,
    scoring,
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
    Corrected,
    Corrector,
    Plan,
    Scores,
    Scratch,
    columns,
)
from foreband.stream.core.features.origins import TARGET_FEATURES, Origins
from foreband.stream.core.features.seasons import phase

_PROFILE_PATH = TARGET_FEATURES.index("profile")
_WIDEST = 10.0
"""In deviations of the window. A wider forecast only says that the window is flat."""
_STARTLING = 6.0
"""The `Origins.surprise` from which subscribers are warned."""
_DIGITS = 5
"""Forecasts are rounded to this many digits below the first digit of `Origins.resolution`."""


class Uncorrected(NamedTuple):
    """One forecaster's answer to a batch."""

    quantiles: Singles
    """[origins, horizon, levels] Standardised."""
    answered: Flags
    """[origins] Where those are usable."""
    lacking: Flags
    """[origins] A covariate that it reads is at fault."""
    missing: Floats


def correct(
    state: Corrector,
    sizes: Sizes,
    plan: Plan,
    origins: Origins,
    dates: CalendarFeatures,
    raw: Uncorrected,
    fallback: Corrected | None,
) -> Corrected:
    """Origin by origin, score what was due and then correct `raw`. `mark_published` must follow.

    A model is held against the `fallback`, which is therefore corrected first.
    """
    shape = raw.quantiles.shape[:2]
    scores = Scores(
        loss=np.full(shape, np.nan),
        width=np.zeros(shape),
        inside=np.zeros(shape, np.uint16),
        published=np.zeros(shape, bool),
    )
    surprised = np.zeros(shape[0], bool)
    out = Corrected(np.empty(raw.quantiles.shape), np.zeros(shape), scores, raw.answered, surprised)
    plain, candidate = np.zeros((2, len(plan.levels)))
    room = mixture.room(hypotheses.COUNT, plan.levels)
    scratch = Scratch(np.zeros(SIGNALS + 1), plain, candidate, room, columns(plan))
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
        if raw.answered[n]:
            calibration.notice_absence(state.tracker, row, raw.missing[n])
        updates = calibration.arrive(state.tracker, row, origins.slot[n])
        if updates == 0:  # what did well on the training rows may not on others
            skill.forget(state.skill, row)
        if state.started[row] and not np.isnan(origins.reading[n]):
            scoring.measure(state, sizes, plan, origins, n, scratch.plain, out.scores)
            # Errors made with little history say nothing about those to come.
            if origins.ready[n] and not np.isnan(origins.outcome[n]):
                clock = dates.clock[dates.origin[n]]
                error = scoring.learn(state, sizes, plan, origins, n, clock, updates, scratch)
        surprise = (
            0.0 if origins.in_doubt[n] or plan.method == conformal.NONE else origins.surprise[n]
        )
        doubt.notice(state.doubt, row, surprise, error)
        out.surprised[n] = state.doubt.degree[row] == 1 and surprise > _STARTLING
        if raw.answered[n]:
            _adjust(state, sizes, plan, origins, dates, n, raw.quantiles[n], scratch, out)
            _publish(
                state,
                sizes,
                plan,
                origins,
                n,
                raw.lacking[n],
                fallback.quantiles[n],
                scratch,
                out.quantiles[n],
            )
            state.started[row] = True


@routine
def _prefetch(state: Corrector, sizes: Sizes, row: int, slot: int) -> None:
    ledger.prefetch_due(state.ledger, sizes.rings, row, slot)
    prefetch(state.tracker.offsets, row)
    prefetch(state.compensation.weights, row)
    prefetch(state.compensation.products, row)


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
    """Compensate and calibrate one forecast in standardised units, and note what went into it."""
    row, count, candidate = origins.row[n], len(plan.levels), scratch.candidate
    centre, scale, column = origins.centre[n], origins.scale[n], scratch.columns
    low, high = (
        min((plan.minimum - centre) / scale, 1e6),
        max((plan.maximum - centre) / scale, -1e6),
    )
    place = ledger.open_origin(state.ledger, row, origins.slot[n], centre, scale)
    distance, usual_misses = origins.split[n, 3] / scale, 2 * plan.levels[plan.reference]
    spell = widening.stretch(state.widening, row, usual_misses)
    least_weight = widening.least_weight(state.widening, row, usual_misses)
    state.doubt.issued_in[row, place, 0] = state.doubt.degree[row]
    state.doubt.issued_in[row, place, 1] = distance
    for h in range(sizes.horizon):
        quantiles, targets = out.quantiles[n, h], origins.targets[n, h]
        for q in range(count):
            quantiles[q] = clamp(raw[h, q], low, high)
        calibration.put_in_order(quantiles)
        median = quantiles[count // 2]
        width = quantiles[count - 1 - plan.reference] - quantiles[plan.reference]
        rate = 4 / sizes.memory if state.started[row] and origins.ready[n] else 1.0
        state.typical_width[row, h] += rate * (min(width, _WIDEST) - state.typical_width[row, h])
        typical, shift = state.typical_width[row, h] + NO_WIDTH, 0.0

        if plan.compensate:
            phases = state.compensation.by_phase.shape[1]
            at = phase(dates.clock[dates.origin[n] + 1 + h], sizes.short_period, phases)
            disagreement = (clamp(origins.fallback[n, h, 0], low, high) - median) / (
                width + LEAST_WIDTH * typical
            )
            shift = width * compensation.predict(
                state.compensation, row, h, at, disagreement, scratch.notes
            )
            out.shift[n, h] = shift * scale

        stretch = state.tracker.stretch[row, h] + spell
        index = ledger.entry_of(sizes.rings, origins.slot[n], h)
        entry = state.ledger.halves[row, index]
        if index >= 0:
            anchor = ledger.set_anchor(entry, median)
            entry[WIDTH], entry[STRETCH] = halves.pack(width), halves.pack(stretch)
            entry[PROFILE] = halves.pack(targets[_PROFILE_PATH] - anchor)
            if plan.is_model:
                halves.put(quantiles, anchor, entry[column.raw :])
            else:
                entry[column.raw] = halves.pack(raw[h, count // 2] - anchor)
                entry[column.raw + 1] = halves.pack(1.0 * raw[h, count - 1] - raw[h, count // 2])
            if plan.compensate:
                entry[column.shift] = halves.pack(shift)
                halves.put(scratch.notes, 0.0, entry[column.notes :])

        for q in range(count):
            candidate[q] = quantiles[q] = quantiles[q] + shift
        if plan.method == conformal.TRACKER:
            calibration.adjust(state.tracker, row, h, stretch, width, candidate)
        elif plan.method != conformal.NONE:
            conformal.adjust(state.conformal, row, h, plan.method, plan.levels, width, candidate)
        calibration.put_in_order(candidate)
        if index >= 0 and plan.method >= conformal.SPLIT:
            halves.put(candidate, ledger.anchor(entry), entry[column.textbook :])
        weight = max(skill.calibration_weight(state.skill, row, h), least_weight)
        for q in range(count):
            quantiles[q] += weight * (candidate[q] - quantiles[q])
        if plan.method != conformal.NONE:
            widening.add_margin(state.widening, row, typical, plan.shape, quantiles)
        if state.doubt.degree[row] > 0:
            doubt.allow_for_surprise(
                state.doubt, row, h, targets[_PROFILE_PATH], distance, scratch.room, quantiles
            )


@routine
def _publish(
    state: Corrector,
    sizes: Sizes,
    plan: Plan,
    origins: Origins,
    n: int,
    lacking: bool,
    fallback: Floats,
    scratch: Scratch,
    forecast: Floats,
) -> None:
    """Go back to the series' units, allow for faults, record the result, and round it."""
    row, centre, scale = origins.row[n], origins.centre[n], origins.scale[n]
    decimals = decimals_of(origins.resolution[n])
    power = 10.0 ** abs(decimals)
    for h in range(len(forecast)):
        quantiles, index = forecast[h], ledger.entry_of(sizes.rings, origins.slot[n], h)
        for q in range(len(quantiles)):
            quantiles[q] = centre + scale * quantiles[q]
        if origins.in_doubt[n]:
            doubt.allow_for_run(origins.hypotheses[n, h], plan.shape, scratch.room, quantiles)
        if lacking:
            doubt.allow_for_fallback(fallback[h], quantiles)
        for q in range(1, len(quantiles)):  # rounding errors may have crossed two that are equal
            quantiles[q] = max(quantiles[q - 1], quantiles[q])
        if index >= 0:
            entry = state.ledger.halves[row, index]
            anchor = ledger.anchor(entry)
            for q in range(len(quantiles)):
                entry[ISSUED + q] = halves.pack((quantiles[q] - centre) / scale - anchor)
        for q in range(len(quantiles)):
            value = _rounded(quantiles[q], decimals, power)
            quantiles[q] = clamp(value, plan.minimum, plan.maximum)


def rounded(values: Floats, resolution: Floats) -> Floats:
    """`values` [forecasts, ...] with the digits that a forecast of each `resolution` has."""
    lines = np.array(
        values.reshape(len(values), math.prod(values.shape[1:])), np.float64, order="C"
    )
    _round_lines(lines, resolution)
    return lines.reshape(values.shape)


@kernel
def _round_lines(lines: Floats, resolution: Floats) -> None:
    for n in range(len(lines)):
        decimals = decimals_of(resolution[n])
        for k in range(lines.shape[1]):
            lines[n, k] = _rounded(lines[n, k], decimals, 10.0 ** abs(decimals))


@routine
def decimals_of(resolution: float) -> float:
    """How many digits a forecast has after its point. It is negative for large units."""
    return float(_DIGITS - np.floor(np.log10(resolution)))


@routine
def _rounded(value: float, decimals: float, power: float) -> float:
    if decimals < 0:
        return float(np.rint(value / power) * power)
    return float(np.rint(value * power) / power) if abs(value) * power < 1e15 else value

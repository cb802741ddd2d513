"""Online conformal recalibration, for each series and horizon.

The default, `tracker`, has two speeds. A fast tracker stretches the whole forecast about its
median until the reference interval covers what it should. Slow offsets then move each quantile
on its own, as in MultiQT (Ding, Gibbs and Tibshirani, 2025): the gradient is taken at the issued,
ordered quantile, and applied to the hidden offset. The other methods are in `conformal`.

A model errs less on the rows that it has learnt. So at the first reading after those, the stretch
goes back up to the model's starting calibration, and then moves in large steps that decay.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Floats, Integers, Singles
from foreband.jit import routine
from foreband.stream.core.base import ledger
from foreband.stream.core.base.numeric import clamp

_MOST_STRETCH = 3.0
"""As a logarithm: twenty times wider or narrower."""
_SOFTNESS = 0.02
"""In widths. A hard test of `reading <= quantile` would let a rounding error in the model's
output flip it, and two back ends would then drift apart."""
_SIZE_PRIOR, _SIZE_MEMORY, _SIZE_MATURITY = 3.0, 36.0, 200.0
"""In readings one step ahead."""
_CAUTION = 0.96
"""The tracker aims at this share of the misses allowed, since fading costs a little coverage."""
_SEARCH = 4.0
"""Robbins and Monro's best step is this over the count of readings: the inverse of how fast the
share of misses falls with the stretch, at 90% and for tails a little heavier than normal."""
_PRIOR, _PRIOR_PER_OVERLAP = 20.0, 4.0
"""The readings that the starting calibration counts for: more where more forecasts overlap."""


class Rates(NamedTuple):
    """How far one reading moves the trackers. With many forecasts in flight, one surprise pushes
    them the same way many times, so faster rates hold coverage tighter but cost loss."""

    stretch: float
    offset: float


MODEL_RATES = Rates(stretch=0.014, offset=0.0004)
FALLBACK_RATES = Rates(stretch=0.02, offset=0.004)
"""The fallback only assumes the shape of its errors, so its offsets have more to learn."""


class Tracker(NamedTuple):
    stretch: Singles
    """[series, horizon] The logarithm of the factor on the width."""
    offsets: Singles
    """[series, horizon, levels] In widths."""
    start: Singles
    """[series, horizon] The stretch that the model's validation rows asked for."""
    learnt_until: Integers
    """[series] The slot of the model's newest training row."""
    updates: Singles
    """[series] Later readings that have moved the stretch. Infinite if there was no `begin`."""
    size: Singles
    """[series, horizon, 3] Fading sums of the errors' size and of their weights, and their age."""
    missing: Singles


class Scored(NamedTuple):
    """One ledger entry and its reading, in standardised units."""

    issued: Floats
    """As the calibrator alone would have had them."""
    outcome: float
    width: float
    importance: float
    censored: int
    """-1 or 1 if the reading lies on the lower or upper physical limit. It then says nothing
    about a quantile beyond that limit, nor about the width."""


def initial(horizon: int, levels: int) -> Tracker:
    return Tracker(
        stretch=np.zeros((1, horizon), np.float32),
        offsets=np.zeros((1, horizon, levels), np.float32),
        start=np.zeros((1, horizon), np.float32),
        learnt_until=np.full(1, NEVER),
        updates=np.full(1, np.inf, np.float32),
        size=np.zeros((1, horizon, 3), np.float32),
        missing=np.zeros(1, np.float32),
    )


def begin(tracker: Tracker, rows: Integers, factors: Sequence[float], learnt_until: int) -> None:
    """Start `rows` from a model's `factors` [horizon] on the width."""
    tracker.stretch[rows] = tracker.start[rows] = np.log(factors)
    tracker.learnt_until[rows], tracker.updates[rows] = learnt_until, 0


@routine
def notice_absence(tracker: Tracker, row: int, missing: float) -> None:
    if missing > tracker.missing[row] + 0.25:
        tracker.updates[row], tracker.missing[row] = 0, missing
        for h in range(tracker.start.shape[1]):
            tracker.stretch[row, h] = max(tracker.stretch[row, h], tracker.start[row, h])
    tracker.missing[row] = min(tracker.missing[row], missing)


@routine
def arrive(tracker: Tracker, row: int, slot: int) -> float:
    """Come to `slot`. Returns the lessons for `paced`, which are infinite on training rows."""
    if slot <= tracker.learnt_until[row]:
        return np.inf
    if tracker.updates[row] == 0:
        # A stretch that has grown is kept: this series may not have been among the training rows.
        for h in range(tracker.start.shape[1]):
            tracker.stretch[row, h] = max(tracker.stretch[row, h], tracker.start[row, h])
            tracker.size[row, h, 2] = 0.0
    return float(tracker.updates[row])


@routine
def paced(rates: Rates, updates: float, rings: Integers, h: int) -> Rates:
    """The rates at horizon index `h`. The stretch moves faster for its first 300 lessons or so."""
    in_flight = rings[h, ledger.LENGTH]
    search = _SEARCH / (_PRIOR + _PRIOR_PER_OVERLAP * in_flight + updates / rings[h, ledger.STRIDE])
    # Where the ledger is thin, each of the fewer lessons has to teach more.
    stretch = rates.stretch * np.sqrt(min(h + 1, ledger.DEPTH) / in_flight)
    return Rates(max(stretch, search), rates.offset / overlap(rings, h))


@routine
def adjust(
    tracker: Tracker, row: int, h: int, stretch: float, width: float, quantiles: Floats
) -> None:
    """Recalibrate `quantiles` [levels] in place. They may cross afterwards."""
    median, factor = quantiles[len(quantiles) // 2], np.exp(stretch)
    for q in range(len(quantiles)):
        quantiles[q] = median + factor * (
            quantiles[q] - median + width * tracker.offsets[row, h, q]
        )


@routine
def bound_stretch(
    tracker: Tracker, row: int, h: int, overlap: float, error: float, importance: float, unit: float
) -> None:
    """Keep the stretch near what the size of recent errors asks for.

    Counting misses narrows an interval very slowly, since a hit says so little. `error` is in
    unstretched widths, and `unit` is the mean absolute error that such a width stands for.
    """
    factor = np.exp(tracker.stretch[row, h])
    total, weight, age = tracker.size[row, h]
    if age == 0:
        total, weight = _SIZE_PRIOR * overlap * factor * unit, _SIZE_PRIOR * overlap
    kept = 1 - importance / (_SIZE_MEMORY * overlap)
    total, weight = (
        kept * total + importance * min(abs(error), 2 * factor),
        kept * weight + importance,
    )
    age = min(age + importance / (_SIZE_MATURITY * overlap), 1.0)
    tracker.size[row, h, 0], tracker.size[row, h, 1], tracker.size[row, h, 2] = total, weight, age

    # Size is a rough guide to the tails, so it yields as the count of misses becomes reliable.
    asked, slack = (
        np.log(max(total / weight / unit, 1e-3)),
        0.6 * age + 1.2 * np.sqrt(overlap / weight),
    )
    stretch = clamp(tracker.stretch[row, h], asked - slack - 0.4, asked + slack)
    tracker.stretch[row, h] = clamp(stretch, -_MOST_STRETCH, _MOST_STRETCH)


@routine
def overlap(rings: Integers, h: int) -> float:
    """About how many readings it takes to learn as much at horizon index `h` as one does at 0."""
    return 1 + 0.2 * ledger.overlapping(rings, h)


@routine
def learn(
    tracker: Tracker,
    row: int,
    h: int,
    rates: Rates,
    levels: Floats,
    reference: int,
    scored: Scored,
) -> None:
    issued, outcome, width, importance, censored = scored
    for q in range(len(levels)):
        if censored * (issued[q] - outcome) < 0 or not censored:
            push = rates.offset * importance * (levels[q] - below(outcome, issued[q], width))
            tracker.offsets[row, h, q] = clamp(tracker.offsets[row, h, q] + push, -1.0, 1.0)
    if not censored:
        excess = missed(issued, reference, outcome, width) - _CAUTION * 2 * levels[reference]
        stretch = tracker.stretch[row, h] + rates.stretch * excess * min(2 * importance, 1.0)
        tracker.stretch[row, h] = clamp(stretch, -_MOST_STRETCH, _MOST_STRETCH)


@routine
def below(outcome: float, quantile: float, width: float) -> float:
    """1 if the outcome is below the quantile, 0 if above, and a half for a tie."""
    return clamp(0.5 + (quantile - outcome) / (_SOFTNESS * width), 0.0, 1.0)


@routine
def missed(issued: Floats, lower: int, outcome: float, width: float) -> float:
    """1 if the outcome lies outside the interval whose lower bound has the index `lower`."""
    upper = len(issued) - 1 - lower
    return below(outcome, issued[lower], width) + 1 - below(outcome, issued[upper], width)


@routine
def put_in_order(quantiles: Floats) -> None:
    """Replace `quantiles` by the nearest ascending sequence, pooling those that cross."""
    for end in range(1, len(quantiles)):
        if quantiles[end - 1] <= quantiles[end]:
            continue
        start, total = end, quantiles[end]
        while start and quantiles[start - 1] > total / (end - start + 1):
            start -= 1
            total += quantiles[start]
        for q in range(start, end + 1):
            quantiles[q] = total / (end - start + 1)

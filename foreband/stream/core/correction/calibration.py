"""The default method of online conformal recalibration, `tracker`, for each series and horizon.

A fast tracker stretches the whole forecast about its median, until the reference interval covers
what it should. Slow offsets then move each quantile on its own (see `base.tracking`).

What was learnt goes out of date when a model leaves its training rows, on which it erred less, or
when an ensemble loses a member. The tracker then restarts: the stretch goes back up to the model's
starting calibration, and moves in large steps that decay.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Floats, Integers, Singles
from foreband.jit import routine
from foreband.stream.core.base import ledger
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.tracking import Outcome, below, decaying_rate, track

_MOST_STRETCH = 3.0
"""The limit on the logarithm of the stretch, which is twenty times wider or narrower."""
_SEARCH = 4.0
"""The best Robbins-Monro step is this over the number of updates. It is the inverse of how fast
misses fall with the stretch, at 90% and for tails a little heavier than normal."""
_PRIOR, _PRIOR_PER_OVERLAP = 20.0, 4.0
"""The number of updates that a starting calibration counts for, and more for each overlap."""
_LOST_WEIGHT = 0.25
"""The rise in the absent members' weight at which the tracker restarts."""
_SIZE_PRIOR, _SIZE_MEMORY, _SIZE_MATURITY = 3.0, 36.0, 200.0
"""The prior count and time constant of the errors' mean size, and the age at which it yields."""


class Rates(NamedTuple):
    """The learning rates. Faster ones hold the coverage more tightly, but raise the loss."""

    stretch: float
    offset: float


MODEL_RATES = Rates(stretch=0.014, offset=0.0004)
FALLBACK_RATES = Rates(stretch=0.02, offset=0.004)
"""The fallback only assumes the shape of its errors, so its offsets have more to learn."""


class Tracker(NamedTuple):
    """The learnt calibration of each series."""

    stretch: Singles
    start: Singles
    """[series, horizon] The logarithm of the factor on the width, and the manifest's value."""
    offsets: Singles
    """[series, horizon, levels] The shift of each quantile, in widths of the reference interval."""
    learnt_until: Integers
    """[series] The slot of the model's newest training row."""
    updates: Singles
    """[series] The number of readings since the last restart, or infinity if there was none."""
    size: Singles
    """[series, horizon, 3] Decayed sums of the errors' size and of their weights, and their age."""
    missing: Singles
    """[series] The least weight that absent members have had since the last restart."""


def initial(horizon: int, levels: int) -> Tracker:
    """Return the state of one new series, which leaves a forecast as it is."""
    return Tracker(
        stretch=np.zeros((1, horizon), np.float32),
        start=np.zeros((1, horizon), np.float32),
        offsets=np.zeros((1, horizon, levels), np.float32),
        learnt_until=np.full(1, NEVER),
        updates=np.full(1, np.inf, np.float32),
        size=np.zeros((1, horizon, 3), np.float32),
        missing=np.zeros(1, np.float32),
    )


def begin(tracker: Tracker, rows: Integers, factors: Sequence[float], learnt_until: int) -> None:
    """Start `rows` from a manifest's `factors` [horizon] on the width."""
    tracker.stretch[rows] = tracker.start[rows] = np.log(factors)
    tracker.learnt_until[rows], tracker.updates[rows] = learnt_until, 0


@routine
def arrive(tracker: Tracker, row: int, slot: int, missing: float) -> float:
    """Restart if that is due at `slot`, where absent members have the weight `missing`.

    Returns the number of updates since the restart, or infinity within the training period.
    """
    has_lost = missing > tracker.missing[row] + _LOST_WEIGHT
    tracker.missing[row] = missing if has_lost else min(tracker.missing[row], missing)
    is_training = slot <= tracker.learnt_until[row]
    if has_lost or (tracker.updates[row] == 0 and not is_training):
        tracker.updates[row] = 0
        # A stretch that has grown is kept, since this series may not have been trained on.
        for h in range(tracker.start.shape[1]):
            tracker.stretch[row, h] = max(tracker.stretch[row, h], tracker.start[row, h])
            tracker.size[row, h, 2] = 0.0
    return np.inf if is_training else float(tracker.updates[row])


@routine
def paced(rates: Rates, updates: float, rings: Integers, h: int) -> Rates:
    """Return the rates at horizon index `h`. The stretch is faster for its first 300 `updates`."""
    in_flight, stride = rings[h, ledger.LENGTH], rings[h, ledger.STRIDE]
    # Where the ledger keeps only every few forecasts, each of them has to teach more.
    last = rates.stretch * np.sqrt(min(h + 1, ledger.DEPTH) / in_flight)
    first = _SEARCH / (_PRIOR + _PRIOR_PER_OVERLAP * in_flight)
    stretch = decaying_rate(first, last, updates / stride / _SEARCH)
    return Rates(stretch, rates.offset / overlap(rings, h))


@routine
def overlap(rings: Integers, h: int) -> float:
    """Return how many readings teach as much at horizon index `h` as one does a step ahead."""
    return 1 + 0.2 * ledger.overlapping(rings, h)


@routine
def adjust(
    tracker: Tracker, row: int, h: int, stretch: float, width: float, quantiles: Floats
) -> None:
    """Recalibrate `quantiles` [levels], whose reference interval has this `width`, in place."""
    median, factor, offsets = quantiles[len(quantiles) // 2], np.exp(stretch), tracker.offsets
    for q in range(len(quantiles)):
        quantiles[q] = median + factor * (quantiles[q] - median + width * offsets[row, h, q])


@routine
def learn_offsets(
    offsets: Singles, ones: Floats, rate: float, levels: Floats, issued: Floats, outcome: Outcome
) -> None:
    """Track one horizon's quantiles, and keep each of its `offsets` [levels] within one width."""
    track(offsets, ones, rate, levels, issued, outcome)
    for q in range(len(offsets)):
        offsets[q] = clamp(offsets[q], -1.0, 1.0)


@routine
def missed(issued: Floats, lower: int, outcome: Outcome) -> float:
    """Return 1 if the outcome lies outside the interval whose lower bound has the index `lower`."""
    value, width, upper = outcome.value, outcome.width, len(issued) - 1 - lower
    return below(value, issued[lower], width) + 1 - below(value, issued[upper], width)


@routine
def learn_stretch(
    tracker: Tracker, row: int, h: int, step: float, error: float, weight: float, overlap: float
) -> None:
    """Move the stretch by `step`, but keep it near what the size of recent errors asks for.

    Counting misses narrows an interval only slowly, since a hit says so little. `error` is the
    median's, as a multiple of the mean absolute error that the unstretched interval stands for.
    """
    stretch = tracker.stretch[row, h] + step
    factor, (total, count, age) = np.exp(stretch), tracker.size[row, h]
    if age == 0:
        total, count = _SIZE_PRIOR * overlap * factor, _SIZE_PRIOR * overlap
    kept = 1 - weight / (_SIZE_MEMORY * overlap)
    total, count = kept * total + weight * min(abs(error), 8 * factor), kept * count + weight
    age = min(age + weight / (_SIZE_MATURITY * overlap), 1.0)
    tracker.size[row, h, 0], tracker.size[row, h, 1], tracker.size[row, h, 2] = total, count, age
    # Size is only a rough guide to the tails, so it yields as the count of misses becomes reliable.
    asked, slack = np.log(max(total / count, 1e-3)), 0.6 * age + 1.2 * np.sqrt(overlap / count)
    stretch = clamp(stretch, asked - slack - 0.4, asked + slack)
    tracker.stretch[row, h] = clamp(stretch, -_MOST_STRETCH, _MOST_STRETCH)

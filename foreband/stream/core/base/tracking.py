"""Quantile tracking, the rule by which steps, schedules, totals and hierarchies are calibrated.

Each level has an offset, which moves its quantile. The offset rises when the outcome is above the
quantile that was issued, and falls when it is below, by steps that balance when the quantile has
its nominal coverage. This is online gradient descent on the pinball loss (Angelopoulos, Candès and
Tibshirani, 2023). The gradient is taken at the issued quantile, after any crossing has been
removed, as in MultiQT (Ding, Gibbs and Tibshirani, 2025).

The caller chooses an offset's unit, such as a share of the interval's width, and applies it.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import kernel, routine
from foreband.stream.core.base.numeric import clamp

_SMOOTHING = 0.02
"""The span over which `below` goes from 0 to 1, in widths of the forecast's interval."""


class Outcome(NamedTuple):
    """The reading that a forecast is scored against. All fields are in the forecast's units."""

    value: float
    low: float
    high: float
    """The physical limits. A reading on one says nothing about a quantile at or beyond it."""
    width: float
    """The width of the forecast's interval, or 0 to compare with no smoothing."""


@routine
def track(
    offsets: Floats | Singles,
    gains: Floats,
    rate: float,
    levels: Floats,
    issued: Floats | Singles,
    outcome: Outcome,
) -> None:
    """Update `offsets` in place from the `issued` quantiles of one forecast and their outcome.

    Each level's learning rate is `rate` times its gain. All arrays are [levels].
    """
    value, low, high, width = outcome
    for q in range(len(levels)):
        if max(value, issued[q]) > low and min(value, issued[q]) < high:
            if width > 0:
                excess = levels[q] - below(value, issued[q], width)
            elif value == issued[q]:  # a reading on a bound is inside the interval
                excess = levels[q] - 0.5 - 0.5 * np.sign(levels[q] - 0.5)
            else:
                excess = levels[q] - (value < issued[q])
            offsets[q] += rate * gains[q] * excess


@kernel
def track_each(
    offsets: Floats, gains: Floats, rates: Floats, levels: Floats, issued: Floats, outcomes: Floats
) -> None:
    """Apply `track` to `offsets` [lines, levels], for several forecasts of each line's outcome.

    `rates` is [lines, forecasts], and `issued` is [lines, forecasts, levels]. `outcomes` [lines, 3]
    holds each value and its two limits.
    """
    for n in range(len(offsets)):
        outcome = Outcome(outcomes[n, 0], outcomes[n, 1], outcomes[n, 2], 0.0)
        for j in range(rates.shape[1]):
            track(offsets[n], gains, rates[n, j], levels, issued[n, j], outcome)


@routine
def decaying_rate(first: float, last: float, updates: float) -> float:
    """Return a learning rate that decays from `first` like 1 / `updates`, to a floor of `last`."""
    return max(1 / (1 / first + updates), last)


@routine
def below(outcome: float, quantile: float, width: float) -> float:
    """Return 1 if the outcome is below the quantile, 0 if it is above, and a half for a tie.

    It is smoothed, because a rounding error in a model's output could flip a hard test, and two
    back ends would then drift apart.
    """
    return clamp(0.5 + (quantile - outcome) / (_SMOOTHING * width), 0.0, 1.0)


@routine
def pinball(quantiles: Floats, levels: Floats, outcome: float, low: float, high: float) -> float:
    """Return the mean loss of `quantiles` [levels], once they are clipped to `low` and `high`."""
    loss = 0.0
    for q in range(len(levels)):
        miss = outcome - clamp(quantiles[q], low, high)
        loss += max(levels[q] * miss, (levels[q] - 1) * miss)
    return loss / len(levels)


@routine
def put_in_order(quantiles: Floats) -> None:
    """Replace `quantiles` by the nearest ascending sequence (isotonic regression, by pooling)."""
    for end in range(1, len(quantiles)):
        if quantiles[end - 1] <= quantiles[end]:
            continue
        start, total = end, quantiles[end]
        while start and quantiles[start - 1] > total / (end - start + 1):
            start -= 1
            total += quantiles[start]
        for q in range(start, end + 1):
            quantiles[q] = total / (end - start + 1)

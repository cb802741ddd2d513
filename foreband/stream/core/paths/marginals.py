"""Interpolates the distribution of one step from a few of its quantiles.

The quantile function is linear in the log-odds of the level between two quantiles, and is
extrapolated likewise beyond the outermost, as in `detection.capacity.exceedance`. Throughout,
`quantiles` is [levels] and ascending, and `odds` [levels] holds the log-odds of their levels.
"""

import math

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp

LARGEST = 1e300
"""The limit on the size of a value, which keeps differences and sums of values finite."""
_LINEAR, _CUBIC = 1.5976, 0.070566
"""The coefficients of a cubic that approximates the log-odds of the standard normal distribution
function, to within 0.0002 in probability."""


def log_odds(levels: Floats) -> Floats:
    """Return the logit of each level."""
    return np.log(levels / (1 - levels))


@routine
def odds_of_normal(score: float) -> float:
    """Return the approximate log-odds that a standard normal variable is below `score`."""
    return score * (_LINEAR + _CUBIC * score * score)


@routine
def normal_of_odds(odds: float) -> float:
    """Return the normal score whose level has these log-odds, by inverting `odds_of_normal`."""
    radius = math.sqrt(_LINEAR / (3 * _CUBIC))
    return 2 * radius * math.sinh(math.asinh(1.5 * odds / (_LINEAR * radius)) / 3)


@routine
def finite(value: float) -> float:
    """Clip a value to plus or minus `LARGEST`."""
    return clamp(value, -LARGEST, LARGEST)


@routine
def value_at(quantiles: Floats | Singles, odds: Floats, at: float) -> float:
    """Return the interpolated quantile whose level has the log-odds `at`."""
    k = 0
    while k < len(odds) - 2 and odds[k + 1] <= at:
        k += 1
    low, high = finite(quantiles[k]), finite(quantiles[k + 1])
    return float(low + (high - low) * ((at - odds[k]) / (odds[k + 1] - odds[k])))


@routine
def values_at(quantiles: Floats, odds: Floats, at: Floats, out: Floats) -> None:
    """Write `value_at` for each element of `at` to `out`.

    It sums the contribution of every segment instead of searching for one, so the inner loop has no
    branch.
    """
    middle, last = len(odds) // 2, len(odds) - 2
    for m in range(len(at)):
        out[m] = finite(quantiles[middle])
    for k in range(last + 1):
        slope = (finite(quantiles[k + 1]) - finite(quantiles[k])) / (odds[k + 1] - odds[k])
        low = odds[k] if k > 0 else -np.inf
        high = odds[k + 1] if k < last else np.inf
        inner = odds[k] if k >= middle else odds[k + 1]
        for m in range(len(at)):
            out[m] += slope * (clamp(at[m], low, high) - inner)


@routine
def odds_at(quantiles: Singles, odds: Floats, value: float) -> float:
    """Return the log-odds of the level at which `value` falls, by inverting `value_at`.

    The result is NaN if the value is missing, or if equal quantiles leave its level undefined.
    """
    k = 0
    while k < len(odds) - 2 and quantiles[k + 1] < value:
        k += 1
    low, high = quantiles[k], quantiles[k + 1]
    if math.isnan(value) or low == high or (k < len(odds) - 2 and quantiles[k + 2] == value):
        return np.nan
    return float(odds[k] + (value - low) / (high - low) * (odds[k + 1] - odds[k]))

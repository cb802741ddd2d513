"""Calibrates quantiles online by quantile tracking: gradient descent on the pinball loss.

Each level has an offset to its log-odds, and the forecast is read at the shifted level. The offset
rises when the outcome is above the published quantile, and falls when it is below. Adapting the
level in this way follows adaptive conformal inference (Gibbs and Candès, 2021). Doing so in
log-odds, with a scaled step, is a heuristic.
"""

from foreband.arrays import Floats
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp

MIN_VARIANCE = 0.04
"""A floor on `level * (1 - level)`, which limits how far one miss moves an extreme quantile."""
MAX_OFFSET = 12.0
MAX_MEDIAN_OFFSET = 2.0
"""The limits on the offset of a bound and of the median, in log-odds. Without them, an offset would
grow for ever while `min`, `max` or another bound holds its quantile back."""
MIN_GAP = 0.2
"""The share of the gap between two neighbouring levels' log-odds that their offsets must leave."""


@routine
def excess(outcome: float, bound: float, level: float) -> float:
    """Return the negative gradient of the pinball loss with respect to the quantile `bound`.

    It is positive if `bound` was too low, and zero on average if it is calibrated for `level`. An
    outcome that equals a bound counts as inside the interval, and one that equals the median gives
    0.
    """
    if outcome == bound:
        return level - 1 if level > 0.5 else level if level < 0.5 else 0.0
    return level if outcome > bound else level - 1


@routine
def rate(first: float, last: float, updates: int) -> float:
    """Return a learning rate that decays from `first` like 1 / `updates`, to a floor of `last`."""
    return max(1 / (1 / first + updates), last)


@routine
def newton_step(mean_excess: float, level: float) -> float:
    """Convert a result of `excess` to a Newton step in log-odds.

    The divisor `level * (1 - level)` is the derivative of a level with respect to its log-odds.
    """
    return mean_excess / max(level * (1 - level), MIN_VARIANCE)


@routine
def confine(offsets: Floats, odds: Floats) -> None:
    """Clip `offsets` [levels] in place, so that they are bounded and the levels stay in order.

    Where two shifted levels come too close, the one further from the median is moved outward.
    """
    middle = len(odds) // 2
    offsets[middle] = clamp(offsets[middle], -MAX_MEDIAN_OFFSET, MAX_MEDIAN_OFFSET)
    for k in range(middle + 1, len(odds)):
        room, mirror = (1 - MIN_GAP) * (odds[k] - odds[k - 1]), len(odds) - 1 - k
        offsets[k] = clamp(offsets[k], offsets[k - 1] - room, MAX_OFFSET)
        offsets[mirror] = clamp(offsets[mirror], -MAX_OFFSET, offsets[mirror + 1] + room)

"""The pinball (quantile) loss, and the smoothed indicator from which its gradient is made."""

from foreband.arrays import Floats
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp

_SMOOTHING = 0.02
"""The span over which `below` goes from 0 to 1, in widths of the forecast's interval."""


@routine
def pinball(quantiles: Floats, levels: Floats, outcome: float, low: float, high: float) -> float:
    """Return the mean loss of `quantiles` [levels], once they are clipped to `low` and `high`."""
    loss = 0.0
    for q in range(len(levels)):
        miss = outcome - clamp(quantiles[q], low, high)
        loss += max(levels[q] * miss, (levels[q] - 1) * miss)
    return loss / len(levels)


@routine
def below(outcome: float, quantile: float, width: float) -> float:
    """Return 1 if the outcome is below the quantile, 0 if it is above, and a half for a tie.

    Less the quantile's level, this is the gradient of the pinball loss. It is smoothed, because a
    rounding error in a model's output could flip a hard test, and two back ends would drift apart.
    """
    return clamp(0.5 + (quantile - outcome) / (_SMOOTHING * width), 0.0, 1.0)

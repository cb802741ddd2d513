"""Calibrates a total or a schedule by reading its distribution at shifted levels.

Each level has an offset to its log-odds, which quantile tracking learns (see `base.tracking`).
Adapting the level in this way follows adaptive conformal inference (Gibbs and Candès, 2021). Doing
so in log-odds, with a Newton step, is a heuristic.
"""

import numpy as np

from foreband.arrays import Floats
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp

MIN_VARIANCE = 0.04
"""A floor on `level * (1 - level)`, which limits how far one miss moves an extreme quantile."""
MAX_OFFSET = 12.0
MAX_MEDIAN_OFFSET = 2.0
"""The limits on the offset of a bound and of the median, in log-odds. Without them, an offset would
grow for ever while another bound holds its quantile back."""
MIN_GAP = 0.2
"""The share of the gap between two neighbouring levels' log-odds that their offsets must leave."""


def newton_gains(levels: Floats) -> Floats:
    """Return the derivative of each level's log-odds, which turns a gradient into a Newton step."""
    return 1 / np.maximum(levels * (1 - levels), MIN_VARIANCE)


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

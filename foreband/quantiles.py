"""The conventions about quantile levels that the core and the scores share."""

import numpy as np

from foreband.arrays import Floats


def reference_level(levels: Floats) -> int:
    """Return the index of the lower bound of the interval whose coverage is nearest to 90%.

    Widths are measured on that interval. `levels` ascend, with the median in the middle, so its
    upper bound is at `-1 - index`.

    >>> reference_level(np.array([0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975]))
    1
    """
    return int(np.argmin(np.abs(levels[: len(levels) // 2] - 0.05)))

"""Estimating a predictive density from a forecast's quantiles."""

import numpy as np
from numpy.typing import ArrayLike

from foreband.arrays import Floats

_SAMPLE = (np.arange(200) + 0.5) / 200
"""The evenly spaced levels at which the quantile function is read."""


def density(
    quantiles: ArrayLike, levels: ArrayLike, points: int = 201, bandwidth: float | None = None
) -> tuple[Floats, Floats]:
    """Return a kernel density estimate for one target, from its `quantiles` at `levels`.

    The result is two arrays [points]: evenly spaced values, and the density at each. The estimate
    uses the Epanechnikov kernel, and gives every sample the same weight. So the quantiles are first
    interpolated to evenly spaced levels, linearly in the normal score, which also extends the
    tails. `bandwidth` is in the series' units, and defaults to Silverman's (1986) rule of thumb. A
    forecast with no width gives a narrow spike.

    >>> values, heights = density([8.7, 10, 11.3], [0.1, 0.5, 0.9])
    >>> round(float(np.trapezoid(heights, values)), 2)
    1.0
    """
    from scipy.interpolate import make_interp_spline
    from scipy.special import ndtri

    sample = make_interp_spline(ndtri(levels), np.sort(quantiles), k=1)(ndtri(_SAMPLE))
    if bandwidth is None:
        least = 1e-6 * max(abs(sample).max(), 1e-6)
        bandwidth = max(2.345 * sample.std() * len(sample) ** -0.2, least)
    values = np.linspace(sample[0] - bandwidth, sample[-1] + bandwidth, points)
    distance = (values[:, None] - sample) / bandwidth
    return values, (0.75 * (1 - distance**2)).clip(min=0).mean(axis=1) / bandwidth

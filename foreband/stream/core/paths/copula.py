"""Models the dependence between a forecast's steps as a Gaussian copula.

Each reading is converted to a *normal score*: the standard normal quantile of the level at which it
fell in its forecast. The scores along one forecast are modelled as an autoregressive process.
Pinson et al. (2009) make scenarios of wind power from such a copula, but with a full covariance
matrix.

The process is described by its reflection coefficients (partial autocorrelations), which are
estimated by Burg's method with exponential forgetting. They cannot leave (-1, 1), so the process is
stationary even if many scores are missing.
"""

import math
from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp

ORDER = 24
"""The highest order of the autoregression, in steps."""
MEMORY = 200
"""The time constant of the forgetting, in scored forecasts."""
PRIOR = 0.9
"""The correlation of neighbouring steps that is assumed before any has been observed."""
PRIOR_PAIRS = 20.0
"""The weight of the prior, as a number of observed pairs of steps."""
_MAX_REFLECTION = 0.999
"""The limit on the size of a reflection coefficient."""
_PRODUCT, _ENERGY, _PAIRS = range(3)


class Copula(NamedTuple):
    """The running sums from which each series' reflection coefficients are estimated."""

    moments: Floats
    """[series, order, 3] Decayed sums over the pairs of forward and backward prediction errors at
    each lag: their products, their mean squares, and their number. They have no unit."""


def initial(length: int) -> Copula:
    """Return the state of one new series, for forecasts of up to `length` steps."""
    return Copula(np.zeros((1, min(length - 1, ORDER), 3)))


@routine
def reflection(moments: Floats, lag: int) -> float:
    """Return the partial autocorrelation at `lag` + 1 steps, from one series' `moments`.

    Burg's estimate is shrunk towards `PRIOR` for neighbouring steps, and towards 0 for the rest.
    """
    prior = PRIOR if lag == 0 else 0.0
    if moments[lag, _ENERGY] <= 0:
        return prior
    weight = moments[lag, _PAIRS] / (moments[lag, _PAIRS] + PRIOR_PAIRS)
    estimate = moments[lag, _PRODUCT] / moments[lag, _ENERGY]
    return clamp(prior + weight * (estimate - prior), -_MAX_REFLECTION, _MAX_REFLECTION)


@routine
def learn(moments: Floats, forward: Floats, backward: Floats) -> None:
    """Update one series' `moments` [order, 3] in place with the normal scores of one forecast.

    `forward` [steps] holds the scores, with NaN where one is missing. Both it and the work array
    `backward` [steps] are overwritten.
    """
    steps = len(forward)
    for h in range(steps):
        backward[h] = forward[h]
    for lag in range(len(moments)):
        product, energy, pairs = 0.0, 0.0, 0.0
        for h in range(lag + 1, steps):
            if not math.isnan(forward[h] + backward[h - 1]):
                product += forward[h] * backward[h - 1]
                energy += (forward[h] * forward[h] + backward[h - 1] * backward[h - 1]) / 2
                pairs += 1
        if pairs == 0:
            return
        keep = 1 - 1 / MEMORY
        moments[lag, _PRODUCT] = keep * moments[lag, _PRODUCT] + product
        moments[lag, _ENERGY] = keep * moments[lag, _ENERGY] + energy
        moments[lag, _PAIRS] = keep * moments[lag, _PAIRS] + pairs
        partial = reflection(moments, lag)
        for h in range(steps - 1, lag, -1):
            backward[h] = backward[h - 1] - partial * forward[h]
            forward[h] -= partial * backward[h - 1]


@routine
def correlate(moments: Floats, noise: Singles, weights: Floats, out: Singles) -> None:
    """Turn independent standard normal `noise` into correlated normal scores, written to `out`.

    Both are [steps, draws]. The Levinson-Durbin recursion raises the order of the autoregression by
    one at each of the first steps, so every step has unit variance. The work array `weights`
    [order] is overwritten.
    """
    variance = 1.0
    for h in range(len(out)):
        order = min(h, len(moments))
        if 0 < h <= len(moments):
            partial = reflection(moments, h - 1)
            for j in range(h // 2):
                near, far = weights[j], weights[h - 2 - j]
                weights[j], weights[h - 2 - j] = near - partial * far, far - partial * near
            weights[h - 1] = partial
            variance *= 1 - partial * partial
        scores, deviation = out[h], np.float32(math.sqrt(variance))
        for m in range(len(scores)):
            scores[m] = deviation * noise[h, m]
        for j in range(order):
            earlier, weight = out[h - 1 - j], np.float32(weights[j])
            for m in range(len(scores)):
                scores[m] += weight * earlier[m]

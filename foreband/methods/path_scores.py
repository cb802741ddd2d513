"""Proper scoring rules for scenarios, which are sampled paths, and for probabilities of events.

Lower is better, and a missing actual gives NaN.
"""

from collections.abc import Callable

import numpy as np

from foreband.arrays import Floats
from foreband.methods.scores import Numbers

_CHUNK = 2**18
"""The most values that are processed at once, unless one forecast has more."""


def energy_score(scenarios: Numbers, actual: Numbers) -> Floats:
    """Return the energy score (Gneiting and Raftery 2007) of each forecast, as [origins].

    `scenarios` are [origins, paths, steps], and `actual` is [origins, steps]. The score is the mean
    Euclidean distance from a path to the actual, less half the mean distance between two paths, in
    the series' units. For one step it is the CRPS of the paths.

    >>> energy_score(np.array([[[0.0, 0.0], [3.0, 4.0]]]), np.array([[0.0, 0.0]]))
    array([1.25])
    """
    return _in_chunks(_energy, scenarios, actual)


def variogram_score(scenarios: Numbers, actual: Numbers) -> Floats:
    """Return the variogram score (Scheuerer and Hamill 2015) of each forecast, as [origins].

    The arguments are as in `energy_score`. The order is 0.5, and the weights are equal: for each
    pair of steps, the square root of their absolute difference is compared with its mean over the
    paths. The score is the mean squared error over the pairs, in the series' units. It detects a
    wrong dependence between steps far better than the energy score does.

    >>> variogram_score(np.array([[[0.0, 1.0], [0.0, 9.0]]]), np.array([[0.0, 25.0]]))
    array([9.])
    """
    return _in_chunks(_variogram, scenarios, actual)


def brier_score(probability: Numbers, happened: np.ndarray) -> Floats:
    """Return the Brier (1950) score of each `probability`, where `happened` is 1, 0 or NaN.

    >>> brier_score(np.array([0.5, 0.25]), np.array([True, False]))
    array([0.25  , 0.0625])
    """
    return np.asarray((np.asarray(probability, float) - happened) ** 2)


def _in_chunks(
    score: Callable[[Floats, Floats], Floats], scenarios: Numbers, actual: Numbers
) -> Floats:
    origins, paths, steps = scenarios.shape
    out, size = np.empty(origins), max(_CHUNK // (paths * steps), 1)
    for start in range(0, origins, size):
        part = slice(start, start + size)
        out[part] = score(scenarios[part].astype(float), actual[part].astype(float))
    return np.where(np.isnan(actual).any(axis=1), np.nan, out)


def _energy(scenarios: Floats, actual: Floats) -> Floats:
    paths, between = scenarios.shape[1], np.zeros(len(actual))
    for gap in range(1, paths):
        between += _lengths(scenarios[:, gap:] - scenarios[:, :-gap]).sum(axis=1)
    return np.asarray(_lengths(scenarios - actual[:, None]).mean(axis=1) - between / paths**2)


def _lengths(vectors: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ops,ops->op", vectors, vectors)))


def _variogram(scenarios: Floats, actual: Floats) -> Floats:
    steps, squares = actual.shape[1], np.zeros(len(actual))
    for lag in range(1, steps):
        expected = np.sqrt(np.abs(scenarios[..., lag:] - scenarios[..., :-lag])).mean(axis=1)
        squares += ((np.sqrt(np.abs(actual[:, lag:] - actual[:, :-lag])) - expected) ** 2).sum(1)
    return squares / max(steps * (steps - 1) // 2, 1)

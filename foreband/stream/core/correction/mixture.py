"""Finds the quantiles of a mixture of forecasts, when several things may be true of a series."""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Integers
from foreband.jit import routine
from foreband.stream.core.cleaning.hypotheses import CHANCE, COUNT, GAIN, NOISE, OFFSET

_NEGLIGIBLE = 1e-4
_TAIL = 2.0
"""A distribution ends this many of its outermost gaps beyond its outermost quantile."""


class Mixture(NamedTuple):
    """Working arrays for the components of one target's forecast."""

    weights: Floats
    """[components] The probability of each."""
    knots: Floats
    """[components, 1 + levels + 1] The quantiles, between the two ends that `mix` adds."""
    levels: Floats
    """[1 + levels + 1] The levels of the knots, from 0 to 1."""
    passed: Integers
    """[components] The number of knots that `mix` has walked past, or -1 if it is left out."""


def empty(levels: Floats) -> Mixture:
    """Allocate a mixture with as many components as cleaning has hypotheses."""
    knots, padded = np.zeros((COUNT, len(levels) + 2)), np.concatenate([[0], levels, [1]])
    return Mixture(np.zeros(COUNT), knots, padded, np.zeros(COUNT, np.int64))


@routine
def over_hypotheses(hypotheses: Floats, shape: Floats, mixture: Mixture, quantiles: Floats) -> None:
    """Mix `quantiles` [levels] in place over the `hypotheses` [hypotheses, 4] about some outliers.

    `shape` [levels] are the quantiles of an error whose mean absolute value is 1.
    """
    median = quantiles[len(quantiles) // 2]
    for k in range(len(hypotheses)):
        each = hypotheses[k]
        mixture.weights[k], centre = each[CHANCE], each[OFFSET] + each[GAIN] * median
        for q in range(len(quantiles)):
            reach = np.hypot(each[GAIN] * (quantiles[q] - median), 0.8 * each[NOISE] * shape[q])
            mixture.knots[k, q + 1] = centre + np.sign(shape[q]) * reach
    mix(mixture, len(hypotheses), quantiles)


@routine
def mix(mixture: Mixture, count: int, out: Floats) -> None:
    """Write the quantiles [levels] of the first `count` components' mixture to `out`.

    Each distribution function is linear between its knots, and so is their weighted sum. One walk
    along all knots inverts it exactly, however far apart the components lie.
    """
    weights, knots, levels, passed = mixture.weights, mixture.knots, mixture.levels, mixture.passed
    last, total = len(levels) - 1, 0.0
    for k in range(count):
        passed[k] = 0 if weights[k] > _NEGLIGIBLE else -1
        total += weights[k] * (passed[k] == 0)
        knots[k, 0] = knots[k, 1] - _TAIL * (knots[k, 2] - knots[k, 1])
        knots[k, last] = knots[k, last - 1] + _TAIL * (knots[k, last - 1] - knots[k, last - 2])

    q, before, mass_before = 0, 0.0, 0.0
    while q < len(out):
        nearest, at = -1, np.inf
        for k in range(count):
            if 0 <= passed[k] <= last and knots[k, passed[k]] < at:
                nearest, at = k, knots[k, passed[k]]
        if nearest < 0:
            return
        passed[nearest] += 1
        mass = 0.0
        for k in range(count):
            j = passed[k]
            if j > 0:
                level = levels[j - 1]
                if j <= last and at > knots[k, j - 1]:
                    share = (at - knots[k, j - 1]) / (knots[k, j] - knots[k, j - 1])
                    level += share * (levels[j] - level)
                mass += weights[k] * level / total
        while q < len(out) and levels[q + 1] <= mass:
            out[q] = before + (at - before) * (levels[q + 1] - mass_before) / (mass - mass_before)
            q += 1
        before, mass_before = at, mass

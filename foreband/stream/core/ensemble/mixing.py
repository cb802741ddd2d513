"""Combines the members' forecasts of one target, by averaging their quantiles (Vincentisation).

The medians and the distances of the other quantiles from them are averaged separately. So a member
with a good median and poor intervals gives only its median, and so does a point forecast. Member 0
is always the fallback, and all values are standardised.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.ensemble.state import LOCATION, SHAPE

_PLAUSIBLE_ERRORS = 5.0
"""A median is plausible within this many times the sum of its own and the fallback's usual errors
from the fallback's median. At twice that distance it is left out altogether."""
_ALWAYS_PLAUSIBLE = 1.0
"""The distance that is plausible however small those errors are, in deviations of the window."""
_DISAGREEMENT, _MOST_WIDENING = 0.25, 5.0
"""The medians' mean distance from the combined one, in widths of the widest interval, beyond which
the intervals widen in proportion, and the largest factor by which they do."""
_POINT_WIDTH = 0.005
"""The share of the fallback's width below which a member's forecast counts as a point."""
_LEAST_CONFIDENCE = 1e-9
"""The fallback's confidence never falls below this, so that some member always has weight."""


class Target(NamedTuple):
    """Working arrays for the forecasts of one target. `mix` reads the first four."""

    quantiles: Floats
    """[members, levels] Undefined for a member whose confidence is 0."""
    odds: Floats
    """[members, 2] The learnt `LOCATION` and `SHAPE` weights, which need not add up to 1."""
    error: Floats
    """[members] Each member's usual absolute error at this horizon."""
    confidence: Floats
    """[members] From 0 for a member that is absent to 1 for one that takes part in full."""
    weights: Floats
    """[members, 2] The weights that were used. Each column adds up to 1."""
    combined: Floats
    """[levels] The result, whose quantiles may cross."""


def empty_target(members: int, levels: int) -> Target:
    """Allocate the working arrays."""
    shapes = (members, levels), (members, 2), members, members, (members, 2), levels
    return Target._make(map(np.zeros, shapes))


@routine
def mix(target: Target) -> None:
    """Fill in `weights` and `combined`, after lowering the `confidence` of implausible members."""
    quantiles, weights, combined = target.quantiles, target.weights, target.combined
    members, middle = len(quantiles), len(combined) // 2
    if target.confidence[0] > 0:
        _screen(target)
    target.confidence[0] = max(target.confidence[0], _LEAST_CONFIDENCE)
    location = shape = 0.0
    point_width = _POINT_WIDTH * (quantiles[0, -1] - quantiles[0, 0]) * target.confidence[0]
    for k in range(members):
        has_shape = k == 0 or quantiles[k, -1] - quantiles[k, 0] > point_width
        weights[k, LOCATION] = target.confidence[k] * target.odds[k, LOCATION]
        weights[k, SHAPE] = target.confidence[k] * target.odds[k, SHAPE] * has_shape
        location, shape = location + weights[k, LOCATION], shape + weights[k, SHAPE]

    median = error_of_location = error_of_shape = 0.0
    for q in range(len(combined)):
        combined[q] = 0.0
    for k in range(members):
        weights[k, LOCATION] /= location
        weights[k, SHAPE] /= shape
        if target.confidence[k] > 0:
            median += weights[k, LOCATION] * quantiles[k, middle]
            error_of_location += weights[k, LOCATION] * target.error[k]
            error_of_shape += weights[k, SHAPE] * target.error[k]
            for q in range(len(combined)):
                combined[q] += weights[k, SHAPE] * (quantiles[k, q] - quantiles[k, middle])
    # A point forecast that errs less than the members with intervals narrows those. Calibration
    # could learn that too, but would then be far too narrow whenever that forecast was missing.
    narrowing = min(error_of_location / error_of_shape, 1.0)
    # Members that disagree by more than their intervals allow cannot all be right.
    disagreement = 0.0
    for k in range(members):
        if target.confidence[k] > 0:
            disagreement += weights[k, LOCATION] * abs(quantiles[k, middle] - median)
    allowed = _DISAGREEMENT * abs(combined[-1] - combined[0]) + 1e-9
    stretch = clamp(disagreement / allowed, narrowing, _MOST_WIDENING)
    for q in range(len(combined)):
        combined[q] = median + stretch * combined[q]


@routine
def _screen(target: Target) -> None:
    """Distrust a median that lies implausibly far from the fallback's, as after a change of unit.

    Of the two, the one that is further from the window's mean loses its confidence.
    """
    quantiles, confidence = target.quantiles, target.confidence
    middle = quantiles.shape[1] // 2
    for k in range(1, len(quantiles)):
        if confidence[k] > 0:
            median, fallback = quantiles[k, middle], quantiles[0, middle]
            reach = max(_PLAUSIBLE_ERRORS * (target.error[k] + target.error[0]), _ALWAYS_PLAUSIBLE)
            excess = clamp(abs(median - fallback) / reach - 1, 0.0, 1.0)
            if abs(median) > abs(fallback):
                confidence[k] *= 1 - excess
            else:
                confidence[0] *= 1 - excess * confidence[k]
            if quantiles[k, -1] - quantiles[k, 0] > 4 * reach:
                for q in range(quantiles.shape[1]):
                    quantiles[k, q] = clamp(quantiles[k, q], median - 2 * reach, median + 2 * reach)

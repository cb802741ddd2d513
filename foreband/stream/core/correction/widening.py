"""Widens intervals at once, in two cases for which calibration is too slow or too coarse.

- A spell of misses, as in unusual weather, stretches all intervals for as long as it lasts.
- Near misses, as by an inverter's standby at night, get a margin too small to matter at noon.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes

NEAR_MISS_FRACTION = 0.02
"""The share of the typical width within which a miss is near. It is also the largest margin."""
_LEAST_MARGIN = 1e-6
_USUAL_NEAR_MISSES = 0.03
"""Twice the share of normal errors that are near misses of a correct 90% interval."""
_SPELL_STRETCH = 2.0
"""The logarithm of the width grows by this times the share of misses beyond twice the usual."""


class Widening(NamedTuple):
    """The reasons that each series has for wider intervals. All arrays are [series]."""

    missing: Singles
    """The share of the reference intervals that the last day's readings fell outside."""
    margin: Singles
    """The margin for near misses, in typical widths."""


def initial() -> Widening:
    """Return the state of one new series, which widens nothing."""
    return Widening(*np.array([[0], [_LEAST_MARGIN]], np.float32))


@routine
def learn(
    state: Widening, row: int, sizes: Sizes, near_misses: float, misses: float, uncertain: float
) -> None:
    """Take the shares of a reading's intervals that nearly held, missed, and had any width."""
    margin = state.margin[row] * np.exp(near_misses - _USUAL_NEAR_MISSES)
    state.margin[row] = clamp(margin, _LEAST_MARGIN, NEAR_MISS_FRACTION)
    # At steps of a day or more, a spell is mostly one shock that is over when it is scored.
    if sizes.short > 1:
        state.missing[row] += (misses - uncertain * state.missing[row]) / max(sizes.short, 24)


@routine
def spell_stretch(state: Widening, row: int, usual_misses: float) -> float:
    """Return what a spell of misses adds to the logarithm of the width."""
    return _SPELL_STRETCH * max(float(state.missing[row]) - 2 * usual_misses, 0.0)


@routine
def add_margin(state: Widening, row: int, typical: float, shape: Floats, quantiles: Floats) -> None:
    """Move `quantiles` [levels] outwards in place, each in proportion to its `shape`."""
    if state.margin[row] > 10 * _LEAST_MARGIN:
        for q in range(len(quantiles)):
            quantiles[q] += state.margin[row] * typical / 2 * shape[q]

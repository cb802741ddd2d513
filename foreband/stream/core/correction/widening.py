"""Two quick answers to intervals that miss, for what the slower calibration cannot see.

A spell of misses, as in unusual weather, stretches all intervals for as long as it lasts. Misses by
a hair, as by an inverter's standby at night, get a margin that is too small to matter at noon.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes

HAIR = 0.02
"""In typical widths. Also the largest margin."""
_LEAST_MARGIN = 1e-6
_USUAL_CLOSE_MISSES = 0.03
"""Twice the share of normal errors that miss a right 90% interval by a hair."""
_SPELL_STRETCH = 2.0
"""The logarithm of the width grows by this times the share of misses beyond twice the usual."""


class Widening(NamedTuple):
    missing: Singles
    """[series] The share of the reference intervals that the last day's readings fell outside."""
    margin: Singles
    """[series] In typical widths."""


def initial() -> Widening:
    return Widening(np.zeros(1, np.float32), np.full(1, _LEAST_MARGIN, np.float32))


@routine
def learn(
    state: Widening, row: int, sizes: Sizes, close_misses: float, misses: float, uncertain: float
) -> None:
    """Take the shares of a reading's intervals that missed by a hair, by more, or could have."""
    margin = state.margin[row] * np.exp(close_misses - _USUAL_CLOSE_MISSES)
    state.margin[row] = clamp(margin, _LEAST_MARGIN, HAIR)
    # At steps of a day or more, a spell is mostly one shock that is over when it is scored.
    if sizes.short > 1:
        state.missing[row] += (misses - uncertain * state.missing[row]) / max(sizes.short, 24)


@routine
def stretch(state: Widening, row: int, usual_misses: float) -> float:
    """What to add to the logarithm of the width."""
    return _SPELL_STRETCH * max(float(state.missing[row]) - 2 * usual_misses, 0.0)


@routine
def least_weight(state: Widening, row: int, usual_misses: float) -> float:
    """Calibration may not fade while the intervals miss too often, whatever that costs in loss."""
    return min(float(state.missing[row]) / usual_misses - 1, 1.0)


@routine
def add_margin(state: Widening, row: int, typical: float, shape: Floats, quantiles: Floats) -> None:
    """Move `quantiles` [levels] outwards, each in proportion to its `shape`."""
    if state.margin[row] > 10 * _LEAST_MARGIN:
        for q in range(len(quantiles)):
            quantiles[q] += state.margin[row] * typical / 2 * shape[q]

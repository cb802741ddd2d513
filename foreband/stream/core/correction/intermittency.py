"""Restrains the `tracker` calibrator on a series that is often idle when it could be running.

Such an *intermittent* series is on its lower limit for much of its usual working hours, as a
failing solar plant or a car charger is. The stretch learns only from readings off the limit, so
unrestrained it goes wrong in two ways:

- It grows to chase starts that the forecast put near the limit, and that no factor can reach. Once
  the series runs, and its forecasts have width, the bounds are many times any reading.
- It never learns that a lower bound just above the limit misses every idle reading.

Nothing is stored. Each origin is judged by its own window, and all values are standardised.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import routine

MOST_STRETCH = float(np.log(3.0))
"""The limit on the logarithm of an intermittent series' stretch."""
_IDLE = 0.01
"""The distance from the limit within which a reading is idle, so that standby counts as such."""
_LEAST_IDLE_SHARE = 0.2
"""The share of idle readings in working hours above which a series is intermittent."""
_FARTHEST_LIMIT = (1 / _LEAST_IDLE_SHARE - 1) ** 0.5
"""By Cantelli's inequality, a limit farther than this from the mean cannot have that share."""
_HEADROOM = 1.25
"""How far calibration may raise a bound, as a multiple of the window's highest output."""
_NEAR = 2.0
"""A lower bound goes to the limit from within this distance times the odds of an idle reading."""


class Restraint(NamedTuple):
    """What one origin's window allows."""

    applies: bool
    """True if the series is intermittent."""
    low: float
    near: float
    """The lower limit, and the value under which a lower bound goes down to it."""
    ceiling: float
    """The most to which calibration may raise an upper bound."""


@routine
def restraint_of(window: Singles, cycle: int, low: float) -> Restraint:
    """Judge a `window` [window] whose lower limit is `low`.

    Each place in the season of `cycle` steps counts by its output, so a solar night, which is
    always idle, does not count. A window with no output at all is wholly idle.
    """
    if low < -_FARTHEST_LIMIT:
        return Restraint(False, low, low, np.inf)
    total = idle_total = highest = 0.0
    for first in range(min(cycle, len(window))):
        output = idle = count = 0.0
        for place in range(first, len(window), cycle):
            above = window[place] - low
            is_idle = above < _IDLE
            output, idle, count = output + above * (not is_idle), idle + is_idle, count + 1
            highest = max(highest, above)
        total, idle_total = total + output, idle_total + output * idle / count
    near = low + _NEAR * idle_total / (total - idle_total) if total > 0 else np.inf
    return Restraint(idle_total >= _LEAST_IDLE_SHARE * total, low, near, low + _HEADROOM * highest)


@routine
def restrain(restraint: Restraint, reference: int, plain: Floats, quantiles: Floats) -> None:
    """Restrain calibrated `quantiles` in place, given the `plain` ones before calibration.

    Both are [levels], and `reference` is the index of the reference interval's lower bound.
    """
    middle, upper = len(plain) // 2, len(plain) - 1 - reference
    # What it takes to cover the rare high readings says nothing about the inner quantiles.
    for q in range(middle + 1, len(plain)):
        most = max(plain[q], quantiles[middle])
        quantiles[q] = min(quantiles[q], max(most, restraint.ceiling) if q >= upper else most)
    for q in range(reference + 1):
        if quantiles[q] < restraint.near:
            quantiles[q] = min(quantiles[q], restraint.low)

"""Widens the intervals after a reading that is within the usual range, but was not expected.

The model has seen the reading, and may be right about it. But the series may also stay as far from
its seasonal profile as it is now, or go straight back to it, as when a car has been charged. The
forecast becomes a mixture of the three. How often each came true is learnt for each series and
horizon, by online expectation maximisation.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.correction.mixture import Mixture, mix

_PRIOR = (0.5, 0.15, 0.35)
"""The probabilities that the forecast is right, that the series stays, and that it goes back."""
_PRIOR_COUNT, _MOST_COUNT = 3.0, 60.0
_UNUSUAL, _UNEXPECTED = (2.5, 4.0), (0.6, 1.0)
"""The ranges over which a surprise grows from none to full: of the distance from the profile in its
usual errors, and of the one-step error in widths. What the forecast foresaw is no surprise."""


class Surprise(NamedTuple):
    """Each series' current surprise, and what followed its earlier ones."""

    degree: Singles
    """[series] From 0 to 1."""
    counts: Singles
    """[series, horizon, 3] The decayed number of times that each of the three came true."""
    at_origin: Singles
    """[series, horizon, 3] For each place in the ledger: the degree, and the standardised trend and
    distance from the profile."""


def initial(horizon: int) -> Surprise:
    """Return the state of one series that has had no surprise."""
    counts = np.tile(_PRIOR_COUNT * np.array(_PRIOR, np.float32), (1, horizon, 1))
    return Surprise(np.zeros(1, np.float32), counts, np.zeros((1, horizon, 3), np.float32))


@routine
def notice(state: Surprise, row: int, distance: float, error: float) -> None:
    """Take a reading's `distance` from the profile (`Origins.surprise`), and its one-step error."""
    unexpected = max(_ramp(abs(error), _UNEXPECTED), state.degree[row])
    state.degree[row] = min(_ramp(distance, _UNUSUAL), unexpected)


@routine
def learn(counts: Singles, origin: Singles, error: float, adjusted: float, width: float) -> None:
    """Update one horizon's `counts` from a forecast's `error`, given its line of `at_origin`.

    `adjusted` is the outcome less its seasons, and `width` is the calibrated interval's.
    """
    degree, departure = origin[0], adjusted - origin[1]
    errors = error / width, (departure - origin[2]) / width, departure / width
    total = 0.0
    for k in range(3):
        total += counts[k] * _likelihood(errors[k])
    for k in range(3):
        share = counts[k] * _likelihood(errors[k]) / total
        counts[k] += degree * (share + 0.01 * _PRIOR[k] - counts[k] / _MOST_COUNT)


@routine
def allow_for(
    counts: Singles, origin: Singles, profile: float, mixture: Mixture, quantiles: Floats
) -> None:
    """Widen `quantiles` [levels] in place, given one horizon's `counts` and seasonal profile."""
    median, total = quantiles[len(quantiles) // 2], counts[0] + counts[1] + counts[2]
    for k, centre in enumerate((median, 1.0 * profile + origin[2], 1.0 * profile)):
        mixture.weights[k] = origin[0] * counts[k] / total + (1 - origin[0]) * (k == 0)
        for q in range(len(quantiles)):
            mixture.knots[k, q + 1] = quantiles[q] + (centre - median)
    mix(mixture, 3, quantiles)


@routine
def _likelihood(error: float) -> float:
    """Return Student's t density with four degrees of freedom, of an error in 90% widths."""
    return float((1 + 4.5 * error**2) ** -2.5)


@routine
def _ramp(value: float, ends: tuple[float, float]) -> float:
    return clamp((value - ends[0]) / (ends[1] - ends[0]), 0.0, 1.0)

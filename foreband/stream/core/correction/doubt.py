"""Doubt widens the interval: a forecast becomes a mixture over what may still be true.

After an outlier, `cleaning.hypotheses` says what that is. After a surprise within the usual range,
the model has seen the reading and made what it could of it. But the series may also stay as far
from its profile as it is now, or go straight back. How often each of the three came true is
learnt for each series and horizon, by online expectation maximisation.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.cleaning.hypotheses import CHANCE, GAIN, NOISE, OFFSET
from foreband.stream.core.correction.mixture import Mixture, mix

_FORECAST, _STAYS, _RETURNS = range(3)
_PRIOR = (0.5, 0.15, 0.35)
_PRIOR_COUNT, _MOST_COUNT = 3.0, 60.0
_UNUSUAL = 2.5, 4.0
"""Doubt grows from none to full between these distances from the profile, in its usual errors."""
_UNEXPECTED = 0.6, 1.0
"""The same for the one-step error, in widths. What the forecast foresaw is no surprise."""


class Doubt(NamedTuple):
    degree: Singles
    """[series] From 0 to 1."""
    counts: Singles
    """[series, horizon, 3] How often each came true."""
    issued_in: Singles
    """[series, horizon, 2] Beside `ledger.origin`: the degree, and the reading less its profile."""


def initial(horizon: int) -> Doubt:
    counts = np.tile(_PRIOR_COUNT * np.array(_PRIOR, np.float32), (1, horizon, 1))
    return Doubt(np.zeros(1, np.float32), counts, np.zeros((1, horizon, 2), np.float32))


@routine
def notice(state: Doubt, row: int, surprise: float, error: float) -> None:
    """Take a reading's `surprise` (see `Origins`) and its one-step `error` in widths."""
    unexpected = max(_between(abs(error), _UNEXPECTED), state.degree[row])
    state.degree[row] = min(_between(surprise, _UNUSUAL), unexpected)


@routine
def learn(
    state: Doubt,
    row: int,
    h: int,
    place: int,
    median: float,
    profile: float,
    width: float,
    outcome: float,
) -> None:
    """Learn from the `outcome` of a forecast whose origin is at `place` in the ledger."""
    degree, distance, counts = (
        state.issued_in[row, place, 0],
        state.issued_in[row, place, 1],
        state.counts[row, h],
    )
    if degree == 0:
        return
    shares = (
        counts[_FORECAST] * _likelihood((outcome - median) / width),
        counts[_STAYS] * _likelihood((outcome - profile - distance) / width),
        counts[_RETURNS] * _likelihood((outcome - profile) / width),
    )
    kept = 1 - degree / _MOST_COUNT
    for k in range(3):
        counts[k] = kept * counts[k] + degree * (shares[k] / sum(shares) + 0.01 * _PRIOR[k])


@routine
def allow_for_surprise(
    state: Doubt,
    row: int,
    h: int,
    profile: float,
    distance: float,
    room: Mixture,
    quantiles: Floats,
) -> None:
    """Widen `quantiles` [levels] in place. The reading lay `distance` from its profile."""
    counts, median = state.counts[row, h], quantiles[len(quantiles) // 2]
    total = counts[_FORECAST] + counts[_STAYS] + counts[_RETURNS]
    room.weights[_FORECAST] = 1.0
    for k in range(3):
        centre = median if k == _FORECAST else profile + distance * (k == _STAYS)
        if k != _FORECAST:
            room.weights[k] = state.degree[row] * counts[k] / total
            room.weights[_FORECAST] -= room.weights[k]
        for q in range(len(quantiles)):
            room.knots[k, q + 1] = quantiles[q] + (centre - median)
    mix(room, 3, quantiles)


@routine
def allow_for_run(hypotheses: Floats, shape: Floats, room: Mixture, quantiles: Floats) -> None:
    """Widen `quantiles` [levels], in the series' units, by `hypotheses` [hypotheses, 4].

    `shape` [levels] are the quantiles of an error whose mean absolute value is 1.
    """
    median = quantiles[len(quantiles) // 2]
    for k in range(len(hypotheses)):
        each = hypotheses[k]
        room.weights[k] = each[CHANCE]
        for q in range(len(quantiles)):
            reach = np.hypot(each[GAIN] * (quantiles[q] - median), 0.8 * each[NOISE] * shape[q])
            room.knots[k, q + 1] = each[OFFSET] + each[GAIN] * median + np.sign(shape[q]) * reach
    mix(room, len(hypotheses), quantiles)


@routine
def allow_for_fallback(fallback: Floats, quantiles: Floats) -> None:
    """Make each interval of `quantiles` [levels] hold the fallback's, which needs no covariate."""
    for q in range(len(quantiles) // 2):
        quantiles[q] = min(quantiles[q], fallback[q])
        quantiles[-1 - q] = max(quantiles[-1 - q], fallback[-1 - q])


@routine
def _likelihood(error: float) -> float:
    """Of an error in widths of the 90% interval: Student's t with four degrees of freedom."""
    return float((1 + 4.5 * error**2) ** -2.5)


@routine
def _between(value: float, ends: tuple[float, float]) -> float:
    return clamp((value - ends[0]) / (ends[1] - ends[0]), 0.0, 1.0)

"""A run of outliers on trial: is it a burst that will pass, a dead meter, or a new level?

Nothing is learnt during a trial, so a burst leaves no trace. Forecasts follow the run all the same:
they are made in the old units, and moved by `offset + gain * x`, which is fitted to the run.
"""

from typing import NamedTuple

import numpy as np

from foreband.stream.core.compiled import NEVER, Flags, Floats, Integers, routine
from foreband.stream.core.sizes import Sizes

FOLLOWED_FROM = 3
"""Outliers in a row from which forecasts follow them."""
_FREE_GAIN_COST = 8.0
"""In twice the log-likelihood: a gain that is neither 1 nor the ratio of levels needs evidence."""


class Trial(NamedTuple):
    length: Integers
    slots: Integers
    values: Floats
    expected: Floats
    """[series, longest] The run so far, and what the old seasonal profile said of it."""
    offset: Floats
    gain: Floats
    following: Flags
    """[series] Forecasts are moved by the offset and the gain."""
    strays: Integers
    """[series] Readings in a row that fit neither the old level nor the run."""
    history_from: Integers
    """[series] Readings before this slot were at another level."""
    break_slot: Integers
    """[series] Forecasts issued before it missed for a reason that is over, and teach nothing."""


def initial(sizes: Sizes) -> Trial:
    shape = (1, min(max(sizes.cycle, 12), sizes.window // 4, 96))
    return Trial(
        length=np.zeros(1, np.int64),
        slots=np.zeros(shape, np.int64),
        values=np.zeros(shape),
        expected=np.zeros(shape),
        offset=np.zeros(1),
        gain=np.ones(1),
        following=np.zeros(1, np.bool_),
        strays=np.zeros(1, np.int64),
        history_from=np.full(1, NEVER),
        break_slot=np.full(1, NEVER),
    )


@routine
def add(trial: Trial, row: int, slot: int, value: float, expected: float) -> None:
    at = trial.length[row]
    trial.slots[row, at], trial.values[row, at], trial.expected[row, at] = slot, value, expected
    trial.length[row], trial.strays[row] = at + 1, 0


@routine
def is_full(trial: Trial, row: int) -> bool:
    return bool(trial.length[row] == trial.values.shape[1])


@routine
def end(trial: Trial, row: int) -> None:
    trial.length[row], trial.strays[row], trial.following[row] = 0, 0, False


@routine
def moved(trial: Trial, row: int, value: float) -> float:
    """From the old units to those of the run."""
    return float(trial.offset[row] + trial.gain[row] * value)


@routine
def moved_back(trial: Trial, row: int, value: float) -> float:
    return float((value - trial.offset[row]) / trial.gain[row])


@routine
def fit(trial: Trial, row: int, noise: float) -> tuple[float, float]:
    """Choose the likeliest of three changes: something was added, all was multiplied, or both.

    `noise` is the usual deviation from the profile. Returns, in the old units, the deviation of
    the run from the moved profile, and the share of the run's variance that this explains.
    """
    count = trial.length[row]
    values, expected = trial.values[row, :count], trial.expected[row, :count]
    new_mean, old_mean = _mean(values), _mean(expected)
    new_square, old_square = _square(values, new_mean), _square(expected, old_mean)
    ratio = new_mean / old_mean
    free = np.sqrt(new_square / (old_square + (count - 1) * noise**2))

    least, misfit, trial.gain[row] = np.inf, np.inf, 1.0
    for gain, cost in ((1.0, 0.0), (ratio, 0.0), (free, _FREE_GAIN_COST)):
        if 0 < gain < np.inf:
            square = 0.0
            for j in range(count):
                square += ((values[j] - new_mean) / gain - (expected[j] - old_mean)) ** 2
            total = cost + square / noise**2 + 2 * (count - 1) * np.log(gain)
            if total < least:
                least, misfit, trial.gain[row] = total, square, gain
    trial.offset[row] = new_mean - trial.gain[row] * old_mean
    explained = 1 - misfit * trial.gain[row] ** 2 / new_square if new_square > 0 else 0.0
    return np.sqrt(misfit / (count - 1)), explained


@routine
def _mean(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value - values[0]
    return float(values[0] + total / len(values))


@routine
def _square(values: Floats, mean: float) -> float:
    total = 0.0
    for value in values:
        total += (value - mean) ** 2
    return total

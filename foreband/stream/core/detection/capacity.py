"""Computes the probability of exceeding a capacity, and decides when to warn of it."""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.jit import kernel


class Overload(NamedTuple):
    """The state of each series' capacity alert."""

    warned: Flags
    """[series] True while an alert stands."""


def initial() -> Overload:
    """Return the state of one new series, which has no alert."""
    return Overload(warned=np.zeros(1, bool))


def exceedance(quantiles: Floats, levels: Floats, capacity: float) -> Floats:
    """Return the probability [origins, horizon] of a reading above `capacity`, to four decimals.

    `quantiles` is [origins, horizon, levels]. The distribution function is interpolated linearly in
    log-odds between two quantiles, and extrapolated likewise beyond the outermost, which gives it
    logistic tails.

    >>> exceedance(np.array([[[80.0, 100.0, 120.0]]]), np.array([0.1, 0.5, 0.9]), 120.0)
    array([[0.1]])
    """
    odds = np.log(levels / (1 - levels))
    left = ((quantiles <= capacity).sum(axis=-1) - 1).clip(0, len(levels) - 2)
    low, high = (np.take_along_axis(quantiles, left[..., None] + k, -1)[..., 0] for k in (0, 1))
    with np.errstate(all="ignore"):
        share = np.where(
            high > low, (capacity - low) / (high - low), np.where(capacity < low, -np.inf, np.inf)
        )
        below = odds[left] + share * (odds[left + 1] - odds[left])
        return np.asarray((1 / (1 + np.exp(below))).round(4))


@kernel
def warn(state: Overload, rows: Integers, chance: Floats, threshold: float, out: Flags) -> None:
    """Set `out` [origins] where a series should raise a capacity alert, and update `state`.

    `chance` [origins] is each forecast's highest probability of exceedance. An alert is raised when
    it reaches `threshold`, and cleared once it falls below half of that. This hysteresis keeps the
    alert from flapping.
    """
    for n in range(len(rows)):
        out[n] = chance[n] >= threshold and not state.warned[rows[n]]
        state.warned[rows[n]] = chance[n] >= (threshold / 2 if state.warned[rows[n]] else threshold)

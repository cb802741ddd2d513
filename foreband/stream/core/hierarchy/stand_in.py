"""Substitutes a series' older forecast for one that has not arrived in time."""

import numpy as np

from foreband.arrays import Floats, Integers

_MAX_STRETCH = 4.0
"""The largest factor by which an interval is stretched, however old its forecast is."""


def stand_in(quantiles: Floats, age: Integers, cycle: int) -> Floats:
    """Move `quantiles` [series, horizon, levels] forward by `age` [series] steps, to a new origin.

    Targets that the old forecast covers keep their quantiles. Beyond its horizon, the medians
    repeat every `cycle` steps (a seasonal naive forecast), or hold the last one if the forecast
    does not cover that part of the cycle. The intervals there start from the forecast's widest, and
    grow with the square root of the lead time.
    """
    horizon, middle = quantiles.shape[1], quantiles.shape[2] // 2
    lead = age[:, None] + np.arange(1, horizon + 1)
    beyond = lead > horizon
    repeated = np.where(beyond, horizon - (horizon - lead) % cycle, lead)
    index = np.where(repeated < 1, horizon, repeated) - 1
    moved = quantiles[np.arange(len(age))[:, None], index]
    widest = np.abs(quantiles - quantiles[..., middle, None]).max(axis=1, keepdims=True)
    side = np.sign(np.arange(quantiles.shape[2]) - middle)
    stretch = np.minimum(np.sqrt(lead / horizon), _MAX_STRETCH)[..., None]
    widened = moved[..., middle, None] + side * widest * stretch
    return np.asarray(np.where(beyond[..., None], widened, moved))

"""Keeps a few whole forecasts of each series until all their targets have passed.

Each series has a fixed number of *places*, each of which holds one forecast and the readings that
have arrived for it.
"""

import math
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Floats, Integers, Singles
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.paths.marginals import finite

ROLLING = 4
"""The most places that a series has for rolling forecasts."""
SCHEDULES = 5
"""The places for one gate's schedules: enough for all while readings are up to three days late."""
_MAX_STANDARDISED = 1e6
"""The limit on the size of a standardised value."""


class Pending(NamedTuple):
    """The forecasts of each series that are waiting to be scored."""

    first: Integers
    steps: Integers
    """[series, places] The slot of the first target, and the number of targets (0 if free)."""
    centre: Floats
    scale: Floats
    """[series, places] The forecast's lowest quantile and its range, in the series' units."""
    quantiles: Singles
    """[series, places, length, levels] The quantiles, as `(value - centre) / scale`."""
    totals: Floats
    """[series, places, 2, levels] The calibrated quantiles of the sum and peak, in the series'
    units."""
    readings: Floats
    """[series, places, length] Each target's reading in the series' units, or NaN if it has
    none."""


def initial(length: int, levels: int, is_schedule: bool) -> Pending:
    """Return the state of one new series, with every place free."""
    places = SCHEDULES if is_schedule else min(ROLLING, length)
    return Pending(
        first=np.full((1, places), NEVER),
        steps=np.zeros((1, places), np.int64),
        centre=np.zeros((1, places)),
        scale=np.ones((1, places)),
        quantiles=np.zeros((1, places, length, levels), np.float32),
        totals=np.zeros((1, places, 2, levels)),
        readings=np.zeros((1, places, length)),
    )


def rolling_stride(length: int, period: int) -> int:
    """Return the number of steps between the rolling forecasts that are kept for scoring.

    It is long enough for the forecasts to fit in `ROLLING` places. It is also coprime with the
    seasonal `period`, in steps, so that the kept forecasts start at every time of day in turn.

    >>> rolling_stride(24, 24), rolling_stride(96, 96), rolling_stride(1, 24)
    (7, 25, 1)
    """
    stride = math.ceil(length / ROLLING)
    while math.gcd(stride, period) > 1:
        stride += 1
    return stride


@routine
def claim(pending: Pending, row: int, first: int, stride: int) -> int:
    """Return a free place for a forecast whose first target is `first`, or -1 to skip it.

    A forecast is skipped if it starts less than `stride` steps after one that was kept, or if no
    place is free. Older forecasts are never evicted, since with late readings none would then last
    until it is scored. Forecasts that start after `first` are discarded.
    """
    place, is_due = -1, True
    for j in range(pending.first.shape[1]):
        if pending.first[row, j] > first:  # the series has gone back in time
            pending.first[row, j], pending.steps[row, j] = NEVER, 0
        if first - pending.first[row, j] < stride:
            is_due = False
        if pending.steps[row, j] == 0:
            place = j
    return place if is_due else -1


@routine
def keep(
    pending: Pending, row: int, place: int, first: int, quantiles: Floats, totals: Floats
) -> None:
    """Store `quantiles` [steps, levels] and `totals` [2, levels] at a place from `claim`."""
    steps, levels = quantiles.shape
    low, high = np.inf, -np.inf
    for h in range(steps):
        low, high = min(low, finite(quantiles[h, 0])), max(high, finite(quantiles[h, -1]))
    pending.first[row, place], pending.steps[row, place] = first, steps
    pending.centre[row, place] = low
    pending.scale[row, place] = high - low if high > low else 1.0
    for h in range(steps):
        pending.readings[row, place, h] = np.nan
        for k in range(levels):
            pending.quantiles[row, place, h, k] = standardise(pending, row, place, quantiles[h, k])
    for total in range(2):
        for k in range(levels):
            pending.totals[row, place, total, k] = totals[total, k]


@routine
def standardise(pending: Pending, row: int, place: int, value: float) -> float:
    """Convert a value from the series' units to those of the quantiles stored at `place`.

    It is rounded to single precision as they are, so a reading that equals a quantile still does.
    """
    if math.isnan(value):
        return np.nan
    standard = (finite(value) - pending.centre[row, place]) / pending.scale[row, place]
    return float(np.float32(clamp(standard, -_MAX_STANDARDISED, _MAX_STANDARDISED)))


@routine
def note(pending: Pending, row: int, slot: int, reading: float) -> None:
    """Record the reading for `slot` in each of the series' forecasts that has it as a target."""
    for place in range(pending.first.shape[1]):
        step = slot - pending.first[row, place]
        if 0 <= step < pending.steps[row, place] and math.isfinite(reading):
            pending.readings[row, place, step] = finite(reading)


@routine
def oldest_complete(pending: Pending, row: int, slot: int) -> int:
    """Return the place of the oldest forecast that has no target after `slot`, or -1."""
    oldest, earliest = -1, slot + 1
    for place in range(pending.first.shape[1]):
        first, count = pending.first[row, place], pending.steps[row, place]
        if count > 0 and first + count - 1 <= slot and first < earliest:
            oldest, earliest = place, first
    return oldest

"""Estimates the chance that at least one step of a forecast exceeds its capacity.

It is at least the chance of the likeliest step. The forecast of the peak says how much more, but
overstates a rare overload, since its tail is the maximum of many extrapolated tails. So that
addition counts only as far as the series' own past peaks bear it out.
"""

import math
from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Integers
from foreband.jit import routine
from foreband.quantiles import reference_level
from foreband.stream.core.detection.capacity import exceedance

KEPT = 96
"""The number of past peaks that each series keeps."""
FULL_LIFT = 0.26
"""The lift from which the peak's forecast counts in full, as a share of the 90% interval's width.

The lift is how far the peak's median lies above the highest step's. Where it is small, as for grid
load, one step decides the peak, and the peak's forecast adds only noise.
"""


class PastPeaks(NamedTuple):
    """The highest reading during each of a series' newest scored forecasts."""

    values: Floats
    """[series, KEPT] A ring of peaks in the series' units, with NaN where it is not yet filled."""
    noted: Integers
    """[series] The number of peaks so far."""


def initial() -> PastPeaks:
    """Return the state of one new series."""
    return PastPeaks(np.full((1, KEPT), np.nan), np.zeros(1, np.int64))


@routine
def note(peaks: PastPeaks, row: int, peak: float) -> None:
    """Record a peak, in place of the oldest."""
    peaks.values[row, peaks.noted[row] % KEPT] = peak
    peaks.noted[row] += 1


@routine
def share_above(peaks: PastPeaks, row: int, limit: float) -> float:
    """Return the share of a series' past peaks that lay above `limit`, or 0 if there are none."""
    count, above = min(peaks.noted[row], KEPT), 0
    for k in range(0 if math.isnan(limit) else count):
        above += peaks.values[row, k] > limit
    return float(above / max(count, 1))


def chance(
    largest: Floats, highest: Floats, peak: Floats, levels: Floats, limit: Floats, share: Floats
) -> Floats:
    """Return the chance [forecasts] of an overload at any step, to four decimals.

    `largest` is the chance of the likeliest step, and `share` that of past peaks above `limit`.
    `highest` and `peak` [forecasts, levels] are the steps' highest quantiles, and the peak's own.
    """
    by_peak = np.maximum(exceedance(peak, levels, limit), largest)
    middle, lower = len(levels) // 2, reference_level(levels)
    width, lift = highest[:, -1 - lower] - highest[:, lower], (peak - highest)[:, middle]
    with np.errstate(all="ignore"):
        shares = np.nan_to_num([lift / (FULL_LIFT * width), share / by_peak])
    return np.asarray(largest + shares.clip(0, 1).prod(axis=0) * (by_peak - largest)).round(4)

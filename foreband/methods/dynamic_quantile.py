"""Engle and Manganelli's dynamic-quantile test: could a quantile's hits have been foreseen?"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from foreband.arrays import Flags, Floats, Integers

_LAGS = 4
LEAST_HITS = 5
"""With fewer expected, the statistic is far from chi-squared."""


class DynamicQuantile(NamedTuple):
    statistic: float
    """NaN if there were too few forecasts."""
    freedom: float

    @property
    def p_value(self) -> float:
        return float(stats.chi2.sf(self.statistic, self.freedom))


_UNTESTED = DynamicQuantile(np.nan, np.nan)


def dynamic_quantile(hits: Flags, rate: float, quantiles: Floats) -> DynamicQuantile:
    """Test that `hits`, in time order, come at `rate` whatever the quantile and the last four.

    Each outcome must have been known when the next forecast was made. A regressor that adds
    nothing, such as a constant quantile, takes no degree of freedom.
    """
    if len(hits) * rate < LEAST_HITS - 1e-9:
        return _UNTESTED
    recent = np.lib.stride_tricks.sliding_window_view(hits - rate, _LAGS + 1)
    scaled = quantiles[_LAGS:] / (np.abs(quantiles).max() or 1)
    known = np.column_stack([np.ones(len(recent)), scaled, recent[:, :-1]])
    weights, _, rank, _ = np.linalg.lstsq(known, recent[:, -1], rcond=1e-6)
    return DynamicQuantile(float(np.square(known @ weights).sum() / (rate * (1 - rate))), int(rank))


def interval_test(
    quantiles: Floats, actual: Floats, rate: float, series: Integers, slot: Integers, ahead: int
) -> DynamicQuantile:
    """Test both bounds of forecasts for `ahead` steps on, each of which should miss at `rate`.

    `quantiles` [origins, 3] are the lower bound, the median and the upper bound. A bound or an
    actual that is NaN is left out.

    Forecasts less than `ahead` apart share their surprises, so each series is dealt into `ahead`
    strands with no overlap, which are tested apart. Strands and series may move together, so their
    statistics are averaged: that is exact if they move as one, and errs towards passing otherwise.
    The two bounds' hits are all but uncorrelated, so their statistics add.
    """
    lower, median, upper = quantiles.T
    sides = []
    for bound, hits in ((lower, actual < lower), (upper, actual > upper)):
        lines = np.flatnonzero(np.isfinite(bound + actual))
        lines = lines[np.argsort(slot[lines], kind="stable")]
        strands = pd.Series(lines).groupby(series[lines] * ahead + slot[lines] % ahead).indices
        # The distance from the median stands for the bound, whose level wanders with the series.
        reach = bound - median
        tests = [dynamic_quantile(hits[lines[k]], rate, reach[lines[k]]) for k in strands.values()]
        if tested := [test for test in tests if np.isfinite(test.statistic)]:
            sides.append(np.mean(tested, axis=0))
        elif len(lines) * rate >= LEAST_HITS:
            return _UNTESTED  # a pass by the other bound alone would be taken for both
    return DynamicQuantile(*np.sum(sides, axis=0).tolist()) if sides else _UNTESTED

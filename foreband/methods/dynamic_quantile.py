"""The dynamic quantile test (Engle and Manganelli 2004) of whether hits can be predicted.

A hit is an outcome beyond a forecast quantile. If the quantile is right, hits come at its nominal
rate, whatever was known when the forecast was made.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from foreband.arrays import Flags, Floats, Integers

_LAGS = 4
"""The number of earlier hits among the regressors."""
LEAST_HITS = 5
"""The fewest expected hits that are tested. With fewer, the statistic is far from chi-squared."""


class DynamicQuantile(NamedTuple):
    """The result of a dynamic quantile test."""

    statistic: float
    """The chi-squared statistic, or NaN if there were too few forecasts."""
    freedom: float
    """The degrees of freedom, which may be fractional for an average of tests."""

    @property
    def p_value(self) -> float:
        """The chance of so large a statistic if the hits are unpredictable and at their rate."""
        return float(stats.chi2.sf(self.statistic, self.freedom))


_UNTESTED = DynamicQuantile(np.nan, np.nan)


def dynamic_quantile(hits: Flags, rate: float, quantiles: Floats) -> DynamicQuantile:
    """Test that `hits` come at `rate`, independently of the quantile and the last four hits.

    `hits` and the forecast `quantiles` are [origins], in time order. Each outcome must have been
    known when the next forecast was made. A redundant regressor, such as a constant quantile, adds
    no degree of freedom.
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
    """Test both bounds of forecasts `ahead` steps ahead, each of which should miss at `rate`.

    `quantiles` [origins, 3] are the lower bound, the median and the upper bound. `actual`, the
    series' numbers `series` and the step indices `slot` are [origins]. A forecast whose bound or
    actual is NaN is left out of that bound's test.

    Forecasts less than `ahead` steps apart have correlated errors. So each series is split into
    `ahead` interleaved subsequences with no overlap, which are tested separately. Subsequences and
    series may be correlated, so their statistics are averaged: that is exact if they move as one,
    and conservative otherwise. The two bounds' hits are nearly uncorrelated, so their statistics
    are added.
    """
    lower, median, upper = quantiles.T
    sides = []
    for bound, hits in ((lower, actual < lower), (upper, actual > upper)):
        lines = np.flatnonzero(np.isfinite(bound + actual))
        lines = lines[np.argsort(slot[lines], kind="stable")]
        subsequences = pd.Series(lines).groupby(series[lines] * ahead + slot[lines] % ahead).indices
        # Regress on the distance from the median, since the bound itself drifts with the series.
        distance = bound - median
        tests = [
            dynamic_quantile(hits[lines[k]], rate, distance[lines[k]])
            for k in subsequences.values()
        ]
        if tested := [test for test in tests if np.isfinite(test.statistic)]:
            sides.append(np.mean(tested, axis=0))
        elif len(lines) * rate >= LEAST_HITS:
            return _UNTESTED  # a pass by the other bound alone would be taken for both
    return DynamicQuantile(*np.sum(sides, axis=0).tolist()) if sides else _UNTESTED

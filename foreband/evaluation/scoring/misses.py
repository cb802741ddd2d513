"""Counts the misses of an interval, and runs the dynamic quantile test on them.

The test (Engle and Manganelli 2004) asks whether misses come at their nominal rate and cannot be
predicted. Each shard gives sums, which are added up and then turned into one table.
"""

import numpy as np
import pandas as pd

from foreband.arrays import Floats
from foreband.evaluation.replay.run import Replay
from foreband.methods.dynamic_quantile import LEAST_HITS, DynamicQuantile, interval_test
from foreband.quantiles import reference_level
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import DAY, milliseconds

DQ_COLUMNS = ["DQ", "DQ p"]
"""The names of the columns for the test's statistic and its p-value."""


def overlap(settings: ForecastSettings) -> int:
    """Return the number of issue times from one forecast to the next that does not overlap it.

    Forecasts that are closer than this share unknown readings, so their errors are correlated. For
    rolling forecasts it is the horizon. For schedules it is the number of gates in the days that
    the horizon spans.
    """
    if not (gates := len(settings.gate)):
        return settings.horizon
    return gates * -(-settings.horizon * milliseconds(settings.step) // DAY)


def miss_sums(
    quantiles: Floats, actual: Floats, run: Replay, ahead: int, settings: ForecastSettings
) -> Floats:
    """Return the sums [2, 5] from which `misses_of` tests the target number `ahead`, from 1.

    `quantiles` are [origins, targets, levels], and `actual` is [origins, targets]. The rows are for
    the lower and the upper bound of the interval nearest to 90%. The columns are the number of
    misses, the number of scored forecasts, the number of subsequences that were long enough to
    test, and the sums of their statistics and degrees of freedom. `interval_test` explains the
    subsequences.
    """
    index, actual = reference_level(np.array(settings.levels)), actual[:, ahead - 1]
    rate, lag = settings.levels[index], overlap(settings) if settings.gate else ahead
    chosen = quantiles[:, ahead - 1, [index, len(settings.levels) // 2, -1 - index]]
    # A bound on a physical limit is not meant to miss at its level. Leaving out by the bound,
    # which was known at the origin, keeps the test fair; leaving out by the reading would not.
    limits = [limit for limit in (settings.min, settings.max) if limit is not None]
    bounds = chosen[:, ::2]
    bounds[np.isin(bounds, np.array(limits, bounds.dtype))] = np.nan
    beyond, turn, sums = (actual[:, None] - bounds) * [-1, 1], run.turn, np.zeros((2, 5))
    for side, one_sided in enumerate((chosen * [1, 1, np.nan], chosen * [np.nan, 1, 1])):
        scored = np.isfinite(beyond[:, side])
        lengths = np.bincount((run.series * lag + turn % lag)[scored])
        subsequences = (lengths * rate >= LEAST_HITS - 1e-9).sum()
        sums[side, :3] = (beyond[:, side] > 0).sum(), scored.sum(), subsequences
        if subsequences:
            mean = interval_test(one_sided, actual, rate, run.series, turn, lag)
            sums[side, 3:] = np.multiply(mean, subsequences)
    return sums


def misses_of(sums: dict[tuple[int, str], Floats], settings: ForecastSettings) -> pd.DataFrame:
    """Return a table of misses, from the `miss_sums` of each pair of horizon and forecast name.

    `below` and `above` are the shares of actual values beyond each bound. `DQ` and `DQ p` are what
    `interval_test` would give for all shards at once, and are NaN if there were too few forecasts.
    """
    rate = settings.levels[reference_level(np.array(settings.levels))]
    index = pd.MultiIndex.from_tuples(list(sums), names=["horizon", None])
    rows = [_row(each, rate) for each in sums.values()]
    return pd.DataFrame(rows, index, ["below", "above", *DQ_COLUMNS])


def _row(sums: Floats, rate: float) -> list[float]:
    """Return one row of `misses_of`, for bounds that should each be missed at `rate`."""
    missed, scored, subsequences = sums[:, :3].T
    tested, test = subsequences > 0, DynamicQuantile(np.nan, np.nan)
    # A pass by one bound alone would be taken for both, unless the other is hardly ever scored.
    if tested.any() and (tested | (scored * rate < LEAST_HITS)).all():
        test = DynamicQuantile(
            *(sums[tested, 3:] / subsequences[tested, None]).sum(axis=0).tolist()
        )
    return [*missed / np.where(scored > 0, scored, np.nan), test.statistic, test.p_value]

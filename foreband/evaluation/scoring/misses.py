"""How often an interval was missed, and the dynamic-quantile test, from sums over shards."""

import numpy as np
import pandas as pd

from foreband.arrays import Floats
from foreband.evaluation.replay.run import Replay
from foreband.methods.dynamic_quantile import LEAST_HITS, DynamicQuantile, interval_test
from foreband.quantiles import reference_level
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import DAY, milliseconds

DQ_COLUMNS = ["DQ", "DQ p"]


def overlap(settings: ForecastSettings) -> int:
    """How many turns later a forecast no longer shares any unknown reading with this one."""
    if not (gates := len(settings.gate)):
        return settings.horizon
    return gates * -(-settings.horizon * milliseconds(settings.step) // DAY)


def miss_sums(
    quantiles: Floats, actual: Floats, run: Replay, ahead: int, settings: ForecastSettings
) -> Floats:
    """[2, 5] Of the target `ahead`, for the lower bound and the upper one: the misses, the
    forecasts, the strands that were tested, and their total statistic and degrees of freedom."""
    index, actual = reference_level(np.array(settings.levels)), actual[:, ahead - 1]
    rate, lag = settings.levels[index], overlap(settings) if settings.gate else ahead
    chosen = quantiles[:, ahead - 1, [index, len(settings.levels) // 2, -1 - index]]
    # A bound on a physical limit is not meant to miss at its level. Leaving out by the bound,
    # which was known at the origin, keeps the test fair; leaving out by the reading would not.
    limits = [limit for limit in (settings.min, settings.max) if limit is not None]
    bounds = chosen[:, ::2]
    bounds[np.isin(bounds, np.array(limits, bounds.dtype))] = np.nan
    beyond, turn, sums = (actual[:, None] - bounds) * [-1, 1], run.turn, np.zeros((2, 5))
    for side, alone in enumerate((chosen * [1, 1, np.nan], chosen * [np.nan, 1, 1])):
        scored = np.isfinite(beyond[:, side])
        lengths = np.bincount((run.series * lag + turn % lag)[scored])
        strands = (lengths * rate >= LEAST_HITS - 1e-9).sum()
        sums[side, :3] = (beyond[:, side] > 0).sum(), scored.sum(), strands
        if strands:
            mean = interval_test(alone, actual, rate, run.series, turn, lag)
            sums[side, 3:] = np.multiply(mean, strands)
    return sums


def misses_of(sums: dict[tuple[int, str], Floats], settings: ForecastSettings) -> pd.DataFrame:
    """A row for each horizon and forecast, as `interval_test` would find for all shards at once."""
    rate = settings.levels[reference_level(np.array(settings.levels))]
    index = pd.MultiIndex.from_tuples(list(sums), names=["horizon", None])
    rows = [_row(each, rate) for each in sums.values()]
    return pd.DataFrame(rows, index, ["below", "above", *DQ_COLUMNS])


def _row(sums: Floats, rate: float) -> list[float]:
    missed, scored, strands = sums[:, :3].T
    tested, test = strands > 0, DynamicQuantile(np.nan, np.nan)
    # A pass by one bound alone would be taken for both, unless the other is hardly ever scored.
    if tested.any() and (tested | (scored * rate < LEAST_HITS)).all():
        test = DynamicQuantile(*(sums[tested, 3:] / strands[tested, None]).sum(axis=0).tolist())
    return [*missed / np.where(scored > 0, scored, np.nan), test.statistic, test.p_value]

"""The forecast of a period's low and high by interval boosting (Huang, Sun and Wang 2021).

The band from the low to the high is modelled by its midpoint and its range. A candle is one
period's midpoint, range and close. Boosting selects among the lagged candles of other series, the
drivers, and nested regressions are then averaged.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from foreband.arrays import Floats
from foreband.methods.dickey_fuller import has_unit_root
from foreband.methods.vector_boosting import TwoStage

LEAST_PERIODS = 48
"""The number of periods that must come before the first tested forecast."""
_OWN_LAGS, _DRIVER_LAGS = 6, 12
_MOST_PERIODS = 600
"""The most periods that a model is fitted to. Older ones are dropped."""
_MISSING_CANDLE = (0.0, 1.0, 0.0)
"""The scaled candle that stands in for a period with no price: no move, and the usual range."""


class Band(NamedTuple):
    """The forecast of one period's lowest and highest price."""

    low: float
    high: float
    drivers: list[tuple[int, int]]
    """The column and the lag, in periods before the origin, of each driver that boosting chose."""


def forecast_band(candles: Floats, horizon: int) -> Band:
    """Forecast the band of the period that is `horizon` periods after the last of `candles`.

    `candles` is [periods, columns, (midpoint, range, close)]. The first column is forecast, and the
    others are drivers. The model is fitted within this call, so it knows only the periods that it
    is given. The bounds are NaN if too few of those have prices.
    """
    candles = candles[-_MOST_PERIODS:]
    own = candles[:, 0]
    columns = np.moveaxis(candles, 1, 0)
    blocks = np.hstack(
        [_blocks(own, _OWN_LAGS), *(_blocks(each, _DRIVER_LAGS) for each in columns[1:])]
    )
    unit = _usual_range(own)
    outcomes = np.column_stack([own[horizon:, 0] - own[:-horizon, 2], own[horizon:, 1]])
    outcomes /= unit[:-horizon, None]
    rows = np.flatnonzero(np.isfinite(outcomes).all(axis=1))
    if len(rows) < LEAST_PERIODS // 2:
        return Band(np.nan, np.nan, [])
    coefficients, drivers, _ = TwoStage(_OWN_LAGS).fit(
        blocks[rows], outcomes[rows], _OWN_LAGS, rows, margin=_OWN_LAGS + horizon - 1
    )
    move, span = unit[-1] * (np.append(1, blocks[-1]) @ coefficients)
    middle, half = own[-1, 2] + move, max(span, 0) / 2  # least squares may give a negative range
    chosen = [divmod(block - _OWN_LAGS + _DRIVER_LAGS, _DRIVER_LAGS) for block in drivers]
    return Band(middle - half, middle + half, chosen)


def _usual_range(candles: Floats) -> Floats:
    """Return the mean true range of the last 12 periods, as [periods].

    It is the unit in which moves are measured. Unlike logarithms, it allows negative prices.
    """
    middle, span, close = candles.T
    # The true range includes the previous close, so a driver with one value a period has one too.
    reach = np.fmax(span, abs(middle - np.append(np.nan, close[:-1])) + span / 2)
    usual = pd.Series(reach).rolling(12, min_periods=3).mean().to_numpy()
    return np.where(usual > 0, usual, np.nan)


def _blocks(candles: Floats, lags: int) -> Floats:
    """Return the regressors at each period: its `lags` newest candles, as [periods, lags, 3].

    If the closes have a unit root, a midpoint and a close are measured from the previous close, and
    otherwise from the mean close. All are divided by the usual range.
    """
    close = candles[:, 2]
    known = close[np.isfinite(close)]
    if has_unit_root(known):
        start = np.append(np.nan, close[:-1])
    else:
        start = np.full(len(close), known.mean() if len(known) else np.nan)
    moves = np.vstack([np.full((lags, 3), np.nan), candles - start[:, None] * [1, 0, 1]])
    lagged = moves[lags + np.arange(len(close))[:, None] - np.arange(lags)]
    blocks = lagged / _usual_range(candles)[:, None, None]
    return np.where(np.isfinite(blocks), blocks, _MISSING_CANDLE)

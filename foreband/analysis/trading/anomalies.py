"""The signals that instruments are sorted on. Each is known at the end of its month."""

import numpy as np
import pandas as pd

from foreband.analysis.trading.quotes import Fields, by_month

LONG_LOW = ("beta", "volatility", "turnover", "reversal", "size")
"""The signals whose low side is bought. Of the rest, the high side is."""
_YEAR = 12
_MARKET_LAGS = 3
_LEAST_DAYS = 120
_HALF_LIFE = 60
"""In months."""


def market_return(total: pd.DataFrame, values: pd.DataFrame | None) -> pd.Series:
    """The daily return of all instruments, weighted by the market values known the day before."""
    if values is None:
        return total.mean(axis=1)
    weights = values.where(values > 0).ffill().shift().where(total.notna())
    return (total * weights).sum(axis=1, min_count=1) / weights.sum(axis=1, min_count=1)


def signals_of(
    fields: Fields, total: pd.DataFrame, monthly: Fields, factors: pd.DataFrame
) -> Fields:
    """Each signal that the table allows, [months, instruments]. `total` and `factors` are daily."""
    market = factors["market"].dropna()
    lagged = pd.concat([market.shift(lag) for lag in range(_MARKET_LAGS + 1)], axis=1)
    signals = {
        "overnight": monthly["overnight"],
        "intraday": monthly["intraday"],
        "beta": _yearly_fits(total, lagged.reindex(total.index))[0],
        "volatility": _yearly_fits(total, factors)[1],
        "reversal": monthly["total"],
        "momentum": np.expm1(np.log1p(monthly["total"]).rolling(_YEAR - 1).sum().shift()),
    }
    if "turnover" in fields:
        months = by_month(fields["turnover"])
        days = months.count().rolling(_YEAR).sum()
        signals["turnover"] = months.sum().rolling(_YEAR).sum() / days.where(days > 0)
    if "market_value" in fields:
        signals["size"] = np.log(newest(fields["market_value"].where(fields["market_value"] > 0)))
    accounts = ("book_to_market", "return_on_equity")
    return signals | {name: newest(fields[name]) for name in accounts if name in fields}


def newest(daily: pd.DataFrame) -> pd.DataFrame:
    """The last value by the end of each month, if it is at most a year old."""
    return by_month(daily).last().ffill(limit=_YEAR)


def averages_of(monthly: Fields) -> Fields:
    """Exponentially weighted means of both parts, without the newest month, which is a signal."""
    return {
        f"{part}_average": monthly[part].ewm(halflife=_HALF_LIFE).mean().shift()
        for part in ("overnight", "intraday")
    }


def _yearly_fits(total: pd.DataFrame, drivers: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The sum of the slopes and the residual deviation, over the twelve months up to each month."""
    months = by_month(total).size()
    ends = np.append(0, months.cumsum())
    design = np.column_stack([np.ones(len(total)), drivers])
    present = total.notna().to_numpy() & np.isfinite(design).all(axis=1, keepdims=True)
    design, returns = np.nan_to_num(design), np.where(present, total, 0)
    slopes, deviations = np.full((2, len(months), total.shape[1]), np.nan)
    for month in range(_YEAR - 1, len(months)):
        year = slice(ends[month + 1 - _YEAR], ends[month + 1])
        x, y, seen = design[year], returns[year], present[year]
        gram = np.tensordot(seen.T.astype(float), x[:, :, None] * x[:, None], 1)
        weights = (np.linalg.pinv(gram, hermitian=True) @ (y.T @ x)[..., None])[..., 0]
        days = np.where(seen.sum(axis=0) >= _LEAST_DAYS, seen.sum(axis=0), np.nan)
        slopes[month] = np.where(np.isnan(days), np.nan, weights[:, 1:].sum(axis=1))
        squares = (seen * (y - x @ weights.T) ** 2).sum(axis=0)
        deviations[month] = np.sqrt(squares / (days - x.shape[1]))
    return (
        pd.DataFrame(slopes, months.index, total.columns),
        pd.DataFrame(deviations, months.index, total.columns),
    )

"""The anomaly signals, such as momentum and size, by which instruments are sorted.

They follow Zhou and Liu (2022). A signal is a table [months, instruments], and each row holds only
what was known at the end of its month.
"""

import numpy as np
import pandas as pd

from foreband.analysis.trading.quotes import Fields, by_month

LONG_LOW = ("beta", "volatility", "turnover", "reversal", "size")
"""The signals whose low values are bought and high ones sold. For the rest it is the reverse."""
_YEAR = 12
_MARKET_LAGS = 3
"""The number of daily lags of the market's return whose slopes are added to beta."""
_LEAST_DAYS = 120
"""The number of daily returns that a regression over one year needs."""
_HALF_LIFE = 60
"""The half-life of the averages of overnight and intraday returns, in months."""


def market_return(total: pd.DataFrame, values: pd.DataFrame | None) -> pd.Series:
    """Return the mean daily return of all instruments, from `total` [days, instruments].

    The mean is weighted by the market `values` known the day before, or equally if there are none.
    """
    if values is None:
        return total.mean(axis=1)
    weights = values.where(values > 0).ffill().shift().where(total.notna())
    return (total * weights).sum(axis=1, min_count=1) / weights.sum(axis=1, min_count=1)


def signals_of(
    fields: Fields, total: pd.DataFrame, monthly: Fields, factors: pd.DataFrame
) -> Fields:
    """Return each signal that the given fields allow, by name, as [months, instruments].

    `total` holds the instruments' daily returns, `monthly` their monthly returns by part, and
    `factors` the factors' daily returns. The signals are:

    - `overnight`, `intraday` and `reversal`: the month's overnight, intraday and total return.
    - `beta`: the sum of the slopes on the market's return and its lags, over a year (Dimson 1979).
    - `volatility`: the standard deviation of the residuals on the factors, over a year.
    - `momentum`: the return over the eleven months before this one.
    - `turnover`, `size`, `book_to_market` and `return_on_equity`, where `fields` has the data.
    """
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
    """Return the last value known at the end of each month, or NaN if it is over a year old."""
    return by_month(daily).last().ffill(limit=_YEAR)


def averages_of(monthly: Fields) -> Fields:
    """Return exponentially weighted means of the monthly overnight and intraday returns.

    They leave out the newest month, because that is a signal of its own.
    """
    return {
        f"{part}_average": monthly[part].ewm(halflife=_HALF_LIFE).mean().shift()
        for part in ("overnight", "intraday")
    }


def _yearly_fits(total: pd.DataFrame, drivers: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Regress each instrument's daily returns on `drivers`, over the year up to each month.

    Returns the sum of the slopes and the standard deviation of the residuals, each as
    [months, instruments].
    """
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

"""Sorted portfolios and Fama-MacBeth regressions. Tables are [months, instruments].

A signal's row holds what was known before that row's month began.
"""

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS

from foreband.analysis.trading.quotes import Fields

LEAST_MONTHS = 24
_LAGS = 12
SPARE = 3
"""A cross-section needs so many more instruments than regressors."""


def newey_west(values: pd.Series, factors: pd.DataFrame | None = None) -> tuple[float, float]:
    """The mean, or the intercept on `factors`, and its t with 12 lags. A short run has no t."""
    rows = pd.concat([values, factors], axis=1, sort=True).dropna().to_numpy()
    if len(rows) < LEAST_MONTHS:
        return (values.mean() if factors is None else np.nan), np.nan
    design = np.column_stack([np.ones(len(rows)), rows[:, 1:]])
    if np.linalg.matrix_rank(design) < design.shape[1]:
        return np.nan, np.nan
    fit = OLS(rows[:, 0], design).fit(cov_type="HAC", cov_kwds={"maxlags": _LAGS})
    mean, variance = float(fit.params[0]), float(fit.cov_params()[0, 0])
    return mean, mean / variance**0.5 if variance > 1e-24 else np.nan


def long_short(
    signal: pd.DataFrame, returns: Fields, weights: pd.DataFrame, portfolios: int
) -> pd.DataFrame:
    """[months, parts] The portfolio with the highest signals less that with the lowest.

    A month needs two instruments for each portfolio. Ties stay together. Portfolios are formed
    with no regard to which instruments will have a return.
    """
    signal = signal.where(weights.notna())
    count = signal.count(axis=1)
    place = (signal.rank(axis=1) - 0.5).div(count.where(count >= 2 * portfolios), axis=0)

    def earned(members: pd.DataFrame, part: pd.DataFrame) -> pd.Series:
        held = weights.where(members & part.notna())
        return (held * part).sum(axis=1, min_count=1) / held.sum(axis=1, min_count=1)

    high, low = (1 - place) * portfolios < 1 - 1e-9, place * portfolios < 1 - 1e-9
    spreads = {name: earned(high, part) - earned(low, part) for name, part in returns.items()}
    return pd.DataFrame(spreads).dropna()


def monthly_slopes(signals: Fields, returns: Fields) -> Fields:
    """For each of `returns`, [months, signals]: the slopes of each month's regression.

    A month is left out if it has too few complete instruments, or collinear signals.
    """
    months = next(iter(returns.values())).index
    panel = np.stack([*signals.values(), *returns.values()], axis=2)
    slopes = {}
    for month, rows in zip(months, panel, strict=True):
        x, y = np.hsplit(rows[np.isfinite(rows).all(axis=1)], [len(signals)])
        if len(x) < len(signals) + SPARE or not np.ptp(x, axis=0).all():
            continue
        scaled = (x - x.mean(axis=0)) / x.std(axis=0)
        weights, _, rank, _ = np.linalg.lstsq(scaled, y - y.mean(axis=0), rcond=1e-9)
        if rank == len(signals):
            slopes[month] = weights.T / x.std(axis=0)
    return {
        name: pd.DataFrame([each[at] for each in slopes.values()], list(slopes), list(signals))
        for at, name in enumerate(returns)
    }


def per_hour(overnight: pd.DataFrame, intraday: pd.DataFrame, open_hours: float) -> pd.DataFrame:
    """Overnight less intraday, each at its own pace for 24 hours."""
    return overnight * 24 / (24 - open_hours) - intraday * 24 / open_hours

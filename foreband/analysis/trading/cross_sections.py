"""Portfolio sorts, and cross-sectional regressions (Fama and MacBeth 1973).

Signals, weights and returns are tables [months, instruments]. A row of signals or weights holds
what was known before that row's month began.
"""

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS

from foreband.analysis.trading.quotes import Fields

LEAST_MONTHS = 24
"""The number of months that a t statistic needs."""
_LAGS = 12
"""The number of monthly lags in a Newey-West standard error."""
SPARE = 3
"""The number of instruments that a month's regression needs beyond its number of signals."""


def newey_west(values: pd.Series, factors: pd.DataFrame | None = None) -> tuple[float, float]:
    """Return the mean of monthly `values` and its t statistic, by Newey and West (1987).

    The standard error allows for autocorrelation up to 12 lags. With `factors`, the estimate is the
    intercept of a regression on them (the alpha) in place of the mean. With fewer than
    `LEAST_MONTHS` months, the t statistic and the alpha are NaN.
    """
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
    """Return the monthly returns of the top portfolio less the bottom one, as [months, parts].

    Each month, the instruments are sorted by `signal` into `portfolios` groups of equal size, and
    tied instruments stay together. A portfolio's return is the mean of its members', by `weights`.
    A month is left out unless it has two instruments for each portfolio. To avoid look-ahead,
    portfolios are formed without regard to which instruments will have a return.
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
    """Regress each month's returns on all the signals, across instruments.

    This is the first step of Fama and MacBeth's method. The result has a table of slopes
    [months, signals] for each table in `returns`. A month is left out if it has too few instruments
    with complete data, or if its signals are collinear.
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
    """Return the overnight less the intraday return, after scaling each to 24 hours."""
    return overnight * 24 / (24 - open_hours) - intraday * 24 / open_hours

"""Scores of quantile forecasts, and the Diebold-Mariano test for comparing two forecasts.

Unless a function says otherwise, `quantiles` are [origins, horizon, levels], `actual` and `losses`
are [origins, horizon], and `series` [origins] numbers each origin's series from 0. `levels` ascend,
and are symmetric about the median. An actual that is NaN is left out of every aggregate score.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from foreband.arrays import Floats, Integers
from foreband.quantiles import reference_level

Numbers = NDArray[np.floating[Any]]
Sums = dict[str, Floats]
"""A total and a count for each score, by name. The sums of two sets of forecasts can be added if
the sets share no series."""


def pinball(quantiles: Numbers, actual: Numbers, levels: Floats) -> Floats:
    """Return the pinball (quantile) loss, averaged over the levels, as [origins, horizon].

    It is in the units of `actual`, and is NaN where that is.
    """
    miss = actual[..., None] - quantiles
    return np.asarray(np.maximum(levels * miss, (levels - 1) * miss).mean(axis=-1))


def relative_loss(losses: Numbers, actual: Numbers, series: Integers) -> float:
    """Return twice the mean pinball loss over the mean absolute actual, averaged over series.

    For one series, this is known as the weighted quantile loss. `losses` come from `pinball`. Every
    series counts equally, except that one whose actuals are all zero is left out.
    """
    return float(2 * np.nansum(losses * _weights(actual, series)[:, None]))


def summarise(
    quantiles: Numbers, actual: Floats, series: Integers, levels: Floats
) -> dict[str, float]:
    """Return the standard scores by name. Those of an interval use the one nearest to 90%.

    loss             `relative_loss`
    MAE, RMSE, MAPE  the median's errors; MAPE is in percent, and skips actuals of zero
    PICP             the share of actuals inside the interval
    PINAW            the interval's mean width over the range of its series' actuals
    interval score   the width plus 2 / alpha times any miss (Winkler 1972), where alpha is
                     one less the nominal coverage
    AIS              the interval score times -2 alpha, so that higher is better
    """
    losses = pinball(quantiles, actual, levels)
    return scores_of(score_sums(quantiles, losses, actual, series, levels))


def score_sums(
    quantiles: Numbers, losses: Floats, actual: Floats, series: Integers, levels: Floats
) -> Sums:
    """Return the scores of `summarise` as totals and counts, which `scores_of` finishes.

    `losses` are the result of `pinball` for these quantiles.
    """
    index, known = reference_level(levels), np.isfinite(actual)
    error = np.abs(actual - quantiles[..., len(levels) // 2])
    width, outside = interval_misses(quantiles, actual, levels)
    highest, lowest = np.full((2, series.max() + 1), np.nan)
    np.fmax.at(highest, series, np.fmax.reduce(actual, axis=1))
    np.fmin.at(lowest, series, np.fmin.reduce(actual, axis=1))
    spans = np.where(highest > lowest, highest - lowest, np.nan)[series]
    interval_score, weighed = _sum(width + outside / levels[index]), weighed_series(actual, series)
    return {
        "loss": np.array([relative_loss(losses, actual, series) * weighed, weighed]),
        "MAE": _sum(error),
        "RMSE": _sum(error**2),
        "MAPE": _sum(error / np.where(actual == 0, np.nan, np.abs(actual))) * [100, 1],
        "PICP": _sum(np.where(known, outside == 0, np.nan)),
        "PINAW": _sum(width / spans[:, None]),
        "interval score": interval_score,
        "AIS": interval_score * [-4 * levels[index], 1],
    }


def interval_misses(quantiles: Numbers, actual: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Return the width of the interval nearest to 90%, and how far each actual lies outside it.

    Both are [origins, horizon], and NaN where the actual is. An actual on a bound is inside.
    """
    index = reference_level(levels)
    lower, upper = quantiles[..., index], quantiles[..., -1 - index]
    outside = np.maximum(np.maximum(lower - actual, actual - upper), 0)
    return np.where(np.isfinite(actual), upper - lower, np.nan), outside


def directions(medians: Numbers, actual: Floats, last: Floats) -> dict[str, float]:
    """Return the directional symmetry `DS` of `medians` [origins, horizon], and the `ties`.

    DS is the share of forecasts that move from the `last` value [origins] in the same direction as
    the actual. It is a tie if either does not move. Counting ties as hits would give a forecast of
    no change a perfect score, so they are left out of DS and their share is reported separately.
    """
    return scores_of(direction_sums(medians, actual, last))


def direction_sums(medians: Numbers, actual: Floats, last: Floats) -> Sums:
    """Return the scores of `directions` as totals and counts, which `scores_of` finishes."""
    agreement = np.sign(medians - last[:, None]) * np.sign(actual - last[:, None])
    return {"DS": _sum((agreement[agreement != 0] + 1) / 2), "ties": _sum(1 - abs(agreement))}


def scores_of(sums: Sums) -> dict[str, float]:
    """Divide each total by its count, and take the square root for RMSE.

    A score with a count of zero is NaN, except that the loss is then 0, as in `relative_loss`.
    """
    means = {
        name: float(total / count) if count else 0.0 if name == "loss" else np.nan
        for name, (total, count) in sums.items()
    }
    return {name: mean**0.5 if name == "RMSE" else mean for name, mean in means.items()}


class Comparison(NamedTuple):
    """The result of a Diebold-Mariano test. Both fields are NaN if it could not be made."""

    statistic: float
    """The t statistic, which is negative if the first forecast has the lower loss."""
    p_value: float
    """The two-sided p-value."""


def diebold_mariano(differences: Floats, horizon: int) -> Comparison:
    """Test whether two forecasts have the same expected loss (Diebold and Mariano 1995).

    `differences` [origins] are the first forecast's losses less the second's, in time order.
    Forecasts less than `horizon` steps apart share targets, so the variance is Newey and West's
    (1987), over about twice the horizon or the cube root of the count if that is more. The
    statistic has Harvey, Leybourne and Newbold's (1997) small-sample correction. Differences that
    are too few or constant give NaN.
    """
    from scipy import stats

    count = len(differences)
    if count < 2 * horizon + 3 or np.ptp(differences) == 0:
        return Comparison(np.nan, np.nan)
    lags = max(2 * (horizon - 1), int(count ** (1 / 3)))
    # Computed here because the base install has no statsmodels. A test compares the two.
    centred = differences - differences.mean()
    products = np.array([centred[lag:] @ centred[: count - lag] for lag in range(lags + 1)])
    variance = (2 * (1 - np.arange(lags + 1) / (lags + 1)) @ products - products[0]) / count**2
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    statistic = float(differences.mean() * (correction / variance) ** 0.5)
    # A few horizons hold only a few independent stretches, so the variance is itself uncertain.
    return Comparison(statistic, float(2 * stats.t.sf(abs(statistic), count / horizon - 1)))


def loss_by_time(
    losses: Floats, actual: Floats, series: Integers, issued_at: Integers
) -> pd.Series:
    """Return each issue time's contribution to half of `relative_loss`, indexed by that time.

    `issued_at` is [origins]. Series are summed, because their losses are correlated and must not
    count as independent evidence in `diebold_mariano`. Times with no known actual are left out.
    """
    shares = pd.Series(np.nansum(losses, axis=1) * _weights(actual, series))
    scored = np.isfinite(actual).any(axis=1)
    return shares[scored].groupby(issued_at[scored]).sum()


def weighed_series(actual: Numbers, series: Integers) -> int:
    """Count the series that `relative_loss` averages over: those with a non-zero actual."""
    return int(np.count_nonzero(_sizes(actual, series)))


def loss_weights(actual: Numbers, series: Integers) -> Floats:
    """Return the weight [origins] by which pinball losses add up to each series' relative loss."""
    return 2 * _weights(actual, series) * weighed_series(actual, series)


def _sizes(actual: Numbers, series: Integers) -> np.ndarray:
    """Return the sum of the absolute actuals of each series."""
    return np.bincount(series, np.nansum(np.abs(actual), axis=1))


def _weights(actual: Numbers, series: Integers) -> Floats:
    """Return the weight [origins] of each origin's losses in `relative_loss`."""
    sizes = _sizes(actual, series)
    return np.asarray(1 / np.where(sizes > 0, sizes * np.count_nonzero(sizes), np.inf)[series])


def _sum(values: Numbers) -> Floats:
    """Return the total and the count of the values that are not NaN."""
    known = values[~np.isnan(values)]
    return np.array([known.sum(), known.size], float)

"""Scores for quantile forecasts. An actual that is NaN is left out of all of them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from foreband.arrays import Floats, Integers
from foreband.quantiles import reference_level

Numbers = NDArray[np.floating[Any]]
Sums = dict[str, Floats]
"""For each score, a total and a count. Those of forecasts that share no series can be added."""


def pinball(quantiles: Numbers, actual: Numbers, levels: Floats) -> Floats:
    """[origins, horizon] The mean over the levels of `quantiles` [origins, horizon, levels]."""
    miss = actual[..., None] - quantiles
    return np.asarray(np.maximum(levels * miss, (levels - 1) * miss).mean(axis=-1))


def relative_loss(losses: Numbers, actual: Numbers, series: Integers) -> float:
    """Twice the pinball loss over the mean absolute actual, averaged over the series."""
    return float(2 * np.nansum(losses * _weights(actual, series)[:, None]))


def summarise(
    quantiles: Numbers, actual: Floats, series: Integers, levels: Floats
) -> dict[str, float]:
    """The usual scores. Those of an interval are for the one nearest to 90%."""
    losses = pinball(quantiles, actual, levels)
    return scores_of(score_sums(quantiles, losses, actual, series, levels))


def score_sums(
    quantiles: Numbers, losses: Floats, actual: Floats, series: Integers, levels: Floats
) -> Sums:
    """What `summarise` rests on. `losses` [origins, horizon] are the quantiles' `pinball`."""
    index = reference_level(levels)
    lower, upper = quantiles[..., index], quantiles[..., -1 - index]
    error = np.abs(actual - quantiles[..., len(levels) // 2])
    known, outside = np.isfinite(actual), np.maximum(np.maximum(lower - actual, actual - upper), 0)
    width = np.where(known, upper - lower, np.nan)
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


def directions(medians: Numbers, actual: Floats, last: Floats) -> dict[str, float]:
    """Directional symmetry of `medians` [origins, horizon], seen from the `last` values [origins].

    Where the forecast or the reading stays put, there is a tie. Counting ties as hits would give
    a forecast of no change a perfect score, so their share is given apart.
    """
    return scores_of(direction_sums(medians, actual, last))


def direction_sums(medians: Numbers, actual: Floats, last: Floats) -> Sums:
    """What `directions` rests on."""
    agreement = np.sign(medians - last[:, None]) * np.sign(actual - last[:, None])
    return {"DS": _sum((agreement[agreement != 0] + 1) / 2), "ties": _sum(1 - abs(agreement))}


def scores_of(sums: Sums) -> dict[str, float]:
    """A mean of nothing is NaN. The loss is then 0, as in `relative_loss`."""
    means = {
        name: float(total / count) if count else 0.0 if name == "loss" else np.nan
        for name, (total, count) in sums.items()
    }
    return {name: mean**0.5 if name == "RMSE" else mean for name, mean in means.items()}


class Comparison(NamedTuple):
    statistic: float
    """Negative where the first forecast has the lower loss."""
    p_value: float
    """Two-sided."""


def diebold_mariano(differences: Floats, horizon: int) -> Comparison:
    """Test whether the mean of `differences` in loss, one for each origin in time order, is zero.

    Forecasts less than a horizon apart share their targets, so the variance is Newey and West's,
    over twice the horizon, with Harvey, Leybourne and Newbold's small-sample correction.
    """
    from scipy import stats

    count = len(differences)
    if count < 2 * horizon + 3 or np.ptp(differences) == 0:
        return Comparison(np.nan, np.nan)
    lags = max(2 * (horizon - 1), int(count ** (1 / 3)))
    # By hand, since statsmodels is not in the bare install. A test compares the two.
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
    """Each issue time's share of the relative loss. Series are summed, as they move together."""
    shares = pd.Series(np.nansum(losses, axis=1) * _weights(actual, series))
    scored = np.isfinite(actual).any(axis=1)
    return shares[scored].groupby(issued_at[scored]).sum()


def weighed_series(actual: Numbers, series: Integers) -> int:
    """How many series the relative loss is a mean of: those with a reading other than zero."""
    return int(np.count_nonzero(_sizes(actual, series)))


def _sizes(actual: Numbers, series: Integers) -> np.ndarray:
    return np.bincount(series, np.nansum(np.abs(actual), axis=1))


def _weights(actual: Numbers, series: Integers) -> Floats:
    sizes = _sizes(actual, series)
    return np.asarray(1 / np.where(sizes > 0, sizes * np.count_nonzero(sizes), np.inf)[series])


def _sum(values: Numbers) -> Floats:
    known = values[~np.isnan(values)]
    return np.array([known.sum(), known.size], float)

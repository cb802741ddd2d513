"""Scores each series of a backtest separately, from sums that can be joined across shards."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from foreband.arrays import Flags, Floats, Integers
from foreband.evaluation.scoring.baselines import NAIVE
from foreband.evaluation.scoring.compared import Compared, interval_of
from foreband.schemas.forecast_settings import ForecastSettings

WORST = 5
"""The number of series that are listed and drawn as the worst."""
_NEAR_LIMIT_SHARE = 0.02
"""A median counts as on a limit if it is within this share of its series' mean distance from the
lower limit. More than this share of the series' readings must also lie on a limit.
"""


def _on_limit(
    median: Floats, actual: Floats, series: Integers, settings: ForecastSettings
) -> tuple[Flags, Flags]:
    """Return masks [origins, targets] of the readings on a limit, and of those forecast to be.

    Without a `min`, zero counts as the lower limit. A solar park's nights are almost always inside
    the interval, and would hide the misses of its days. Such targets are left out by their forecast
    and not by their reading, which would be unfair: even a correct interval holds few of the
    non-zero readings of a series that is rarely above zero.
    """
    limits = [settings.min or 0.0, *([] if settings.max is None else [settings.max])]
    is_on_limit = np.isin(actual, limits)

    def mean(values: Floats | Flags) -> Floats:
        known = np.bincount(series, np.isfinite(actual).sum(axis=1)).clip(1)
        return np.asarray((np.bincount(series, np.nansum(values, axis=1)) / known)[series, None])

    distance = np.min([np.abs(median - limit) for limit in limits], axis=0)
    is_near = distance <= _NEAR_LIMIT_SHARE * mean(np.abs(actual - limits[0]))
    return is_on_limit, is_near & (mean(is_on_limit) > _NEAR_LIMIT_SHARE) & np.isfinite(actual)


def target_flags(
    quantiles: Floats, actual: Floats, series: Integers, settings: ForecastSettings
) -> dict[str, Flags]:
    """Return masks [origins, targets] that classify the targets of a forecast, by name.

    `quantiles` are [origins, targets, levels], and `series` [origins] numbers the series from 0.

    known              The actual value is known.
    known inside       It is also inside the interval nearest to 90%.
    active             It is known, and was not forecast to be zero or on a limit.
    active inside      It is active, and inside the interval.
    active resting     It is active, but turned out to be zero or on a limit.
    negative readings  The actual value is below zero.
    negative bounds    It is known, and the interval's lower bound is below zero.
    """
    lower, median, upper = interval_of(quantiles, settings)
    is_on_limit, is_forecast_on_limit = _on_limit(median, actual, series, settings)
    known, inside = np.isfinite(actual), (lower <= actual) & (actual <= upper)
    return {
        "known": known,
        "known inside": inside,
        "active": known & ~is_forecast_on_limit,
        "active inside": inside & ~is_forecast_on_limit,
        "active resting": is_on_limit & ~is_forecast_on_limit,
        "negative readings": actual < 0,
        "negative bounds": known & (lower < 0),
    }


def series_sums(
    compared: Compared, losses: Mapping[str, Floats], flags: Mapping[str, Flags]
) -> pd.DataFrame:
    """Return a table of sums over the first recipe's targets, with a row for each series.

    `losses` has each forecast's pinball losses [origins, targets], starting with the first
    recipe's. The columns sum its `loss`, each naive forecast's loss, the absolute actual value
    (`size`), the median's absolute `error`, the interval's `width`, and each of the `flags` from
    `target_flags`.
    """
    run, actual = compared.first, compared.actual
    lower, median, upper = compared.interval(run.quantiles)
    cells = {
        "loss": next(iter(losses.values())),
        **{name: losses[name] for name in NAIVE if name in losses},
        "size": np.abs(actual),
        "error": np.abs(actual - median),
        "width": np.where(flags["known"], upper - lower, 0),
        **flags,
    }
    lines = pd.DataFrame({name: np.nansum(each, axis=1) for name, each in cells.items()})
    return lines.groupby(run.series).sum().rename(index=dict(enumerate(run.names))).astype(float)


def series_scores(sums: pd.DataFrame) -> pd.DataFrame:
    """Turn `series_sums` into the table that `Backtest.series` describes, worst series first."""

    def over(total: pd.Series, count: pd.Series) -> pd.Series:
        return total / count.where(count > 0)

    table = pd.DataFrame(
        {
            "vs naive": over(sums["loss"], sums.filter(NAIVE).min(axis=1)),
            "loss": 2 * over(sums["loss"], sums["size"]),
            "MAE": over(sums["error"], sums["known"]),
            "coverage": over(sums["known inside"], sums["known"]),
            "width": over(sums["width"], sums["known"]),
        }
    )
    return table.sort_index().sort_values("vs naive", ascending=False, kind="stable")

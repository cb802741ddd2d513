"""How each series did, from sums that shards add to."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from foreband.arrays import Flags, Floats
from foreband.evaluation.scoring.baselines import NAIVE
from foreband.evaluation.scoring.compared import Compared

WORST = 5
"""How many series are listed and drawn as the worst."""
_NEAR = 0.02
"""Of the mean reading: a median so near a limit is on it. Also the least share that must rest."""


def _resting(compared: Compared) -> tuple[Flags, Flags]:
    """[origins, horizon] The readings that lie on zero or a limit, and those forecast to.

    A solar night is all but sure to be held, and would hide the misses of the day. Only by the
    forecast can such targets be left out fairly: of rare bursts, a true interval holds few.
    """
    settings, actual, series = compared.settings, compared.actual, compared.first.series
    limits = [settings.min or 0.0, *([] if settings.max is None else [settings.max])]
    is_resting, median = np.isin(actual, limits), compared.interval(compared.first.quantiles)[1]

    def mean(values: Floats | Flags) -> Floats:
        known = np.bincount(series, np.isfinite(actual).sum(axis=1)).clip(1)
        return np.asarray((np.bincount(series, np.nansum(values, axis=1)) / known)[series, None])

    distance = np.min([np.abs(median - limit) for limit in limits], axis=0)
    is_near = distance <= _NEAR * mean(np.abs(actual - limits[0]))
    return is_resting, is_near & (mean(is_resting) > _NEAR) & np.isfinite(actual)


def target_flags(compared: Compared) -> dict[str, Flags]:
    """[origins, horizon] of the first recipe. `active` targets are not forecast to rest."""
    (lower, _, upper), actual = compared.interval(compared.first.quantiles), compared.actual
    is_resting, is_idle = _resting(compared)
    known, inside = np.isfinite(actual), (lower <= actual) & (actual <= upper)
    return {
        "known": known,
        "known inside": inside,
        "active": known & ~is_idle,
        "active inside": inside & ~is_idle,
        "active resting": is_resting & ~is_idle,
        "negative readings": actual < 0,
        "negative bounds": known & (lower < 0),
    }


def series_sums(
    compared: Compared, losses: Mapping[str, Floats], flags: Mapping[str, Flags]
) -> pd.DataFrame:
    """A row for each series, of the first recipe. `losses` are [origins, horizon], by forecast."""
    run, actual = compared.first, compared.actual
    lower, median, upper = compared.interval(run.quantiles)
    cells = {
        "loss": next(iter(losses.values())),
        **{name: losses[name] for name in NAIVE},
        "size": np.abs(actual),
        "error": np.abs(actual - median),
        "width": np.where(flags["known"], upper - lower, 0),
        **flags,
    }
    lines = pd.DataFrame({name: np.nansum(each, axis=1) for name, each in cells.items()})
    return lines.groupby(run.series).sum().rename(index=dict(enumerate(run.names))).astype(float)


def series_scores(sums: pd.DataFrame) -> pd.DataFrame:
    """Worst first, by `vs naive`: the loss over that of the series' better naive forecast."""

    def over(total: pd.Series, count: pd.Series) -> pd.Series:
        return total / count.where(count > 0)

    table = pd.DataFrame(
        {
            "vs naive": over(sums["loss"], sums[list(NAIVE)].min(axis=1)),
            "loss": 2 * over(sums["loss"], sums["size"]),
            "MAE": over(sums["error"], sums["known"]),
            "coverage": over(sums["known inside"], sums["known"]),
            "width": over(sums["width"], sums["known"]),
        }
    )
    return table.sort_index().sort_values("vs naive", ascending=False, kind="stable")

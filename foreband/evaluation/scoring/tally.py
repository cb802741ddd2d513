"""Reduces a shard's forecasts to the sums from which a backtest's tables and charts are made."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from foreband.arrays import Floats
from foreband.evaluation.scoring.compared import Compared, local_times
from foreband.evaluation.scoring.misses import miss_sums
from foreband.evaluation.scoring.outlooks import path_sums, total_sums
from foreband.evaluation.scoring.series_scores import series_sums, target_flags
from foreband.evaluation.scoring.weights import WeightSums
from foreband.methods import scores
from foreband.methods.scores import Sums


@dataclass(frozen=True, eq=False)
class Tally:
    """The sums and counts of a backtest, which can be added across shards with `+`.

    Its size grows with the length of the test plus the number of series, and not with their
    product. "The interval" is the one nearest to 90%. A field that is not keyed by forecast
    describes the first recipe.
    """

    names: list[str]
    """The names of the series that were tested."""
    issued: pd.Series
    """The number of forecasts, indexed by their origin's or gate's time in milliseconds since 1970.
    """
    scores: dict[str, Sums]
    """The score sums of each recipe and baseline, by name."""
    widths: dict[str, float]
    """The summed width of the interval of each recipe and baseline, in the series' units."""
    series: pd.DataFrame
    """The sums for each series, from `series_sums`."""
    counts: pd.DataFrame
    """The number of targets with each of the `target_flags`, indexed like `issued`."""
    stages: dict[str, Sums]
    """The score sums after each stage of the forecast, keyed like `Replay.stages`."""
    losses: pd.DataFrame
    """Each issue time's relative loss, summed over series, with a column for each key of `scores`.
    The Diebold-Mariano test compares these columns.
    """
    misses: dict[tuple[int, str], Floats]
    """The `miss_sums`, by the target's number and the name of the recipe or baseline."""
    totals: dict[str, Sums]
    """The `total_sums`. There are none without the setting `totals`."""
    paths: dict[str, Floats]
    """The `path_sums`. There are none unless overloads or scenarios were forecast."""
    coverage: dict[str, dict[str, pd.DataFrame]]
    """The number of targets `inside` the interval, and of `all` targets, by grouping and then by
    recipe. The groupings are the horizon, and the local hour and month of the target. Readings on
    `min` or `max` are left out, since a bound on a limit cannot miss them.
    """
    below: dict[str, Floats]
    """[levels + 1] The number of targets below each quantile, and then of all targets, by recipe
    and for `before calibration`. The reliability diagram draws them. Readings on a limit are left
    out.
    """
    weights: dict[str, WeightSums]
    """The weights of the members, by recipe."""
    extended: int
    """The number of schedules that reach beyond the horizon."""
    beyond_limits: int
    """The number of origins whose reading is below `min` or above `max`."""
    naive_widths: int
    """The number of targets at which the interval of persistence has a width above zero."""

    @classmethod
    def of(cls, compared: Compared, targets: int) -> "Tally":
        """Reduce one shard to its sums.

        `targets` is the fewest targets of any forecast in the whole backtest. Misses are tested at
        the first target and at that one.
        """
        settings, run, actual = compared.settings, compared.first, compared.actual
        moments = run.extras.get("gate", run.times[:, 0])
        sums, losses, widths, by_target = {}, {}, {}, {}
        for name, quantiles in compared.quantiles.items():
            sums[name], each = _sums(quantiles, compared)
            losses[name] = scores.loss_by_time(each, actual, run.series, moments)
            lower, _, upper = compared.interval(quantiles)
            widths[name] = float((upper - lower)[np.isfinite(actual)].sum())
            by_target[name] = each
        flags = target_flags(run.quantiles, actual, run.series, settings)
        published = next(iter(sums.values()))
        low = -np.inf if settings.min is None else settings.min
        high = np.inf if settings.max is None else settings.max
        on_limit = (actual == low) | (actual == high)
        informative, persistence = np.where(on_limit, np.nan, actual), compared.naive["persistence"]
        return cls(
            names=[run.names[index] for index in np.unique(run.series)],
            issued=pd.Series(moments).value_counts(),
            scores=sums,
            widths=widths,
            series=series_sums(compared, by_target, flags),
            counts=pd.DataFrame({name: each.sum(axis=1) for name, each in flags.items()})
            .groupby(moments)
            .sum(),
            stages={
                name: published if np.array_equal(each, run.quantiles) else _sums(each, compared)[0]
                for name, each in run.stages.items()
            },
            losses=pd.DataFrame(losses) * scores.weighed_series(actual, run.series),
            misses={
                (ahead, name): miss_sums(quantiles, actual, run, ahead, settings)
                for ahead in sorted({1, targets})
                for name, quantiles in compared.quantiles.items()
            },
            totals=total_sums(run, actual, settings) if settings.totals else {},
            paths=path_sums(run, actual),
            coverage=_coverage(compared, informative),
            below=_below(compared, informative),
            weights={
                name: WeightSums.of(each, compared.places[name], settings)
                for name, each in compared.runs.items()
            },
            extended=int((run.leads.max(axis=1) > settings.horizon).sum()),
            beyond_limits=int(((compared.last < low) | (compared.last > high)).sum()),
            naive_widths=int((persistence[..., 0] != persistence[..., -1]).sum()),
        )

    @property
    def recipes(self) -> list[str]:
        """The names of the recipes in their given order, without the baselines."""
        return list(self.coverage["horizon"])

    def __add__(self, other: "Tally") -> "Tally":
        """Return the tally of two shards together, which must share no series."""
        names = [field.name for field in fields(self)]
        return Tally(*(_added(getattr(self, name), getattr(other, name)) for name in names))


def _added(ours: Any, theirs: Any) -> Any:
    """Add two values of one field: dicts by key, tables by index, and lists by joining them."""
    if isinstance(ours, dict):
        return {key: _added(value, theirs[key]) for key, value in ours.items()}
    if isinstance(ours, pd.Series | pd.DataFrame):
        return ours.add(theirs, fill_value=0)
    return ours + theirs


def _sums(quantiles: Floats, compared: Compared) -> tuple[Sums, Floats]:
    """Return a forecast's score sums, and its pinball losses [origins, targets] for reuse."""
    levels, actual = np.array(compared.settings.levels), compared.actual
    losses = scores.pinball(quantiles, actual, levels)
    sums = scores.score_sums(quantiles, losses, actual, compared.first.series, levels)
    medians = quantiles[..., len(levels) // 2]
    return sums | scores.direction_sums(medians, actual, compared.last), losses


def _coverage(compared: Compared, actual: Floats) -> dict[str, dict[str, pd.DataFrame]]:
    """Return `Tally.coverage`, counting only the targets whose `actual` is not NaN."""
    settings, run, known = compared.settings, compared.first, ~np.isnan(actual)
    places, times = pd.factorize(run.times[:, 1:][known])
    local = local_times(times, settings)
    keys = {
        "horizon": run.leads[known],
        "hour of the target": local.hour.to_numpy()[places],
        "month of the target": local.to_numpy().astype("datetime64[M]").astype("M8[s]")[places],
    }
    found: dict[str, dict[str, pd.DataFrame]] = {heading: {} for heading in keys}
    for name, each in compared.runs.items():
        lower, _, upper = compared.interval(each.quantiles)
        cells = pd.DataFrame({"inside": ((lower <= actual) & (actual <= upper))[known], "all": 1})
        for heading, key in keys.items():
            found[heading][name] = cells.groupby(key).sum()
    return found


def _below(compared: Compared, actual: Floats) -> dict[str, Floats]:
    """Return `Tally.below`, counting only the targets whose `actual` is not NaN."""
    forecasts = {name: run.quantiles for name, run in compared.runs.items()}
    has_model = len(set(next(iter(compared.places.values())))) > 1
    if has_model and "compensated" in compared.first.stages:
        forecasts["before calibration"] = compared.first.stages["compensated"]
    return {
        name: np.append((actual[..., None] < each).sum(axis=(0, 1)), np.isfinite(actual).sum())
        for name, each in forecasts.items()
    }

"""Everything that a backtest's tables and plots rest on, as sums that shards add to."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from foreband.arrays import Floats
from foreband.evaluation.scoring.compared import Compared, local_times
from foreband.evaluation.scoring.misses import miss_sums
from foreband.evaluation.scoring.outlooks import path_sums, total_sums
from foreband.evaluation.scoring.series_scores import series_sums, target_flags
from foreband.methods import scores
from foreband.methods.scores import Sums
from foreband.schemas.messages import FALLBACK


@dataclass(frozen=True, eq=False)
class Tally:
    """Its size grows with the test period and the series, and not with the number of forecasts."""

    names: list[str]
    """The series that were tested."""
    issued: pd.Series
    """The number of forecasts, by their time or that of their gate, in milliseconds."""
    scores: dict[str, Sums]
    """By recipe or naive forecast."""
    widths: dict[str, float]
    """Likewise: the summed width of the interval nearest to 90%, in the series' units."""
    series: pd.DataFrame
    """See `series_sums`."""
    counts: pd.DataFrame
    """The sums of `target_flags`, with the rows of `issued`."""
    stages: dict[str, Sums]
    losses: pd.DataFrame
    """The relative losses of all series, with the rows of `issued` and a column for each score."""
    misses: dict[tuple[int, str], Floats]
    totals: dict[str, Sums]
    paths: dict[str, Floats]
    coverage: dict[str, dict[str, pd.DataFrame]]
    """By what it is grouped by, then by recipe: the targets `inside` the interval, of `all`."""
    below: dict[str, Floats]
    """[levels + 1] By forecast: the targets below each quantile, then all targets."""
    extended: int
    """Schedules that reach beyond the horizon."""
    beyond_limits: int
    """Origins whose reading does."""
    naive_widths: int
    """Targets at which the interval of persistence has a width."""

    @classmethod
    def of(cls, compared: Compared, targets: int) -> "Tally":
        """`targets` is the fewest of any forecast in the backtest. Misses are tested there."""
        settings, run, actual = compared.settings, compared.first, compared.actual
        moments = run.extras.get("gate", run.times[:, 0])
        sums, losses, widths, by_target = {}, {}, {}, {}
        for name, quantiles in compared.quantiles.items():
            sums[name], each = _sums(quantiles, compared)
            losses[name] = scores.loss_by_time(each, actual, run.series, moments)
            lower, _, upper = compared.interval(quantiles)
            widths[name] = float((upper - lower)[np.isfinite(actual)].sum())
            by_target[name] = each
        flags = target_flags(compared)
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
            paths=path_sums(run, actual, settings),
            coverage=_coverage(compared, informative),
            below=_below(compared, informative),
            extended=int((run.leads.max(axis=1) > settings.horizon).sum()),
            beyond_limits=int(((compared.last < low) | (compared.last > high)).sum()),
            naive_widths=int((persistence[..., 0] != persistence[..., -1]).sum()),
        )

    @property
    def recipes(self) -> list[str]:
        return list(self.coverage["horizon"])

    def __add__(self, other: "Tally") -> "Tally":
        """The two must share no series."""
        names = [field.name for field in fields(self)]
        return Tally(*(_added(getattr(self, name), getattr(other, name)) for name in names))


def _added(ours: Any, theirs: Any) -> Any:
    if isinstance(ours, dict):
        return {key: _added(value, theirs[key]) for key, value in ours.items()}
    if isinstance(ours, pd.Series | pd.DataFrame):
        return ours.add(theirs, fill_value=0)
    return ours + theirs


def _sums(quantiles: Floats, compared: Compared) -> tuple[Sums, Floats]:
    """Also the losses [origins, horizon], which are the costly part."""
    levels, actual = np.array(compared.settings.levels), compared.actual
    losses = scores.pinball(quantiles, actual, levels)
    sums = scores.score_sums(quantiles, losses, actual, compared.first.series, levels)
    medians = quantiles[..., len(levels) // 2]
    return sums | scores.direction_sums(medians, actual, compared.last), losses


def _coverage(compared: Compared, actual: Floats) -> dict[str, dict[str, pd.DataFrame]]:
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
    forecasts = {name: run.quantiles for name, run in compared.runs.items()}
    if "model" in compared.first.stages and next(iter(compared.runs)) != FALLBACK:
        forecasts["before calibration"] = compared.first.stages["model"]
    return {
        name: np.append((actual[..., None] < each).sum(axis=(0, 1)), np.isfinite(actual).sum())
        for name, each in forecasts.items()
    }

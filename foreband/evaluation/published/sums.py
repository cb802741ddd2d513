"""Adds up the scores of paired forecasts overall and by series, month and lead, and tests them."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from foreband.arrays import Floats
from foreband.evaluation.published.pairing import Paired, Terms
from foreband.evaluation.scoring.judgement import MIN_DISJOINT, SIGNIFICANCE
from foreband.evaluation.scoring.series_scores import target_flags
from foreband.methods import scores
from foreband.schemas.step import DAY

KEYS = {"all": None, "series": "series", "month": "month", "lead": "lead_hours"}
"""Each way of dividing the targets, with the column that names a part."""
_RIVALS_REACH = 2 * DAY
"""The least time over which a rival's errors are taken to last. However short our horizon, a rival
may have been issued a day ahead."""


class Sums:
    """The sums of one kind of forecast. Their size does not grow with series times targets."""

    def __init__(self, terms: Terms, has_gates: bool) -> None:
        self._terms, self._has_gates, self._reach = terms, has_gates, 0
        self._totals: dict[str, pd.DataFrame] = {}
        self._by_time: dict[str, pd.DataFrame] = {}
        self._series_rows: list[dict[str, Any]] = []
        self.targets = 0
        self.counts = pd.DataFrame()
        """The number of our targets with each of the `target_flags`, by issue time."""

    def add(self, paired: Paired) -> None:
        """Add the targets of some further series."""
        levels, actual = np.array(self._terms.levels), paired.actual
        cells = {name: _cells(each, paired, levels) for name, each in paired.quantiles.items()}
        self._reach, self.targets = max(self._reach, paired.reach), self.targets + len(actual)
        keys = np.zeros_like(paired.series), paired.series, paired.month, paired.lead
        for by, key in zip(KEYS, keys, strict=True):
            totals, by_time = _summed(key, cells, paired)
            if by == "series":  # each is complete, and to keep all by time would take much memory
                rows = self._rows(totals, by_time, paired.reach)
                self._series_rows += [row | {"key": paired.names[row["key"]]} for row in rows]
                continue
            for held, more in ((self._totals, totals), (self._by_time, by_time)):
                held[by] = held[by].add(more, fill_value=0) if by in held else more
        if len(levels) > 1:
            ours = paired.quantiles[self._terms.name][:, None]
            flags = target_flags(ours, actual[:, None], paired.series, paired.settings)
            counts = pd.DataFrame({name: each[:, 0] for name, each in flags.items()})
            self.counts = counts.groupby(paired.made).sum().add(self.counts, fill_value=0)

    @property
    def overlap(self) -> int:
        """The number of issue times from one forecast to the next that does not overlap it."""
        return self._overlap(np.sort(self._by_time["all"].index.get_level_values(1)), self._reach)

    def table(self) -> pd.DataFrame:
        """Return the rows of `Scorecard.scores`, without the column `kind`."""
        parts = []
        for by, column in KEYS.items():
            if by == "series":
                part = pd.DataFrame(self._series_rows).sort_values("key", kind="stable")
            else:
                part = pd.DataFrame(self._rows(self._totals[by], self._by_time[by], self._reach))
            key = part.pop("key")
            if by == "month":
                key = np.datetime_as_string(key.to_numpy().astype("datetime64[M]"))
            part = part.assign(by=by, **({column: key} if column else {}))
            parts.append(part.assign(winner=self._winners(part)))
        table = pd.concat(parts, ignore_index=True).drop(columns="is_long")
        first = ["by", *filter(None, KEYS.values())]
        return table[[*first, *table.columns.drop(first)]]

    def _overlap(self, times: np.ndarray, reach: int) -> int:
        """Count the ascending issue `times` in the `reach` of one forecast, as `overlap` does."""
        if self._has_gates:
            gates = round(len(times) / len(np.unique((times - times[0] + DAY // 24) // DAY)))
            return gates * math.ceil(reach / DAY)
        return math.ceil(reach / np.median(np.diff(times))) if len(times) > 1 else 1

    def _rows(self, totals: pd.DataFrame, by_time: pd.DataFrame, reach: int) -> list[Any]:
        """Return a row of scores for each key and forecast, with its tests against ours."""
        rows, ours = [], self._terms.name
        columns = {column: at for at, column in enumerate(by_time.columns)}
        names: Collection[str] = dict.fromkeys(name for name, _ in totals.columns)
        sums = totals.to_dict("index")
        for key, timed in by_time.sort_index().groupby(level=0):
            times, values = timed.index.get_level_values(1).to_numpy(), timed.to_numpy()
            found = {name: _scores(sums[key], name) for name in names}
            for name, own in found.items():
                least = _RIVALS_REACH if name in self._terms.rivals else 0
                overlap = self._overlap(times, max(reach, least))
                row = {"key": key, "forecast": name} | own
                for score in ("MAE", "loss"):
                    is_tested = name != ours and own[score] >= 0
                    gaps = values[:, columns[ours, score]] - values[:, columns[name, score]]
                    is_ratio = is_tested and own[score] > 0
                    ratio = found[ours][score] / own[score] if is_ratio else np.nan
                    p = scores.diebold_mariano(gaps, overlap).p_value if is_tested else np.nan
                    row |= {f"{score}_ratio": ratio, f"{score}_p": p}
                rows.append(row | {"is_long": len(times) // overlap >= MIN_DISJOINT})
        return rows

    def _winners(self, part: pd.DataFrame) -> pd.Series:
        """Name whoever has the significantly lower MAE in each row, of ours and that row's."""
        from scipy.stats import false_discovery_control

        tested = part[part["is_long"] & part["MAE_p"].notna()]
        # Of a thousand series, fifty would pass by chance alone.
        adjusted = tested.groupby("forecast")["MAE_p"].transform(false_discovery_control)
        clear = tested[adjusted < SIGNIFICANCE]
        winners = clear["forecast"].mask(clear["MAE_ratio"] < 1, self._terms.name)
        return winners.reindex(part.index).astype("str")


def _cells(quantiles: Floats, paired: Paired, levels: Floats) -> dict[str, Floats]:
    """Return what each target adds to the sums of one forecast."""
    error = quantiles[:, len(levels) // 2] - paired.actual
    cells = {"MAE": np.abs(error), "bias": error}
    cells |= {f"peak_{name}": each * paired.is_peak for name, each in cells.items()}
    pinball, width, outside = np.full((3, len(error)), np.nan)
    if len(levels) > 1 and np.isfinite(quantiles[:, 0]).any():
        pinball = scores.pinball(quantiles, paired.actual, levels)
        width, outside = scores.interval_misses(quantiles, paired.actual, levels)
    is_point = np.isnan(pinball)
    cells |= {"pinball": np.where(is_point, 0, pinball), "width": np.where(is_point, 0, width)}
    return cells | {"coverage": (outside == 0).astype(float), "points": is_point.astype(float)}


def _summed(
    key: np.ndarray, cells: dict[str, dict[str, Floats]], paired: Paired
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the sums for each `key`, and those that are tested for each key and issue time."""
    codes, keys = pd.factorize(key)
    turns, times = pd.factorize(paired.made)
    timed, pairs = pd.factorize(codes * len(times) + turns)
    owners, owned = pd.factorize(paired.series * len(keys) + codes)
    weights = scores.loss_weights(paired.actual[:, None], owners)
    counts = {
        "targets": np.bincount(codes),
        "peaks": np.bincount(codes, paired.is_peak),
        "series": np.bincount(owned % len(keys), np.bincount(owners, weights) > 0),
    }
    totals: dict[tuple[str, str], np.ndarray] = {}
    by_time: dict[tuple[str, str], np.ndarray] = {}
    for name, own in cells.items():
        own = own | {"loss": own["pinball"] * weights}
        sums = counts | {score: np.bincount(codes, each) for score, each in own.items()}
        totals |= {(name, score): each for score, each in sums.items()}
        by_time |= {(name, score): np.bincount(timed, own[score]) for score in ("MAE", "loss")}
    index = pd.MultiIndex.from_arrays([keys[pairs // len(times)], times[pairs % len(times)]])
    return pd.DataFrame(totals, keys, dtype=float), pd.DataFrame(by_time, index).sort_index()


def _scores(sums: dict[Any, float], name: str) -> dict[str, float]:
    """Turn one key's sums into the scores of the forecast `name`."""

    def mean(score: str, count: str = "targets") -> float:
        return sums[name, score] / sums[name, count] if sums[name, count] else np.nan

    # As quantiles, a point forecast would lose to any interval however good it is.
    ranged = np.nan if sums[name, "points"] else 1
    return {
        "targets": int(sums[name, "targets"]),
        "MAE": mean("MAE"),
        "bias": mean("bias"),
        "pinball": ranged * mean("pinball"),
        "loss": ranged * mean("loss", "series"),
        "coverage": ranged * mean("coverage"),
        "width": ranged * mean("width"),
        "peak_MAE": mean("peak_MAE", "peaks"),
        "peak_bias": mean("peak_bias", "peaks"),
    }

"""Scores the warnings of overload by feeder-day, from sums that can be added across shards.

A feeder-day is one series on one local day, in one direction. Only targets that have both a limit
and a reading count. docs/congestion.md defines the scores.
"""

from collections import Counter
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from foreband.arrays import NEVER, Flags, Floats, Integers
from foreband.evaluation.replay.run import Replay
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import DAY, HOUR
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.detection.capacity import DIRECTIONS

_THRESHOLDS = 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9
"""The chances at which alerts are scored, besides the setting `capacity_alert`."""
_BANDS = 0, *_THRESHOLDS, 1
"""The edges of the bands of chance in the reliability table."""
_OUTCOMES = ["hits", "misses", "false alarms", "quiet"]
_NO_TIME = -NEVER


@dataclass(frozen=True, eq=False)
class OverloadSums:
    """The counts behind the scores of some series. The first axis is always the direction."""

    days: Integers
    """[2, thresholds, outcomes] The number of feeder-days with each of `_OUTCOMES`."""
    leads: Counter[tuple[int, int, int]]
    """The number of hits, by direction, threshold and lead time in milliseconds."""
    bands: Floats
    """[2, bands, 3] The number of forecasts, their summed chances, and their overloads."""
    errors: Floats
    """[2, 2] The summed squared error of the chances, and of each series' own rate of overloads."""

    @classmethod
    def of(cls, run: Replay, actual: Floats, settings: ForecastSettings) -> "OverloadSums":
        """Reduce all forecasts of some series, given their readings [origins, targets]."""
        thresholds, leads = thresholds_of(settings), Counter[tuple[int, int, int]]()
        days = np.zeros((2, len(thresholds), len(_OUTCOMES)), np.int64)
        bands, errors = np.zeros((2, len(_BANDS) - 1, 3)), np.zeros((2, 2))
        for k in range(len(DIRECTIONS)) if "limits" in run.extras else ():
            limits = run.extras["limits"][:, k]
            if not (known := ~np.isnan(limits - actual)).any():
                continue
            chances = run.extras["chances"][:, k] * known
            is_over = actual < limits if k else actual > limits
            began, warned = _by_day(run, known, is_over, chances, thresholds, settings)
            happened, is_warned = began < _NO_TIME, warned < _NO_TIME
            hits = happened & is_warned
            outcomes = hits, happened & ~hits, is_warned & ~hits, ~happened & ~is_warned
            days[k] = np.sum(outcomes, axis=2).T
            for place, own in enumerate(hits):
                leads.update((k, place, lead) for lead in (began - warned[place])[own].tolist())
            lines = known.any(axis=1)
            bands[k], errors[k] = _by_forecast(
                run.series[lines], chances[lines].max(axis=1), is_over[lines].max(axis=1)
            )
        return cls(days, leads, bands, errors)

    def __add__(self, other: "OverloadSums") -> "OverloadSums":
        """Return the sums of these series and of `other` ones together."""
        names = [field.name for field in fields(self)]
        return OverloadSums(*(getattr(self, name) + getattr(other, name) for name in names))

    def alerts(self, settings: ForecastSettings) -> pd.DataFrame:
        """Return the table that `Backtest.alerts` describes."""
        index = _index("threshold", thresholds_of(settings))
        table = pd.DataFrame(self.days.reshape(len(index), -1), index, _OUTCOMES)
        hours = [self._median_lead(*each) / HOUR for each in np.ndindex(self.days.shape[:2])]
        return table.assign(**{"lead hours": hours})[table.any(axis=1)]

    def brier(self) -> pd.DataFrame:
        """Return the table that `Backtest.overload_scores` describes."""
        count, chances, overloads = self.bands.sum(axis=1).T
        sums = {"mean chance": chances, "overloaded": overloads}
        sums |= {"Brier score": self.errors[:, 0], "of a constant": self.errors[:, 1]}
        return _means(count, sums, pd.Index(DIRECTIONS, name="direction"))

    def reliability(self) -> pd.DataFrame:
        """Return the table that `Backtest.overload_reliability` describes."""
        count, chances, overloads = self.bands.reshape(-1, 3).T
        sums = {"mean chance": chances, "overloaded": overloads}
        return _means(count, sums, _index("from", list(_BANDS[:-1])))

    def _median_lead(self, direction: int, threshold: int) -> float:
        own = {key[2]: n for key, n in self.leads.items() if key[:2] == (direction, threshold)}
        return float(np.median(np.repeat([*own], [*own.values()]))) if own else np.nan


def thresholds_of(settings: ForecastSettings) -> list[float]:
    """Return the chances at which alerts are scored, in ascending order."""
    return sorted({*_THRESHOLDS, settings.capacity_alert})


def _by_day(
    run: Replay,
    known: Flags,
    is_over: Flags,
    chances: Floats,
    thresholds: list[float],
    settings: ForecastSettings,
) -> tuple[Integers, Integers]:
    """Return the times of each feeder-day's first overload [days] and warning [thresholds, days].

    Either is `_NO_TIME` if there was none. The other arrays are [origins, targets].
    """
    lines, times = np.nonzero(known)[0], run.times[:, 1:][known]
    days, distinct = pd.factorize(run.series[lines] * 2**32 + Grid(settings).local(times) // DAY)

    def earliest(moments: Integers, among: Flags) -> Integers:
        found = np.full(len(distinct), _NO_TIME)
        np.minimum.at(found, days[among], moments[among])
        return found

    began = earliest(times, is_over[known])
    # A rolling forecast is made once its reading's step has ended, which is at its first target.
    issued = run.extras.get("gate", run.times[:, 1])[lines]
    # A forecast that has seen the overload is no warning of it.
    in_time = chances[known] * run.extras["warm"][lines] * (issued <= began[days])
    return began, np.array([earliest(issued, in_time >= each) for each in thresholds])


def _by_forecast(series: Integers, chance: Floats, happened: Flags) -> tuple[Floats, Floats]:
    """Return one direction's `bands` and `errors`, from arrays [forecasts]."""
    band = np.searchsorted(_THRESHOLDS, chance, "right")
    sums = [np.bincount(band, each, len(_BANDS) - 1) for each in (None, chance, happened)]
    rate = (np.bincount(series, happened) / np.bincount(series).clip(1))[series]
    return np.transpose(sums), np.square(np.array([chance, rate]) - happened).sum(axis=1)


def _index(name: str, values: list[float]) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([DIRECTIONS, values], names=["direction", name])


def _means(count: Floats, sums: dict[str, Floats], index: pd.Index) -> pd.DataFrame:
    means = {name: each / count.clip(1) for name, each in sums.items()}
    return pd.DataFrame({"forecasts": count.astype(int)} | means, index)[count > 0]

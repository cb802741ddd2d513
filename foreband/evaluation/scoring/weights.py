"""Sums up the weights that the members of an ensemble had over a backtest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from foreband.evaluation.replay.run import Replay
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.ensemble.state import Bands


def band_columns(settings: ForecastSettings) -> dict[str, int]:
    """Return the steps ahead at which each band's weights are learnt, by their column's heading.

    >>> band_columns(ForecastSettings(horizon=24))
    {'1 ahead': 1, '3 ahead': 3, '8 ahead': 8, '19 ahead': 19}
    """
    return {f"{lead} ahead": lead for lead in Bands.of(Sizes.of(settings)).leads.tolist()}


def by_member(by_place: pd.DataFrame) -> pd.DataFrame:
    """Add up the rows of places that have the same name, as an empty place has the fallback's."""
    return by_place.groupby(level=0, sort=False).sum().rename_axis("member")


@dataclass(frozen=True, eq=False)
class WeightSums:
    """The sums of the weights in one model's forecasts, which can be added across shards."""

    has_members: bool
    """True if the ensemble is more than the fallback and a trained model."""
    sums: pd.DataFrame
    """A row for each member, with the columns of `means` as sums over the forecasts."""
    by_time: pd.DataFrame
    """The sum of `weight` at each issue time in milliseconds, with a column for each member."""
    count: int
    """The number of forecasts."""

    @classmethod
    def of(cls, run: Replay, places: Sequence[str], settings: ForecastSettings) -> "WeightSums":
        """Sum one shard's replay. `places` names the member in each place of its weights."""
        weights, extras = run.extras["mean_weights"].astype(np.float64), run.extras
        columns = {"weight": weights.sum(axis=0), "absent": extras["absent"].sum(axis=0)}
        if not settings.gate:
            by_band = extras["weights"].sum(axis=0, dtype=np.float64)
            columns |= zip(band_columns(settings), by_band, strict=True)
        moments = extras.get("gate", run.times[:, 0])
        by_time = pd.DataFrame(weights, columns=places).groupby(moments).sum()
        sums = by_member(pd.DataFrame(columns, places))
        return cls(len(places) > 2, sums, by_member(by_time.T).T, len(weights))

    def __add__(self, other: "WeightSums") -> "WeightSums":
        by_time = self.by_time.add(other.by_time, fill_value=0)
        return replace(
            self, sums=self.sums + other.sums, by_time=by_time, count=self.count + other.count
        )

    @property
    def members(self) -> list[str]:
        """The fallback, and then the first model and any others."""
        return list(self.sums.index)

    @property
    def means(self) -> pd.DataFrame:
        """One model's rows of `Backtest.weights`."""
        return self.sums / self.count

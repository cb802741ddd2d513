"""The last stage of a step: looking at forecasts and their scores for drift and overload."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.quantiles import reference_level
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import milliseconds
from foreband.stream.core.base.jit import kernel
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.base.state_arrays import StateArrays
from foreband.stream.core.correction.state import Scores
from foreband.stream.core.detection import capacity, drift
from foreband.stream.core.features.origins import Origins


class Detections(NamedTuple):
    drifts: list[drift.Finding]
    exceedance: Floats | None
    """[origins, horizon] Only where a capacity is set."""
    overloads: list[int]
    """The origins at which an overload became likely."""


class _State(NamedTuple):
    drift: drift.Drift
    overload: capacity.Overload


class Detector:
    def __init__(self, settings: ForecastSettings, sizes: Sizes) -> None:
        self.rows = StateArrays(_State(drift.initial(), capacity.initial()))
        self._settings, self._period = settings, sizes.short
        self._levels = np.array(settings.levels)
        self._reference = reference_level(self._levels)
        period = milliseconds(settings.step) * sizes.short
        self._cool_down = max(milliseconds(settings.drift_cool_down) // period, 3)

    def detect(
        self,
        origins: Origins,
        quantiles: Floats,
        warm: Flags,
        stale: Flags,
        fallback: Scores,
        models: Sequence[tuple[Scores, Flags]],
    ) -> Detections:
        """`quantiles` are those that are published. Each model comes with where it was champion."""
        sums = np.zeros((len(warm), 4))
        for scores, serves in ((fallback, np.zeros_like(warm)), *models):
            _add_scores(scores, fallback, self._reference, serves, sums)
        usable = np.where(warm & ~np.isnan(origins.outcome), 1.0, np.nan)
        evidence = drift.Evidence(
            model_error=sums[:, 0] * usable,
            fallback_error=sums[:, 1] * usable,
            missed=sums[:, 2] * usable / np.where(sums[:, 3], sums[:, 3], np.nan),
            trend=origins.split[:, 0] * usable,
            remainder=origins.split[:, 3] * usable,
        )
        periods = origins.slot // self._period
        drifts = list(
            drift.watch(self.rows.state.drift, origins.row, periods, evidence, self._cool_down)
        )
        if self._settings.capacity is None:
            return Detections(drifts, None, [])
        overloads = self._overloads(origins.row, quantiles, warm & ~stale, self._settings.capacity)
        return Detections(drifts, *overloads)

    def _overloads(
        self, rows: Integers, quantiles: Floats, warm: Flags, limit: float
    ) -> tuple[Floats, list[int]]:
        chances = capacity.exceedance(quantiles, self._levels, limit)
        if self._settings.max is not None and limit >= self._settings.max:
            chances[:] = 0
        warned = np.empty(len(rows), bool)
        highest = chances.max(axis=1) * warm
        capacity.warn(
            self.rows.state.overload, rows, highest, self._settings.capacity_alert, warned
        )
        return chances, np.flatnonzero(warned).tolist()


@kernel
def _add_scores(
    scores: Scores, fallback: Scores, reference: int, serves: Flags, sums: Floats
) -> None:
    """Add to `sums` [origins, 4]: the model's error, the fallback's, misses, and their count."""
    for n in range(len(sums)):
        for h in range(scores.loss.shape[1]):
            if scores.published[n, h]:
                sums[n, 2] += 1 - (scores.inside[n, h] >> reference & 1)
                sums[n, 3] += 1
            # A champion that has given way to the fallback needs retraining all the more.
            if serves[n] and np.isfinite(scores.loss[n, h]):
                sums[n, 0] += abs(scores.error[n, h])
                sums[n, 1] += abs(fallback.error[n, h])

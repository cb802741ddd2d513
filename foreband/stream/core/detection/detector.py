"""Runs drift detection and the capacity check on each batch of forecasts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.jit import kernel
from foreband.quantiles import reference_level
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import milliseconds
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.base.state_arrays import StateArrays
from foreband.stream.core.correction.state import Scores
from foreband.stream.core.detection import capacity, drift
from foreband.stream.core.features.origins import Origins


class Detections(NamedTuple):
    """The drift and the risks of overload that were found in one batch."""

    drifts: list[drift.Finding]
    exceedance: Floats | None
    """[origins, horizon] The probability of exceeding the capacity, or None if none is set."""
    overloads: list[int]
    """The indices of the origins that raise a capacity alert."""


class _State(NamedTuple):
    drift: drift.Drift
    overload: capacity.Overload


class Detector:
    """A detector of drift and overload, with its state for all series of a `Forecaster`."""

    def __init__(self, settings: ForecastSettings, sizes: Sizes) -> None:
        self.rows = StateArrays(_State(drift.initial(), capacity.initial()))
        self._settings, self._period = settings, sizes.short
        self._levels = np.array(settings.levels)
        self._reference = reference_level(self._levels)
        period = milliseconds(settings.step) * sizes.short
        asked = milliseconds(settings.drift_cool_down) // period
        self._cool_down = max(asked, drift.LEAST_COOL_DOWN)
        """The periods after a drift alert in which only a sudden change raises another."""

    def detect(
        self,
        origins: Origins,
        quantiles: Floats,
        warm: Flags,
        stale: Flags,
        scores: Sequence[Scores],
        errors: Floats,
    ) -> Detections:
        """Update the state with a batch of origins, and return what was detected.

        `quantiles` [origins, horizon, levels] are the forecasts to publish, and `scores` are those
        of every corrector. `errors` [origins, 2] are the model's own errors and the fallback's. The
        model counts even while it has no weight, since that is when it most needs retraining.
        Origins that are not `warm` count for neither kind of alert, and `stale` ones raise no
        capacity alert.
        """
        misses = np.zeros((len(warm), 2))
        for each in scores:
            _count_misses(each, self._reference, misses)
        usable = np.where(warm & ~np.isnan(origins.outcome), 1.0, np.nan)
        evidence = drift.Evidence(
            model_error=errors[:, 0] * usable,
            fallback_error=errors[:, 1] * usable,
            missed=misses[:, 0] * usable / np.where(misses[:, 1], misses[:, 1], np.nan),
            trend=origins.split[:, 0] * usable,
            remainder=origins.split[:, 3] * usable,
            window=origins.window,
        )
        state, rows = self.rows.state.drift, origins.row
        drifts = list(
            drift.watch(state, rows, origins.slot, self._period, evidence, self._cool_down)
        )
        if self._settings.capacity is None:
            return Detections(drifts, None, [])
        overloads = self._overloads(rows, quantiles, warm & ~stale, self._settings.capacity)
        return Detections(drifts, *overloads)

    def _overloads(
        self, rows: Integers, quantiles: Floats, warm: Flags, limit: float
    ) -> tuple[Floats, list[int]]:
        """Return the probabilities of exceeding `limit`, and the origins that raise an alert."""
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
def _count_misses(scores: Scores, reference: int, sums: Floats) -> None:
    """Add to `sums` [origins, 2] the published reference intervals that missed, and all scored."""
    for n in range(len(sums)):
        for h in range(scores.loss.shape[1]):
            if scores.published[n, h]:
                sums[n, 0] += 1 - (scores.inside[n, h] >> reference & 1)
                sums[n, 1] += 1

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
    risks: capacity.Risks | None
    """Each origin's limits and its chances of passing them, or None if no series has a limit."""
    raised: Flags
    """[2, origins] True where a capacity alert is raised in that direction."""
    standing: Integers
    """[origins] The capacity alerts that stand after each origin, with a bit for each direction.
    It is `UNRECORDED` where they follow from the settings alone."""


class _State(NamedTuple):
    drift: drift.Drift
    overload: capacity.Standing


class Detector:
    """A detector of drift and overload, with its state for all series of a `Forecaster`."""

    def __init__(self, settings: ForecastSettings, sizes: Sizes) -> None:
        self.rows = StateArrays(_State(drift.initial(), capacity.initial()))
        self._settings, self._period = settings, sizes.short
        self._reference = reference_level(np.array(settings.levels))
        period = milliseconds(settings.step) * sizes.short
        asked = milliseconds(settings.drift_cool_down) // period
        self._cool_down = max(asked, drift.LEAST_COOL_DOWN)
        """The periods after a drift alert in which only a sudden change raises another."""

    def detect(
        self,
        origins: Origins,
        warm: Flags,
        stale: Flags,
        scores: Sequence[Scores],
        errors: Floats,
        risks: capacity.Risks | None,
        recorded: Integers | None,
    ) -> Detections:
        """Update the state with a batch of origins, and return what was detected.

        `risks` are those of the forecasts to publish, and `scores` are those of every corrector.
        `errors` [origins, 2] are the model's own errors and the fallback's. The model counts even
        while it has no weight, since that is when it most needs retraining. Origins that are not
        `warm` count for neither kind of alert, and `stale` ones raise no capacity alert. In a
        replay, `recorded` is the journal's `Detections.standing`.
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
        highest = risks.chances.max(axis=2) * (warm & ~stale) if risks else np.zeros((2, len(rows)))
        standing = np.full(len(rows), capacity.UNRECORDED) if recorded is None else recorded.copy()
        raised, threshold = np.empty((2, len(rows)), bool), self._settings.capacity_alert
        highest = np.ascontiguousarray(highest)
        capacity.warn(self.rows.state.overload, rows, highest, threshold, standing, raised)
        return Detections(drifts, risks, raised, standing)


@kernel
def _count_misses(scores: Scores, reference: int, sums: Floats) -> None:
    """Add to `sums` [origins, 2] the published reference intervals that missed, and all scored."""
    for n in range(len(sums)):
        for h in range(scores.loss.shape[1]):
            if scores.published[n, h]:
                sums[n, 0] += 1 - (scores.inside[n, h] >> reference & 1)
                sums[n, 1] += 1

"""The batches of arrays that pass into and out of a `Forecaster`.

`Forecaster.observe` turns `Readings` into `Observed`. The caller runs each model on that to get a
`ModelOutput`, and `Forecaster.issue` turns those into `Issued`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from foreband.arrays import NEVER, Flags, Floats, Integers, Singles
from foreband.stream.core.base.calendar import CalendarFeatures
from foreband.stream.core.correction.residual_history import ErrorForecaster
from foreband.stream.core.correction.state import Corrected
from foreband.stream.core.detection.detector import Detections
from foreband.stream.core.features.origins import Origins
from foreband.stream.core.ingest.steps import Steps, Verdict
from foreband.stream.core.paths.paths import Outlook


class Readings(NamedTuple):
    """A batch of readings, in order of arrival.

    Fields are [readings] unless they say otherwise. Times are milliseconds since 1970.
    """

    series: Sequence[str]
    time: Integers
    value: Floats
    """The value in the series' units, or NaN if it is missing."""
    covariates: Floats | None
    """[readings, covariates] The covariates that came with each reading, in the order of the
    settings. NaN marks a missing one."""
    now: Integers
    """The wall-clock time at which each reading arrived."""
    silence: Flags
    """True for an entry that is no reading, but a notice that the series has fallen silent."""
    faults: Integers | None = None
    """[readings, covariates] The `Observed.faults` that were found when the readings were first
    processed. Only a replay of the journal sets it."""
    future: Singles | None = None
    """[readings, known covariates, horizon] The future covariates that were used when the readings
    were first processed, with NaN where masked. Only a replay of the journal sets it."""

    @classmethod
    def of(
        cls,
        series: Sequence[str],
        time: ArrayLike,
        value: ArrayLike,
        covariates: Floats | None = None,
        now: int = -NEVER,
    ) -> "Readings":
        """Build a batch of readings that all arrived at the wall-clock time `now`.

        By default `now` lies in the far future, so no reading is refused as ahead of the clock, and
        no forecast counts as stale.
        """
        count = len(series)
        time, value = np.array(time, np.int64), np.array(value, np.float64)
        return cls(series, time, value, covariates, np.full(count, now), np.zeros(count, bool))


class Observed(NamedTuple):
    """The result of `Forecaster.observe`: what became of each reading, and the model inputs.

    A reading that advances its series by a step gives one origin. Other readings, such as late or
    refused ones, give none.
    """

    readings: Readings
    """The batch that was observed, with missing covariates filled in from the store."""
    rows: Integers
    """[readings] The row of each reading's series."""
    steps: Steps
    """[readings] Whether ingest accepted each reading, and for which slot."""
    findings: Integers
    """[readings] The `features.update.Finding` for each reading, such as an outlier."""
    origins: Origins
    dates: CalendarFeatures
    """The calendar features of the origins and their targets."""
    inputs: dict[str, Singles]
    """The model inputs by name, each [origins, ...]. See `Forecaster.input_shapes`."""
    faults: Integers
    """[origins, covariates] The `Fault` of each covariate, or 0 if it has none."""
    new_faults: Flags
    """[origins, covariates] True where a fault has just begun, and so should raise an alert."""
    stale: Flags
    """[origins] True if the forecast is too late to publish. The series still learns from it."""

    @property
    def wanted(self) -> Flags:
        """[origins] True where a model should be run.

        That requires enough history, a meter that is not stuck, and an origin that is not stale.
        """
        return self.origins.ready & ~self.origins.stuck & ~self.stale

    @property
    def advancing(self) -> Integers:
        """[origins] The index of the reading that gave rise to each origin."""
        return np.flatnonzero(self.steps.verdict == Verdict.ADVANCE)


class ModelOutput(NamedTuple):
    """The uncorrected forecasts of one model version for a batch, with parts of its manifest."""

    key: str
    """The model's name and version, as `name:number`."""
    quantiles: Singles
    """[origins, horizon, levels] Standardised quantiles, or NaN where the model gave none."""
    serves: bool | Flags = True
    """True if the forecasts may be published, for the whole batch or for each origin. A model in
    shadow is corrected and scored, but never published."""
    calibration: tuple[float, ...] = ()
    """The calibration with which a series starts on this model, from the manifest."""
    learnt_until: int | None = None
    """The time of the newest training row, in milliseconds since 1970."""
    error_forecaster: ErrorForecaster | None = None
    """The model that forecasts this model's errors, if the manifest names one."""
    error_forecast: Singles | None = None
    """[origins, horizon] The standardised output of `error_forecaster`. `Forecaster.issue` fills it
    in, except in a replay, which supplies it from the journal."""
    combination: tuple[float, ...] = ()
    """[horizon] The fallback's weight when it is combined with the model, from the manifest."""


class Issued(NamedTuple):
    """The result of `Forecaster.issue`: the forecasts to publish, with scores and detections."""

    observed: Observed
    answers: tuple[ModelOutput, ...]
    """The models' outputs, with their `error_forecast` filled in."""
    quantiles: Floats
    """[origins, horizon, levels] The quantiles to publish: finite, ascending, in the series'
    units."""
    source: Integers
    """[origins] The index in `answers` of the model that was chosen, or -1 for the fallback."""
    warm: Flags
    """[origins] True once the series has enough history and enough scored forecasts."""
    warnings: Integers
    """[origins] A bit mask, in which bit `k` is set if `WARNINGS[k]` applies."""
    results: dict[str, Corrected]
    """The corrected forecasts and scores of every model by its key, and of `FALLBACK`."""
    first_answers: dict[str, list[int]]
    """The origins at which a model forecast a series for the first time, by model key."""
    detections: Detections
    outlook: Outlook | None = None
    """Totals and scenarios for each origin, if the settings ask for them."""
    scored_schedules: Sequence[Outlook] = ()
    """One entry for each gate, whose `scores` cover the totals of earlier schedules that this batch
    completed."""

"""What goes into and comes out of the two halves of a step."""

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
    """Readings in order of arrival. Times are milliseconds since 1970."""

    series: Sequence[str]
    time: Integers
    value: Floats
    """NaN where missing."""
    covariates: Floats | None
    """[readings, covariates] In the order of the settings, NaN where missing."""
    now: Integers
    """The wall clock when each arrived."""
    silence: Flags
    """Not a reading, but a tick of the clock that found the series silent."""
    faults: Integers | None = None
    """[readings, covariates] In a replay, the `Observed.faults` that were found the first time."""
    future: Singles | None = None
    """[readings, known, horizon] In a replay, the known covariates as they were; NaN if masked."""

    @classmethod
    def of(
        cls,
        series: Sequence[str],
        time: ArrayLike,
        value: ArrayLike,
        covariates: Floats | None = None,
        now: int = -NEVER,
    ) -> "Readings":
        """Readings that arrived together. Without `now`, no time counts as in the future."""
        count = len(series)
        time, value = np.array(time, np.int64), np.array(value, np.float64)
        return cls(series, time, value, covariates, np.full(count, now), np.zeros(count, bool))


class Observed(NamedTuple):
    """A batch after the first half. `rows`, `steps` and `findings` have a line for each reading."""

    readings: Readings
    rows: Integers
    steps: Steps
    findings: Integers
    origins: Origins
    dates: CalendarFeatures
    inputs: dict[str, Singles]
    """The model inputs, with a line for each origin."""
    faults: Integers
    """[origins, covariates] The `Fault` of each."""
    new_faults: Flags
    """[origins, covariates] Those that deserve an alert."""
    stale: Flags
    """[origins] It came too late to be published, and only warms its series up."""

    @property
    def wanted(self) -> Flags:
        """[origins] Where a model should be asked: enough history, and the meter is not stuck."""
        return self.origins.ready & ~self.origins.stuck & ~self.stale

    @property
    def advancing(self) -> Integers:
        """[origins] The reading that gave rise to each origin."""
        return np.flatnonzero(self.steps.verdict == Verdict.ADVANCE)


class ModelOutput(NamedTuple):
    """What one model version made of a batch's inputs."""

    key: str
    """Names the version, as `name:number`."""
    quantiles: Singles
    """[origins, horizon, levels] Standardised; NaN where it was not asked or did not answer."""
    serves: bool | Flags = True
    """False for a model in shadow, which is corrected and scored but never published."""
    calibration: tuple[float, ...] = ()
    """The starting calibration, from the manifest."""
    learnt_until: int | None = None
    """The time of the newest training row, in milliseconds."""
    error_forecaster: ErrorForecaster | None = None
    """The compensator that the manifest names, if any."""
    error_forecast: Singles | None = None
    """[origins, horizon] What it said, standardised. `issue` fills it in; a replay brings it."""
    combination: tuple[float, ...] = ()
    """The fallback's share at each horizon, from the manifest."""


class Issued(NamedTuple):
    """A batch after the second half."""

    observed: Observed
    answers: tuple[ModelOutput, ...]
    quantiles: Floats
    """[origins, horizon, levels] To be published: finite, ascending, in the series' units."""
    source: Integers
    """[origins] An index into `answers`, or -1 for the fallback."""
    warm: Flags
    """[origins] History and calibration are long enough."""
    warnings: Integers
    """[origins] Bit `k` is set if `WARNINGS[k]` applies."""
    results: dict[str, Corrected]
    """For each answer's key, and for the fallback."""
    first_answers: dict[str, list[int]]
    """For each answer's key, the origins at which it first answered their series."""
    detections: Detections
    outlook: Outlook | None = None
    """Totals and scenarios for each origin, if the settings ask for them."""
    scored_schedules: Sequence[Outlook] = ()
    """For each gate: how earlier schedules' totals did."""

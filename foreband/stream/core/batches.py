"""The batches of arrays that pass into and out of a `Forecaster`.

`Forecaster.observe` turns `Readings` into `Observed`. The caller runs each model on that to get a
`ModelOutput`, and `Forecaster.issue` turns those into `Issued`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from foreband.arrays import NEVER, Flags, Floats, Integers, Singles
from foreband.stream.core.base.calendar import CalendarFeatures
from foreband.stream.core.correction.state import Corrected
from foreband.stream.core.detection.detector import Detections
from foreband.stream.core.ensemble.lineups import MODEL_PLACE, Lineup, place_of
from foreband.stream.core.ensemble.residual_history import ErrorForecaster
from foreband.stream.core.features.origins import Origins
from foreband.stream.core.ingest.steps import Steps, Verdict
from foreband.stream.core.paths.paths import Outlook
from foreband.stream.core.slow.context import Windows
from foreband.stream.core.slow.members import Answer, SlowMembers

MAX_OUTPUT = 1e4
"""The largest standardised model output that is accepted. A forecast that reaches it at any target
is treated as if the model had failed."""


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
    standing: Integers | None = None
    """The `Detections.standing` when the readings were first processed. Only a replay of the
    journal sets it, since the table of capacities may have changed by then."""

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


class Frames(NamedTuple):
    """What a model needs beside its inputs to work in the series' own units and times."""

    rows: Integers
    names: Sequence[str]
    """The name of each series, by its row."""
    slot: Integers
    centre: Floats
    scale: Floats
    """[origins] Each origin's row and slot, and the centre and scale that standardise it."""
    columns: Floats
    """[origins, columns, horizon] The forecasts of the `column:` members, in the series' units, as
    they were known at each origin. NaN marks a missing one."""
    cutoff: Integers
    """[origins] The time as of which covariates are known, in milliseconds since 1970."""
    slow: SlowMembers | None
    """The contexts and held answers of the slow members, if there are any."""

    def windows(self, inputs: Mapping[str, Singles]) -> Windows:
        """Return the origins as slow members see them, given their model `inputs`."""
        window = inputs["window"]
        covariates = inputs.get("covariates", np.empty((len(window), 0, 2, 0), np.float32))
        return Windows(self.rows, self.slot, self.centre, self.scale, window, covariates)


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
    frames: Frames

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
    """The uncorrected forecasts of one model for a batch, with parts of its manifest."""

    key: str
    """The model's name and version, as `name:number`. The number is 0 if it has no versions."""
    quantiles: Singles
    """[origins, horizon, levels] Standardised quantiles, or NaN where the model gave none. A point
    forecast has the same value at every level."""
    serves: bool = True
    """False for a challenger in shadow, whose lineup is corrected and scored but not published."""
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
    """[horizon] The fallback's starting weight beside the model, from the manifest."""
    inherits: bool = False
    """True for a challenger that starts from a copy of its champion's weights and corrector."""
    held: Mapping[int, Answer] = {}
    """A slow member's answers that are held from now on, by the origin that first used each."""


def usable(quantiles: Singles, partial: bool) -> Flags:
    """Return which standardised forecasts [..., horizon, levels] can be used.

    If `partial`, a forecast may leave some targets out, as NaN at all their levels.
    """
    is_sound = np.abs(quantiles) < MAX_OUTPUT
    if not partial:
        return np.asarray(is_sound.all(axis=(-2, -1)))
    is_given, is_left_out = is_sound.all(axis=-1), np.isnan(quantiles).all(axis=-1)
    return np.asarray((is_given | is_left_out).all(axis=-1) & is_given.any(axis=-1))


def by_place(
    answers: Sequence[ModelOutput], members: Sequence[str], lines: Integers, shape: Sequence[int]
) -> Singles:
    """Return the usable forecasts of the models that serve, as [places, lines, horizon, levels].

    `lines` are the origins to take, and `shape` is (horizon, levels). All others are NaN.
    """
    found = np.full((2 + len(members), len(lines), *shape), np.nan, np.float32)
    for answer in answers:
        if answer.serves:
            place, quantiles = place_of(answer.key, members), answer.quantiles[lines]
            is_usable = usable(quantiles, partial=place != MODEL_PLACE)
            found[place, is_usable] = quantiles[is_usable]
    return found


class Chosen(NamedTuple):
    """The forecasts that were chosen for a batch, and how the models came to them.

    A *place* is the index of a member among the fallback, the setting `model` and the `members`.
    """

    answers: tuple[ModelOutput, ...]
    """The models' outputs, with their `error_forecast` filled in."""
    quantiles: Floats
    """[origins, horizon, levels] The quantiles to publish: finite, ascending, in the series'
    units."""
    source: Integers
    """[origins] The index in `answers` of the first model that took part, or -1 where the fallback
    served alone."""
    fallback: Singles
    """[origins, horizon, levels] The fallback's standardised forecasts before correction."""
    results: dict[str, Corrected]
    """The corrected forecasts and scores of `FALLBACK`, and of each lineup by its key."""
    weights: Singles
    """[origins, horizon, places] Each member's weight in the published median."""
    absent: Flags
    """[origins, places] True if a member gave no usable answer, or its answer was distrusted."""
    gave_way: Flags
    """[origins] True if the fallback served alone, although a model answered."""
    surprised: Flags
    """[origins] True if the reading was within the usual range, but far from what was expected."""
    errors: Floats
    """[origins, 2] The absolute errors of the first serving model's own earlier medians on the
    origin's reading, and those of the fallback's, each summed in the series' units."""
    lineups: tuple[Lineup, ...] = ()
    """The lineup that serves, if there is one, and then each challenger's."""
    answered: Flags = np.zeros((0, 0), bool)
    """[answers, origins] True where an output was usable."""
    starts: tuple[int, ...] = ()
    """The origins at which a model or a lineup forecast a series for the first time, or a
    challenger that inherits first ran for it."""
    combined: Singles | None = None
    """[origins, horizon, levels] The serving lineup's standardised forecasts before correction."""

    @property
    def serving(self) -> str | None:
        """The key of the lineup that serves, or None if no model does."""
        return next((each.key for each in self.lineups if each.challenger is None), None)

    def result_of(self, key: str) -> Corrected:
        """Return the result of `FALLBACK`, or of the first lineup that the model `key` is in."""
        for lineup in self.lineups:
            if any(self.answers[index].key == key for index in lineup.members):
                return self.results[lineup.key]
        return self.results[key]


class Issued(NamedTuple):
    """The result of `Forecaster.issue`: the forecasts to publish, with scores and detections."""

    observed: Observed
    chosen: Chosen
    warm: Flags
    """[origins] True once the series has enough history and enough scored forecasts."""
    warnings: Integers
    """[origins] A bit mask, in which bit `k` is set if `WARNINGS[k]` applies."""
    detections: Detections
    undisturbed: Floats
    """[origins, horizon, levels] The quantiles as they would be without any outage or transfer."""
    outlook: Outlook | None = None
    """Totals and scenarios for each origin, if the settings ask for them."""
    scored_schedules: Sequence[Outlook] = ()
    """One entry for each gate, whose `scores` cover the totals of earlier schedules that this batch
    completed."""

    @property
    def quantiles(self) -> Floats:
        """[origins, horizon, levels] The quantiles to publish, in the series' units."""
        return self.chosen.quantiles

    @property
    def source(self) -> Integers:
        """[origins] See `Chosen.source`."""
        return self.chosen.source

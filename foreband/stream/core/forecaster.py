"""The `Forecaster`, which runs every stage of the core on batches of readings."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers, Singles
from foreband.quantiles import reference_level
from foreband.schemas.capacities import Capacities
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import WARNINGS
from foreband.schemas.step import milliseconds
from foreband.stream.core.base import series_index
from foreband.stream.core.base.calendar import Calendar
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.base.rounding import rounded
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.base.state_arrays import StateArrays
from foreband.stream.core.batches import Chosen, Frames, Issued, ModelOutput, Observed, Readings
from foreband.stream.core.cleaning import covariate_faults
from foreband.stream.core.cleaning.covariate_faults import Screened
from foreband.stream.core.correction.calibration import MODEL_RATES
from foreband.stream.core.correction.conformal import METHODS
from foreband.stream.core.correction.state import Plan
from foreband.stream.core.detection.capacity import UNRECORDED, risks_of
from foreband.stream.core.detection.detector import Detections, Detector
from foreband.stream.core.features import fallback, observer
from foreband.stream.core.features import state as feature_state
from foreband.stream.core.features.origins import TARGET_FEATURES
from foreband.stream.core.ingest import covariates, watermarks
from foreband.stream.core.ingest.covariates import CovariateStore
from foreband.stream.core.ingest.steps import Arrivals, Rules, Steps, Verdict
from foreband.stream.core.models import Models
from foreband.stream.core.outlooks import Outlooks
from foreband.stream.core.periods import Periods, Targets
from foreband.stream.core.slow.members import SlowMembers

StoredSeries = dict[str, dict[str, bytes]]
"""The state of one series, as the bytes of each array, by component and then by array name.

A lineup's corrector is the component `model:<key>`. A model's weights are `member:<key>`, and the
residuals that its error forecaster reads are `errors:<key>`. A slow member's newest answer is
`held:<key>`.
"""


class Forecaster:
    """An online forecaster for any number of series that share their settings.

    Each batch takes two calls. `observe` turns readings into model inputs, the caller runs its
    models on those, and `issue` turns their outputs into forecasts. Without a model, `issue` gives
    the fallback's forecasts. A batch may hold any number of readings of one series, and the result
    does not depend on how the readings are cut into batches.

    `store` holds covariates that arrive separately from the readings, and `capacities` the
    limits of single series. Both are empty by default, and may change between batches.

    >>> forecaster = Forecaster(ForecastSettings(step="1h", horizon=3))
    >>> hours = np.arange(48)
    >>> ramp = Readings.of(["ramp"] * 48, time=hours * 3_600_000, value=10.0 + hours)
    >>> issued = forecaster.issue(forecaster.observe(ramp))
    >>> issued.quantiles[-1, :, 4].round(1)
    array([58., 59., 60.])
    """

    def __init__(
        self,
        settings: ForecastSettings,
        store: CovariateStore | None = None,
        capacities: Capacities | None = None,
    ) -> None:
        self.settings = settings
        self.capacities = Capacities() if capacities is None else capacities
        self.store = CovariateStore(settings) if store is None else store
        self.grid = Grid(settings)
        self.sizes = Sizes.of(settings)
        self.series_index = series_index.SeriesIndex()
        self.expected = 0
        """The number of series that are about to be loaded, or 0 if unknown. Setting it lets `load`
        allocate the arrays once."""
        self.calendar = Calendar(self.grid, settings.country, settings.horizon)
        self.rules = Rules.of(settings)
        levels = np.array(settings.levels)
        self.plan = Plan(
            levels=levels,
            shape=fallback.quantile_shape(levels),
            reference=reference_level(levels),
            is_model=True,
            compensate=settings.compensation,
            method=METHODS[settings.calibrator],
            minimum=-math.inf if settings.min is None else settings.min,
            maximum=math.inf if settings.max is None else settings.max,
            rates=MODEL_RATES,
        )
        self.bounds = self.plan.minimum, self.plan.maximum
        # A conformal bound with coverage c is finite only after c / (1 - c) scores.
        widest = max(settings.coverages)
        self._scores_needed = max(math.ceil(round(widest / (1 - widest), 6)), 10)

        self.periods = Periods(self.grid, settings.horizon, self.plan.shape)
        self.presence = StateArrays(series_index.initial())
        self.watermarks = StateArrays(watermarks.initial(self.rules))
        self.features = StateArrays(feature_state.initial(self.sizes, len(settings.known)))
        self._covariates = StateArrays(
            covariates.initial(self.sizes.window, len(settings.covariates))
        )
        self.covariate_faults = StateArrays(covariate_faults.initial(len(settings.covariates)))
        self._detector = Detector(settings, self.sizes)
        self.models = Models(settings, self.sizes, self.grid, self.plan)
        self.outlooks = Outlooks(settings, self.sizes, self.input_shapes)
        self.slow: SlowMembers | None = None
        if settings.slow_members:
            self.slow = SlowMembers(settings, self.sizes, self.series_index, self.store)

    @property
    def input_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each model input that `observe` makes, by name, without the batch axis."""
        sizes, count = self.sizes, len(self.settings.covariates)
        shapes: dict[str, tuple[int, ...]] = {
            "window": (2, sizes.window),
            "parts": (3, sizes.ssa_lag),
            "targets": (sizes.horizon, len(TARGET_FEATURES)),
        }
        return shapes | ({"covariates": (count, 2, sizes.window + sizes.horizon)} if count else {})

    def observe(
        self, readings: Readings, *, replay: bool = False, rules: Rules | None = None
    ) -> Observed:
        """Update each series with its readings, and return the model inputs for the new origins.

        A series is created by its first accepted reading. Pass the result to `issue` before
        observing the next batch. Set `replay` for readings from the journal, whose covariates are
        already complete and must not be filled in from the store again. `rules` replace those of
        the settings.
        """
        (rows, fresh), rules = self._rows_of(readings.series), rules or self.rules
        arrivals = watermarks.arrive(
            self.grid,
            rules,
            rows,
            readings.time,
            readings.value,
            readings.now,
            readings.silence,
        )
        steps = watermarks.admit(self.watermarks.state, rules, arrivals)
        seen = self.features.state.outliers.seen[rows]
        declared = self.periods.declare(readings.series, steps, seen)
        accepted, late = steps.verdict < Verdict.OFF_GRID, steps.verdict == Verdict.REPAIR
        dates = self.calendar.around(steps.slot[steps.verdict == Verdict.ADVANCE])
        clocks = np.zeros(len(rows), np.int64)
        clocks[late] = self.calendar.clocks(steps.slot[late])
        shape = len(dates.origin), len(self.settings.covariates)
        screened = Screened(np.zeros(shape, np.int64), np.ones(len(rows)))
        joined = np.zeros((*shape, 2, self.sizes.window + self.sizes.horizon), np.float32)
        if self.settings.covariates:
            readings = self._join(readings, arrivals, steps, replay, screened, joined)
        origins, findings = observer.observe(
            self.features.state,
            self.sizes,
            rows,
            steps,
            declared,
            dates,
            clocks,
            screened.leeway,
            joined,
        )
        inputs = {"window": origins.window, "parts": origins.parts, "targets": origins.targets}
        inputs |= {"covariates": joined} if self.settings.covariates else {}
        # Only models use covariates, so a fault does not count until the series is ready for one.
        faults, new_faults = screened.faults * origins.ready[:, None], np.zeros(shape, bool)
        if self.settings.covariates:
            state = self.covariate_faults.state
            covariate_faults.report(state, origins.row, faults, self.sizes.cycle, new_faults)

        presence, heard = self.presence.state, accepted & ~readings.silence
        presence.heard_at[rows[heard]] = readings.now[heard]
        presence.silent[rows[accepted]] = readings.silence[accepted]
        np.add.at(presence.sequence, rows[steps.taken], 1)
        for row in fresh:
            if not presence.sequence[row]:
                self.series_index.forget(self.series_index.names[row])
        arrived = readings.now[steps.verdict == Verdict.ADVANCE]
        stale = self.is_stale(dates.time[dates.origin + 1], arrived)
        cutoff = dates.time[dates.origin + 1]
        frames = self.frames(origins.row, origins.slot, origins.centre, origins.scale, cutoff)
        found = readings, rows, steps, findings, origins, dates, inputs, faults, new_faults
        return Observed(*found, stale, frames)

    def frames(
        self, rows: Integers, slots: Integers, centre: Floats, scale: Floats, cutoff: Integers
    ) -> Frames:
        """Describe some origins, with the `column:` members' forecasts as of the times `cutoff`."""
        names, horizon = self.series_index.names, self.sizes.horizon
        columns = np.empty((len(rows), 0, horizon))
        if wanted := self.settings.columns:
            stored = self.store.as_of([names[r] for r in rows.tolist()], slots + 1, cutoff, horizon)
            columns = stored[:, [*map(self.settings.stored_covariates.index, wanted)]]
        return Frames(rows, names, slots, centre, scale, columns, cutoff, self.slow)

    def limits(self, rows: Integers, first: Integers, steps: int) -> tuple[Floats | None, Flags]:
        """Return the limits [2, rows, steps] from each slot `first` on, as `Capacities.at` does.

        The setting `capacity` holds wherever the table has no upper limit. The limits are None if
        there is neither. The flags say which rows are in the table.
        """
        usual = self.settings.capacity
        if len(self.capacities):
            starts, lines = np.unique(first, return_inverse=True)
            local = self.grid.local(self.grid.label((starts[:, None] + np.arange(steps)).ravel()))
            names = [self.series_index.names[row] for row in rows.tolist()]
            limits, is_listed = self.capacities.at(names, local.reshape(-1, steps), lines)
        elif usual is None:
            return None, np.zeros(len(rows), bool)
        else:
            limits, is_listed = np.full((2, len(rows), steps), np.nan), np.zeros(len(rows), bool)
        if usual is not None:
            np.copyto(limits[0], usual, where=np.isnan(limits[0]))
        return limits, is_listed

    def is_stale(self, due: Integers | int, now: Integers | int) -> Flags:
        """Return whether a forecast is more than `stale_after` late, and so not worth publishing.

        `due` is the time of its first target and `now` is the wall clock, both in milliseconds
        since 1970. Nothing is stale if the clock is unknown, as in `Readings.of` by default.
        """
        limit = self.settings.stale_after
        return np.logical_and(now != -NEVER, now - due > (milliseconds(limit) if limit else -NEVER))

    def issue(
        self, observed: Observed, answers: Sequence[ModelOutput] = (), *, replay: bool = False
    ) -> Issued:
        """Combine and correct the models' outputs, and return the forecasts to publish.

        `answers` must hold every model that runs, even one that failed for the whole batch. Drift,
        overload, totals and scenarios follow from the forecasts. With `replay`, the state changes
        in the same way, but no totals or scenarios are returned.
        """
        origins, chosen = observed.origins, self.models.choose(observed, answers)
        if self.slow:
            used = [(answer.key, answer.held) for answer in answers]
            self.slow.take(observed.frames.windows(observed.inputs), used)
        warm = (origins.ready | origins.stuck) & (origins.scored >= self._scores_needed)
        causes = {
            "unusual_reading": (origins.is_suspect & ~origins.stuck) | chosen.surprised,
            "stuck": origins.stuck,
            "sparse": origins.sparse > 0,
            "covariate": observed.faults.any(axis=1) & (chosen.source >= 0),
            "model_outperformed": chosen.gave_way,
            # Without members, the status says as much, and subscribers may not know this warning.
            "member_absent": chosen.absent.any(axis=1) & bool(self.settings.members),
        }
        warnings = np.sum([each << WARNINGS.index(name) for name, each in causes.items()], axis=0)
        undisturbed = chosen.quantiles
        if self.periods.by_series:
            undisturbed, disturbed, declared = self._with_periods(observed, chosen.quantiles)
            chosen, warnings = chosen._replace(quantiles=disturbed), warnings | declared
        seen = self._detect(observed, chosen, warm)
        issued = Issued(observed, chosen, warm, warnings, seen, undisturbed)
        outlook, scored = self.outlooks.take(issued, publish=not replay)
        return issued._replace(outlook=outlook, scored_schedules=scored)

    def keep(self, answers: Sequence[ModelOutput]) -> None:
        """Drop the state of every model that is not among `answers`."""
        self.models.keep(answers)
        if self.slow:
            self.slow.keep([answer.key for answer in answers])

    def forget(self, key: str, series: str) -> None:
        """Reset one series' state for a model or a lineup, as if that had never forecast it."""
        self.models.forget(key, self.series_index.rows[series])
        if self.slow:
            self.slow.forget(key, self.series_index.rows[series])

    def dump(self, series: str) -> StoredSeries:
        """Return a copy of one series' state, or raise `KeyError` if the series is unknown.

        The state for models that have not forecast the series is left out.
        """
        row = self.series_index.rows[series]
        unused = self.models.unused(row)
        return self.periods.dump(series) | {
            name: rows.dump(row) for name, rows in self._components().items() if name not in unused
        }

    def load(self, series: str, stored: StoredSeries) -> None:
        """Restore one series from the result of `dump`, creating the series if necessary.

        Arrays that are missing from `stored` start fresh. Raises `StateError` if a stored array has
        the wrong size.
        """
        self.series_index.add([series])
        row, count = self.series_index.rows[series], len(self.series_index.names)
        self.models.reserve(max(count, self.expected))
        self.models.allocate(stored)
        self.periods.load(series, stored.get("periods"))
        if self.slow:
            self.slow.allocate(stored)
        for name, rows in self._components().items():
            rows.reserve(max(count, self.expected))
            if name in stored or not name.startswith("model:"):
                rows.load(row, stored.get(name, {}))
            else:
                rows.state.started[row] = False

    def _detect(self, observed: Observed, chosen: Chosen, warm: Flags) -> Detections:
        """Look for drift and overload in the forecasts that are to be published."""
        origins, recorded = observed.origins, observed.readings.standing
        limits, is_listed = self.limits(origins.row, origins.slot + 1, self.sizes.horizon)
        if recorded is not None:
            recorded = recorded[observed.advancing]
            if limits is not None:
                # An origin without a record was not in the table, whatever that holds by now.
                usual = self.settings.capacity
                limits[0], limits[1] = np.nan if usual is None else usual, np.nan
        risks = None
        if limits is not None:
            risks = risks_of(chosen.quantiles, self.plan.levels, limits, self.bounds)
        scores = [result.scores for result in chosen.results.values()]
        seen = self._detector.detect(
            origins, warm, observed.stale, scores, chosen.errors, risks, recorded
        )
        seen.standing[~is_listed] = UNRECORDED
        return seen

    def _with_periods(self, observed: Observed, made: Floats) -> tuple[Floats, Floats, Integers]:
        """Allow for the declared periods in the quantiles [origins, horizon, levels] of a batch.

        Returns them widened for any estimates, then with the periods laid over that, and last the
        warnings that say so.
        """
        origins, shape = observed.origins, self.plan.shape
        made = made.copy()
        if len(lines := np.flatnonzero(origins.unseen.any(axis=1))):
            median = made[lines, :, len(shape) // 2, None]
            reach = np.hypot(made[lines] - median, origins.unseen[lines, :, None] * shape)
            made[lines] = median + np.sign(shape) * reach
        standardised = origins.targets[..., TARGET_FEATURES.index("profile")]
        profile = origins.centre[:, None] + origins.scale[:, None] * standardised
        names = [observed.readings.series[i] for i in observed.advancing.tolist()]
        slots, error = origins.slot, origins.profile_error
        belied = self.periods.belied(names, slots, observed.steps.value[observed.advancing], error)
        targets = Targets(names, slots, slots + 1, made, profile, error, belied)
        laid, warnings = self.periods.lay_over(targets)
        for each in (made, laid) if len(lines := np.flatnonzero(warnings)) else ():
            each[lines] = rounded(each[lines], origins.resolution[lines]).clip(*self.bounds)
        return made, laid, warnings | belied << WARNINGS.index("unusual_reading")

    def _components(self) -> Mapping[str, StateArrays[Any]]:
        """Return the state arrays of every component, by the name under which it is stored."""
        return {
            "presence": self.presence,
            "intake": self.watermarks,
            "observer": self.features,
            "covariates": self._covariates,
            "covariate_faults": self.covariate_faults,
            "lookout": self._detector.rows,
            **self.outlooks.components,
            **self.models.components,
            **(self.slow.components if self.slow else {}),
        }

    def _rows_of(self, series: Sequence[str]) -> tuple[Integers, list[int]]:
        """Return the row of each reading's series, and the rows that were added for new series."""
        if fresh := self.series_index.add(series):
            self.models.reserve(len(self.series_index.names))
            for rows in self._components().values():
                rows.reserve(len(self.series_index.names))
                rows.reset(fresh)
        return np.fromiter(
            map(self.series_index.rows.__getitem__, series), np.int64, len(series)
        ), fresh

    def _join(
        self,
        readings: Readings,
        arrivals: Arrivals,
        steps: Steps,
        replay: bool,
        screened: Screened,
        out: Singles,
    ) -> Readings:
        """Return the readings with their missing covariates filled in from the store.

        The model's `covariates` input is written to `out`
        [origins, covariates, 2, window + horizon]. Faulty covariates are masked there, and their
        faults are written to `screened`.
        """
        known, horizon = len(self.settings.known), self.sizes.horizon
        advancing = steps.verdict == Verdict.ADVANCE
        slots = arrivals.slot if self.rules.aggregate else steps.slot
        given = readings.covariates
        if given is None:
            given = np.full((len(advancing), len(self.settings.covariates)), np.nan)
        if not replay:
            published = self.store.as_of(readings.series, slots, self.grid.label(slots + 1), 1)
            given = np.where(np.isnan(given), published[:, : given.shape[1], 0], given)
        accepted = (steps.verdict < Verdict.OFF_GRID) & ~readings.silence
        given = np.where(accepted[:, None], given, np.nan)

        names = [readings.series[i] for i in np.flatnonzero(advancing).tolist()]
        first, current = steps.slot[advancing] + 1, given.copy()
        future = self.store.as_of(names, first, self.grid.label(first), horizon)[:, :known].copy()
        state, rows = self.covariate_faults.state, arrivals.row
        covariate_faults.screen(
            state, self.sizes, rows, slots, accepted, advancing, current, future, screened
        )
        if readings.faults is not None and readings.future is not None:
            # The store may have been revised since, so a replay uses what the journal recorded.
            screened.faults[:], future[:] = readings.faults[advancing], readings.future[advancing]
        covariates.gather(
            self._covariates.state, rows, slots, current, steps.slot, advancing, future, out
        )
        return readings._replace(covariates=given)

"""The `Forecaster`, which runs every stage of the core on batches of readings."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from foreband.arrays import NEVER, Flags, Integers, Singles
from foreband.quantiles import reference_level
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import FALLBACK, WARNINGS
from foreband.schemas.step import milliseconds
from foreband.stream.core.base import series_index
from foreband.stream.core.base.calendar import Calendar
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.base.state_arrays import StateArrays
from foreband.stream.core.batches import Issued, ModelOutput, Observed, Readings
from foreband.stream.core.cleaning import covariate_faults
from foreband.stream.core.cleaning.covariate_faults import Screened
from foreband.stream.core.correction import corrector, residual_history
from foreband.stream.core.correction import state as corrector_state
from foreband.stream.core.correction.calibration import FALLBACK_RATES, MODEL_RATES, begin
from foreband.stream.core.correction.conformal import METHODS
from foreband.stream.core.correction.state import Corrected, Corrector, Plan
from foreband.stream.core.detection.detector import Detector
from foreband.stream.core.features import fallback, observer
from foreband.stream.core.features import state as feature_state
from foreband.stream.core.features.origins import TARGET_FEATURES
from foreband.stream.core.ingest import covariates, watermarks
from foreband.stream.core.ingest.covariates import CovariateStore
from foreband.stream.core.ingest.steps import Arrivals, Rules, Steps, Verdict
from foreband.stream.core.outlooks import Outlooks

MAX_OUTPUT = 1e4
"""The largest standardised model output that is accepted. A forecast that reaches it at any target
is treated as if the model had failed."""

StoredSeries = dict[str, dict[str, bytes]]
"""The state of one series, as the bytes of each array, by component and then by array name.

A model's corrector is the component `model:<key>`, and the residuals that its error forecaster
reads are `errors:<key>`.
"""


class Forecaster:
    """An online forecaster for any number of series that share their settings.

    Each batch takes two calls. `observe` turns readings into model inputs, the caller runs its
    models on those, and `issue` turns their outputs into forecasts. Without a model, `issue` gives
    the fallback's forecasts. A batch may hold any number of readings of one series, and the result
    does not depend on how the readings are cut into batches.

    `store` holds covariates that arrive separately from the readings. It is empty by default.

    >>> forecaster = Forecaster(ForecastSettings(step="1h", horizon=3))
    >>> hours = np.arange(48)
    >>> ramp = Readings.of(["ramp"] * 48, time=hours * 3_600_000, value=10.0 + hours)
    >>> issued = forecaster.issue(forecaster.observe(ramp))
    >>> issued.quantiles[-1, :, 4].round(1)
    array([58., 59., 60.])
    """

    def __init__(self, settings: ForecastSettings, store: CovariateStore | None = None) -> None:
        self.settings = settings
        self.store = CovariateStore(settings.covariates) if store is None else store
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
            give_way=settings.give_way,
            minimum=-math.inf if settings.min is None else settings.min,
            maximum=math.inf if settings.max is None else settings.max,
            rates=MODEL_RATES,
        )
        # A conformal bound with coverage c is finite only after c / (1 - c) scores.
        widest = max(settings.coverages)
        self._scores_needed = max(math.ceil(round(widest / (1 - widest), 6)), 10)

        self.presence = StateArrays(series_index.initial())
        self.watermarks = StateArrays(watermarks.initial(self.rules))
        self.features = StateArrays(feature_state.initial(self.sizes, len(settings.known)))
        self._covariates = StateArrays(
            covariates.initial(self.sizes.window, len(settings.covariates))
        )
        self.covariate_faults = StateArrays(covariate_faults.initial(len(settings.covariates)))
        self._detector = Detector(settings, self.sizes)
        self._correctors: dict[str, StateArrays[Corrector]] = {}
        self._residuals: dict[str, StateArrays[residual_history.ResidualHistory]] = {}
        self._corrector(FALLBACK)
        self.outlooks = Outlooks(settings, self.sizes, self.input_shapes)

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

    def observe(self, readings: Readings, *, replay: bool = False) -> Observed:
        """Update each series with its readings, and return the model inputs for the new origins.

        A series is created by its first accepted reading. Pass the result to `issue` before
        observing the next batch. Set `replay` for readings from the journal, whose covariates are
        already complete and must not be filled in from the store again.
        """
        rows, fresh = self._rows_of(readings.series)
        arrivals = watermarks.arrive(
            self.grid,
            self.rules,
            rows,
            readings.time,
            readings.value,
            readings.now,
            readings.silence,
        )
        steps = watermarks.admit(self.watermarks.state, self.rules, arrivals)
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
            self.features.state, self.sizes, rows, steps, dates, clocks, screened.leeway, joined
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
        return Observed(
            readings, rows, steps, findings, origins, dates, inputs, faults, new_faults, stale
        )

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
        """Correct the models' outputs, and choose the forecast to publish at each origin.

        The fallback and every model in `answers` are first scored against the new readings, and
        then corrected, each with its own state. An origin gets the forecast of the first model that
        serves, gave a usable output, and has not kept losing to the fallback on that series.
        Otherwise it gets the fallback's. Drift, overload, totals and scenarios follow from that
        choice.

        With `replay`, the state changes in the same way, but no totals or scenarios are returned.
        """
        origins, answers = observed.origins, list(answers)
        waiting, gave_way = np.ones(len(origins.row), bool), np.zeros(len(origins.row), bool)
        paths = origins.fallback[..., 0], origins.fallback[..., 1]
        spread_out = fallback.quantiles(*paths, self.plan.levels)
        self._start(ModelOutput(FALLBACK, spread_out), origins.row, waiting)
        baseline = self._correct(FALLBACK, observed, spread_out, waiting.copy())
        results, quantiles, surprised = {FALLBACK: baseline}, baseline.quantiles, baseline.surprised
        source = np.full(len(origins.row), -1)
        first_answers: dict[str, list[int]] = {}
        for index, answer in enumerate(answers):
            answered = observed.wanted & (np.abs(answer.quantiles) < MAX_OUTPUT).all(axis=(1, 2))
            first_answers[answer.key] = self._start(answer, origins.row, answered)
            if answer.error_forecaster or answer.key in self._residuals:
                answers[index], result = self._compensate(answer, observed, answered, baseline)
            else:
                result = self._correct(answer.key, observed, answer.quantiles, answered, baseline)
            results[answer.key], offered = result, answered & waiting & answer.serves
            gave_way |= offered & result.gives_way
            if (chosen := offered & ~result.gives_way).any():
                quantiles = np.where(chosen[:, None, None], result.quantiles, quantiles)
                surprised = np.where(chosen, result.surprised, surprised)
                source[chosen], waiting[chosen] = index, False
        for index, key in enumerate([FALLBACK, *(answer.key for answer in answers)], -1):
            result, flags = results[key], self._correctors[key].state.published
            published = (source == index) & ~observed.stale
            corrector.mark_published(
                flags, origins.row, origins.slot, result.answered, published, result.scores
            )

        warm = (origins.ready | origins.stuck) & (origins.scored >= self._scores_needed)
        causes = {
            "unusual_reading": (origins.in_doubt & ~origins.stuck) | surprised,
            "stuck": origins.stuck,
            "sparse": origins.sparse > 0,
            "covariate": observed.faults.any(axis=1) & ~waiting,
            "model_outperformed": gave_way,
        }
        warnings = np.sum([causes[name] << bit for bit, name in enumerate(WARNINGS)], axis=0)
        models = [
            (results[each.key].scores, results[each.key].answered & each.serves) for each in answers
        ]
        seen = self._detector.detect(
            origins, quantiles, warm, observed.stale, baseline.scores, models
        )
        issued = Issued(
            observed,
            tuple(answers),
            quantiles,
            source,
            warm,
            warnings,
            results,
            first_answers,
            seen,
        )
        outlook, scored = self.outlooks.take(issued, publish=not replay)
        return issued._replace(outlook=outlook, scored_schedules=scored)

    @property
    def model_keys(self) -> set[str]:
        """The keys of the model versions for which correction state is kept."""
        return self._correctors.keys() - {FALLBACK}

    def keep_models(self, keys: Collection[str]) -> None:
        """Drop the correction state of every model version that is not in `keys`."""
        for key in self.model_keys.difference(keys):
            del self._correctors[key]
            self._residuals.pop(key, None)

    def forget_model(self, key: str, series: str) -> None:
        """Reset one series' correction state for a model, as if that had never forecast it."""
        row = self.series_index.rows[series]
        self._corrector(key).state.started[row] = False
        if key in self._residuals:
            self._residuals[key].reset([row])

    def dump(self, series: str) -> StoredSeries:
        """Return a copy of one series' state, or raise `KeyError` if the series is unknown.

        The state for models that have not forecast the series is left out.
        """
        row = self.series_index.rows[series]
        unused = {
            f"model:{key}" for key, rows in self._correctors.items() if not rows.state.started[row]
        } | {
            f"errors:{key}"
            for key, rows in self._residuals.items()
            if rows.state.slot[row] == NEVER
        }
        return {
            name: rows.dump(row) for name, rows in self._components().items() if name not in unused
        }

    def load(self, series: str, stored: StoredSeries) -> None:
        """Restore one series from the result of `dump`, creating the series if necessary.

        Arrays that are missing from `stored` start fresh. Raises `StateError` if a stored array has
        the wrong size.
        """
        for name in stored:
            if name.startswith("model:"):
                self._corrector(name.removeprefix("model:"))
            elif name.startswith("errors:"):
                self._residuals_of(name.removeprefix("errors:"))
        self.series_index.add([series])
        row = self.series_index.rows[series]
        for name, rows in self._components().items():
            rows.reserve(max(len(self.series_index.names), self.expected))
            if name in stored or not name.startswith("model:"):
                rows.load(row, stored.get(name, {}))
            else:
                rows.state.started[row] = False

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
            **{f"model:{key}": rows for key, rows in self._correctors.items()},
            **{f"errors:{key}": rows for key, rows in self._residuals.items()},
        }

    def _rows_of(self, series: Sequence[str]) -> tuple[Integers, list[int]]:
        """Return the row of each reading's series, and the rows that were added for new series."""
        if fresh := self.series_index.add(series):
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
            given = np.where(np.isnan(given), published[:, :, 0], given)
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

    def _corrector(self, key: str) -> StateArrays[Corrector]:
        """Return a model's correction state, and allocate it on first use.

        Rows stay unwritten until `_start`, so a new model takes memory only as series reach it.
        """
        if key not in self._correctors:
            self._correctors[key] = StateArrays(
                corrector_state.initial(self.sizes, self.plan_of(key))
            )
            self._correctors[key].reserve(max(len(self.series_index.names), self.expected))
        return self._correctors[key]

    def _residuals_of(self, key: str) -> StateArrays[residual_history.ResidualHistory]:
        """Return the residuals for a model's error forecaster, and allocate them on first use."""
        if key not in self._residuals:
            count = len(self.series_index.names)
            self._residuals[key] = StateArrays.fresh(residual_history.initial(), count)
        return self._residuals[key]

    def plan_of(self, key: str) -> Plan:
        """Return the correction settings for a model key, or for `FALLBACK`."""
        # The fallback already weights its experts by their errors, so compensation would add
        # little.
        reduced = self.plan._replace(
            is_model=False, compensate=False, give_way=False, rates=FALLBACK_RATES
        )
        return reduced if key == FALLBACK else self.plan

    def _start(self, answer: ModelOutput, rows: Integers, answered: Flags) -> list[int]:
        """Initialise a model's correction state from its manifest, for series that are new to it.

        Returns the first origin that the model answered for each of those series.
        """
        arrays = self._corrector(answer.key)
        state, unstarted = arrays.state, np.flatnonzero(answered & ~arrays.state.started[rows])
        if not len(unstarted):
            return []
        fresh, first = np.unique(rows[unstarted], return_index=True)
        arrays.reset(fresh.tolist())
        if answer.combination and self.plan.compensate:
            state.combination[fresh] = answer.combination
        if answer.calibration:
            time = answer.learnt_until
            slot = NEVER if time is None else int(self.grid.snap(np.array([time]))[0][0])
            begin(state.tracker, fresh, answer.calibration, slot)
        return list(unstarted[first].tolist())

    def _compensate(
        self, answer: ModelOutput, observed: Observed, answered: Flags, baseline: Corrected
    ) -> tuple[ModelOutput, Corrected]:
        """Add the errors that a model's error forecaster predicts, and then apply `_correct`.

        Returns the answer with its `error_forecast` filled in, and the corrected forecasts.
        """
        origins, raw, error_forecast = observed.origins, answer.quantiles, answer.error_forecast
        if error_forecast is None:
            error_forecast = np.full(raw.shape[:2], np.nan, np.float32)
        medians = origins.centre + origins.scale * np.sort(raw[:, 0])[:, raw.shape[2] // 2]
        medians = medians.clip(self.plan.minimum, self.plan.maximum)
        state = self._residuals_of(answer.key).state
        shifts = residual_history.compensate(
            state, origins, medians, answered, error_forecast, answer.error_forecaster
        )
        result = self._correct(answer.key, observed, raw + shifts[..., None], answered, baseline)
        result.shift_before_limits[:] += origins.scale[:, None] * shifts
        return answer._replace(error_forecast=error_forecast), result

    def _correct(
        self,
        key: str,
        observed: Observed,
        quantiles: Singles,
        answered: Flags,
        baseline: Corrected | None = None,
    ) -> Corrected:
        """Score a model's earlier forecasts, and correct its new standardised `quantiles`.

        `baseline` is the fallback's result for this batch, or None when the fallback itself is
        corrected.
        """
        lacking = np.logical_and(
            observed.faults.any(axis=1), baseline is not None and self.settings.cleaning
        )
        raw = corrector.Uncorrected(
            np.require(quantiles, np.float32, ("C", "W")), answered, lacking
        )
        state, plan = self._corrector(key).state, self.plan_of(key)
        return corrector.correct(
            state, self.sizes, plan, observed.origins, observed.dates, raw, baseline
        )

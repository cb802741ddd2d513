"""The core as one object: readings in, model inputs out; model outputs in, forecasts out."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import FALLBACK
from foreband.schemas.step import milliseconds
from foreband.stream.core import corrector, covariates, errors, fallback, intake, observer, roster
from foreband.stream.core.batches import Answer, Issued, Observed, Readings
from foreband.stream.core.calendar import Calendar
from foreband.stream.core.calibration import FALLBACK_RATES, MODEL_RATES, begin, reference_level
from foreband.stream.core.compiled import NEVER, Flags, Integers, Singles
from foreband.stream.core.conformal import METHODS
from foreband.stream.core.covariates import CovariateStore
from foreband.stream.core.grid import Grid
from foreband.stream.core.intake import Verdict
from foreband.stream.core.lookout import Lookout
from foreband.stream.core.rows import Rows, State
from foreband.stream.core.sizes import Sizes

_SPREAD = observer.TARGET_FEATURES.index("spread")
_SANE = 1e4
"""A model output beyond this many deviations of the window is no answer."""

StoredSeries = dict[str, dict[str, bytes]]
"""One series' arrays, by component and name.

Correctors go under `model:` and the model's key, and a compensator's errors under `errors:`.
"""


class Forecaster:
    """Forecasts any number of series that share their settings.

    A step has two halves, with the model between them. A batch may hold any number of readings of
    one series, and gives the same result however it is cut.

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
        self.roster = roster.Roster()
        self.expected = 0
        """How many series will be loaded, if that is known. Their arrays then need not grow."""
        self._calendar = Calendar(self.grid, settings.country, settings.horizon)
        grace = self.sizes.window - 1
        if settings.grace is not None:
            grace = min(grace, milliseconds(settings.grace) // self.grid.step.milliseconds)
        aggregate = intake.AGGREGATES[settings.aggregate]
        self.rules = intake.Rules(aggregate, settings.cumulative, grace, settings.jitter)
        levels = np.array(settings.levels)
        self.plan = corrector.Plan(
            levels=levels,
            reference=reference_level(levels),
            compensate=settings.compensation,
            method=METHODS[settings.calibrator],
            minimum=-math.inf if settings.min is None else settings.min,
            maximum=math.inf if settings.max is None else settings.max,
            rates=MODEL_RATES,
        )
        # A bound at coverage c needs c / (1 - c) scores before it rests on any of them.
        widest = max(settings.coverages)
        self._scores_needed = max(math.ceil(round(widest / (1 - widest), 6)), 10)

        self.presence = Rows(roster.initial())
        self.intake = Rows(intake.initial(self.rules))
        self.observer = Rows(observer.initial(self.sizes))
        self._covariates = Rows(covariates.initial(self.sizes.window, len(settings.covariates)))
        self._lookout = Lookout(settings, self.sizes)
        self._correctors: dict[str, Rows[corrector.Corrector]] = {}
        self._errors: dict[str, Rows[errors.Errors]] = {}
        self._corrector(FALLBACK)

    @property
    def input_shapes(self) -> dict[str, tuple[int, ...]]:
        """The model inputs that `observe` makes, without their batch axis."""
        sizes, count = self.sizes, len(self.settings.covariates)
        shapes: dict[str, tuple[int, ...]] = {
            "window": (2, sizes.window),
            "parts": (3, sizes.ssa_lag),
            "targets": (sizes.horizon, len(observer.TARGET_FEATURES)),
        }
        return shapes | ({"covariates": (count, 2, sizes.window + sizes.horizon)} if count else {})

    def observe(self, readings: Readings, *, replay: bool = False) -> Observed:
        """The first half. With `replay`, the readings were accepted before and come complete."""
        rows, fresh = self._enrol(readings.series)
        arrivals = self._place(rows, readings, replay)
        steps = intake.admit(self.intake.state, self.rules, arrivals)
        accepted = steps.verdict < Verdict.OFF_GRID
        advancing = steps.verdict == Verdict.ADVANCE
        pages = self._calendar.around(steps.slot[advancing])
        origins, findings = observer.observe(self.observer.state, self.sizes, rows, steps, pages)
        inputs = {"window": origins.window, "parts": origins.parts, "targets": origins.targets}
        if self.settings.covariates:
            readings, inputs["covariates"] = self._join(readings, arrivals, steps, replay)

        presence, heard = self.presence.state, accepted & ~readings.silence
        presence.heard_at[rows[heard]] = readings.now[heard]
        presence.silent[rows[accepted]] = readings.silence[accepted]
        np.add.at(presence.sequence, rows[accepted], 1)
        for row in fresh:
            if not presence.sequence[row]:
                self.roster.forget(self.roster.names[row])
        return Observed(readings, rows, steps, findings, origins, pages, inputs)

    def issue(self, observed: Observed, answers: Sequence[Answer] = ()) -> Issued:
        """The second half. Each origin gets the first serving answer, or else the fallback."""
        origins = observed.origins
        waiting = np.ones(len(origins.row), bool)
        source = np.full(len(origins.row), -1)
        results: dict[str, corrector.Corrected] = {}
        newly_started: list[int] = []
        answers = list(answers)
        for index, answer in enumerate(answers):
            sane = (np.abs(answer.quantiles) < _SANE).all(axis=(1, 2))
            answered = observed.wanted & sane
            published = answered & waiting & answer.serves
            newly_started += self._start(answer, origins.row[answered])
            if answer.foresee or answer.key in self._errors:
                answers[index], result = self._compensate(answer, observed, answered, published)
            else:
                result = self._correct(answer.key, observed, answer.quantiles, answered, published)
            results[answer.key] = result
            source[published] = index
            waiting &= ~published

        own = fallback.quantiles(
            origins.targets[:, :, 0], origins.targets[:, :, _SPREAD], self.plan.levels
        )
        results[FALLBACK] = self._correct(FALLBACK, observed, own, np.ones_like(waiting), waiting)
        quantiles = results[FALLBACK].quantiles
        for index, answer in enumerate(answers):
            if (chosen := source == index).any():
                quantiles = np.where(
                    chosen[:, None, None], results[answer.key].quantiles, quantiles
                )
        warm = (origins.ready | origins.stuck) & (origins.scored >= self._scores_needed)
        scores = [results[answer.key].scores for answer in answers]
        seen = self._lookout.look(origins, quantiles, warm, results[FALLBACK].scores, scores)
        return Issued(
            observed, tuple(answers), quantiles, source, warm, results, newly_started, seen
        )

    @property
    def model_keys(self) -> set[str]:
        """The model versions whose errors are being learnt."""
        return self._correctors.keys() - {FALLBACK}

    def keep_models(self, keys: Collection[str]) -> None:
        """Forget what was learnt about the errors of every other model."""
        for key in self.model_keys.difference(keys):
            del self._correctors[key]
            self._errors.pop(key, None)

    def dump(self, series: str) -> StoredSeries:
        row = self.roster.rows[series]
        unused = {
            f"model:{key}" for key, rows in self._correctors.items() if not rows.state.started[row]
        } | {f"errors:{key}" for key, rows in self._errors.items() if rows.state.slot[row] == NEVER}
        return {
            name: rows.dump(row) for name, rows in self._components().items() if name not in unused
        }

    def load(self, series: str, stored: StoredSeries) -> None:
        for name in stored:
            if name.startswith("model:"):
                self._corrector(name.removeprefix("model:"))
            elif name.startswith("errors:"):
                self._errors_of(name.removeprefix("errors:"))
        self.roster.enrol([series])
        for name, rows in self._components().items():
            rows.reserve(max(len(self.roster.names), self.expected))
            rows.load(self.roster.rows[series], stored.get(name, {}))

    def _components(self) -> Mapping[str, Rows[Any]]:
        return {
            "presence": self.presence,
            "intake": self.intake,
            "observer": self.observer,
            "covariates": self._covariates,
            "lookout": self._lookout.rows,
            **{f"model:{key}": rows for key, rows in self._correctors.items()},
            **{f"errors:{key}": rows for key, rows in self._errors.items()},
        }

    def _enrol(self, series: Sequence[str]) -> tuple[Integers, list[int]]:
        """The row of each reading, and the rows that are new."""
        if fresh := self.roster.enrol(series):
            for rows in self._components().values():
                rows.reserve(len(self.roster.names))
                rows.reset(fresh)
        return np.fromiter(map(self.roster.rows.__getitem__, series), np.int64, len(series)), fresh

    def _place(self, rows: Integers, readings: Readings, replay: bool) -> intake.Arrivals:
        times = readings.time
        if self.rules.aggregate:
            slots, on_grid = self.grid.containing(times), np.ones(len(times), bool)
            progress = self.grid.progress(times, slots)
        else:
            (slots, on_grid), progress = self.grid.snap(times), np.zeros(len(times))
        ahead = (times - milliseconds(self.settings.max_ahead) > readings.now) & (not replay)
        return intake.Arrivals(
            rows, times, readings.value, slots, progress, on_grid, ahead, readings.silence
        )

    def _join(
        self, readings: Readings, arrivals: intake.Arrivals, steps: intake.Steps, replay: bool
    ) -> tuple[Readings, Singles]:
        """The readings with their covariates completed from the store, and the model input."""
        known, horizon = len(self.settings.known), self.sizes.horizon
        advancing = steps.verdict == Verdict.ADVANCE
        current = readings.covariates
        if current is None:
            current = np.full((len(advancing), len(self.settings.covariates)), np.nan)
        if not replay:
            end = self.grid.start(arrivals.slot + 1)
            published = self.store.as_of(readings.series, arrivals.slot, end, 1)[:, :, 0]
            current = np.where(np.isnan(current), published, current)
        ignored = (steps.verdict >= Verdict.OFF_GRID) | readings.silence
        current = np.where(ignored[:, None], np.nan, current)

        names = [readings.series[i] for i in np.flatnonzero(advancing).tolist()]
        first = steps.slot[advancing] + 1
        future = self.store.as_of(names, first, self.grid.start(first), horizon)[:, :known].copy()
        out = np.zeros((len(names), *self.input_shapes["covariates"]), np.float32)
        covariates.gather(
            self._covariates.state,
            arrivals.row,
            arrivals.slot,
            current,
            steps.slot,
            advancing,
            future,
            out,
        )
        return readings._replace(covariates=current), out

    def _corrector(self, key: str) -> Rows[corrector.Corrector]:
        if key not in self._correctors:
            self._correctors[key] = self._for_all(corrector.initial(self.sizes, self._plan(key)))
        return self._correctors[key]

    def _errors_of(self, key: str) -> Rows[errors.Errors]:
        if key not in self._errors:
            self._errors[key] = self._for_all(errors.initial())
        return self._errors[key]

    def _for_all(self, initial: State) -> Rows[State]:
        """A fresh row for each series that is already here."""
        rows = Rows(initial)
        rows.reserve(len(self.roster.names))
        rows.reset(list(range(len(self.roster.names))))
        return rows

    def _plan(self, key: str) -> corrector.Plan:
        # The fallback already weighs its experts by their errors, which leaves little to gain.
        own = self.plan._replace(compensate=False, rates=FALLBACK_RATES)
        return own if key == FALLBACK else self.plan

    def _start(self, answer: Answer, rows: Integers) -> list[int]:
        """Give the model's starting calibration to those of `rows` that it has not met yet."""
        state = self._corrector(answer.key).state
        fresh = np.unique(rows[~state.started[rows]])
        if answer.calibration and len(fresh):
            time = answer.learnt_until
            slot = NEVER if time is None else int(self.grid.snap(np.array([time]))[0][0])
            begin(state.tracker, fresh, answer.calibration, slot)
        return list(fresh.tolist())

    def _compensate(
        self, answer: Answer, observed: Observed, answered: Flags, published: Flags
    ) -> tuple[Answer, corrector.Corrected]:
        """As `_correct`, after the errors that the answer's own compensator expects are added."""
        origins, raw, foreseen = observed.origins, answer.quantiles, answer.foreseen
        if foreseen is None:
            foreseen = np.full(raw.shape[:2], np.nan, np.float32)
        medians = origins.centre + origins.scale * np.sort(raw[:, 0])[:, raw.shape[2] // 2]
        medians = medians.clip(self.plan.minimum, self.plan.maximum)
        state = self._errors_of(answer.key).state
        shifts = errors.compensate(state, origins, medians, answered, foreseen, answer.foresee)
        result = self._correct(answer.key, observed, raw + shifts[..., None], answered, published)
        result.shift[:] += origins.scale[:, None] * shifts
        return answer._replace(foreseen=foreseen), result

    def _correct(
        self, key: str, observed: Observed, raw: Singles, answered: Flags, published: Flags
    ) -> corrector.Corrected:
        return corrector.correct(
            self._corrector(key).state,
            self.sizes,
            self._plan(key),
            observed.origins,
            observed.pages,
            np.require(raw, np.float32, ("C", "W")),
            answered,
            published,
        )

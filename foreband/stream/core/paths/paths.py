"""Computes totals and scenarios for a batch of forecasts, and learns from later readings."""

from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers
from foreband.jit import kernel
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.base.state_arrays import StateArrays
from foreband.stream.core.detection.capacity import risks_of
from foreband.stream.core.paths import any_overload, pending, recalibration, scoring, state
from foreband.stream.core.paths.plan import Plan, Scratch, plan_of, scratch_of
from foreband.stream.core.paths.scenarios import Sampler, draw, sampler_of
from foreband.stream.core.paths.totals import PEAK, SUM, forecast, inside


class Events(NamedTuple):
    """A sequence of readings and forecasts. One event may hold a reading, a forecast, or both.

    The result does not depend on how the events are cut into batches.
    """

    row: Integers
    """[events] The row of each event's series."""
    slot: Integers
    """[events] The slot that has just been read, or `NEVER` if the event is only a forecast."""
    reading: Floats
    """[events] The reading in the series' units, or NaN if forecasts may not be scored against
    it."""
    forecast: Integers
    """[events] The event's index in the [forecasts] arrays below, or -1 if it has no forecast."""
    first: Integers
    count: Integers  # type: ignore[assignment]  # it hides the tuple's method
    """[forecasts] The slot of the first target, and the number of targets, from 1 to `length`."""
    quantiles: Floats
    """[forecasts, length, levels] Ascending quantiles in the series' units. Steps beyond `count`
    are ignored."""
    seed: Integers
    """[forecasts] The random seed for each forecast's scenarios."""
    is_scored: Flags
    """[forecasts] True if the forecast may be kept for scoring. A revision changes no state."""


class TotalScores(NamedTuple):
    """The coverage of the totals whose last target was reached in a batch.

    A forecast that lacked any of its readings is left out.
    """

    event: Integers
    """[scores] The index of the event that completed the forecast."""
    total: Integers
    """[scores] The kind of total: `SUM` or `PEAK`."""
    inside: Integers
    """[scores] Bit `k` is set if the outcome lay in the interval whose lower bound is level `k`."""


class Outlook(NamedTuple):
    """The totals and scenarios of a batch of forecasts, in the series' units.

    If totals were not asked for, `sum` and `peak` have no rows. If scenarios were not, their axis
    has length 0.
    """

    quantiles: Floats
    """[forecasts, length, levels] The steps' quantiles: the input itself, or for schedules a
    recalibrated copy."""
    sum: Floats
    peak: Floats
    """[forecasts, levels] The ascending quantiles of the steps' sum, and of their maximum."""
    any: Floats
    """[forecasts] The probability that some step exceeds its upper limit. It is empty without
    limits, and for rolling forecasts also without totals."""
    scenarios: Floats
    """[forecasts, scenarios, length] Simulated paths, with NaN beyond a forecast's `count`."""
    scores: TotalScores


class Paths:
    """The maker of totals and scenarios for one kind of forecast, with its state for all series.

    There is one for rolling forecasts, and one for the schedules of each gate. `length` is the most
    steps in a forecast, `totals` turns on the sum and the peak, and `scenarios` is the number of
    paths to draw. The state depends on neither of those two, so they may change between runs.
    """

    def __init__(
        self,
        settings: ForecastSettings,
        sizes: Sizes,
        length: int,
        totals: bool,
        scenarios: int,
        is_schedule: bool,
    ) -> None:
        stride = 1 if is_schedule else pending.rolling_stride(length, sizes.cycle)
        self._plan = plan_of(settings, length, stride, is_schedule)
        self._length, self._totals = length, totals
        self._scratch, self._sampler = scratch_of(length), sampler_of(length, scenarios)
        self.rows = StateArrays(state.initial(self._plan, length))

    def step(self, events: Events, publish: bool = True, limits: Floats | None = None) -> Outlook:
        """Process `events` in order, and return the totals and scenarios of their forecasts.

        Each reading is given to the pending forecasts, and those that it completes are scored.
        Without `publish`, the state changes in the same way, but no totals or scenarios are
        returned. `limits` [2, forecasts, steps] are as in `detection.capacity`.
        """
        plan, count = self._plan, len(events.first)
        # Numba compiles a kernel again for each memory layout, so all callers get the same one.
        events = Events._make(np.require(part, requirements=["C", "W"]) for part in events)
        recalibrates = plan.is_schedule and plan.calibrate
        quantiles = events.quantiles.copy() if recalibrates else events.quantiles
        # A schedule's peak is simulated in any case, in order to be scored.
        has_peak = publish and (self._totals or (plan.is_schedule and limits is not None))
        totals = np.zeros((count * has_peak, 2, len(plan.levels)))
        upper = np.full((2, count, self._length), np.nan)
        is_target = np.arange(self._length) < events.count[:, None]
        if limits is not None:
            upper[0, :, : limits.shape[2]] = limits[0]
            upper[0, ~is_target] = np.nan
        # Where the limit changes, only a peak above the highest limit is surely an overload.
        loosest, shares = upper[0].max(axis=1, where=is_target, initial=-np.inf), np.zeros(count)
        scenarios = np.full((count, len(self._sampler.odds) * publish, self._length), np.nan)
        # A forecast that gets scored was either pending before this batch or is issued in it.
        most = count + len(events.row) * self.rows.state.pending.first.shape[1]
        scores = np.empty((3, 2 * most), np.int64)
        given = self.rows.state, plan, self._scratch, self._sampler, events, loosest
        scored = _step(*given, quantiles, totals, scenarios, scores, shares)
        any_step = np.zeros(0)
        if has_peak and limits is not None:
            bounds = plan.minimum, plan.maximum
            largest = risks_of(quantiles, plan.levels, upper, bounds).chances[0].max(axis=1)
            highest = quantiles.max(axis=1, where=is_target[..., None], initial=-np.inf)
            loosest[loosest >= plan.maximum] = np.nan
            any_step = any_overload.chance(
                largest, highest, totals[:, PEAK], plan.levels, loosest, shares
            )
        totals = totals[: count * self._totals]
        return Outlook(
            quantiles,
            totals[:, SUM],
            totals[:, PEAK],
            any_step,
            scenarios,
            TotalScores(*scores[:, : scored * self._totals].copy()),
        )


@kernel
def _step(
    kept: state.State,
    plan: Plan,
    scratch: Scratch,
    sampler: Sampler,
    events: Events,
    limits: Floats,
    quantiles: Floats,
    totals: Floats,
    scenarios: Floats,
    scores: Integers,
    shares: Floats,
) -> int:
    """Process the events, update `kept`, and return the number of totals that were scored.

    Results are written to `quantiles` (if recalibrated), `totals` [forecasts, 2, levels],
    `scenarios` and `scores`, whose three rows are the fields of `TotalScores`. `shares` [forecasts]
    gets the share of past peaks that lay above each forecast's element of `limits`.
    """
    scored, outcomes, unpublished = 0, np.zeros(2), np.zeros((2, len(plan.levels)))
    for n in range(len(events.row)):
        row, slot, f = events.row[n], events.slot[n], events.forecast[n]
        if slot != NEVER:
            pending.note(kept.pending, row, slot, events.reading[n])
            for _ in range(kept.pending.first.shape[1]):
                place = pending.oldest_complete(kept.pending, row, slot)
                if place < 0:
                    break
                if scoring.score(kept, row, place, plan, scratch, outcomes):
                    for total in range(2):
                        held = inside(kept.pending.totals[row, place, total], outcomes[total])
                        scores[0, scored], scores[1, scored], scores[2, scored] = n, total, held
                        scored += 1
        if f < 0:
            continue
        steps, moments = quantiles[f, : events.count[f]], kept.copula.moments[row]
        if plan.is_schedule and plan.calibrate:
            given = events.quantiles[f, : events.count[f]]
            recalibration.apply(kept.recalibration.offsets[row], plan, given, steps)
        place, shares[f] = -1, any_overload.share_above(kept.peaks, row, limits[f])
        if events.is_scored[f]:
            place = pending.claim(kept.pending, row, events.first[f], plan.stride)
        bounds = totals[f] if len(totals) else unpublished
        if len(totals) or place >= 0:
            forecast(kept.totals, row, moments, plan, scratch, steps, bounds)
        if place >= 0:
            pending.keep(kept.pending, row, place, events.first[f], steps, bounds)
        if scenarios.shape[1]:
            draw(moments, plan, sampler, scratch.weights, steps, events.seed[f], scenarios[f])
    return scored

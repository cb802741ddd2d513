"""Issues forecasts without a new reading: a schedule at a gate, or a revision.

A schedule covers the next local day. A revision repeats the rolling forecast because a known
covariate has changed, or because the meter is late. As in `Forecaster`, there are two calls with
the model between them: `ask` makes the model inputs, and `issue` makes the forecasts.

Both kinds start from the series' latest forecast, so each target keeps the calibration for its true
distance from the last reading. Revisions are never scored. Schedules are, but their scores
calibrate only later schedules of the same gate.
"""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from foreband.arrays import HUGE, NEVER, Flags, Floats, Integers, Singles
from foreband.schemas.messages import WARNINGS
from foreband.stream.core import latest
from foreband.stream.core.base.gates import Gate
from foreband.stream.core.base.rounding import rounded
from foreband.stream.core.batches import Frames, ModelOutput, by_place
from foreband.stream.core.cleaning.covariate_faults import screen_future
from foreband.stream.core.detection.capacity import Risks, risks_of
from foreband.stream.core.ensemble.lineups import MODEL_PLACE, place_of
from foreband.stream.core.features.extension import extend, profiles
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.outlooks import seeds
from foreband.stream.core.paths.paths import Events, Outlook
from foreband.stream.core.periods import PERIOD_WARNINGS, Targets

_TOLERANCE = 1e-4
"""The largest difference between standardised model outputs that counts as no change. A model's
rounding depends on the size of its batch."""
_MAX_STRETCH = 4.0
"""The largest factor by which running the model again may widen or narrow an interval."""


class Asked(NamedTuple):
    """The result of `ask`: the series to issue again, each at most once, and their model inputs."""

    rows: Integers
    gates: Sequence[Gate]
    """The gate that is due for each row. It is empty for revisions."""
    now: int
    """The wall clock, in milliseconds since 1970."""
    inputs: dict[str, Singles]
    """The model inputs by name, each [rows, ...]. They are zeros without known covariates."""
    wanted: Flags
    """[rows] True where the model should be run again, since covariates may have changed."""
    frames: Frames
    is_before_gate: bool = False
    """True if nothing is to be issued yet, but slow members are to be asked for a gate."""


class Makers(NamedTuple):
    """The models behind some forecasts, as their messages name them."""

    keys: list[str]
    """[rows] The key of the first model that took part, or "" where the fallback served alone."""
    weights: Singles
    absent: Flags
    """[rows, places] Each member's mean weight, and whether it was absent."""

    def take(self, chosen: Flags) -> "Makers":
        """Return those of the `chosen` rows."""
        return Makers([*compress(self.keys, chosen)], self.weights[chosen], self.absent[chosen])


class Reissued(NamedTuple):
    """A batch of forecasts of one kind: the schedules of one gate, or revisions."""

    rows: Integers
    gate: Gate | None
    """The gate of the schedules, or None for revisions."""
    first: Integers
    """[rows] The slot of the first target."""
    quantiles: Floats
    """[rows, targets, levels] The quantiles to publish, in the series' units."""
    is_extended: Flags
    """[rows] True if a target lies beyond the horizon, and so comes from the seasonal profile."""
    outlook: Outlook | None
    """The totals and scenarios, if any. A schedule's arrays are padded to the longest day."""
    makers: Makers
    warnings: Integers
    """[rows] As in `Issued`."""
    risks: Risks | None = None
    """The limits and the chances of passing them, or None if no series has a limit."""


def ask(forecaster: Forecaster, rows: Integers, now: int, gates: Sequence[Gate] = ()) -> Asked:
    """Return the stored model inputs of `rows`, with their future covariates brought up to date.

    Every row must have a latest forecast. For schedules, pass each row's gate in `gates`:
    covariates are then taken as they were known at the gate. For revisions they are taken as of
    `now`, in milliseconds since 1970. No state is changed.
    """
    outlooks, sizes, state = forecaster.outlooks, forecaster.sizes, forecaster.outlooks.latest.state
    shapes = forecaster.input_shapes
    cutoff = np.array([gate.time for gate in gates] or [now] * len(rows), np.int64)
    frames = forecaster.frames(
        rows, state.slot[rows], state.centre[rows], state.scale[rows], cutoff
    )
    if not outlooks.input_shapes:
        unused = {name: np.zeros((len(rows), *shape), np.float32) for name, shape in shapes.items()}
        return Asked(rows, gates, now, unused, np.zeros(len(rows), bool), frames)
    parts = np.split(state.inputs[rows], np.cumsum([math.prod(s) for s in shapes.values()]), axis=1)
    inputs = {
        name: x.reshape(-1, *shapes[name]).copy() for name, x in zip(shapes, parts, strict=False)
    }
    faulty = np.zeros(len(rows), bool)
    if known := len(forecaster.settings.known):
        names = [frames.names[row] for row in rows.tolist()]
        future = forecaster.store.as_of(names, frames.slot + 1, cutoff, sizes.horizon)
        future = future[:, :known].copy()
        screen_future(forecaster.covariate_faults.state, sizes, rows, future, faulty)
        is_given = np.abs(future) < HUGE
        inputs["covariates"][:, :known, 0, sizes.window :] = np.where(is_given, future, 0)
        inputs["covariates"][:, :known, 1, sizes.window :] = is_given
    # Intervals were widened for a fault only if it was known when they were made. After a new
    # fault, the latest forecast is therefore kept as it is.
    was_faulty = state.warnings[rows] >> WARNINGS.index("covariate") & 1 == 1
    # A member that was absent may have an answer by now, even if the fallback served alone.
    was_asked = (state.key[rows, 0] > 0) | state.absent[rows, MODEL_PLACE + 1 :].any(axis=1)
    return Asked(rows, gates, now, inputs, was_asked & (was_faulty | ~faulty), frames)


def issue(forecaster: Forecaster, asked: Asked, answers: Sequence[ModelOutput]) -> list[Reissued]:
    """Return the schedules or revisions for `asked`, and record that they were issued.

    Schedules come in one batch for each gate, in order of time. A revision is left out unless its
    first target has moved on, or a median has changed by more than `reissue_on_change` times the
    width of the reference interval.
    """
    if asked.is_before_gate:
        return []
    quantiles, makers = _revised(forecaster, asked, [each for each in answers if each.serves])
    if not asked.gates:
        return _revisions(forecaster, asked, quantiles, makers)
    marks, found = forecaster.outlooks.marks.state, []
    for gate in sorted(set(asked.gates)):
        chosen = np.array([each == gate for each in asked.gates])
        rows = asked.rows[chosen]
        is_history = gate.time <= marks.since[rows]
        marks.in_history[rows[is_history]] = marks.by_clock[rows[~is_history]] = gate.time
        first = np.full(len(rows), gate.first)
        found.append(
            _complete(forecaster, rows, gate, first, quantiles[chosen], makers.take(chosen))
        )
    return found


def first_target(forecaster: Forecaster, rows: Integers, now: int) -> Integers:
    """Return the slot at which each row's rolling forecast should begin at the time `now`.

    This is the slot after the latest origin. With `reissue_when_late`, it moves past each step
    whose reading is overdue by half a step.
    """
    following = forecaster.outlooks.latest.state.slot[rows] + 1
    if not forecaster.settings.reissue_when_late:
        return following
    grid = forecaster.grid
    return np.maximum(following, grid.labelling(np.array([now - grid.step.milliseconds // 2])))


def first_issued(forecaster: Forecaster, rows: Integers) -> Integers:
    """Return the first target's slot in each row's latest forecast, or its newest revision."""
    slots, revisions = (
        forecaster.outlooks.latest.state.slot[rows],
        forecaster.outlooks.revisions.state,
    )
    return np.where(revisions.slot[rows] == slots, revisions.first[rows], slots + 1)


def outdate(forecaster: Forecaster, row: int) -> None:
    """Make a series due a revision whatever its medians, if `reissue_on_change` is set."""
    slot, revisions = forecaster.outlooks.latest.state.slot, forecaster.outlooks.revisions.state
    if forecaster.settings.reissue_on_change is not None and slot[row] != NEVER:
        revisions.first[row] = first_issued(forecaster, np.array([row]))[0]
        revisions.number[row] *= revisions.slot[row] == slot[row]
        revisions.slot[row], revisions.median[row] = slot[row], np.inf


def is_outdated(forecaster: Forecaster, rows: Integers) -> Flags:
    """Return which rows `outdate` has marked since their latest forecast or revision."""
    if forecaster.settings.reissue_on_change is None:
        return np.zeros(len(rows), bool)
    slot, revisions = forecaster.outlooks.latest.state.slot, forecaster.outlooks.revisions.state
    return np.asarray((revisions.slot[rows] == slot[rows]) & np.isinf(revisions.median[rows, 0]))


def _revised(
    forecaster: Forecaster, asked: Asked, answers: Sequence[ModelOutput]
) -> tuple[Floats, Makers]:
    """Return the latest quantiles [rows, horizon, levels], updated by the models' new `answers`.

    The published quantiles are shifted by the change in the uncorrected median, and stretched by
    the change in the uncorrected width, which preserves their corrections.
    """
    state, plan, rows = forecaster.outlooks.latest.state, forecaster.plan, asked.rows
    quantiles, middle = state.quantiles[rows], len(plan.levels) // 2
    keys = [latest.key_of(state, row) for row in rows.tolist()]
    makers = Makers(keys, state.weights[rows], state.absent[rows])
    if not (answers and asked.wanted.any()):
        return quantiles, makers
    old, new = map(np.sort, _before_and_after(forecaster, asked, answers, makers))
    chosen = (np.abs(new - old) > _TOLERANCE).any(axis=(1, 2))
    old, new, was = old[chosen], new[chosen], quantiles[chosen]
    widths = [q[..., -1 - plan.reference] - q[..., plan.reference] + _TOLERANCE for q in (old, new)]
    stretch = (widths[1] / widths[0]).clip(1 / _MAX_STRETCH, _MAX_STRETCH)
    shift = state.scale[rows[chosen], None] * (new - old)[..., middle]
    median = was[..., middle, None]
    quantiles[chosen] = median + shift[..., None] + stretch[..., None] * (was - median)
    return quantiles, makers


def _before_and_after(
    forecaster: Forecaster, asked: Asked, answers: Sequence[ModelOutput], makers: Makers
) -> tuple[Singles, Singles]:
    """Return the uncorrected forecasts [rows, horizon, levels] as they were, and as they are now.

    A model that fails now keeps its earlier answer, and only the version that made the latest
    forecast can update it. `makers` is updated in place for the members that have come since.
    """
    state, rows, names = (
        forecaster.outlooks.latest.state,
        asked.rows,
        forecaster.settings.member_names,
    )
    new = by_place(answers, names, np.arange(len(rows)), state.raw.shape[1:])
    new[:, ~asked.wanted] = np.nan
    keys = {place_of(answer.key, names): answer.key for answer in answers}
    new[MODEL_PLACE, [key != keys.get(MODEL_PLACE) for key in makers.keys]] = np.nan
    if not names:
        # The fallback is not asked again, so it is taken to move with the model.
        return state.raw[rows], new[MODEL_PLACE]
    old = np.insert(state.others[rows].swapaxes(0, 1), MODEL_PLACE, state.raw[rows], axis=0)
    before, _ = forecaster.models.recombine(rows, answers, old)
    after, weights = forecaster.models.recombine(rows, answers, np.where(np.isnan(new), old, new))
    is_new = np.asarray((np.isnan(old) & ~np.isnan(new)).any(axis=(2, 3)))
    has_come = is_new.T & (weights.max(axis=1) > 0)
    for n in np.flatnonzero(has_come.any(axis=1)).tolist():
        makers.keys[n] = makers.keys[n] or keys[int(has_come[n].argmax())]
        makers.weights[n], makers.absent[n, has_come[n]] = weights[n].mean(axis=0), False
    return before, after


def _revisions(
    forecaster: Forecaster, asked: Asked, quantiles: Floats, makers: Makers
) -> list[Reissued]:
    """Record and return the revisions that differ enough from what was last published."""
    rows, plan = asked.rows, forecaster.plan
    state, revisions = forecaster.outlooks.latest.state, forecaster.outlooks.revisions.state
    middle, is_revised = len(plan.levels) // 2, revisions.slot[rows] == state.slot[rows]
    before = first_issued(forecaster, rows)
    first = np.maximum(first_target(forecaster, rows, asked.now), before)
    chosen, medians = first > before, quantiles[..., middle].clip(plan.minimum, plan.maximum)
    if (threshold := forecaster.settings.reissue_on_change) is not None:
        shown = np.where(
            is_revised[:, None], revisions.median[rows], state.quantiles[rows, :, middle]
        )
        widths = quantiles[..., -1 - plan.reference] - quantiles[..., plan.reference]
        # Without a floor, any tiny change would count where the width is zero, as on a solar night.
        widths = np.maximum(widths, 0.1 * widths.mean(axis=1, keepdims=True))
        is_ahead = state.slot[rows, None] + 1 + np.arange(medians.shape[1]) >= first[:, None]
        chosen |= (is_ahead & (np.abs(medians - shown) > threshold * widths)).any(axis=1)
        chosen |= is_outdated(forecaster, rows)
    if not len(rows := rows[chosen]):
        return []
    revisions.number[rows] = np.where(is_revised[chosen], revisions.number[rows], 0) + 1
    revisions.slot[rows], revisions.first[rows] = state.slot[rows], first[chosen]
    revisions.median[rows] = medians[chosen]
    return [
        _complete(forecaster, rows, None, first[chosen], quantiles[chosen], makers.take(chosen))
    ]


def _complete(
    forecaster: Forecaster,
    rows: Integers,
    gate: Gate | None,
    first: Integers,
    whole: Floats,
    makers: Makers,
) -> Reissued:
    """Return the rounded forecasts for the targets from `first` on, with totals and scenarios.

    `whole` [rows, horizon, levels] starts after each row's latest origin. A target beyond it gets
    the seasonal profile, with an interval wider than the last one at the same point of the cycle.
    """
    outlooks, plan, sizes = forecaster.outlooks, forecaster.plan, forecaster.sizes
    state, steps = outlooks.latest.state, gate.steps if gate else sizes.horizon
    slots = first[:, None] + np.arange(steps)
    leads = (slots - state.slot[rows, None]).clip(1)
    is_beyond = leads > sizes.horizon
    seasonal_lead = leads + sizes.cycle * ((sizes.horizon - leads) // sizes.cycle) * is_beyond
    seasonal_lead = np.where(seasonal_lead < 1, sizes.horizon, seasonal_lead)
    quantiles = whole[np.arange(len(rows))[:, None], seasonal_lead - 1]
    if is_beyond.any():
        known = quantiles[is_beyond] - quantiles[is_beyond][:, len(plan.levels) // 2, None]
        targets = rows.repeat(is_beyond.sum(axis=1)), leads[is_beyond]
        clocks, extended = forecaster.calendar.clocks(slots[is_beyond]), np.empty(known.shape)
        extend(forecaster.features.state, sizes, plan.shape, *targets, clocks, known, extended)
        quantiles[is_beyond] = extended
    quantiles, warnings = _with_periods(forecaster, rows, slots, quantiles)
    quantiles, outlook = quantiles.clip(plan.minimum, plan.maximum), None
    limits, _ = forecaster.limits(rows, first, steps)
    is_limited = warnings >> WARNINGS.index("outage") & 1 == 1
    if paths := outlooks.scheduled[gate.name] if gate else outlooks.rolling:
        length = outlooks.gates.longest_day if gate and outlooks.gates else steps
        events = Events(
            row=rows,
            slot=np.full(len(rows), NEVER),
            reading=np.full(len(rows), np.nan),
            forecast=np.arange(len(rows)),
            first=first,
            count=np.full(len(rows), steps),
            quantiles=np.pad(quantiles, [(0, 0), (0, length - steps), (0, 0)], "edge"),
            seed=seeds([forecaster.series_index.names[row] for row in rows.tolist()], first),
            is_scored=np.full(len(rows), gate is not None),
        )
        outlook, before = paths.step(events, limits=limits), quantiles
        quantiles = outlook.quantiles[:, :steps]
        # What was learnt from ordinary days must not move a bound beyond a declared limit.
        quantiles[is_limited] = before[is_limited]
    quantiles = rounded(quantiles, state.resolution[rows]).clip(plan.minimum, plan.maximum)
    is_extended = leads[:, -1] > sizes.horizon
    risks = None if limits is None else risks_of(quantiles, plan.levels, limits, forecaster.bounds)
    if risks and outlook and len(outlook.any):
        # The outlook is of the steps as they were before rounding, and before an outage held them.
        outlook.any[:] = np.maximum(risks.chances[0].max(axis=1), outlook.any * ~is_limited)
    return Reissued(rows, gate, first, quantiles, is_extended, outlook, makers, warnings, risks)


def _with_periods(
    forecaster: Forecaster, rows: Integers, slots: Integers, quantiles: Floats
) -> tuple[Floats, Integers]:
    """Lay the declared periods over forecasts for `slots` [rows, targets], with the warnings."""
    state = forecaster.outlooks.latest.state
    warnings = state.warnings[rows] & ~PERIOD_WARNINGS
    if not forecaster.periods.by_series:
        return quantiles, warnings
    names = [forecaster.series_index.names[row] for row in rows.tolist()]
    targets = rows.repeat(slots.shape[1]), forecaster.calendar.clocks(slots.ravel())
    usual, _, error = profiles(forecaster.features.state, forecaster.sizes, *targets).reshape(
        3, *slots.shape
    )
    belied = warnings >> WARNINGS.index("unusual_reading") & 1 == 1
    belied &= state.warnings[rows] & PERIOD_WARNINGS > 0
    quantiles, declared = forecaster.periods.lay_over(
        Targets(names, state.slot[rows], slots[:, 0], quantiles, usual, error[:, 0], belied)
    )
    return quantiles, warnings | declared

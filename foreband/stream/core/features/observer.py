"""The first half of a step, which learns from readings and makes the model inputs.

Nothing here depends on a model. For each step that advances a series, the loop:

1. cleans the reading and learns from it, with `update.learn` and `regression.learn`;
2. fills the window's gaps, runs the experts and blends them, and writes the model inputs;
3. corrects the blend with `regression.forecast`, which gives the fallback forecast;
4. describes the hypotheses, if a run of suspected outliers is open.
"""

import numpy as np

from foreband.arrays import Floats, Integers, Singles
from foreband.jit import kernel, routine
from foreband.stream.core.base import calendar, ledger
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.prefetching import prefetch
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.cleaning import hypotheses
from foreband.stream.core.features import (
    estimates,
    fallback,
    inputs,
    recurrences,
    regression,
    update,
)
from foreband.stream.core.features.estimates import Declared
from foreband.stream.core.features.inputs import Scratch
from foreband.stream.core.features.learning import Sample
from foreband.stream.core.features.origins import TARGET_FEATURES, Origins
from foreband.stream.core.features.state import FeatureState
from foreband.stream.core.features.update import Finding
from foreband.stream.core.ingest.steps import Steps, Verdict

_SPREAD = TARGET_FEATURES.index("spread")


def observe(
    state: FeatureState,
    sizes: Sizes,
    rows: Integers,
    steps: Steps,
    declared: Declared,
    dates: calendar.CalendarFeatures,
    clocks: Integers,
    leeway: Floats,
    covariates: Singles,
) -> tuple[Origins, Integers]:
    """Learn from a batch of `steps` in order, updating `state` in place.

    Returns an origin for each step that advanced its series, and a `Finding` [readings] for each
    reading.

    - `rows` [readings] gives the series of each step.
    - `declared` says which steps are estimated, and not learnt from.
    - `dates` is the calendar of the origins and their targets.
    - `clocks` [readings] is the seasonal clock of each late reading, and is not read for the
      others.
    - `leeway` [readings] is `covariate_faults.Screened.leeway`.
    - `covariates` [origins, covariates, 2, window + horizon] is the model input of that name. Its
      second axis may be empty.
    """
    advancing = steps.verdict == Verdict.ADVANCE
    count, horizon = int(advancing.sum()), sizes.horizon
    origins = Origins(
        row=rows[advancing],
        slot=steps.slot[advancing],
        reading=np.full(count, np.nan),
        outcome=np.full(count, np.nan),
        centre=np.empty(count),
        scale=np.empty(count),
        ready=np.empty(count, bool),
        stuck=np.empty(count, bool),
        sparse=np.empty(count, np.int64),
        surprise=np.empty(count),
        is_suspect=np.empty(count, bool),
        savepoint=np.empty(count, np.int64),
        rolled_back=np.empty(count, bool),
        hypotheses=np.empty((count, horizon, hypotheses.COUNT, 4)),
        resolution=np.empty(count),
        scored=np.empty(count, np.float32),
        split=np.empty((count, 4)),
        window=np.empty((count, 2, sizes.window), np.float32),
        parts=np.empty((count, 3, sizes.ssa_lag), np.float32),
        targets=np.empty((count, horizon, len(TARGET_FEATURES)), np.float32),
        fallback=np.empty((count, horizon, 2), np.float32),
        is_estimated=declared.is_hidden[advancing],
        profile_error=np.empty(count),
        unseen=np.zeros((count, horizon)),
    )
    scratch = inputs.new_scratch(sizes, state.regression.response.heights.shape[1])
    findings = np.zeros(len(rows), np.int64)
    _observe(
        state,
        sizes,
        rows,
        steps,
        declared,
        dates,
        clocks,
        leeway,
        covariates,
        scratch,
        origins,
        findings,
    )
    return origins, findings


@kernel
def _observe(
    state: FeatureState,
    sizes: Sizes,
    rows: Integers,
    steps: Steps,
    declared: Declared,
    dates: calendar.CalendarFeatures,
    clocks: Integers,
    leeway: Floats,
    covariates: Singles,
    scratch: Scratch,
    origins: Origins,
    findings: Integers,
) -> None:
    """Run the loop of `observe`, in which `i` counts readings and `n` counts origins."""
    n = 0
    for i in range(len(rows)):
        row, slot, value = rows[i], steps.slot[i], steps.value[i]
        if i + 1 < len(rows) and rows[i + 1] != row:
            _prefetch(state, sizes, rows[i + 1], steps.slot[i + 1])
        if steps.verdict[i] == Verdict.REPAIR.value:
            sample = Sample(slot, clocks[i], value, steps.exact[i], 1.0)
            findings[i] = update.repair(state, row, sizes, sample).value
        elif steps.verdict[i] == Verdict.ADVANCE.value:
            clock, finding, usable = dates.clock[dates.origin[n]], Finding.NORMAL, False
            sample = Sample(slot, clock, value, steps.exact[i], leeway[i])
            _fill_skipped(state, row, sizes, sample, steps.absent[i], declared, i, scratch.work)
            if not declared.is_hidden[i]:
                finding, usable = update.learn(state, row, sizes, sample, scratch.work)
            elif not estimates.put(state, row, sizes, sample, declared, i):
                ahead = dates.clock[dates.origin[n] + 1 :]
                estimates.write_unseen(state, row, sizes, slot, ahead, origins.unseen[n])
            origins.profile_error[n] = estimates.profile_error(state, row, sizes)
            findings[i] = finding.value
            if usable and steps.exact[i]:
                origins.outcome[n] = value
                regression.learn(
                    state.regression, row, sizes, slot, clock, value, scratch.regression
                )
            origins.stuck[n] = finding == Finding.NEWLY_STUCK or finding == Finding.STUCK
            is_read = steps.exact[i] and not declared.is_hidden[i]
            if is_read and finding != Finding.SPIKE and not origins.stuck[n]:
                origins.reading[n] = value
            origins.is_suspect[n] = hypotheses.is_open(state.run, row)
            origins.savepoint[n] = state.savepoint.slot[row]
            origins.rolled_back[n] = state.savepoint.rolled_back[row]
            state.savepoint.rolled_back[row] = False
            inputs.write(state, row, sizes, dates, scratch, origins, n)
            regression.forecast(
                state.regression,
                state.seasons,
                sizes,
                origins,
                n,
                dates.clock[dates.origin[n] + 1 :],
                covariates[n],
                scratch.events,
                scratch.regression,
            )
            if declared.is_near[i]:
                estimates.keep_forecast(state, sizes, origins, n)
            if state.recurrences.events[row]:
                _widen_at_events(state, row, sizes, dates, origins, n)
            if origins.is_suspect[n]:
                _write_hypotheses(state, row, sizes, dates, origins, n)
            n += 1


@routine
def _fill_skipped(
    state: FeatureState,
    row: int,
    sizes: Sizes,
    sample: Sample,
    absent: float,
    declared: Declared,
    i: int,
    work: Floats,
) -> None:
    """Fill the steps that were skipped to reach `sample`, which is reading `i`, if they need it.

    Those in a declared period are estimated. The others are learnt from if they have a value,
    `absent`, which is zero or the last one held.
    """
    for age in range(min(sample.slot - state.window.newest[row], sizes.window) - 1, 0, -1):
        slot, clock = sample.slot - age, sample.clock - age * sizes.tick
        if declared.first[i] <= slot < declared.end[i]:
            unread = Sample(slot, clock, np.nan, False, 1.0)
            estimates.put(state, row, sizes, unread, declared, i)
        elif not np.isnan(absent):
            step = Sample(slot, clock, absent, sample.exact, sample.leeway)
            update.learn(state, row, sizes, step, work)


@routine
def _prefetch(state: FeatureState, sizes: Sizes, row: int, slot: int) -> None:
    """Start loading the largest parts of a series' state into the CPU cache."""
    prefetch(state.window.values, row)
    prefetch(state.ssa.basis, row)
    prefetch(state.fallback.error, row)
    ledger.prefetch_due(state.fallback.ledger, sizes.rings, row, slot)


@routine
def _widen_at_events(
    state: FeatureState,
    row: int,
    sizes: Sizes,
    dates: calendar.CalendarFeatures,
    origins: Origins,
    n: int,
) -> None:
    """Add each recurring event's own error to the expected errors of the blend and the fallback."""
    for h in range(sizes.horizon):
        clock = dates.clock[dates.origin[n] + 1 + h]
        error = recurrences.error_at(state.recurrences, row, sizes, clock) / origins.scale[n]
        origins.targets[n, h, _SPREAD] += min(error, 1e3)
        origins.fallback[n, h, 1] += min(error, 1e3)


@routine
def _write_hypotheses(
    state: FeatureState,
    row: int,
    sizes: Sizes,
    dates: calendar.CalendarFeatures,
    origins: Origins,
    n: int,
) -> None:
    """Write `origins.hypotheses[n]`, the mixture at each target while a run of outliers is open.

    The noise of a hypothesis that follows the usual pattern is scaled for the time of day. The
    origin's resolution is made fine enough for the narrowest plausible hypothesis.
    """
    for h in range(sizes.horizon):
        clock, each = dates.clock[dates.origin[n] + 1 + h], origins.hypotheses[n, h]
        usual = update.usual_at(state, row, sizes, clock)
        hypotheses.describe(state.run, row, sizes, origins.slot[n], h + 1, usual, each)
        for k in range(hypotheses.COUNT):
            if each[k, hypotheses.GAIN]:
                each[k, hypotheses.NOISE] *= fallback.error_factor_at(
                    state.fallback, row, sizes, clock
                )
    for each in origins.hypotheses[n, 0]:
        if each[hypotheses.CHANCE] > 0.01:
            origins.resolution[n] = clamp(
                10 * each[hypotheses.NOISE], inputs.TINY, origins.resolution[n]
            )

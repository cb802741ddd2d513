"""The first half of a step, which learns from readings and makes the model inputs.

Nothing here depends on a model. For each step that advances a series, the loop:

1. cleans the reading and learns from it, with `update.learn` and `regression.learn`;
2. fills the window's gaps, runs the experts and blends them, and writes the model inputs;
3. corrects the blend with `regression.forecast`, which gives the fallback forecast;
4. describes the hypotheses, if a run of suspected outliers is open.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Integers, Singles
from foreband.jit import kernel, routine
from foreband.stream.core.base import calendar, ledger
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.prefetching import prefetch
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.cleaning import hypotheses
from foreband.stream.core.features import (
    clear_sky,
    estimates,
    fallback,
    recurrences,
    regression,
    seasons,
    ssa,
    update,
    window,
)
from foreband.stream.core.features.estimates import Declared
from foreband.stream.core.features.fallback import ANCHORED, BLEND, DRIFT, LAST, PATHS, PROFILE, SSA
from foreband.stream.core.features.learning import Sample
from foreband.stream.core.features.origins import NEWLY_SPARSE, TARGET_FEATURES, Origins
from foreband.stream.core.features.state import FeatureState
from foreband.stream.core.features.update import Finding
from foreband.stream.core.ingest.steps import Steps, Verdict

_SPREAD = TARGET_FEATURES.index("spread")
_TINY = 1e-150
"""The least scale, which keeps divisions finite for a flat series."""
_SPARSE_GAPS = 3
"""The number of separate gaps in the window from which a series may count as sparse."""


class _Scratch(NamedTuple):
    """Work arrays that all origins of a batch reuse, since compiled routines cannot allocate."""

    observed: Floats
    """[window] The window, oldest first, with NaN at gaps and suspected outliers."""
    filled: Floats
    """[window] The same with its gaps filled."""
    standardised: Floats
    """[window] The newest `ssa_span` values, standardised for SSA, at its start."""
    work: Floats
    """[window] Space for any routine's temporary values."""
    covariance: Floats
    """[ssa_lag, ssa_lag] SSA's sums of lagged products."""
    path: Floats
    """[ssa_lag + horizon] SSA's reconstructed signal, followed by its forecast."""
    paths: Floats
    """[horizon, PATHS] The experts' forecasts and their blend, in the series' units."""
    spread: Floats
    """[horizon] The blend's expected absolute error, in the series' units."""
    events: Floats
    """[window + horizon] The size of any recurring event at each step, in the series' units."""
    regression: regression.Scratch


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
    scratch = _Scratch(
        observed=np.empty(sizes.window),
        filled=np.empty(sizes.window),
        standardised=np.empty(sizes.window),
        work=np.empty(sizes.window),
        covariance=np.empty((sizes.ssa_lag, sizes.ssa_lag)),
        path=np.empty(sizes.ssa_lag + horizon),
        paths=np.empty((horizon, PATHS)),
        spread=np.empty(horizon),
        events=np.empty(sizes.window + horizon),
        regression=regression.new_scratch(sizes, state.regression.response.heights.shape[1]),
    )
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
    scratch: _Scratch,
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
            _write_inputs(state, row, sizes, dates, scratch, origins, n)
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
            origins.resolution[n] = clamp(10 * each[hypotheses.NOISE], _TINY, origins.resolution[n])


@routine
def _sparseness(state: FeatureState, row: int, observed: Floats) -> int:
    """Update whether the series is sparse, and return the value for `Origins.sparse`.

    It becomes sparse when three or more gaps make up a quarter of the steps since the window's
    first reading, and stays so until they are under a tenth. So one outage, however long, is not
    enough.
    """
    gaps = absent = steps = 0
    for place in range(len(observed)):
        is_absent = np.isnan(observed[place])
        if steps or not is_absent:
            gaps += is_absent and not np.isnan(observed[place - 1])
            absent += is_absent
            steps += 1
    was_sparse = state.sparse[row]
    begins = gaps >= _SPARSE_GAPS and absent >= steps / 4 and steps > 0.6 * len(observed)
    state.sparse[row] = begins or (was_sparse and absent >= steps / 10)
    return NEWLY_SPARSE if begins and not was_sparse else int(state.sparse[row])


@routine
def _write_inputs(
    state: FeatureState,
    row: int,
    sizes: Sizes,
    dates: calendar.CalendarFeatures,
    scratch: _Scratch,
    origins: Origins,
    n: int,
) -> None:
    """Run and blend the experts, record their paths, and write origin `n`'s model inputs."""
    slot, line = origins.slot[n], dates.origin[n]
    clock, clocks = dates.clock[line], dates.clock[line + 1 : line + 1 + sizes.horizon]
    filled, paths = scratch.filled, scratch.paths
    window.unroll(state.window, row, scratch.observed)
    origins.sparse[n] = _sparseness(state, row, scratch.observed)
    if origins.is_suspect[n]:
        for age in range(min(slot - state.run.first[row] + 1, sizes.window)):
            scratch.observed[sizes.window - 1 - age] = np.nan
    seasons.fill(state.seasons, row, sizes, clock, scratch.observed, filled)
    seasons.split(state.seasons, row, sizes, clock, filled[-1], origins.split[n])

    _run_experts(state, row, sizes, clock, clocks, scratch, origins.parts[n])
    recurrences.write_sizes(
        state.recurrences, state.seasons, row, sizes, clock, clocks, filled, scratch.events
    )
    has_seasons = state.outliers.seen[row] > 2 * sizes.cycle
    fallback.blend(state.fallback, row, paths, scratch.events[sizes.window - 1 :], has_seasons)
    centre, deviation = _centre_and_deviation(filled)
    guess = max(abs(filled[-1]), deviation)
    fallback.spread(state.fallback, row, sizes, clocks, guess, scratch.spread)

    # The floor keeps standardised values within float32 when the window is flat.
    scale = max(deviation, _TINY)
    for h in range(sizes.horizon):
        scale = max(scale, 1e-3 * scratch.spread[h])
        for path in range(PATHS):
            scale = max(scale, 1e-3 * abs(paths[h, path] - centre))
    fallback.record(state.fallback, row, sizes, slot, paths, centre, scale)

    observed, floor = 0, filled[0]
    for place in range(sizes.window):
        seen = not np.isnan(scratch.observed[place])
        origins.window[n, 0, place] = (filled[place] - centre) / scale
        origins.window[n, 1, place] = seen
        observed += seen
        floor = min(floor, filled[place])
    origins.centre[n], origins.scale[n], origins.resolution[n] = centre, scale, scale
    usual_error = state.fallback.error[row, 0, PROFILE]
    origins.surprise[n] = abs(origins.split[n, 3]) / usual_error if usual_error > 0 else 0.0
    origins.ready[n] = 2 * observed >= sizes.window
    origins.scored[n] = state.fallback.scored[row, sizes.horizon - 1]

    clearness = clear_sky.clearness(state.clear_sky, row, sizes, slot, filled, floor, scale)
    for h in range(sizes.horizon):
        high = clear_sky.high_at(state.clear_sky, row, sizes, slot + h + 1, paths[h, BLEND])
        high = min(max(high, floor), centre + 1e3 * scale)
        scaled_high = floor + clearness * (high - floor)
        target = origins.targets[n, h]
        levels = (
            paths[h, BLEND],
            paths[h, PROFILE],
            paths[h, ANCHORED],
            paths[h, SSA],
            high,
            scaled_high,
        )
        for column in range(len(levels)):
            target[column] = (levels[column] - centre) / scale
        target[len(levels)] = scratch.spread[h] / scale
        for column in range(dates.features.shape[1]):
            target[len(levels) + 1 + column] = dates.features[line + 1 + h, column]


@routine
def _run_experts(
    state: FeatureState,
    row: int,
    sizes: Sizes,
    clock: int,
    clocks: Integers,
    scratch: _Scratch,
    parts: Singles,
) -> None:
    """Update SSA, and write each expert's path to `scratch.paths` and the SSA parts to `parts`.

    `clock` is the seasonal clock of the origin, and `clocks` [horizon] are those of its targets.
    """
    recent = scratch.filled[sizes.window - sizes.ssa_span :]
    standardised = scratch.standardised[: sizes.ssa_span]
    centre, deviation = _centre_and_deviation(recent)
    reach, observed = 0.0, 0
    for place in range(sizes.ssa_span):
        standardised[place] = (recent[place] - centre) / max(deviation, _TINY)
        reach = max(reach, abs(standardised[place]))
        observed += not np.isnan(scratch.observed[sizes.window - 1 - place])
    # With fewer readings the subspace is degenerate, and rounding errors alone would steer it.
    informed = observed >= sizes.ssa_lag
    if informed:
        ssa.update(state.ssa, row, standardised, scratch.covariance, scratch.work)
    ssa.decompose(state.ssa, row, standardised, parts, scratch.path)
    ssa.extend(state.ssa, row, scratch.path, 2 * reach, scratch.work)

    last, slope = scratch.filled[-1], 0.0
    for place in range(sizes.window - 1):
        if not np.isnan(scratch.observed[place]):
            slope = (last - scratch.observed[place]) / (sizes.window - 1 - place)
            break
    remainder = last - seasons.profile(state.seasons, row, sizes, clock)
    for h in range(sizes.horizon):
        paths = scratch.paths[h]
        paths[LAST] = last
        paths[DRIFT] = last + slope * (h + 1)
        paths[PROFILE] = seasons.profile(state.seasons, row, sizes, clocks[h])
        paths[ANCHORED] = paths[PROFILE] + remainder
        recurrent = centre + deviation * scratch.path[sizes.ssa_lag + h]
        paths[SSA] = recurrent if informed else paths[ANCHORED]


@routine
def _centre_and_deviation(values: Floats) -> tuple[float, float]:
    """Return the mean, and the mean absolute deviation scaled to a normal's standard deviation."""
    # Summing differences is exact for a constant, and keeps small noise on a huge level.
    total = deviation = 0.0
    for value in values:
        total += value - values[-1]
    centre = values[-1] + total / len(values)
    for value in values:
        deviation += abs(value - centre)
    return centre, 1.25 * deviation / len(values)

"""Runs the experts on a series' window, blends them, and writes one origin's model inputs."""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Integers, Singles
from foreband.jit import routine
from foreband.stream.core.base import calendar
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.features import (
    clear_sky,
    fallback,
    recurrences,
    regression,
    seasons,
    ssa,
    window,
)
from foreband.stream.core.features.fallback import ANCHORED, BLEND, DRIFT, LAST, PATHS, PROFILE, SSA
from foreband.stream.core.features.origins import NEWLY_SPARSE, Origins
from foreband.stream.core.features.state import FeatureState

TINY = 1e-150
"""The least scale, which keeps divisions finite for a flat series."""
_SPARSE_GAPS = 3
"""The number of separate gaps in the window from which a series may count as sparse."""


class Scratch(NamedTuple):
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


def new_scratch(sizes: Sizes, known: int) -> Scratch:
    """Allocate the work arrays for a series that has `known` known covariates."""
    horizon = sizes.horizon
    return Scratch(
        observed=np.empty(sizes.window),
        filled=np.empty(sizes.window),
        standardised=np.empty(sizes.window),
        work=np.empty(sizes.window),
        covariance=np.empty((sizes.ssa_lag, sizes.ssa_lag)),
        path=np.empty(sizes.ssa_lag + horizon),
        paths=np.empty((horizon, PATHS)),
        spread=np.empty(horizon),
        events=np.empty(sizes.window + horizon),
        regression=regression.new_scratch(sizes, known),
    )


@routine
def write(
    state: FeatureState,
    row: int,
    sizes: Sizes,
    dates: calendar.CalendarFeatures,
    scratch: Scratch,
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
    scale = max(deviation, TINY)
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
def _run_experts(
    state: FeatureState,
    row: int,
    sizes: Sizes,
    clock: int,
    clocks: Integers,
    scratch: Scratch,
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
        standardised[place] = (recent[place] - centre) / max(deviation, TINY)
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

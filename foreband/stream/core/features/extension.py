"""Forecasts from the seasonal profile alone, for times that no model's horizon reaches."""

import numpy as np

from foreband.arrays import Floats, Integers
from foreband.jit import kernel
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.features import estimates, fallback, recurrences, seasons
from foreband.stream.core.features.state import FeatureState

_LEAST_GROWTH, _MOST_GROWTH = 1.25, 3.0
"""The limits of the factor by which intervals widen beyond the horizon."""


@kernel
def extend(
    state: FeatureState,
    sizes: Sizes,
    shape: Floats,
    rows: Integers,
    leads: Integers,
    clocks: Integers,
    known: Floats,
    out: Floats,
) -> None:
    """Write the seasonal profile, with wide quantiles, to `out` [targets, levels] in series units.

    The width starts from the profile's mean absolute error at the longest horizon, and grows with
    the square root of the lead time.

    - `shape` [levels] holds the quantiles of a unit error, from `fallback.quantile_shape`.
    - `rows`, `leads` and `clocks` [targets] give each target's series, its steps after the origin,
      and its seasonal clock.
    - `known` [targets, levels] holds the quantiles minus their median at the last target within the
      horizon that has the same time of day. The result is never narrower than that.
    """
    for n in range(len(rows)):
        row, clock = rows[n], clocks[n]
        centre = seasons.profile(state.seasons, row, sizes, clock)
        error = state.fallback.error[row, sizes.horizon - 1, fallback.PROFILE]
        error *= fallback.error_factor_at(state.fallback, row, sizes, clock)
        error += recurrences.error_at(state.recurrences, row, sizes, clock)
        growth = clamp(np.sqrt(leads[n] / sizes.horizon), _LEAST_GROWTH, _MOST_GROWTH)
        for q in range(len(shape)):
            reach = max(abs(shape[q]) * error, abs(known[n, q]))
            out[n, q] = centre + np.sign(shape[q]) * growth * reach


def profiles(state: FeatureState, sizes: Sizes, rows: Integers, clocks: Integers) -> Floats:
    """Return the profile of `rows` at the seasonal `clocks`, both [targets], as [3, targets].

    The three lines are its value, its expected absolute error at that time of day, and the mean of
    that error over all times of day.
    """
    out = np.empty((3, len(rows)))
    _write_profiles(state, sizes, rows, clocks, out)
    return out


@kernel
def _write_profiles(
    state: FeatureState, sizes: Sizes, rows: Integers, clocks: Integers, out: Floats
) -> None:
    for n in range(len(rows)):
        out[0, n] = seasons.profile(state.seasons, rows[n], sizes, clocks[n])
        out[2, n] = estimates.profile_error(state, rows[n], sizes)
        out[1, n] = out[2, n] * fallback.error_factor_at(state.fallback, rows[n], sizes, clocks[n])

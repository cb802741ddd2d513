"""Forecasts beyond the horizon, for a series whose readings are later than was planned for."""

import numpy as np

from foreband.arrays import Floats, Integers
from foreband.jit import kernel
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.features import fallback, recurrences, seasons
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

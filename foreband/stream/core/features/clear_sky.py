"""The upper envelope of a series: a decaying maximum for each time of day.

For a solar park this estimates the clear-sky profile, with no need for its location or geometry. It
is a heuristic.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.features.seasons import phase, short_phases

_DAILY_DECAY = 0.06
"""The share of the distance to a lower reading by which the envelope decays each day."""
_CLEARNESS_DECAY = 0.8
"""The factor by which a reading's weight in `clearness` falls with each step of age."""


class ClearSky(NamedTuple):
    """The upper envelope of each series."""

    high: Floats
    """[series, phases] The recent maximum at each time of day, in the series' units, or NaN.

    The time of day is in UTC, since the sun ignores clock changes.
    """


def initial(sizes: Sizes) -> ClearSky:
    """Return the envelope of one series that has had no reading."""
    return ClearSky(high=np.full((1, short_phases(sizes)), np.nan))


@routine
def learn(clear_sky: ClearSky, row: int, sizes: Sizes, slot: int, value: float, cap: float) -> None:
    """Raise the envelope to a reading, or decay it towards one, to at most `cap` above it."""
    phases = clear_sky.high.shape[1]
    at = phase(slot * sizes.tick, sizes.short_period, phases)
    high = clear_sky.high[row, at]
    decayed = (
        value if np.isnan(high) else high + _DAILY_DECAY * phases / sizes.short * (value - high)
    )
    clear_sky.high[row, at] = clamp(decayed, value, value + cap)


@routine
def high_at(clear_sky: ClearSky, row: int, sizes: Sizes, slot: int, unknown: float) -> float:
    """Return the envelope at the time of day of `slot`, or `unknown` if it has no value there."""
    high = clear_sky.high[
        row, phase(slot * sizes.tick, sizes.short_period, clear_sky.high.shape[1])
    ]
    return unknown if np.isnan(high) else float(high)


@routine
def clearness(
    clear_sky: ClearSky,
    row: int,
    sizes: Sizes,
    slot: int,
    values: Floats,
    floor: float,
    unit: float,
) -> float:
    """Return the recent clear-sky index: 0 if readings were at `floor`, and 1 if at the envelope.

    It is a ratio of exponentially weighted sums over the last 24 of `values`, which end at `slot`.
    It is shrunk towards 0.6 by a prior whose weight is in proportion to `unit`, the series' scale.
    """
    # The prior decides at night, when the envelope is at the floor and the ratio would be 0 / 0.
    reached, possible, weight = 0.06 * unit, 0.1 * unit, 1.0
    for age in range(min(24, len(values))):
        value = values[len(values) - 1 - age]
        reached += weight * (value - floor)
        possible += weight * max(high_at(clear_sky, row, sizes, slot - age, value) - floor, 0.0)
        weight *= _CLEARNESS_DECAY
    return clamp(reached / possible, 0.0, 1.0)

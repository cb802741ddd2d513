"""The recent high of each time of day. For a solar park, that is its clear-sky profile."""

from typing import NamedTuple

import numpy as np

from foreband.stream.core.compiled import Floats, clamp, routine
from foreband.stream.core.seasons import phase, short_phases
from foreband.stream.core.sizes import Sizes

_SINK = 0.06
"""How far a high sinks towards a lower reading, each day."""
_RECENCY = 0.8


class Envelope(NamedTuple):
    high: Floats
    """[series, phases] By time of day in UTC, since the sun ignores clock changes."""


def initial(sizes: Sizes) -> Envelope:
    return Envelope(high=np.full((1, short_phases(sizes)), np.nan))


@routine
def learn(envelope: Envelope, row: int, sizes: Sizes, slot: int, value: float, cap: float) -> None:
    """Learn one reading. The high stays within `cap` of it."""
    phases = envelope.high.shape[1]
    at = phase(slot * sizes.tick, sizes.short_period, phases)
    high = envelope.high[row, at]
    sunk = value if np.isnan(high) else high + _SINK * phases / sizes.short * (value - high)
    envelope.high[row, at] = clamp(sunk, value, value + cap)


@routine
def high_at(envelope: Envelope, row: int, sizes: Sizes, slot: int, unknown: float) -> float:
    high = envelope.high[row, phase(slot * sizes.tick, sizes.short_period, envelope.high.shape[1])]
    return unknown if np.isnan(high) else float(high)


@routine
def clearness(
    envelope: Envelope, row: int, sizes: Sizes, slot: int, values: Floats, floor: float, unit: float
) -> float:
    """How much of the way from `floor` to the envelope the newest of `values` went, 0 to 1."""
    # The prior decides at night, when there is no way to go.
    reached, possible, weight = 0.06 * unit, 0.1 * unit, 1.0
    for age in range(min(24, len(values))):
        value = values[len(values) - 1 - age]
        reached += weight * (value - floor)
        possible += weight * max(high_at(envelope, row, sizes, slot - age, value) - floor, 0.0)
        weight *= _RECENCY
    return clamp(reached / possible, 0.0, 1.0)

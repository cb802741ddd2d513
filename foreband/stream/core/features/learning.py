"""Teaches the usual range, the seasons and the envelope a reading that is trusted."""

from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER
from foreband.jit import routine
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.cleaning import outliers
from foreband.stream.core.features import (
    clear_sky,
    savepoint,
    seasons,
    window,
)
from foreband.stream.core.features.state import FeatureState


class Sample(NamedTuple):
    """One step of one series."""

    slot: int
    clock: int
    """The slot's seasonal clock; see `Calendar.clocks`."""
    value: float
    """The value in the series' units, or NaN if it is unknown."""
    exact: bool
    """False for an estimate, against which no forecast is scored."""
    leeway: float
    """The factor by which the series may exceed its usual jump; see `covariate_faults.Screened`."""


@routine
def learn_reading(
    state: FeatureState, row: int, sizes: Sizes, slot: int, clock: int, value: float
) -> None:
    """Update the usual range, the seasons and the envelope with a trusted reading."""
    outliers.learn(state.outliers, row, sizes, slot, value)
    bound = outliers.usual_range(state.outliers, row)
    seasons.learn(state.seasons, row, sizes, clock, value, bound)
    clear_sky.learn(state.clear_sky, row, sizes, slot, value, 2 * bound)
    if slot >= state.savepoint.slot[row] > NEVER:
        state.savepoint.learnt[row] += savepoint.distance(state.savepoint, row, sizes, clock, value)


@routine
def learn_window(state: FeatureState, row: int, sizes: Sizes, sample: Sample, first: int) -> None:
    """Learn from each observed value of the window, from slot `first` to that of `sample`."""
    for slot in range(first, sample.slot + 1):
        value = window.get(state.window, row, slot)
        if not np.isnan(value):
            learn_reading(state, row, sizes, slot, clock_at(sizes, sample, slot), value)


@routine
def clock_at(sizes: Sizes, sample: Sample, slot: int) -> int:
    """Return the seasonal clock of a slot before that of `sample`, ignoring any clock change."""
    return sample.clock - (sample.slot - slot) * sizes.tick

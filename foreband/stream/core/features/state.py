"""The combined state of the cleaning and feature components, which all depend on no model."""

from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.cleaning import hypotheses, outliers, units
from foreband.stream.core.features import (
    clear_sky,
    fallback,
    recurrences,
    regimes,
    regression,
    savepoint,
    seasons,
    ssa,
    window,
)


class KeptForecast(NamedTuple):
    """The forecast from which `estimates` are taken. It is kept only near a declared period."""

    slot: Integers
    """[series] The slot of its origin, or `NEVER`."""
    medians: Floats
    """[series, horizon] In the series' units."""


class FeatureState(NamedTuple):
    """All that the first half of a step has learnt from each series' values, by component."""

    window: window.Window
    outliers: outliers.Outliers
    run: hypotheses.Run
    seasons: seasons.Seasons
    recurrences: recurrences.Recurrences
    regime: regimes.Regime
    clear_sky: clear_sky.ClearSky
    ssa: ssa.Ssa
    fallback: fallback.Fallback
    regression: regression.Regression
    savepoint: savepoint.Savepoint
    units: units.Units
    kept: KeptForecast
    sparse: Flags
    """[series] True while the series counts as sparse, so that the alert is raised only once."""


def initial(sizes: Sizes, known: int) -> FeatureState:
    """Return the state of one new series that has `known` known covariates."""
    return FeatureState(
        window.initial(sizes),
        outliers.initial(),
        hypotheses.initial(),
        seasons.initial(sizes),
        recurrences.initial(sizes),
        regimes.initial(sizes),
        clear_sky.initial(sizes),
        ssa.initial(sizes),
        fallback.initial(sizes),
        regression.initial(sizes, known),
        savepoint.initial(sizes),
        units.initial(),
        KeptForecast(np.full(1, NEVER), np.zeros((1, sizes.horizon))),
        sparse=np.zeros(1, np.bool_),
    )

"""Seasonal and trend decomposition by loess (Cleveland et al. 1990), from statsmodels."""

import math
from typing import Annotated

import msgspec
import numpy as np
from statsmodels.tsa.seasonal import STL

from foreband.inference.decomposers.method import Decomposition, Floats, with_remainder


class Stl(Decomposition, frozen=True, kw_only=True):
    """STL, which splits a window into a trend, one season and a remainder."""

    period: Annotated[int, msgspec.Meta(ge=2)]
    """The length of the season in steps."""
    seasonal: Annotated[int, msgspec.Meta(ge=3)] = 7
    """The number of periods over which the season is smoothed. It must be odd."""
    robust_passes: Annotated[int, msgspec.Meta(ge=0, le=15)] = 2
    """The number of further fits that give outliers less weight (STL's outer loop)."""

    def split(self, values: Floats) -> Floats:
        """Return trend, season and remainder, as [origins, 3, steps].

        Raises ValueError if the windows are shorter than two periods.
        """
        if values.shape[1] < 2 * self.period:
            raise ValueError(f"{values.shape[1]} steps are not two periods of {self.period}")
        # Fitting loess at every tenth of its span, as its authors do, is what makes this cheap.
        jump = math.ceil(self.period / 10)
        parts = np.empty((len(values), 2, values.shape[1]))
        for origin, window in enumerate(values):
            stl = STL(window, self.period, self.seasonal, trend_jump=2 * jump, low_pass_jump=jump)
            fit = stl.fit(inner_iter=2, outer_iter=self.robust_passes)
            parts[origin] = fit.trend, fit.seasonal
        return with_remainder(values, parts)

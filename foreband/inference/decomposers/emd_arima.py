"""The EMD-ARIMA compensator (Fu et al. 2021), which forecasts a model's errors from their past."""

from typing import Annotated

import msgspec
import numpy as np

from foreband.inference.decomposers.arima import Arima
from foreband.inference.decomposers.emd import Emd
from foreband.inference.decomposers.method import Floats


class EmdArima(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A compensator that splits errors by EMD, forecasts each part by ARIMA, and adds them up."""

    modes: Annotated[int, msgspec.Meta(ge=0, le=16)] = 4
    """The number of EMD modes. With 0, one ARIMA is fitted to the errors themselves."""
    least: Annotated[int, msgspec.Meta(ge=16, le=120)] = 30
    """The fewest known errors from which a forecast is made."""

    def __call__(self, errors: Floats, horizon: int) -> Floats:
        """Forecast the next `horizon` errors, or return NaN if too few are known.

        `errors` has the oldest first, and NaN for a gap, which counts as zero. The forecast is
        clipped to the largest magnitude among them.
        """
        known = np.flatnonzero(np.isfinite(errors))
        if len(known) < self.least:
            return np.full(horizon, np.nan)
        recent = np.where(np.isfinite(errors), errors, 0.0)[None, known[0] :]
        components = Emd(modes=self.modes).split(recent)[0] if self.modes else recent
        forecast = Arima().run(components[components.any(axis=1)], horizon).sum(axis=0)
        largest = np.abs(recent).max()
        return np.asarray(forecast.clip(-largest, largest))

"""A house's load, and the fallback's forecasts of it."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from foreband.arrays import NEVER
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.batches import Readings
from foreband.stream.core.forecaster import Forecaster
from tests.stream.piping import START

HORIZON = 24


def hours_of(weeks, per_hour=1):
    """The hours since a Monday's midnight."""
    return np.arange(weeks * 168 * per_hour) / per_hour


def house(hours, seed=0):
    """In kW: 0.25 at night and 1.2 in the evening. No forecast's mean error can be under 0.09."""
    peaks = [np.exp(-(((hours % 24 - at) / width) ** 2)) for at, width in ((7.5, 1.2), (19, 2.2))]
    noise = np.random.default_rng(seed).lognormal(0, 0.25, len(hours))
    return (0.25 + 0.45 * peaks[0] + 0.95 * peaks[1]) * noise


def weather(count, deviation, seed=1):
    """A mean of 0, and a memory of about a day and a half."""
    shocks = np.random.default_rng(seed).normal(0, deviation * np.sqrt(1 - 0.97**2), count)
    return lfilter([1], [1, -0.97], shocks)


class Forecasts(NamedTuple):
    values: np.ndarray
    quantiles: np.ndarray
    """[origins, horizon, levels]"""
    forecaster: Forecaster

    @classmethod
    def of(cls, values, per_hour=1, **known):
        step = f"{60 // per_hour}min"
        forecaster = Forecaster(ForecastSettings(step=step, horizon=HORIZON, known=tuple(known)))
        times = START + np.arange(len(values)) * 3_600_000 // per_hour
        for name, column in known.items():
            for time, value in zip(times.tolist(), column, strict=True):
                if not np.isnan(value):
                    forecaster.store.add(None, name, time, NEVER, value)
        observed = forecaster.observe(Readings.of(["a"] * len(values), times, values))
        return cls(values, forecaster.issue(observed).quantiles, forecaster)

    def at(self, chosen):
        """The readings [forecasts] and quantiles [forecasts, levels] of the `chosen` targets."""
        is_chosen, actual = (sliding_window_view(x[1:], HORIZON) for x in (chosen, self.values))
        return actual[is_chosen], self.quantiles[:-HORIZON][is_chosen]

    def error(self, chosen):
        actual, quantiles = self.at(chosen)
        return np.abs(actual - quantiles[:, 4]).mean()

    def coverage(self, chosen):
        """Of the 90% interval."""
        actual, quantiles = self.at(chosen)
        return ((quantiles[:, 1] <= actual) & (actual <= quantiles[:, -2])).mean()

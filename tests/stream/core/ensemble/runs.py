"""Runs the core on one made-up series, with members whose answers are given."""

import json

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import norm

from foreband.methods.scores import pinball
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.batches import ModelOutput, Readings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.encoding.forecasts import encode_forecasts
from tests.stream.piping import WEEK, load

HORIZON, COUNT = 6, 14 * WEEK
LEVELS = np.array(ForecastSettings().levels)
VALUES = load(COUNT + HORIZON, noise=4)
ACTUAL = sliding_window_view(VALUES[1:], HORIZON)
"""[origins, horizon]"""


def erring(deviation, seed):
    """Point forecasts [origins, horizon] with independent errors."""
    return ACTUAL + np.random.default_rng(seed).normal(0, deviation, ACTUAL.shape)


def with_intervals(points, deviation):
    return points[..., None] + deviation * norm.ppf(LEVELS)


MODEL = with_intervals(erring(2, seed=1), 2)


class Combined:
    """`model` and each of `members` are points or quantiles in the series' units."""

    def __init__(self, model=MODEL, members=(), manifest=None, **settings):
        members = dict(members)
        self.forecaster = Forecaster(
            ForecastSettings(horizon=HORIZON, members=tuple(members), **settings)
        )
        times = self.forecaster.grid.start(np.arange(COUNT))
        observed = self.forecaster.observe(Readings.of(["a"] * COUNT, times, VALUES[:COUNT]))
        centre, scale = (
            x[:, None, None] for x in (observed.origins.centre, observed.origins.scale)
        )

        def output(key, stated, **more):
            stated = stated if stated.ndim == 3 else with_intervals(stated, 0)
            return ModelOutput(key, np.float32((stated - centre) / scale), **more)

        answers = [] if model is None else [output("m:1", model, **manifest or {})]
        answers += [output(f"{name}:0", stated) for name, stated in members.items()]
        self.issued = self.forecaster.issue(observed, answers)
        self.quantiles, self.weights = self.issued.quantiles, self.issued.chosen.weights

    def loss(self, first=4 * WEEK, last=COUNT):
        return pinball(self.quantiles[first:last], ACTUAL[first:last], LEVELS).mean()

    def coverage(self, first=4 * WEEK, last=COUNT):
        inside = (self.quantiles[..., 1] <= ACTUAL) & (self.quantiles[..., -2] >= ACTUAL)
        return inside[first:last].mean()

    def message(self, origin):
        return json.loads(encode_forecasts(self.forecaster, self.issued)[origin])

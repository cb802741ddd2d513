"""Recipes with their built-in settings, on a short table of prices, scored on all quantiles.

The contract's cases shrink the settings and plant a strong signal, so they cannot show a recipe
that learns noise, misses a weak signal or spoils its intervals.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from foreband.evaluation.backtest.run import run_backtest
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.tables import ReadOptions, from_frame

LEARNT, TESTED = 360, 400
DRIVERS = ("oil", "gold", "gas")


def prices(momentum):
    """Monthly walks. Each change of `price` repeats `momentum` of the one before."""
    shocks = np.random.default_rng(0).normal(size=(LEARNT + TESTED, 1 + len(DRIVERS)))
    shocks[:, 0] = lfilter([1], [1, -momentum], shocks[:, 0])
    times = pd.date_range("1960-01", periods=len(shocks), freq="MS", tz="UTC", name="timestamp")
    return pd.DataFrame(500 + shocks.cumsum(axis=0), times, ["price", *DRIVERS])


def over_persistence(recipe, frame, horizon):
    """The pinball loss of the graph and of what is published, as shares of persistence's."""
    result = run_backtest(
        from_frame(frame, ReadOptions(past=DRIVERS)),
        ForecastSettings(horizon=horizon, past=DRIVERS),
        [recipe],
        test_from=int(frame.index[LEARNT].timestamp() * 1000),
    )
    losses = result.stages["loss"][["model", "calibrated"]]
    return losses / result.scores["loss"]["persistence"]


@pytest.mark.parametrize("recipe", ["qrnn", "kernel-huber"])
def test_a_recipe_finds_the_momentum_of_a_price(recipe):
    # A forecast that knew the momentum would have 0.8 of the loss.
    assert over_persistence(recipe, prices(0.6), horizon=1).max() < 0.97


def test_a_year_ahead_on_a_random_walk_the_regressions_learn_no_noise():
    assert over_persistence("interval-boosting", prices(0), horizon=12).max() < 1.1

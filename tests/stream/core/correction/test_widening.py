"""Intervals widen where they must, and corrections leave a sound forecast nearly alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import norm

import foreband
from foreband.methods.scores import pinball
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.batches import ModelOutput, Readings
from foreband.stream.core.correction import mixture
from foreband.stream.core.forecaster import Forecaster

LEVELS = np.array(ForecastSettings().levels)


def issue(settings, values, stated, **manifest):
    """The forecaster and its result, where a model states [origins, horizon, levels]."""
    forecaster = Forecaster(settings)
    times = forecaster.grid.start(np.arange(len(values)))
    observed = forecaster.observe(Readings.of(["a"] * len(values), times, values))
    centre, scale = (x[:, None, None] for x in (observed.origins.centre, observed.origins.scale))
    answer = ModelOutput("m:1", np.float32((stated - centre) / scale), **manifest)
    return forecaster, forecaster.issue(observed, [answer])


def ahead(values, horizon):
    return sliding_window_view(np.append(values[1:], [np.nan] * horizon), horizon)


@pytest.mark.slow
def test_standby_readings_at_night_neither_miss_nor_widen_the_day():
    random, times = (
        np.random.default_rng(0),
        pd.date_range("2024-01-01", periods=6000, freq="30min"),
    )
    sun = np.sin(np.pi * np.clip((np.arange(6000) % 48 - 12) / 24, 0, 1)).round(9)
    clouds = pd.Series(random.normal(size=6000)).ewm(span=12).mean().to_numpy()
    clean = 200 * sun * np.clip(0.6 + clouds, 0.05, 1)
    standby = np.where((clean == 0) & (random.random(6000) < 0.3), 0.005, clean)
    plain, noisy = (
        foreband.backtest(pd.Series(values, times, name="pv"), horizon=12, min=0)
        for values in (clean, standby)
    )
    assert noisy.scores["loss"]["default"] < 1.03 * plain.scores["loss"]["default"]
    assert noisy.stages["loss"]["calibrated"] < 1.02 * noisy.stages["loss"]["model"]
    assert noisy.scores["PICP"]["default"] > 0.88
    assert noisy.forecasts["q0.975"].max() < 1.2 * plain.forecasts["q0.975"].max() < 400


def test_a_right_model_of_a_monthly_price_is_left_nearly_alone():
    """Its training rows ended in a wild spell, so its starting calibration is far too wide."""
    settings, ratios = ForecastSettings(step="1mo", horizon=12), []
    for seed in range(8):
        prices = 500 + np.random.default_rng(seed).normal(0, 5, 480).cumsum()
        stated = prices[:, None, None] + 5 * np.sqrt(np.arange(1, 13))[:, None] * norm.ppf(LEVELS)
        end = int(Forecaster(settings).grid.start(np.array([300]))[0])
        _, issued = issue(settings, prices, stated, calibration=(2.5,) * 12, learnt_until=end)
        published, bare = (
            np.nanmean(pinball(each[300:], ahead(prices, 12)[300:], LEVELS))
            for each in (issued.quantiles, stated)
        )
        ratios.append(published / bare)
    assert np.mean(ratios) < 1.1


@pytest.mark.parametrize(
    ("weight", "centre", "scale"), [(0.0, 5, 1), (0.3, 2, 0.5), (0.45, 1e9, 1e7)]
)
def test_a_mixture_has_the_quantiles_of_the_summed_distributions(weight, centre, scale):
    levels = np.linspace(0.02, 0.98, 49)
    room, out = mixture.empty(levels), np.empty(len(levels))
    room.weights[:2] = 1 - weight, weight
    room.knots[:2, 1:-1] = norm.ppf(levels), norm.ppf(levels, centre, scale)
    mixture.mix(room, 2, out)
    reached = (1 - weight) * norm.cdf(out) + weight * norm.cdf(out, centre, scale)
    np.testing.assert_allclose(reached, levels, atol=0.004)

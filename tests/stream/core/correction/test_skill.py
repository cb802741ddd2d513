"""Corrections, and the model itself, are kept only as far as they help."""

import json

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
from foreband.stream.encoding.forecasts import encode_forecasts
from tests.stream.piping import WEEK, load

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


def test_a_calibrator_that_does_harm_fades_out():
    """Split conformal gives one width to all hours, which is wrong where the model knows better."""
    hours = np.arange(20 * WEEK)
    noise = np.where(hours % 24 < 12, 0.5, 8)
    values = load(len(hours), noise=0) + noise * np.random.default_rng(0).normal(size=len(hours))
    stated = ahead(load(len(hours), noise=0), 1)[..., None] + ahead(noise, 1)[..., None] * norm.ppf(
        LEVELS
    )
    settings = ForecastSettings(horizon=1, calibrator="split", compensation=False)
    _, issued = issue(settings, values, stated)
    published, bare = (
        pinball(each[WEEK:-1], values[WEEK + 1 :, None], LEVELS).mean()
        for each in (issued.quantiles, stated)
    )
    assert published < 1.02 * bare


@pytest.mark.parametrize("give_way", [True, False])
def test_a_model_that_keeps_losing_gives_way_says_so_and_comes_back(give_way):
    hours, random = np.arange(16 * WEEK), np.random.default_rng(1)
    wrong = np.where((hours >= 4 * WEEK) & (hours < 7 * WEEK), 6, 0) * random.normal(
        size=len(hours)
    )
    stated = (ahead(load(len(hours), noise=0), 3) + wrong[:, None])[..., None] + 2 * norm.ppf(
        LEVELS
    )
    forecaster, issued = issue(
        ForecastSettings(horizon=3, give_way=give_way), load(len(hours)), stated
    )
    before, during, after = (
        json.loads(encode_forecasts(forecaster, issued)[week * WEEK]) for week in (4, 6, 15)
    )
    assert (before["status"], after["status"]) == ("ok", "ok") and "warnings" not in after
    if give_way:
        assert (during["status"], during["model"], during["warnings"]) == (
            "fallback",
            "fallback",
            ["model_outperformed"],
        )
        assert issued.results["fallback"].scores.published[6 * WEEK].all()
        assert not issued.results["m:1"].scores.published[6 * WEEK].any()
    else:
        assert (issued.source[WEEK:-3] == 0).all()


@pytest.mark.parametrize(
    ("weight", "centre", "scale"), [(0.0, 5, 1), (0.3, 2, 0.5), (0.45, 1e9, 1e7)]
)
def test_a_mixture_has_the_quantiles_of_the_summed_distributions(weight, centre, scale):
    levels = np.linspace(0.02, 0.98, 49)
    room, out = mixture.room(2, levels), np.empty(len(levels))
    room.weights[:] = 1 - weight, weight
    room.knots[:, 1:-1] = norm.ppf(levels), norm.ppf(levels, centre, scale)
    mixture.mix(room, 2, out)
    reached = (1 - weight) * norm.cdf(out) + weight * norm.cdf(out, centre, scale)
    np.testing.assert_allclose(reached, levels, atol=0.004)

"""Each calibrator against its promise."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import norm

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import HOUR
from foreband.stream.core.batches import ModelOutput, Readings
from foreband.stream.core.forecaster import Forecaster
from tests.stream.piping import START, Run, load

CALIBRATORS = ["tracker", "split", "cqr", "aci", "pid"]
NOMINAL = [0.95, 0.9, 0.8, 0.5]
VALUES = load(5000, noise=0) + 2 * np.random.default_rng(1).standard_t(5, 5000)


def coverage(quantiles):
    """Of each interval, from origin 2000 on."""
    quantiles, actual = quantiles[2000:-6], sliding_window_view(VALUES[2001:], 6)[:, :, None]
    inside = (quantiles[:, :, :4] <= actual) & (actual <= quantiles[:, :, :4:-1])
    return inside.mean(axis=(0, 1))


def issue(settings, values, stated):
    """What is issued for `values`, when the model states these quantiles in the series' units."""
    forecaster, times = Forecaster(settings), START + HOUR * np.arange(len(values))
    observed = forecaster.observe(Readings.of(["a"] * len(values), times, values))
    centre, scale = (x[:, None, None] for x in (observed.origins.centre, observed.origins.scale))
    return forecaster.issue(observed, [ModelOutput("m:1", np.float32((stated - centre) / scale))])


def overconfident(calibrator):
    """The published quantiles of a model that knows the mean, and states half of the noise."""
    settings = ForecastSettings(horizon=6, calibrator=calibrator, give_way=False)
    means = sliding_window_view(load(len(VALUES) + 6, noise=0)[1:], 6)
    issued = issue(settings, VALUES, means[:, :, None] + 1.2 * norm.ppf(settings.levels))
    assert (issued.source[2000:] == 0).all()
    return issued.quantiles


@pytest.mark.parametrize("calibrator", CALIBRATORS)
def test_coverage_is_near_nominal_on_a_stationary_series(calibrator):
    quantiles = Run.of(VALUES, horizon=6, calibrator=calibrator).quantiles
    np.testing.assert_allclose(coverage(quantiles), NOMINAL, atol=0.03)


@pytest.mark.parametrize("calibrator", CALIBRATORS)
def test_an_overconfident_model_is_brought_to_nominal_coverage(calibrator):
    np.testing.assert_allclose(coverage(overconfident(calibrator)), NOMINAL, atol=0.03)


def test_without_a_calibrator_it_is_not():
    assert (coverage(overconfident("none")) < np.array(NOMINAL) - 0.15).all()


def test_a_margin_learnt_by_day_is_not_added_to_a_solar_night():
    hours = np.arange(1006)
    sun = np.maximum(np.cos(hours / 24 * 2 * np.pi), 0).round(6)
    values = sun * np.random.default_rng(0).uniform(50, 150, len(hours))
    settings = ForecastSettings(horizon=6, min=0, calibrator="split", give_way=False)
    ahead = sliding_window_view(sun[1:], 6)
    stated = 100 * ahead[..., None] + (30 * ahead[..., None] + 0.1) * norm.ppf(settings.levels)
    upper, ahead = issue(settings, values[:-6], stated).quantiles[500:, :, -1], ahead[500:]
    assert upper[ahead == 0].max() < 2 and upper[ahead == 1].min() > 120

"""A series that is often idle gets intervals that hold, and that stay near its readings."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from foreband.methods.scores import pinball
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import HOUR
from foreband.stream.core.batches import ModelOutput, Readings
from foreband.stream.core.correction import intermittency
from foreband.stream.core.features.fallback import quantile_shape
from foreband.stream.core.forecaster import Forecaster

LEVELS, HORIZON = np.array(ForecastSettings().levels), 6
SUN = np.sin(np.pi * np.clip((np.arange(24) - 6) / 12, 0, 1)).round(9)


def forecasts(values, stated=None, **settings):
    """The quantiles [origins, horizon, levels], where a model may have `stated` some."""
    forecaster = Forecaster(ForecastSettings(horizon=HORIZON, min=0, **settings))
    times = np.arange(len(values)) * HOUR
    observed = forecaster.observe(Readings.of(["a"] * len(values), times, values))
    centre, scale = (x[:, None, None] for x in (observed.origins.centre, observed.origins.scale))
    answers = [] if stated is None else [ModelOutput("m:1", np.float32((stated - centre) / scale))]
    return forecaster.issue(observed, answers).quantiles


def ahead(values):
    return sliding_window_view(np.append(values[1:], [np.nan] * HORIZON), HORIZON)


@pytest.mark.parametrize("seed", range(3))
def test_starts_that_no_width_could_cover_do_not_inflate_the_intervals(seed):
    """The model expects the last reading to last, so it misses every start of the plant."""
    random = np.random.default_rng(seed)
    running = np.repeat(random.random(90 * 8) < 0.3, 3)
    running[:24] = True  # a window of zeros has no scale in which the model could answer
    values = 50 * np.tile(np.roll(SUN, -8), 90) * running * random.uniform(0.5, 1, len(running))
    last = np.repeat(values[:, None, None], HORIZON, axis=1)
    stated = last + 0.05 + (0.4 * last + 0.005) * quantile_shape(LEVELS)
    tested, settings = slice(24 * 20, -HORIZON), {"give_way": False, "compensation": False}
    published, plain = (
        forecasts(values, stated, calibrator=name, **settings)[tested]
        for name in ("tracker", "none")
    )
    actual = ahead(values)[tested]
    assert pinball(published, actual, LEVELS).mean() < 1.03 * pinball(plain, actual, LEVELS).mean()
    assert np.mean((published[..., 1] <= actual) & (actual <= published[..., -2])) > 0.87
    assert np.quantile(published[..., -2], 0.99) < 2 * values.max()
    assert (np.diff(published) >= 0).all()


def test_a_works_that_closes_at_weekends_keeps_its_lower_bound_on_weekdays():
    hours = np.arange(24 * 70)
    is_open = (hours // 24 % 7 < 5) & (hours % 24 > 6) & (hours % 24 < 18)
    values = is_open * np.random.default_rng(0).normal(50, 8, len(hours))
    lower, actual = forecasts(values)[24 * 42 :, :, 1], ahead(values)[24 * 42 :]
    assert np.median(lower[actual > 0]) > 25


@pytest.mark.parametrize(
    ("idle_days", "standby", "is_intermittent"),
    [(0, 0, False), (1, 0, False), (2, 0, True), (6, 0, True), (6, 1e-4, True), (7, 0, True)],
)
def test_idle_days_make_a_series_intermittent_but_nights_do_not(
    idle_days, standby, is_intermittent
):
    values = np.tile(SUN, 7) * (np.arange(7 * 24) >= 24 * idle_days) + standby
    centre, scale = values.mean(), values.std() or 1.0
    window = np.float32((values - centre) / scale)
    assert intermittency.restraint_of(window, 24, -centre / scale).applies == is_intermittent
    assert not intermittency.restraint_of(window, 24, -np.inf).applies

"""The fallback's response to known covariates."""

import numpy as np
import pytest

from foreband.stream.core.batches import Readings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.state.upgrade import upgrade
from tests.stream.core.features.houses import Forecasts, hours_of, house, weather

HOURS = hours_of(9)
LATE = HOURS >= 6 * 168
DAILY = np.sin(2 * np.pi * (HOURS - 9) / 24)


def power(speed):
    """A turbine's share of its capacity, which it reaches at 12 m/s."""
    noise = np.random.default_rng(5).normal(0, 0.02, len(speed))
    return np.clip((speed**3 - 27) / (12**3 - 27), 0, 1) + noise


def wind():
    return 2 + weather(len(HOURS), 6, seed=2), weather(len(HOURS), 6, seed=3)


@pytest.mark.parametrize("deviation", [1, 2])
def test_a_frost_beyond_the_range_seen_is_forecast_about_as_well_as_by_its_slope(deviation):
    since = HOURS - 8 * 168 - 18
    frost, around = np.clip(np.minimum(since, 72 - since) / 6, 0, 1), (since > -6) & (since < 120)
    scores = []
    for seed in range(4):
        temperature = 5 + 3 * DAILY + weather(len(HOURS), deviation, seed + 10) - 13 * frost
        load = house(HOURS, seed) + 0.12 * (16 - temperature)
        made = Forecasts.of(load, temperature=temperature)
        scores.append((made.error(around), made.coverage(around)))
    errors, coverages = np.transpose(scores)
    assert errors.mean() < 0.125 and errors.max() < 0.16
    assert coverages.min() > 0.85


def test_a_load_that_rises_with_both_heat_and_cold():
    temperature = 18 + 4 * DAILY + weather(len(HOURS), 5)
    load = 0.12 * np.maximum(15 - temperature, 0) + 0.2 * np.maximum(temperature - 21, 0)
    made = Forecasts.of(house(HOURS) + load, temperature=temperature)
    assert made.error(LATE) < 0.13 < 0.5 * np.abs(load - np.median(load))[LATE].mean()
    assert 0.87 < made.coverage(LATE) < 0.93


def test_a_power_curve_stays_level_in_a_storm_beyond_the_range_seen():
    speed = np.minimum(np.hypot(*wind()), 17)
    storm = np.clip(1 - np.abs(HOURS - 8.5 * 168) / 12, 0, 1)
    speed += storm * (26 - speed)
    made = Forecasts.of(power(speed), speed=speed)
    assert made.error(LATE) < 0.05
    assert made.error(speed > 19) < 0.1


def test_the_winds_components_are_read_as_a_speed():
    u, v = wind()
    values = power(np.hypot(u, v))
    paired, apart = Forecasts.of(values, U100=u, V100=v), Forecasts.of(values, a=u, b=v)
    assert paired.error(LATE) < 0.7 * apart.error(LATE)


def test_a_covariate_that_is_a_forecast_of_the_series_is_used_almost_fully():
    theirs = 1000 + 200 * DAILY + weather(len(HOURS), 100)
    missed = weather(len(HOURS) * 6, 10, seed=7)[::6]
    made = Forecasts.of(theirs + missed, theirs=theirs)
    assert made.error(LATE) < 1.04 * np.abs(missed[LATE]).mean()


def test_without_the_covariate_the_intervals_hold_and_its_return_is_used_at_once():
    speed = np.hypot(*wind())
    gone, back = (HOURS // 168 == 7), HOURS >= 8 * 168
    made = Forecasts.of(power(speed), speed=np.where(gone, np.nan, speed))
    assert made.error(gone) < 1.15 * Forecasts.of(power(speed)).error(gone)
    assert made.coverage(gone) > 0.75
    assert made.error(back) < 0.07


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_the_curves_follow_a_change_of_the_series_unit(factor):
    cold = weather(len(HOURS), 4)
    values = (10 + house(HOURS) + 0.12 * cold) * np.where(HOURS > 4 * 168, factor, 1)
    assert Forecasts.of(values, cold=cold).error(LATE) < 0.13 * factor


def test_a_stored_slope_goes_on_as_a_straight_curve():
    cold = weather(len(HOURS), 4)
    old = Forecasts.of(house(HOURS) + 0.12 * cold, cold=cold).forecaster
    stored, ledger = old.dump("a"), old.features.state.fallback.ledger
    scale = ledger.scale[0, ledger.origin[0].argmax()]
    stored["observer"] = {
        name: data for name, data in stored["observer"].items() if ".response." not in name
    } | {"regression.response.slopes": np.array([0.12 / scale]).tobytes()}
    new = Forecaster(old.settings)
    new.load("a", upgrade(stored, new))
    time = old.grid.start(ledger.origin[0].max(keepdims=True) + 1)
    new.observe(Readings.of(["a"], time, [0.25 + 0.12 * cold[-1]], cold[None, -1:]))
    curves = new.features.state.regression.response
    _, _, first, spacing = curves.ranges[0, 0]
    assert first == pytest.approx(cold[-167:].min(), abs=0.1)
    np.testing.assert_allclose(np.diff(curves.heights[0, 0]) / spacing, 0.12, rtol=0.1)

import json

import numpy as np
import pytest

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import Reading
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY, HOUR
from foreband.stream.core.batches import ModelOutput, Readings
from foreband.stream.core.detection import drift
from foreband.stream.core.detection.capacity import exceedance
from foreband.stream.core.features.fallback import quantile_shape
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.groups import Groups
from foreband.stream.shard import Shard

NOW = 2**41
LEVELS = np.array(ForecastSettings().levels)


def load(days, seed=0):
    hours = np.arange(24 * days)
    return (
        100
        + 20 * np.sin(2 * np.pi * hours / 24)
        + np.random.default_rng(seed).normal(0, 2, len(hours))
    )


def run(values, batch=10**6, bias=None, series="a", settings=None):
    """Forecasts and alerts. With a `bias` for each reading, a model adds it to the fallback."""
    shard, forecasts, alerts = Shard(Groups.of(settings or Settings(horizon=6))), [], []
    readings = [Reading(series, hour * HOUR, value) for hour, value in enumerate(values)]
    for first in range(0, len(readings), batch):
        half = shard.observe(readings[first : first + batch], NOW)
        answers = {}
        if bias is not None:
            median = (
                half.observed["default"].inputs["targets"][..., :1]
                + bias[first : first + batch, None, None]
            )
            answers["default"] = [
                ModelOutput("default:3", np.float32(median + 0.1 * quantile_shape(LEVELS)))
            ]
        output = shard.issue(half, answers)
        forecasts += [json.loads(each.forecast) for each in output.forecasts]
        alerts += output.alerts
    return forecasts, alerts


def day_of(alert):
    return alert.time.timestamp() * 1000 / DAY


@pytest.mark.slow
def test_stationary_series_raise_alerts_at_about_the_documented_rate():
    """At the documented 0.05 a series-year, 100 years give 5 alerts."""
    hours, raised = np.arange(24 * 365 * 5), 0
    for seed in range(20):
        forecaster = Forecaster(ForecastSettings(horizon=6))
        readings = Readings.of(["a"] * len(hours), hours * HOUR, load(365 * 5, seed))
        observed = forecaster.observe(readings)
        stated = observed.inputs["targets"][..., :1] + 0.1 * quantile_shape(LEVELS)
        issued = forecaster.issue(observed, [ModelOutput("default:3", np.float32(stated))])
        raised += len(issued.detections.drifts)
    assert raised <= 8


def test_a_decaying_model_is_noticed_though_compensation_hides_it():
    bias = np.where(np.arange(24 * 80) < 24 * 60, 0, 0.4)
    first, *later = run(load(80), bias=bias)[1]
    assert first.kind == "drift" and 60 < day_of(first) < 64
    assert first.evidence["signal"] == "loss" and first.evidence["surprise"] > 2
    assert (first.evidence["model"], first.evidence["model_version"]) == ("default", 3)
    assert all(day_of(alert) - day_of(first) >= 14 for alert in later)


def test_a_changed_daily_shape_is_noticed_with_no_model_and_however_the_batches_are_cut():
    values = load(70)
    values[24 * 60 :] += 8 * np.sin(2 * np.pi * np.arange(240) / 6)
    alerts = run(values)[1]
    assert [alert.kind for alert in alerts] == ["drift"] and 60 < day_of(alerts[0]) < 65
    assert run(values, batch=7)[1] == alerts


@pytest.mark.parametrize("days", [[14], [60, 66]], ids=["young", "in the cool-down"])
def test_a_sudden_change_of_shape_is_noticed_within_three_days(days):
    values = load(days[-1] + 8)
    for day, size, period in zip(days, (8, 25), (6, 4), strict=False):
        values[24 * day :] += size * np.sin(2 * np.pi * np.arange(len(values) - 24 * day) / period)
    alerts = run(values)[1]
    assert [alert.kind for alert in alerts] == ["drift"] * len(days)
    assert days[-1] < day_of(alerts[-1]) <= days[-1] + 3
    assert alerts[-1].evidence["signal"] == "shape" and alerts[-1].evidence["surprise"] >= 3
    assert run(values, batch=29)[1] == alerts


@pytest.mark.parametrize("hours", [6, -6])
def test_a_shifted_clock_is_noticed_within_three_days_though_a_day_before_was_as_rough(hours):
    day, values = 14, load(22)
    values[24 * 8 : 24 * 9] += 3 * np.resize([1, -1], 24)
    assert run(values)[1] == []
    values[24 * day :] = np.roll(values, hours)[24 * day :]
    alerts = run(values)[1]
    assert [alert.evidence["signal"] for alert in alerts] == ["shape"]
    assert day < day_of(alerts[0]) <= day + 3
    assert run(values, batch=29)[1] == alerts


@pytest.mark.parametrize("day", [12, 24, 288])
def test_a_pattern_has_moved_only_if_it_is_found_again_at_other_hours(day):
    angles = 2 * np.pi * np.arange(7 * day) / day
    usual, is_new = np.sin(angles), np.arange(7 * day) >= 5 * day

    def moved(newest):
        return drift._moved(np.float32(np.where(is_new, newest, usual)), day)

    assert moved(np.cos(angles)) and moved(3 - 2 * usual)
    assert not any(map(moved, (usual, 3 + 2 * usual, np.sin(3 * angles), 0 * usual)))


def test_one_wild_day_of_a_young_series_is_no_drift():
    values = load(20)
    values[24 * 14 : 24 * 15] += 8 * np.sin(2 * np.pi * np.arange(24) / 6)
    assert run(values)[1] == []


def test_exceedance_is_exact_for_a_logistic_and_certain_for_a_point():
    logistic = np.log(LEVELS / (1 - LEVELS))[None, None]
    for capacity in (-5.0, 0.3, 2.0, 6.0):
        assert exceedance(logistic, LEVELS, capacity) == pytest.approx(
            1 / (1 + np.exp(capacity)), abs=1e-4
        )
    point = np.full((1, 1, 9), 7.0)
    assert [exceedance(point, LEVELS, capacity).item() for capacity in (6, 7, 8)] == [1, 0, 0]


def test_a_group_with_a_capacity_gets_probabilities_and_one_alert_for_each_peak():
    feeders = {"series": ["feeder-*"], "horizon": 3, "capacity": 118}
    settings = Settings(horizon=6, groups={"feeders": feeders})
    values = load(40)
    forecasts, alerts = run(values, series="feeder-7", settings=settings)

    chances = np.array([each["exceedance"]["probability"][0] for each in forecasts[240:-1]])
    happened = values[241:] > 118
    assert chances.mean() == pytest.approx(happened.mean(), abs=0.02)
    assert np.mean((chances - happened) ** 2) < 0.5 * happened.var()
    days = [round(day_of(alert)) for alert in alerts if alert.kind == "capacity"]
    assert days[-30:] == list(range(10, 40)) and alerts[-1].group == "feeders"
    other = run(values[:5], series="pv-1", settings=settings)[0][-1]
    assert "exceedance" not in other and len(other["median"]) == 6


def test_river_is_spared_only_the_surprises_in_which_it_finds_nothing():
    random = np.random.default_rng(0)
    spreads, means = random.uniform(0.3, 3, (2, 10_000, 1))
    runs = np.float32(random.normal(means - 2, spreads, (10_000, drift.RECENT)).clip(-4, 4))
    could = np.array([drift._could_fire(run) for run in runs])
    risen = np.array([run[-1] > 1 and drift._has_risen(run) for run in runs])
    assert risen.sum() > 50 and could[risen].all()
    assert (~could & (runs[:, -1] > 1)).sum() > 50

"""Large events that come at the same time each week or day."""

import numpy as np
import pytest

from tests.stream.core.features.houses import Forecasts, hours_of, house, weather
from tests.stream.piping import Run

FRIDAY = 4


def during(hours, days=(FRIDAY,), first=14, length=4):
    return np.isin((hours - first) // 24 % 7, days) & ((hours - first) % 24 < length)


@pytest.mark.parametrize(
    ("size", "per_hour", "when"),
    [
        (7, 1, {}),
        (7, 4, {}),
        (1.5, 1, {}),
        (-5, 1, {}),
        (7, 1, {"length": 1}),
        (7, 1, {"days": (0,), "first": 9}),
        (30, 1, {"days": (1,), "first": 22, "length": 6}),
        (3, 1, {"first": 7, "length": 12}),
        (7, 1, {"days": (0, 1, 2, 3, 4)}),
    ],
)
def test_a_weekly_event_is_forecast_the_fourth_time(size, per_hour, when):
    hours = hours_of(6, per_hour)
    on, week = during(hours, **when), hours // 168
    made = Forecasts.of(house(hours) + 5 * (size < 0) + size * on, per_hour)
    assert made.error(on & (week == 3)) < 0.4
    assert made.coverage(on & (week >= 3)) > 0.85
    assert made.error(~on & (week >= 3)) < 0.13


def test_a_daily_event_is_forecast_within_days():
    hours = hours_of(4)
    day = hours // 24 - 21
    on = during(hours, range(7), first=2) & (day >= 0)
    made = Forecasts.of(house(hours) + 7 * on)
    assert made.error(on & (day == 3)) < 1
    assert made.error(on & (day > 3)) < 0.2


@pytest.mark.parametrize("weeks", [(3,), (3, 4), (2, 5)])
def test_a_burst_that_has_not_come_three_times_in_a_row_is_not_expected(weeks):
    hours = hours_of(7)
    on, week = during(hours), hours // 168
    made = Forecasts.of(house(hours) + 7 * (on & np.isin(week, weeks)))
    assert made.error(on & (week == weeks[-1] + 1)) < 0.2


def test_an_event_that_stays_away_twice_is_no_longer_forecast():
    hours = hours_of(8)
    on, week = during(hours), hours // 168
    made = Forecasts.of(house(hours) + 7 * (on & (week < 4)))
    assert made.coverage(on & (week == 5)) > 0.5
    assert made.error(on & (week >= 6)) < 0.3


def test_an_event_of_varying_size_has_intervals_of_its_own():
    hours = hours_of(14)
    on, week = during(hours), hours // 168
    sizes = np.random.default_rng(1).normal(7, 1, len(hours))
    made = Forecasts.of(house(hours) + sizes * on)
    assert 0.8 < made.coverage(on & (week >= 3)) < 0.99
    # The same hours on other days stay narrow.
    _, quantiles = made.at(during(hours, (1, 2)) & (week >= 6))
    assert np.mean(quantiles[:, -2] - quantiles[:, 1]) < 1


def test_two_events_of_different_sizes_stop_raising_alerts():
    hours = hours_of(6)
    run = Run.of(house(hours) + 7 * during(hours) + 40 * during(hours, (1,)))
    assert run.alerts and np.isnan(run.outcomes[: 2 * 168]).any()
    assert np.isfinite(run.outcomes[4 * 168 :]).all()


def test_a_weekly_error_code_is_never_forecast():
    hours = hours_of(6)
    made = Forecasts.of(np.where(during(hours, length=2), 4294967295, house(hours)))
    assert made.quantiles[..., 4].max() < 3


@pytest.mark.parametrize("explains", [False, True])
def test_an_event_counts_once_beside_a_covariate(explains):
    hours = hours_of(7)
    on, cold = during(hours), weather(len(hours), 3)
    known = {"firing": 1.0 * on} if explains else {}
    made = Forecasts.of(house(hours) + 2 + 7 * on + 0.12 * cold, cold=cold, **known)
    assert made.error(on & (hours > 3 * 168)) < 0.4


def test_cold_nights_that_a_covariate_explains_are_no_event():
    hours = hours_of(5)
    frost = during(hours, (2, 3, 4), 0, 5) & (hours > 4 * 168)
    cold = weather(len(hours), 1) + 12 * np.convolve(frost, np.ones(4) / 4, "same")
    values = house(hours) + 0.4 * cold
    counts = [
        Forecasts.of(values[:-48], **known).forecaster.features.state.recurrences.events[0]
        for known in ({}, {"cold": cold[:-48]})
    ]
    assert counts[0] > counts[1] == 0


def test_an_event_follows_a_change_of_unit():
    hours = hours_of(7)
    on, factor = during(hours), np.where(hours > 4 * 168, 1000, 1)
    made = Forecasts.of(factor * (10 + house(hours) + 7 * on))
    assert made.error(on & (hours > 4 * 168)) < 500

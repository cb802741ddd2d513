"""Covariates at other times than the steps, as the store gives them."""

import numpy as np
import pytest
from numpy import nan

from foreband.arrays import NEVER
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import DAY, HOUR, MINUTE
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.ingest.covariates import CovariateStore
from tests.stream.piping import START, at


def stored(rows, kind="known", **settings):
    """`rows` are (time, value) or (time, value, available_at), with times in milliseconds."""
    settings = ForecastSettings(**{kind: ("x",)}, **settings)
    store = CovariateStore(settings)
    for time, value, *available_at in rows:
        store.add(None, "x", time, *(available_at or [NEVER]), value)
    return store, Grid(settings)


def ahead(rows, count, start=START, cutoff=None, **settings):
    """The values of a known covariate for `count` steps, as of their start."""
    store, grid = stored(rows, **settings)
    first = grid.containing(np.array([start]))
    return store.as_of(["a"], first, np.array([cutoff or start]), count)[0, 0]


def present(rows, count, start=START, **settings):
    """The value of a past covariate at each of `count` origins."""
    store, grid = stored(rows, "past", **settings)
    slots = grid.containing(np.array([start])) + np.arange(count)
    return store.as_of(["a"] * count, slots, grid.label(slots + 1), 1)[:, 0, 0]


def ramp(hours, *available_at):
    return [(START + round(hour * HOUR), 10.0 + hour, *available_at) for hour in hours]


same = np.testing.assert_allclose


def test_coarser_values_are_interpolated_and_the_last_lasts_for_their_spacing():
    same(ahead(ramp([0, 3, 6]), 10), [10, 11, 12, 13, 14, 15, 16, 16, 16, nan])
    same(ahead(ramp([0, 1]), 5, step="15min"), [10, 10.25, 10.5, 10.75, 11])


def test_a_forecast_may_thin_out_with_its_lead():
    hours = [*range(6), *range(6, 24, 3), *range(24, 49, 6)]
    same(ahead(ramp(hours), 49), 10 + np.arange(49))


def test_hours_at_half_past_and_uneven_reports_are_interpolated():
    same(ahead(ramp(np.arange(-0.5, 6)), 6), 10 + np.arange(6))
    reports = [-2.2, -1.2, -0.2, 0.8, 1.3, 1.8, 2.8, 3.8, 4.8]
    same(ahead(ramp(reports), 16, step="15min"), 10 + np.arange(16) / 4, atol=0.03)


def test_a_clock_change_makes_no_hole():
    same(ahead(ramp([0, 3, 6, 10, 13, 16]), 17), 10 + np.arange(17))


def test_a_hole_is_not_bridged():
    values = ahead(ramp([0, 3, 6, 9, 21, 24, 27]), 25)
    same(values[8:22], [18, 19, 19, 19, *[nan] * 9, 31])
    same(ahead(ramp([0, 100]), 3), [10, nan, nan])


@pytest.mark.parametrize("look_up", [ahead, present])
@pytest.mark.parametrize("jitter", [0, 5 * MINUTE, -5 * MINUTE])
def test_gaps_in_values_at_the_series_own_step_stay_gaps(look_up, jitter):
    hours = [0, 1, 2, 3, 5, 6, 8, 10, 11, 12, 17, 18]
    expected = [10 + hour if hour in hours else nan for hour in range(21)]
    same(look_up([(time + jitter, value) for time, value in ramp(hours)], 21), expected)


def test_a_day_that_is_stamped_at_its_close_fills_no_other():
    rows = [(START + day * DAY + 16 * HOUR, day) for day in (0, 1, 2, 3, 5)]
    same(ahead(rows, 7, step="1d"), [0, 1, 2, 3, nan, 5, nan])


def test_a_weekend_has_no_part_in_a_business_day():
    same(
        ahead([(START + day * DAY, day) for day in range(9)], 7, step="1bd"), [0, 1, 2, 3, 4, 7, 8]
    )


def test_finer_values_are_averaged_unless_they_stop_early_in_a_step():
    same(ahead(ramp(np.arange(27) / 12), 3), [10 + 5.5 / 12, 11 + 5.5 / 12, nan])
    same(ahead(ramp(range(49)), 3, step="1d"), [21.5, 45.5, nan])


def test_a_flag_is_held():
    rows = [(START + hour * HOUR, flag) for hour, flag in enumerate([0, 1, 0, 0])]
    same(ahead(rows, 6, step="30min"), [0, 0, 1, 1, 0, 0])
    counted = [(START + hour * HOUR, hour) for hour in range(4)]
    same(ahead(counted, 3, step="30min"), [0, 0.5, 1])


def test_a_day_or_a_month_has_its_value_throughout():
    midnights = ["10-25T00:00+02", "10-26T00:00+02", "10-27T00:00+02", "10-28T00:00+01"]
    days = [(at(f"2024-{each}:00"), 5.0 * n) for n, each in enumerate(midnights)]
    same(ahead(days, 97, days[0][0]), np.repeat([0, 5, 10, 15], [24, 24, 25, 24]))
    months = [(at(f"2024-0{month}-01T00:00Z"), month) for month in range(1, 6)]
    same(ahead(months, 152, step="1d"), np.repeat([1, 2, 3, 4, 5], [31, 29, 31, 30, 31]))


def test_a_past_covariate_is_held_and_never_drawn_towards_a_later_value():
    same(present(ramp(range(-9, 10, 3)), 7), [10, 10, 10, 13, 13, 13, 16])
    same(present(ramp(np.arange(-3.5, 5)), 3), [9.5, 10.5, 11.5])
    # A register is read as its step starts, so the rest of the step has not yet happened.
    same(present(ramp(np.arange(12) / 4), 3, cumulative=True), [10, 11, 12])


def test_a_past_daily_value_waits_for_the_end_of_its_day_unless_it_says_otherwise():
    days = [(START + day * DAY, day) for day in range(-4, 2)]
    same(present(days, 73), np.repeat([-1, 0, 1, nan], [23, 24, 25, 1]))
    at_noon = [(time, value, time + 12 * HOUR) for time, value in days]
    same(present(at_noon, 24), np.repeat([-1, 0], [11, 13]))


def test_a_later_run_is_no_end_of_an_interpolation():
    early = ramp([0, 3, 6], START)
    late = [(time, 99.0, START + 1) for time, _ in ramp([3, 6, 9, 12])]
    same(ahead(early + late, 10), ahead(early, 10))
    assert ahead(early + late, 10, cutoff=START + 1)[[1, 9]] == pytest.approx([10 + 89 / 3, 99])


@pytest.mark.parametrize("kind", ["known", "past"])
@pytest.mark.parametrize("spacing", [20 * MINUTE, HOUR, 3 * HOUR, DAY])
def test_what_was_not_yet_available_changes_nothing(kind, spacing):
    random = np.random.default_rng(0)
    times = START + spacing * random.integers(0, 60, 150)
    issued = times + spacing * random.integers(-12, 2, 150)
    rows = list(zip(times.tolist(), random.normal(size=150), issued.tolist(), strict=True))
    (whole, grid), found = stored(rows, kind), 0
    for slot in grid.containing(START + spacing * np.arange(0, 60, 3) + HOUR):
        cutoff = grid.start(np.array([slot + 1]))
        latest = cutoff if kind == "past" else -NEVER
        then, _ = stored([row for row in rows if row[2] <= cutoff and row[0] < latest], kind)
        values, expected = (s.as_of(["a"], np.array([slot]), cutoff, 24) for s in (whole, then))
        np.testing.assert_array_equal(values, expected)
        found += np.isfinite(values).any()
    assert found > 5

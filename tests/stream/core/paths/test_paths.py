"""Paths on made-up series, whose true distribution is known."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import signal, stats

from foreband.arrays import NEVER
from foreband.methods.path_scores import brier_score, energy_score, variogram_score
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.detection.capacity import exceedance
from foreband.stream.core.paths.paths import Events, Paths
from foreband.stream.core.paths.totals import PEAK, SUM

LEVELS = np.array(ForecastSettings().levels)
NORMAL = stats.norm.ppf(LEVELS)
LOWER, MEDIAN, UPPER = 1, 4, 7
"""The 90% interval."""


def paths_of(length=12, totals=True, scenarios=0, is_schedule=False, **said):
    settings = ForecastSettings(**said)
    paths = Paths(settings, Sizes.of(settings), length, totals, scenarios, is_schedule)
    paths.rows.reserve(2)
    paths.rows.reset([0, 1])
    return paths


def noise(steps, correlation=0.7, seed=0):
    """An autoregression with unit variance."""
    shocks = np.random.default_rng(seed).normal(size=steps)
    return signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], shocks)


def events_of(readings, length=12, quantiles=NORMAL, every=1, lead=1):
    """The same `quantiles` after `every` so many readings, for the steps from `lead` ahead."""
    slot = np.arange(len(readings))
    issues = (slot % every == 0) & (slot + lead + length <= len(slot))
    count = issues.sum()
    return Events(
        row=np.zeros_like(slot),
        slot=slot,
        reading=np.asarray(readings, float),
        forecast=np.where(issues, issues.cumsum() - 1, -1),
        first=slot[issues] + lead,
        count=np.full(count, length),
        quantiles=np.broadcast_to(quantiles, (count, length, np.shape(quantiles)[-1])).copy(),
        seed=np.arange(count),
        is_scored=np.ones(count, bool),
    )


def part_of(events, chosen):
    forecast = events.forecast[chosen]
    issues = forecast >= 0
    return Events(
        *(field[chosen] for field in events[:3]),
        np.where(issues, issues.cumsum() - 1, -1),
        *(field[forecast[issues]] for field in events[4:]),
    )


def limits_of(events, capacity):
    return np.full((2, *events.quantiles.shape[:2]), [[[capacity]], [[np.nan]]])


def actual_of(events):
    return events.reading[events.first[:, None] + np.arange(events.count[0])]


def held(bounds, actual):
    return (bounds[..., LOWER] <= actual) & (actual <= bounds[..., UPPER])


def untidy_events():
    """Two series, with missing readings, skipped slots, short forecasts and time going back."""
    random, events = np.random.default_rng(1), events_of(noise(900), every=5, lead=3)
    events.row[:] = random.random(900) < 0.02
    events.row[600:] = 1
    events.reading[random.random(900) < 0.02] = np.nan
    events.slot[400:] -= 150
    events.first[80:] -= 150
    events.count[::3] = 10
    events.quantiles[::3, 10:] = np.nan
    events.quantiles[:] += random.normal(size=(len(events.first), 12, 1)) / 4
    return events


@pytest.mark.parametrize("is_schedule", [False, True])
def test_batches_and_restores_change_nothing(is_schedule):
    events, options = untidy_events(), {"scenarios": 5, "is_schedule": is_schedule}
    whole, pieces, parts = paths_of(**options), paths_of(**options), []
    expected = whole.step(events, limits=limits_of(events, 2))
    for start, end in pairwise([0, 0, 1, 2, 17, 18, 300, 401, 402, 777, 900]):
        stored, pieces = [pieces.rows.dump(row) for row in (0, 1)], paths_of(**options)
        for row in (0, 1):
            pieces.rows.load(row, stored[row])
        part = part_of(events, slice(start, end))
        parts.append(pieces.step(part, limits=limits_of(part, 2)))
    for field in range(5):
        np.testing.assert_array_equal(np.concatenate([p[field] for p in parts]), expected[field])
    assert len(expected.scores.inside) > 40
    assert [mask for p in parts for mask in p.scores.inside] == list(expected.scores.inside)
    assert all(pieces.rows.dump(row) == whole.rows.dump(row) for row in (0, 1))


@pytest.mark.parametrize("is_schedule", [False, True])
def test_what_is_published_changes_neither_state_nor_totals(is_schedule):
    states, outlooks = [], []
    for totals, count, publish in [
        (True, 9, True),
        (True, 0, True),
        (False, 3, True),
        (True, 9, False),
    ]:
        paths = paths_of(totals=totals, scenarios=count, is_schedule=is_schedule)
        outlooks.append(paths.step(events := untidy_events(), publish, limits_of(events, 2)))
        states.append([paths.rows.dump(row) for row in (0, 1)])
    assert all(state == states[0] for state in states)
    np.testing.assert_array_equal(outlooks[0].sum, outlooks[1].sum)
    assert outlooks[2].sum.size == outlooks[2].scores.total.size == outlooks[3].any.size == 0
    np.testing.assert_array_equal(outlooks[2].any, outlooks[0].any if is_schedule else [])


def test_a_reissue_repeats_the_forecast_and_changes_no_state():
    paths, events = paths_of(scenarios=4, is_schedule=True), events_of(noise(200), every=12)
    last = paths.step(part_of(events, slice(121)))
    before, again = paths.rows.dump(0), part_of(events, [120])
    again = again._replace(slot=np.array([NEVER]), is_scored=np.array([False]))
    repeated = paths.step(again)
    other = paths.step(again._replace(first=again.first + 12, seed=again.seed + 1))
    assert paths.rows.dump(0) == before
    np.testing.assert_array_equal(repeated.scenarios[0], last.scenarios[-1])
    assert not np.array_equal(other.scenarios, repeated.scenarios)


@pytest.mark.parametrize("correlation", [-0.5, 0.0, 0.95])
def test_the_copula_alone_finds_the_spread_of_the_sum(correlation):
    outlook = paths_of(calibrator="none").step(events_of(noise(6000, correlation)))
    lags = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    width = (NORMAL[UPPER] - NORMAL[LOWER]) * np.sum(correlation**lags) ** 0.5
    assert outlook.sum[-1, UPPER] - outlook.sum[-1, LOWER] == pytest.approx(width, rel=0.15)


@pytest.mark.parametrize("missing", [0, 0.04])
def test_totals_are_calibrated_though_the_steps_are_too_narrow(missing):
    events = events_of(1.6 * noise(12_000))
    actual = actual_of(events)
    events.reading[np.random.default_rng(2).random(12_000) < missing] = np.nan
    outlook, plain = paths_of().step(events), paths_of(calibrator="none").step(events)
    assert held(plain.peak, actual.max(axis=1)).mean() < 0.75
    assert held(outlook.sum, actual.sum(axis=1)).mean() == pytest.approx(0.9, abs=0.025)
    assert held(outlook.peak, actual.max(axis=1)).mean() == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize("is_schedule", [False, True])
def test_a_sum_goes_no_further_than_its_steps_together(is_schedule):
    events = events_of(2 * noise(600, 0.98), every=12)
    outlook = paths_of(is_schedule=is_schedule).step(events)
    together = outlook.quantiles.sum(axis=1)
    assert (outlook.sum[:, :3] >= together[:, :3] - 1e-9).all()
    assert (outlook.sum[:, -3:] <= together[:, -3:] + 1e-9).all()
    assert np.isclose(outlook.sum[:, LOWER], together[:, LOWER]).any()


def test_the_sum_of_skewed_steps_has_a_median_beyond_the_sum_of_theirs():
    events = events_of(np.exp(noise(3000, 0)), quantiles=np.exp(NORMAL))
    median = paths_of().step(events).sum[-500:, MEDIAN].mean()
    assert median == pytest.approx(np.median(actual_of(events).sum(axis=1)), rel=0.08)
    assert median > 1.3 * 12


def test_the_peak_reaches_spikes_far_beyond_a_narrow_forecast():
    spikes = np.random.default_rng(3).exponential(100, 12_000)
    events = events_of(noise(12_000) + spikes * (noise(12_000, 0, seed=4) > 2))
    above = actual_of(events).max(axis=1) > paths_of().step(events).peak[:, UPPER]
    assert above[4000:].mean() == pytest.approx(0.05, abs=0.02)


@pytest.mark.parametrize("lead", [14, 62])
def test_schedules_are_calibrated_at_each_time_of_day_however_late_the_readings(lead):
    deviation = np.where((np.arange(24 * 700) - lead) % 24 < 12, 0.6, 1.5)
    events = events_of(deviation * noise(24 * 700), 24, every=24, lead=lead)
    outlook, actual = paths_of(24, is_schedule=True).step(events), actual_of(events)
    inside = held(outlook.quantiles, actual)[300:]
    assert [inside[:, :9].mean(), inside[:, 15:].mean()] == pytest.approx([0.9, 0.9], abs=0.03)
    assert len(outlook.scores.total) == 2 * len(actual)


def test_scores_tell_which_intervals_held_a_complete_total():
    events = events_of(noise(600), every=12)
    events.reading[30] = np.nan
    outlook, actual = paths_of(is_schedule=True).step(events), actual_of(events)
    complete, scores = np.arange(len(actual)) != 2, outlook.scores
    for total, bounds, outcome in (
        (SUM, outlook.sum, actual.sum(axis=1)),
        (PEAK, outlook.peak, actual.max(axis=1)),
    ):
        inside = (bounds[:, :4] <= outcome[:, None]) & (outcome[:, None] <= bounds[:, :4:-1])
        assert list(scores.inside[scores.total == total]) == list(inside[complete] @ [1, 2, 4, 8])
        assert list(scores.event[scores.total == total]) == list(events.first[complete] + 11)


def test_a_forecast_that_lacks_many_readings_does_not_calibrate_totals():
    events, paths = events_of(noise(600)), paths_of()
    events.reading[::4] = np.nan
    paths.step(events)
    assert not paths.rows.state.totals.updates.any()
    assert paths.rows.state.copula.moments[0, 0].all()


def test_learning_goes_on_after_time_goes_back():
    paths, events = paths_of(), events_of(noise(200))
    paths.step(events._replace(slot=events.slot + 10**6, first=events.first + 10**6))
    assert len(paths.step(events).scores.total) > 60


def test_scenarios_keep_the_quantiles_and_beat_independent_draws():
    events = events_of(noise(3000, 0.9), every=6)
    scenarios, actual = paths_of(scenarios=10).step(events).scenarios, actual_of(events)
    # Of ten strata, the first and the third have their middles at 5% and 25%.
    chosen = np.sort(scenarios, axis=1)[:, [0, 2, 7, 9]]
    assert np.abs(chosen - NORMAL[[1, 3, 5, 7], None]).max() < 1e-9
    shuffled = np.random.default_rng(0).permuted(scenarios, axis=1)
    assert energy_score(scenarios, actual).mean() < 0.97 * energy_score(shuffled, actual).mean()
    assert (
        variogram_score(scenarios, actual).mean() < 0.8 * variogram_score(shuffled, actual).mean()
    )


def test_any_overload_is_likelier_than_at_one_step():
    events = events_of(noise(6000))
    chance = paths_of().step(events, limits=limits_of(events, 1.5)).any
    happened = actual_of(events).max(axis=1) > 1.5
    largest = exceedance(events.quantiles, LEVELS, 1.5).max(axis=1)
    assert chance.mean() == pytest.approx(happened.mean(), abs=0.03)
    assert brier_score(chance, happened).mean() < 0.85 * brier_score(largest, happened).mean()
    assert not paths_of(max=3).step(events, limits=limits_of(events, 3)).any.any()


def test_a_limit_that_no_past_peak_has_reached_gets_the_chance_of_the_likeliest_step():
    events = events_of(noise(1500).clip(max=1.4))
    chance = paths_of().step(events, limits=limits_of(events, 1.5)).any
    np.testing.assert_array_equal(chance, exceedance(events.quantiles, LEVELS, 1.5).max(axis=1))


@pytest.mark.parametrize("is_schedule", [False, True])
@pytest.mark.parametrize("length", [1, 2, 30])
@pytest.mark.parametrize(
    ("size", "width", "said"),
    [
        (1, 1, {"coverages": (0.01,)}),
        (1, 1, {"coverages": (0.5, 0.999)}),
        (0, 0, {"min": 0}),
        (1, 0, {}),
        (1, 1, {"min": 0, "max": 1}),
        (1e-300, 1e-300, {}),
        (1e200, 1, {}),
        (1e299, 1e299, {}),
    ],
)
def test_output_is_finite_ordered_and_consistent(size, width, said, length, is_schedule):
    levels = np.array(ForecastSettings(**said).levels)
    low, high = said.get("min", -np.inf), said.get("max", np.inf)
    quantiles = (width * stats.norm.ppf(levels)).clip(low, high)
    events = events_of((size * noise(600)).clip(low, high), length, quantiles, every=3)
    paths = paths_of(length, True, 3, is_schedule, **said)
    outlook = paths.step(events, limits=limits_of(events, 0.5))
    assert all(np.isfinite(part).all() for part in outlook[:5])
    assert all((np.diff(part) >= 0).all() for part in outlook[:3])
    for part in (outlook.quantiles, outlook.peak, outlook.scenarios, outlook.sum / length):
        assert low <= part.min() and part.max() <= high
    assert (outlook.peak >= outlook.quantiles.max(axis=1)).all()
    assert (outlook.any >= exceedance(outlook.quantiles, levels, 0.5).max(axis=1)).all()
    assert np.isfinite(paths.rows.state.copula.moments).all()


def test_a_flat_series_has_exact_totals_that_hold():
    outlook = paths_of().step(events_of(np.full(300, 0.1), quantiles=np.full(9, 0.1)))
    np.testing.assert_allclose(outlook.sum, 1.2)
    assert set(outlook.scores.inside) == {0b1111}

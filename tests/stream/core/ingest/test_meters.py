"""Meters as they really report: registers, silence, batches, and clocks that are off."""

import json

import numpy as np
import pandas as pd
import pytest

import foreband
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY, HOUR, MINUTE
from foreband.stream.core.batches import Readings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.pipe import Pipe
from foreband.stream.state.log import StateLog
from tests.stream.core.features.houses import house
from tests.stream.piping import NOW, START, WEEK, Run, at, line, lines, load

HOURS = np.arange(4 * WEEK)
SUN = np.sin(np.pi * np.clip((HOURS % 24 - 6) / 12, 0, 1)).round(9)


def by_hour(forecast):
    return {
        int(time[11:13]): median
        for time, median in zip(forecast["target_times"], forecast["median"], strict=True)
    }


@pytest.mark.parametrize("first_hour", [0, 12])
def test_a_register_that_sleeps_was_not_reset(first_hour):
    rises = 5 * SUN * np.random.default_rng(0).uniform(0.5, 1, len(SUN))
    register = np.where(SUN > 0, 13_400 + rises.cumsum(), 0)
    run = Run(lines(register)[first_hour:], cumulative=True)
    assert run.median.max() < 10 and run.median[72:].max() < 5.5
    assert len(run.alerts) <= 2
    assert np.nansum(run.window()) == pytest.approx(rises[-WEEK:].sum())


def test_one_low_reading_of_a_register_is_no_reset():
    register = 1e6 + load(2 * WEEK).cumsum()
    register[-30] *= 0.9
    assert np.nanmax(Run.of(register, cumulative=True).window()) < 250


@pytest.mark.parametrize(
    ("start", "power", "first_hour"),
    [(13_400, 2, 0), (13_400, 2, 12), (13_400, 10, 0), (0, 2, 0), (-300, 2, 0)],
)
def test_a_net_meters_register_is_forecast_as_well_as_its_use(start, power, first_hour):
    use = (house(HOURS) - power * SUN)[first_hour:]
    run, plain = Run.of(start + np.r_[0, use].cumsum(), cumulative=True), Run.of(use)
    np.testing.assert_allclose(run.window(), use[-WEEK:], atol=1e-9)
    assert np.abs(run.median[-3 * WEEK :] - plain.median[-3 * WEEK :]).mean() < 0.02
    assert run.median[-1].min() < -0.6 * power
    assert run.kinds.count("reset") <= (start == 0)


@pytest.mark.parametrize("wrong", [0, -9999, 6000, 12_000, 99_999])
def test_a_net_meter_that_misreads_each_noon_never_gives_a_step_of_its_own_size(wrong):
    use = house(HOURS) - 2 * SUN
    register = np.where((HOURS % 24 == 12) & (HOURS > WEEK), wrong, 13_400 + use.cumsum())
    run = Run.of(register, cumulative=True)
    assert np.nanmax(np.abs(run.window())) < 5 and np.abs(run.median).max() < 5


@pytest.mark.parametrize("new_start", [0, 5200])
def test_a_net_meter_that_is_swapped_loses_one_step(new_start):
    use, swap = house(HOURS) - 2 * SUN, len(HOURS) - 100
    register = 13_400 + use.cumsum()
    register[swap:] += new_start - register[swap]
    run = Run.of(register, cumulative=True)
    assert run.kinds == ["reset"]
    np.testing.assert_allclose(
        run.window(), np.where(swap == HOURS, np.nan, use)[-WEEK:], atol=1e-9
    )


def test_a_daily_counter_of_a_few_showers_never_counts_backwards():
    random = np.random.default_rng(0)
    rain = random.exponential(1, len(HOURS)) * (random.random(len(HOURS)) < 0.3)
    run = Run.of(rain.reshape(-1, 24).cumsum(axis=1).ravel(), cumulative=True, cleaning=False)
    assert np.nanmin(run.outcomes) == 0


@pytest.mark.parametrize(
    ("settings", "parts"), [({}, 1), ({"aggregate": "last"}, 1), ({"aggregate": "last"}, 4)]
)
def test_a_rise_belongs_to_the_interval_that_its_reading_ends(settings, parts):
    rises = np.where(HOURS % 24 == 18, 5.0, 1.0).repeat(parts) / parts
    sent = lines(rises.cumsum(), start=START + HOUR // parts, step=HOUR // parts)
    medians = by_hour(Run(sent, cumulative=True, **settings).forecasts[-1])
    assert [medians[hour] for hour in (17, 18, 19)] == pytest.approx([1, 5, 1], abs=0.3)


@pytest.mark.parametrize("reads_zero", [True, False])
def test_a_daily_reset_becomes_a_habit(reads_zero):
    rises = load(len(HOURS))
    register = rises.reshape(-1, 24).cumsum(axis=1)
    register[:, 0] *= not reads_zero
    run = Run.of(
        (register - reads_zero * rises[::24, None] * (np.arange(24) > 0)).ravel(), cumulative=True
    )
    assert run.kinds == ["reset", "reset"]
    assert np.abs(run.median[-25] - rises[-24:]).max() < 15


def test_a_backtest_scores_its_baselines_on_a_registers_rise():
    times, rises = pd.date_range("2024-01-01", periods=len(HOURS), freq="h"), load(len(HOURS))
    plain = foreband.backtest(pd.Series(rises, times, name="a"), model="fallback")
    for label in (None, "end"):
        register = pd.Series(5e5 + rises.cumsum(), times + pd.Timedelta("1h"), name="a")
        result = foreband.backtest(register, model="fallback", cumulative=True, label=label)
        np.testing.assert_allclose(result.scores["MAE"], plain.scores["MAE"], rtol=0.03)
        last = result.forecasts.dropna().iloc[-1]
        assert (last["target_time"].tz_localize(None), last["actual"]) == (
            times[-1],
            pytest.approx(rises[-1]),
        )


def test_silence_may_mean_zero():
    sent = lines(np.where(SUN > 0, 5000 * SUN, np.nan))
    run = Run(sent, absent="zero")
    medians = by_hour(run.forecasts[-1])
    assert max(abs(medians[hour]) for hour in (20, 0, 4)) < 5 and medians[12] == pytest.approx(
        5000, rel=0.02
    )
    assert (len(run.forecasts), run.forecasts[-1]["status"], run.kinds) == (
        len(sent),
        "fallback",
        [],
    )
    assert not run.pipe.tick(NOW + 14 * HOUR).alerts


def test_without_that_setting_one_notice_names_it():
    run = Run(lines(np.where(SUN > 0, 5000 * SUN, np.nan)))
    (notice,) = run.alerts
    assert notice.kind == "sparse" and "--absent zero" in notice.evidence["cause"]
    assert run.forecasts[-1]["warnings"] == ["sparse"]


def test_silence_may_mean_no_change():
    run = Run.of([3, np.nan, np.nan, 5, np.nan, 4], absent="hold")
    assert run.window()[-6:].tolist() == [3, 3, 3, 5, 5, 4]


def test_a_backtest_scores_the_steps_that_silence_stands_for():
    times = pd.date_range("2024-01-01", periods=len(HOURS), freq="h")
    frame = pd.Series(5000 * SUN, times, name="a")[SUN > 0]
    forecasts = foreband.backtest(frame, model="fallback", absent="zero").forecasts
    assert (forecasts["actual"][forecasts["target_time"].dt.hour == 2].dropna() == 0).sum() > 50


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_value_that_holds_counts_by_its_time(shuffled):
    random, sent = np.random.default_rng(0), []
    minutes = random.integers(5, 9, 48)
    for hour, count in enumerate(minutes):
        own = [
            line(START + hour * HOUR + k * MINUTE, 2000 if k < count else 100)
            for k in range(count + 1)
        ]
        sent += [own[k] for k in random.permutation(2 * len(own)) // 2] if shuffled else own
    np.testing.assert_allclose(Run(sent, aggregate="hold").outcomes, 100 + 1900 * minutes[:-1] / 60)


def test_a_value_holds_into_later_steps():
    sent = [
        line(START + minute * MINUTE, value)
        for minute, value in [(0, 0), (30, 10), (195, 2), (240, 2)]
    ]
    assert Run(sent, aggregate="hold").window()[-4:].tolist() == [5, 10, 10, 4]


@pytest.mark.parametrize("horizon", [12, 24, 36])
@pytest.mark.parametrize("order", ["newest first", "random"])
def test_a_day_of_readings_may_come_in_any_order(order, horizon):
    values, random = load(len(HOURS) + 48), np.random.default_rng(0)
    days = HOURS.reshape(-1, 24)
    days = days[:, ::-1] if order == "newest first" else random.permuted(days, axis=1)
    sent = lines(values)
    run = Run([sent[hour] for hour in days.ravel()], horizon=horizon)
    np.testing.assert_equal(run.window(), values[len(HOURS) - WEEK : len(HOURS)])
    origins = run.issued[0].observed.origins.slot[-10:] - START // HOUR
    assert np.abs(run.median[-10:] - values[origins[:, None] + 1 + np.arange(horizon)]).mean() < 6
    assert len(run.alerts) <= 1, run.alerts


def test_a_level_shift_is_followed_though_its_readings_come_newest_first():
    values = load(len(HOURS) + 24) * np.where(np.arange(len(HOURS) + 24) < 25 * 24, 1, 10)
    sent = lines(values)
    run = Run([sent[hour] for hour in HOURS.reshape(-1, 24)[:, ::-1].ravel()])
    assert np.abs(run.median[-1] - values[-24:]).mean() < 60
    assert len(run.alerts) <= 3


def test_a_series_that_always_runs_ahead_goes_on_after_a_lost_batch():
    pipe, sent = Pipe(Settings()), lines(load(len(HOURS)))
    pipe.feed(sent[:WEEK], START + (WEEK - 11) * HOUR)
    for day in (7, 8, 9, 11, 12):
        result = pipe.feed(sent[24 * day :][:24], START + (24 * day - 11) * HOUR)
        assert (len(result.forecasts), result.dead_letters) == (24, [])
    (letter,) = pipe.feed([line(START + 16 * DAY, 1)], START + 12 * DAY).dead_letters
    assert letter.kind == "in_future"


@pytest.mark.parametrize(
    ("step", "frequency"), [("1d", "D"), ("1bd", "B"), ("1w", "W-MON"), ("1mo", "MS")]
)
def test_midnight_by_the_summers_offset_is_the_day_that_was_meant(step, frequency):
    days = pd.date_range("2025-09-01", "2025-12-31", freq=frequency)
    run = Run(
        [line(f"{day:%F}T00:00:00+02:00", 1) for day in days], step=step, timezone="Europe/Madrid"
    )
    issued = pd.to_datetime([each["issued_at"] for each in run.forecasts])
    assert issued.tz_convert("Europe/Madrid").tz_localize(None).tolist() == days.tolist()


def test_a_series_that_always_stamps_its_days_at_eleven_at_night_keeps_them():
    run = Run([line(f"2025-01-0{day}T23:00Z", 1) for day in (1, 2, 3)], step="1d")
    assert [each["issued_at"][:10] for each in run.forecasts] == [
        "2025-01-01",
        "2025-01-02",
        "2025-01-03",
    ]


def with_a_wrong_stamp(values, place, days):
    sent = lines(values)
    sent[place] = line(START + place * HOUR + days * DAY, values[place])
    return sent


@pytest.mark.parametrize("settings", [{}, {"cumulative": True}, {"aggregate": "mean"}])
@pytest.mark.parametrize(("place", "days"), [(WEEK, 60), (WEEK, 3), (0, 60)])
def test_one_wrong_stamp_costs_a_few_readings(place, days, settings):
    rises = load(3 * WEEK)
    values = rises.cumsum() if "cumulative" in settings else rises
    run = Run(with_a_wrong_stamp(values, place, days), **settings)
    assert len(run.dead_letters) <= 2
    assert len(run.forecasts) >= len(values) - 5
    assert {each["status"] for each in run.forecasts[WEEK + 2 :]} == {"fallback"}
    assert (
        np.nanmean(np.abs(run.window() - rises[-WEEK - ("aggregate" in settings) :][:WEEK])) < 1e-6
    )


@pytest.mark.parametrize("settings", [{}, {"cumulative": True}, {"aggregate": "mean"}])
@pytest.mark.parametrize("ahead", [10, 200, 1800])
def test_a_stamp_ahead_of_the_clock_costs_two_forecasts_each_time(ahead, settings):
    forecaster, origins = Forecaster(ForecastSettings(step="1s", horizon=2, **settings)), 0
    for second in range(100):
        time = NOW + 1000 * (second + ahead * (second in (30, 60)))
        reading = Readings.of(["a"], [time], [10.0 * second], now=NOW + 1000 * (second + 1))
        origins += len(forecaster.issue(forecaster.observe(reading)).quantiles)
    # A register and an aggregate also need one reading to begin, at the start and after each undo.
    assert origins >= 100 - 2 * 2 - 3 * bool(settings)


def test_a_restore_remembers_the_readings_that_disprove_a_stamp():
    sent, stored, forecasts = with_a_wrong_stamp(load(WEEK + 20), WEEK, 60), {}, []
    for batch in (sent[:WEEK], *([each] for each in sent[WEEK:])):
        pipe = Pipe(Settings())
        log = StateLog(pipe.shard)
        log.restore(stored)
        result = pipe.feed(batch, NOW)
        stored.update(log.changes(result.outputs[0]))
        forecasts += result.forecasts
    assert forecasts == Run(sent).result.forecasts


def test_history_that_is_sent_again_after_a_gap_undoes_nothing():
    sent = [*lines(load(WEEK)), line(at("2024-06-01T00:00Z"), 100)]
    assert Run(sent + sent).result.forecasts == Run(sent).result.forecasts


def test_a_backlog_behind_a_live_reading_is_repaired_and_gives_no_forecasts():
    sent = lines(load(2 * WEEK))
    run = Run([*sent[:-50], sent[-1], *sent[-50:-1]], now=START + 2 * WEEK * HOUR)
    assert not np.isnan(run.window()).any()
    assert json.loads(run.result.forecasts[-1])["issued_at"] == "2024-01-14T23:00:00Z"


def test_a_network_learns_the_steps_that_silence_stands_for():
    times = pd.date_range("2024-01-01", periods=len(HOURS), freq="h")
    power = 5000 * SUN * np.random.default_rng(0).uniform(0.5, 1, len(SUN))
    forecasts = foreband.backtest(
        pd.Series(power, times, name="a")[SUN > 0], absent="zero", min=0
    ).forecasts
    assert forecasts["q0.5"][forecasts["target_time"].dt.hour == 2].max() < 100

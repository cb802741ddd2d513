import numpy as np
import pandas as pd
import pytest

import foreband
from tests.frames import heated_load

TEST_FROM = "2024-02-15"
OPTIONS = {"target": "load", "known": "temperature", "horizon": 4, "test_from": TEST_FROM}


@pytest.fixture(scope="module")
def result():
    return foreband.backtest(heated_load(), model=["default", "fallback"], **OPTIONS)


def test_the_network_and_the_fallback_find_a_planted_driver(result):
    scores = result.scores
    assert list(scores.index) == ["default", "fallback", "seasonal naive", "persistence"]
    unaware = foreband.backtest(heated_load(), model="fallback", **OPTIONS | {"known": ()})
    assert scores["loss"].iloc[:2].max() < 0.4 * unaware.scores["loss"].min()
    assert scores["PICP"].iloc[:2].between(0.85, 0.95).all()
    assert (scores["DM"].iloc[2:] < 0).all() and (scores["p"].iloc[2:] < 0.01).all()


def test_forecasts_have_a_row_for_each_origin_and_horizon(result):
    rows = result.forecasts.query("model == 'default'")
    levels = [f"q{level}" for level in (0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975)]
    assert list(rows) == [
        "series",
        "issued_at",
        "target_time",
        "horizon",
        "actual",
        *levels,
        "model",
    ]
    assert len(rows) == 4 * len(heated_load()[TEST_FROM:])
    assert (rows["target_time"] - rows["issued_at"] == rows["horizon"] * pd.Timedelta("1h")).all()
    np.testing.assert_array_equal(
        rows["actual"], heated_load()["load"].reindex(rows["target_time"])
    )
    assert (np.diff(rows[levels]) >= 0).all()


def test_a_seed_repeats_the_result_and_later_data_changes_no_earlier_forecast(result):
    changed, cut = heated_load(), "2024-02-25 00:00Z"
    changed.loc[cut:, "load"] *= 3
    again = foreband.backtest(changed, model=["default", "fallback"], **OPTIONS)

    before, after = (each.forecasts.drop(columns="actual") for each in (result, again))
    earlier = before["issued_at"] < cut
    pd.testing.assert_frame_equal(before[earlier], after[earlier], check_exact=True)
    assert not before[~earlier].equals(after[~earlier])
    kept = result.first.times[:, 0] < pd.Timestamp(cut).value // 10**6
    for name, quantiles in result.naive.items():
        np.testing.assert_array_equal(quantiles[kept], again.naive[name][kept])


def test_naive_forecasts_repeat_the_right_readings():
    frame = heated_load(800)
    frame["load"] = 10.0 + frame.index.hour + 50 * (frame.index.day_of_week == 6)
    scores = foreband.backtest(frame, target="load", horizon=30, model="fallback").scores
    assert scores["MAE"]["seasonal naive"] == 0 < scores["MAE"]["persistence"]
    assert scores["DS"]["seasonal naive"] == 1 > scores["DS"]["persistence"]
    assert 0 < scores["ties"]["seasonal naive"] < 1 / 30  # a day later, but not on or after Sunday


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"model": "lstm2"}, "no recipe 'lstm2'"),
        ({"test_from": "2030-01-01"}, "no reading from --test-from"),
        ({"test_to": "2024-01-01"}, "must ascend"),
        ({"test_from": "2024-01-02"}, "too little to train on"),
        ({"horizn": 3}, "horizn: there is no such setting"),
    ],
)
def test_mistakes_are_named(given, cause):
    with pytest.raises(foreband.ForebandError, match=cause):
        foreband.backtest(heated_load(), **OPTIONS | given)

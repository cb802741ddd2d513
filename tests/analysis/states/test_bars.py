"""Trading days, and the indicators of bars."""

import numpy as np
import pandas as pd

from foreband.analysis.states.bars import checked_bars, daily, indicators, trading_days

THURSDAY_TO_MONDAY = pd.DatetimeIndex(
    [
        *("2024-03-07 09:00", "2024-03-07 15:00", "2024-03-07 21:00", "2024-03-08 15:00"),
        *("2024-03-08 21:00", "2024-03-09 02:00", "2024-03-11 15:00", "2024-03-11 21:00"),
    ],
    tz="Asia/Shanghai",
)


def test_evenings_count_for_the_next_session():
    days = trading_days(THURSDAY_TO_MONDAY, "21:00")
    assert list(days.day.fillna(0)) == [7, 7, 8, 8, 11, 11, 11, 0]
    bars = checked_bars(
        pd.DataFrame({"close": [5, 6, 9, 7, 1, 8, 4, 3], "volume": 1}, THURSDAY_TO_MONDAY)
    )
    monday = daily(bars, days).loc["2024-03-11"].to_dict()
    assert monday == {"open": 7, "high": 8, "low": 1, "close": 4, "volume": 3}


def test_a_day_counts_only_once_it_has_closed():
    times = pd.date_range("2024-03-01", periods=72, freq="h")
    assert trading_days(times, None).notna().all()
    assert trading_days(times[:-1], None).isna().sum() == 23


def test_full_bars_give_the_papers_features_from_the_past_alone():
    close = 50 + np.random.default_rng(0).normal(size=80).cumsum()
    columns = {"close": close, "volume": np.arange(80), "settlement": close + 0.1}
    bars = checked_bars(pd.DataFrame(columns, pd.bdate_range("2024-01-01", periods=80)))
    found = indicators(bars, differences=False).dropna()
    assert found.shape == (47, 24)
    assert np.allclose(found["MA5"], bars["close"].rolling(5).mean()[found.index])
    assert indicators(bars[:60], differences=False).dropna().equals(found[:27])

"""A backtest's scores of alerts equal a plain count of the forecasts that it writes."""

import numpy as np
import pandas as pd
import pytest

import foreband
from foreband.evaluation.parallel import shards
from foreband.evaluation.replay import stored
from tests.forecasting.test_groups import Desk

ZONE = "Europe/Berlin"
OPTIONS = {"model": "fallback", "timezone": ZONE, "test_from": "2025-10-15"}
LIMITS = {
    "a": [{"capacity": 122, "min": 78}, {"capacity": 126, "from": "10-24", "to": "03-31"}],
    "b": {"min": 78},
}


def feeders():
    """Three daily waves whose level wanders, across a clock change, and with a gap."""
    times = pd.date_range("2025-09-20", "2025-11-05", freq="h", tz="UTC")
    noise = np.random.default_rng(1).normal(0, 1, (len(times), 3))
    wander = pd.DataFrame(noise, times, list("abc")).rolling(30, min_periods=1).sum() * 0.7
    frame = (wander + noise).add(100 + 20 * np.sin(times.hour / 24 * 2 * np.pi), axis=0)
    frame.loc["2025-10-20 03:00":"2025-10-21 08:00", "a"] = np.nan
    return frame


def counted(forecasts, direction, threshold):
    """Return the outcomes, the median lead in hours and the Brier score, a day at a time."""
    prefix, sign = ("reverse_", -1) if direction == "reverse" else ("", 1)
    rows = forecasts.dropna(subset=["actual", f"{prefix}capacity"])
    rows = rows.assign(
        over=sign * rows["actual"] > sign * rows[f"{prefix}capacity"],
        chance=rows[f"{prefix}probability"],
        made=rows.get("gate", rows["issued_at"] + pd.Timedelta("1h")),
    )
    counts, leads = dict.fromkeys(["hits", "misses", "false alarms", "quiet"], 0), []
    for _, day in rows.groupby(["series", rows["target_time"].dt.tz_convert(ZONE).dt.date]):
        warned = day["made"][day["chance"] >= threshold].min()
        began = day["target_time"][day["over"]].min()
        if pd.isna(began):
            counts["quiet" if pd.isna(warned) else "false alarms"] += 1
        else:
            counts["hits" if warned <= began else "misses"] += 1
            leads += [(began - warned) / pd.Timedelta("1h")] * (warned <= began)
    each = rows.groupby(["series", "made"])[["chance", "over"]].max()
    brier = ((each["chance"] - each["over"]) ** 2).mean()
    return counts | {"lead hours": np.median(leads) if leads else np.nan}, brier


def assert_as_counted(result, forecasts, directions=("forward", "reverse")):
    assert tuple(result.overload_scores.index) == directions
    for direction in directions:
        for threshold in (0.2, 0.7):
            expected, brier = counted(forecasts, direction, threshold)
            found = result.alerts.loc[direction, threshold].to_dict()
            assert found == pytest.approx(expected, nan_ok=True)
        assert result.overload_scores.loc[direction, "Brier score"] == pytest.approx(brier)
    assert (result.alerts.sum() > 0).all()


@pytest.mark.parametrize("kind", [{"horizon": 6}, {"gate": ["10:00", "16:00"]}])
def test_shards_score_alerts_as_a_plain_count_does(kind, monkeypatch):
    monkeypatch.setattr(shards, "SHARD_SIZE", 1)
    result = foreband.backtest(feeders(), capacities=LIMITS, totals=True, **OPTIONS, **kind)
    assert_as_counted(result, result.forecasts)
    limits = result.forecasts.query("series == 'a'").groupby("capacity")["target_time"].min()
    assert limits[126] == pd.Timestamp("2025-10-24", tz=ZONE)
    bands = result.overload_reliability.loc["forward"]
    assert (bands["mean chance"] >= bands.index).all()
    assert bands["forecasts"].sum() == result.overload_scores.loc["forward", "forecasts"]
    assert "Brier score of any overload" in result.further_scores["Dependence between steps"].index


@pytest.mark.parametrize("kind", [{"horizon": 3}, {"gate": "10:00"}])
def test_a_sum_is_scored_on_its_reconciled_forecasts(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "PART_SIZE", 500)
    (tree := tmp_path / "tree.csv").write_text("top,a\ntop,b\n")
    options = OPTIONS | kind | {"hierarchy": tree, "capacities": {"top": 243}}
    result = foreband.backtest(feeders(), **options)
    assert set(result.forecasts.dropna(subset="capacity")["series"]) == {"top"}
    assert_as_counted(result, result.forecasts, ("forward",))


def test_the_command_scores_a_single_capacity_in_its_group_alone(tmp_path, monkeypatch, capsys):
    desk = Desk(tmp_path, monkeypatch, capsys)
    desk.frame, (page, scores) = feeders(), (tmp_path / name for name in ("r.html", "alerts.csv"))
    config = f"timezone = '{ZONE}'\nhorizon = 6\n[groups.g]\nseries = ['b']\ncapacity = 122\n"
    config += "capacity_alert = 0.25\n"
    forecasts = desk.backtest(config, "--model", "fallback", "--report", page, "--alerts", scores)
    expected, brier = counted(forecasts, "forward", 0.25)
    written = pd.read_csv(scores).set_index(["group", "direction", "threshold"])
    assert written.index.unique("group").tolist() == ["g"] and expected["hits"]
    found = written.loc["g", "forward", 0.25].to_dict()
    assert found == pytest.approx(expected | {"Brier score": brier})
    assert f"a chance of 25% warned of {expected['hits']} (" in desk.printed.out
    for text in (desk.printed.out, page.read_text()):
        assert text.count("Overload alerts, by feeder-day") == 1 and "Brier score" in text
    for text in ('"share overloaded"', '"name":"limit"', "feeder-days had an overload"):
        assert text in page.read_text()
    with pytest.raises(RuntimeError):
        desk.backtest(config, "--model", "fallback", "--alerts", tmp_path / "out.parquet")

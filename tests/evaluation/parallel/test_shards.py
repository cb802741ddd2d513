import copy
import tempfile
import threading

import numpy as np
import pandas as pd
import pytest

import foreband
from foreband.evaluation.parallel import job, shards
from foreband.evaluation.replay import spool, stored
from foreband.methods.dynamic_quantile import interval_test
from tests.evaluation.fleets import COLUMNS, TEST_FROM, assert_same, ragged_fleet

CASES = {
    "rolling": {"horizon": 2, "totals": True, "scenarios": 4, "capacity": 400, "min": 0},
    "gates": {"horizon": 48, "gate": "10:00", "delay": "2h", "timezone": "CET", "totals": True},
    "hierarchy": {"horizon": 2, "hierarchy": "tree.csv", "scenarios": 4},
}


def backtest(**options):
    given = COLUMNS | {"model": "fallback", "test_from": TEST_FROM} | options
    fleet = ragged_fleet()
    vendor = fleet["load"] + np.random.default_rng(0).normal(0, 3, len(fleet))
    return foreband.backtest(fleet.assign(vendor=vendor.where(fleet["meter"] != "ends")), **given)


@pytest.fixture
def cut_finely(monkeypatch):
    """From then on a shard is one series, parts are short, and all go to disk."""

    def cut():
        monkeypatch.setattr(shards, "SHARD_SIZE", 1)
        monkeypatch.setattr(stored, "PART_SIZE", 400)
        monkeypatch.setattr(spool, "_IN_MEMORY", 1)

    return cut


@pytest.mark.parametrize("case", CASES)
def test_shards_change_no_result(case, cut_finely, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tree.csv").write_text("top,a\ntop,late\nends,gone\n")
    options = CASES[case] | {"members": "column:vendor"}
    whole = backtest(**options)
    cut_finely()
    cut = backtest(**options, jobs=3, out="out.parquet", report="report.html")

    assert whole.first and not hasattr(cut, "first")
    assert_same(cut, whole, rtol=1e-9)
    assert (whole.weights.loc["fallback", "column:vendor"] > 0).all()
    by_time = (each.tally.weights["fallback"].by_time for each in (cut, whole))
    pd.testing.assert_frame_equal(*by_time, rtol=1e-9)
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), whole.forecasts, check_exact=True)
    for heading, table in whole.further_scores.items():
        # Step by step, scenarios are shuffled at random within each shard.
        kept = table.columns.drop("step by step", errors="ignore")
        pd.testing.assert_frame_equal(cut.further_scores[heading][kept], table[kept], rtol=1e-9)
    for heading, counts in whole.tally.coverage.items():
        np.testing.assert_array_equal(cut.tally.coverage[heading]["fallback"], counts["fallback"])
    for ours, theirs in zip(cut.excerpts.fans, whole.excerpts.fans, strict=True):
        np.testing.assert_array_equal(ours.quantiles, theirs.quantiles)
    assert '"label":"late"' in (tmp_path / "report.html").read_text()


def test_the_summed_dynamic_quantile_test_is_that_of_all_series_at_once(cut_finely):
    options = {"horizon": 2, "test_from": "2024-03-12"}
    whole = backtest(**options)
    run, bounds = whole.first, whole.naive["persistence"][:, 1, [1, 4, 7]]
    expected = interval_test(bounds, whole.actual[:, 1], 0.05, run.series, run.slot, 2)
    cut_finely()
    found = backtest(**options).misses.loc[2, "persistence"]
    assert found["DQ"] == pytest.approx(expected.statistic) and expected.statistic > 0


def test_threads_change_no_digit_and_a_result_can_be_copied(cut_finely):
    cut_finely()
    one, four = (backtest(horizon=2, jobs=jobs) for jobs in (1, 4))
    assert_same(copy.deepcopy(four), one, check_exact=True)


def test_a_failure_in_one_shard_is_raised_and_leaves_no_thread(cut_finely, monkeypatch):
    def fail(*_):
        raise foreband.ForebandError("no luck")

    cut_finely()
    monkeypatch.setattr(job, "baselines", fail)
    with pytest.raises(foreband.ForebandError, match="no luck"):
        backtest(horizon=2, jobs=2)
    assert not [each for each in threading.enumerate() if each.name.startswith("shard")]


def test_no_room_for_the_forecasts_is_named(cut_finely, monkeypatch, tmp_path):
    cut_finely()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(foreband.ForebandError, match="set TMPDIR"):
        spool.Spool().append({"slot": np.arange(3)})


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"jobs": 0}, "--jobs must be a whole number"),
        ({"scheduler": ""}, "--scheduler takes an address"),
        ({"jobs": 2, "scheduler": "tcp://127.0.0.1:1"}, "--jobs or --scheduler"),
    ],
)
def test_mistakes_are_named(given, cause):
    with pytest.raises(foreband.ForebandError, match=cause):
        backtest(**given)

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import foreband
from foreband.evaluation.scoring.misses import misses_of
from foreband.evaluation.scoring.tally import Tally
from foreband.methods.dynamic_quantile import dynamic_quantile, interval_test
from foreband.report.backtest import write_report
from tests.training.recipes.garch import garch

Z = stats.norm.ppf(0.05)


def test_the_statistic_is_the_published_quadratic_form():
    random = np.random.default_rng(0)
    hits, quantiles = random.random(400) < 0.1, random.normal(size=400)
    hit = hits - 0.05
    x = np.column_stack([np.ones(396), quantiles[4:], *(hit[4 - k : -k] for k in range(1, 5))])
    expected = hit[4:] @ x @ np.linalg.inv(x.T @ x) @ x.T @ hit[4:] / (0.05 * 0.95)
    assert dynamic_quantile(hits, 0.05, quantiles) == pytest.approx((expected, 6))
    assert dynamic_quantile(hits, 0.05, np.ones(400)).freedom == 5
    assert np.isnan(dynamic_quantile(hits[:99], 0.05, quantiles[:99]).p_value)


def test_the_true_quantile_is_rejected_one_time_in_twenty_and_a_constant_one_mostly():
    random, rejected = np.random.default_rng(0), []
    for _ in range(300):
        returns, deviations = garch(random, 1000)
        both = Z * deviations, np.full(1000, np.quantile(returns, 0.05))
        rejected.append([dynamic_quantile(returns < q, 0.05, q).p_value < 0.05 for q in both])
    true, constant = np.mean(rejected, axis=0)
    assert 0.02 < true < 0.09 and constant > 0.6


def rejections(ahead, copies, width=1.0, missing=0.0, told=None):
    """Of the true interval of a random walk, times `width`. Its copies move as one."""
    random, rows, count = np.random.default_rng(1), 1500, 0
    quantiles = np.tile(np.array([Z, 0, -Z]) * width * ahead**0.5, (rows * copies, 1))
    series, slot = np.tile(np.arange(copies), rows), np.arange(rows).repeat(copies)
    for _ in range(100):
        actual = np.convolve(random.normal(size=rows + ahead - 1), np.ones(ahead), "valid")
        actual[random.random(rows) < missing] = np.nan
        test = interval_test(quantiles, actual.repeat(copies), 0.05, series, slot, told or ahead)
        assert np.isfinite(test.p_value)
        count += test.p_value < 0.05
    return count / 100


@pytest.mark.parametrize(("ahead", "copies", "missing"), [(1, 5, 0), (6, 1, 0), (3, 3, 0.3)])
def test_overlap_twin_series_and_gaps_raise_no_false_alarm(ahead, copies, missing):
    assert rejections(ahead, copies, missing=missing) <= 0.1
    assert rejections(ahead, copies, width=0.7, missing=missing) > 0.9


def test_ignoring_the_overlap_would_reject_a_true_interval():
    assert rejections(6, 1, told=1) > 0.9


def test_one_bound_does_not_answer_for_another_whose_strands_are_too_short():
    actual, slot = np.random.default_rng(0).normal(size=600), np.arange(600)
    quantiles = np.tile([0, 0, -Z], (600, 1))
    quantiles[300:, 0] = np.nan
    assert np.isnan(interval_test(quantiles, actual, 0.05, 0 * slot, slot, 4).p_value)
    assert interval_test(quantiles, actual, 0.05, 0 * slot, slot, 3).p_value < 0.001


def hourly(values):
    return pd.DataFrame({"load": values}, pd.date_range("2024", periods=len(values), freq="h"))


def test_a_backtest_rejects_fixed_widths_under_garch_and_reports_it(tmp_path):
    frame = hourly(1000 + garch(np.random.default_rng(0), 6000, 0.25, 0.7)[0].cumsum())
    result = foreband.backtest(frame, horizon=3, model="fallback")
    assert result.scores["DQ p"]["persistence"] < 0.001
    misses = result.misses.loc[3, "persistence"]
    covered = result.scores["PICP"]["persistence"]
    assert misses["below"] + misses["above"] == pytest.approx(1 - covered, abs=0.02)
    write_report({"default": result}, tmp_path / "report.html")
    assert "<th>DQ p</th>" in (tmp_path / "report.html").read_text()


def test_a_bound_on_a_physical_limit_is_left_out():
    frame = hourly(np.random.default_rng(0).normal(size=4000).clip(min=0))
    result = foreband.backtest(frame, horizon=1, model="fallback", min=0)
    # The true quantiles: half of the readings lie on the limit, and none can fall below it.
    true = stats.norm.ppf(result.settings.levels).clip(min=0)
    result.naive["true"] = np.tile(true, (*result.actual.shape, 1))
    misses = misses_of(Tally.of(result.arrays, 1).misses, result.settings).loc[1, "true"]
    assert np.isnan(misses["below"]) and misses["DQ p"] > 0.05

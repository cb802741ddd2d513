import numpy as np
import pytest

from foreband.methods.scores import diebold_mariano, directions, summarise


def test_scores_worked_by_hand():
    quantiles = np.array([[[8.0, 10, 12], [8, 10, 12], [8, 10, 12]]])
    actual = np.array([[11.0, 15, np.nan]])
    scores = summarise(quantiles, actual, np.array([0]), np.array([0.05, 0.5, 0.95]))
    pinball = (0.15 + 0.5 + 0.05) / 3 + (0.35 + 2.5 + 2.85) / 3
    assert scores == pytest.approx(
        {
            "loss": 2 * pinball / 26,
            "MAE": 3,
            "RMSE": 13**0.5,
            "MAPE": 50 * (1 / 11 + 5 / 15),
            "PICP": 0.5,
            "PINAW": 1,
            "interval score": 4 + 20 * 3 / 2,
            "AIS": -0.2 * 4 - 4 * 3 / 2,
        }
    )


def test_loss_weighs_a_small_series_like_a_large_one():
    quantiles, levels = np.array([[[1.0] * 3], [[1000.0] * 3]]), np.array([0.05, 0.5, 0.95])
    scores = summarise(quantiles, np.array([[2.0], [1000.0]]), np.array([0, 1]), levels)
    assert scores["loss"] == pytest.approx((0.5 + 0) / 2)


def test_diebold_mariano_keeps_its_size_on_overlapping_horizons_and_finds_a_real_gap():
    random = np.random.default_rng(0)
    runs = [np.convolve(random.normal(size=1000), np.ones(12), "valid") for _ in range(200)]

    def rejected(horizon, gap=0.0):
        return np.mean([diebold_mariano(run + gap, horizon).p_value < 0.05 for run in runs])

    assert rejected(12) < 0.11
    assert rejected(1) > rejected(12)
    assert rejected(12, gap=2.0) > 0.95


def test_ais_is_the_interval_score_times_minus_twice_alpha():
    quantiles, levels = np.array([[[8.0, 10, 12]]]), np.array([0.05, 0.5, 0.95])
    scores = summarise(quantiles, np.array([[13.0]]), np.array([0]), levels)
    assert (scores["AIS"], scores["interval score"]) == pytest.approx((-4.8, 24))


def test_directional_symmetry_of_a_worked_example_and_its_ties():
    last, actual = np.array([1.0, 2, 3, 2]), np.array([[2], [3], [2], [np.nan]])
    found = directions(np.array([[1.5], [1.8], [2.5], [9]]), actual, last)
    assert found == pytest.approx({"DS": 2 / 3, "ties": 0})
    found = directions(np.array([[1.0], [1.8], [2.5], [9]]), actual, last)
    assert found == pytest.approx({"DS": 1 / 2, "ties": 1 / 3})
    assert np.isnan(directions(last[:, None], actual, last)["DS"])


@pytest.mark.parametrize(("count", "horizon", "lags"), [(5, 1, 1), (200, 1, 5), (200, 12, 22)])
def test_diebold_mariano_has_the_newey_west_variance_of_statsmodels(count, horizon, lags):
    from statsmodels.regression.linear_model import OLS

    differences = np.random.default_rng(0).normal(size=count).cumsum()
    fit = OLS(differences, np.ones(count)).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    found = diebold_mariano(differences, horizon).statistic
    assert found == pytest.approx(fit.tvalues[0] * correction**0.5, rel=1e-9)

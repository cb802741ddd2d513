"""The online methods against their batch counterparts."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from statsmodels.tsa.seasonal import MSTL

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.features import ssa
from tests.stream.piping import WEEK, Run, load


def test_online_ssa_agrees_with_batch_ssa_on_the_same_window():
    values = load(3 * WEEK) + 10 * np.sin(2 * np.pi * np.arange(3 * WEEK) / 8)
    run = Run.of(values)
    sizes = run.pipe.shard.forecasters["default"].sizes
    parts = run.issued[0].observed.inputs["parts"]
    errors = []
    for origin in range(WEEK + 24, len(values), 7):
        window = values[origin + 1 - sizes.ssa_span : origin + 1]
        window = window - window.mean()
        lagged = sliding_window_view(window, sizes.ssa_lag)
        basis = np.linalg.svd(lagged, full_matrices=False)[2][: sizes.ssa_rank]
        unit = lagged[-1].std() / parts[origin].sum(axis=0).std()
        np.testing.assert_allclose(unit * parts[origin].sum(axis=0), lagged[-1], atol=1e-3)
        errors.append(unit * parts[origin, :2].sum(axis=0) - basis.T @ basis @ lagged[-1])
    # The noise that both leave out has a deviation of 2, and the signal one of 16.
    assert np.std(errors) < 0.4


@pytest.mark.parametrize("step", ["1h", "1d", "1mo", "2h"])
def test_an_ssa_update_is_one_orthogonal_iteration(step):
    sizes = Sizes.of(ForecastSettings(step=step))
    state, lag = ssa.initial(sizes), sizes.ssa_lag
    values = np.random.default_rng(0).normal(size=sizes.ssa_span)
    lagged = sliding_window_view(values, lag)
    covariance = lagged.T @ lagged / len(lagged) + 1e-4 * np.eye(lag)
    basis, triangle = np.linalg.qr(covariance @ state.basis[0].T)
    ssa.update(state, 0, values, np.empty((lag, lag)), np.empty(lag))
    np.testing.assert_allclose(state.basis[0].T, basis * np.sign(np.diag(triangle)), atol=1e-12)


def test_the_incremental_split_agrees_with_mstl():
    values = load(10 * WEEK, noise=1.0) + 0.005 * np.arange(10 * WEEK)
    trend, daily, weekly, remainder = Run.of(values).issued[0].observed.origins.split.T
    batch = MSTL(values, periods=(24, WEEK)).fit()
    late = slice(-3 * WEEK, -WEEK)
    np.testing.assert_allclose(trend + daily + weekly + remainder, values)
    assert np.std((daily - batch.seasonal[:, 0])[late]) < 1.25
    assert np.std((remainder - batch.resid)[late]) < 1.25
    # A one-sided trend takes up part of a smooth weekly wave, so the two are compared together.
    assert np.std((trend + weekly - batch.trend - batch.seasonal[:, 1])[late]) < 1.25


def test_a_weekend_dip_is_learnt_as_the_weekly_season():
    weekend = np.arange(12 * WEEK) // 24 % 7 >= 5
    values = load(12 * WEEK) - 20 * weekend
    weekly = Run.of(values).issued[0].observed.origins.split[-WEEK:, 2]
    batch = MSTL(values, periods=(24, WEEK)).fit().seasonal[-WEEK:, 1]
    assert np.corrcoef(weekly, batch)[0, 1] > 0.7

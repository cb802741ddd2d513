"""The vector autoregression, and the network on its residuals."""

from functools import cache

import numpy as np
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view
from statsmodels.tsa.api import VAR

from foreband.training.recipes.models.cnn_lstm import CnnLstmEncoder
from foreband.training.recipes.models.var import Var, aic, first_minimum, regress
from foreband.training.recipes.residuals import point
from tests.training.recipes import signals
from tests.training.recipes.tasks import task_on

LAGS = np.array([[[0.5, 0.6], [0.0, 0.4]], [[-0.3, 0.0], [0.2, 0.2]]])
NETWORK = {"kind": "cnn-lstm", "filters": 16, "hidden": 16, "steps": 400, "rate": 0.01}


@cache
def simulated():
    values = np.random.default_rng(0).normal(size=(1500, 2))
    for t in range(2, len(values)):
        values[t] += LAGS[0] @ values[t - 1] + LAGS[1] @ values[t - 2]
    return values


def linear(random, rows):
    load, driver = simulated().T
    return signals.table(load=100 + load, driver=driver, unrelated=random.uniform(size=rows))


def walk(random, rows):
    return signals.table(load=100 + random.normal(size=rows).cumsum())


def kinked(random, rows):
    driver = random.normal(size=rows + 1)
    load = 100 + 3 * np.maximum(driver[:-1], 0) + random.normal(0, 0.2, rows)
    return signals.table(load=load, driver=driver[1:])


def linear_task():
    return task_on(linear, len(simulated()), horizon=4, lookback=6)


def points(task, **options):
    torch.manual_seed(0)
    model = Var(**options).fit(task)
    return point(torch.from_numpy(task.predict(model, task.validation))).numpy()


def error(task, **options):
    return np.nanmean(
        np.abs(task.examples.outcomes[task.validation] - points(task, **options)), axis=0
    )


def test_the_order_and_the_coefficients_are_recovered_as_the_library_does():
    windows = sliding_window_view(simulated(), 3, axis=0).swapaxes(1, 2)
    found = regress(windows, 2)[0][1:].reshape(2, 2, 2)[::-1].swapaxes(1, 2)
    np.testing.assert_allclose(found, LAGS, atol=0.07)
    np.testing.assert_allclose(found, VAR(simulated()).fit(2).coefs, atol=1e-6)
    longer = sliding_window_view(simulated(), 7, axis=0).swapaxes(1, 2)
    assert first_minimum(aic(longer, lags) for lags in range(1, 7)) + 1 == 2


def test_it_screens_the_channels_and_forecasts_like_the_true_model():
    task = linear_task()
    found = points(task)
    assert task.findings["var"]["channels"] == ["value", "driver"]
    assert task.findings["var"]["differenced"] == [False, False]
    rows = task.examples[task.validation]
    origins = rows.slot - rows.slot[-1] + len(simulated()) - 2
    before, newest = simulated()[origins - 1], simulated()[origins]
    for ahead in range(found.shape[1]):
        before, newest = newest, newest @ LAGS[0].T + before @ LAGS[1].T
        missed = rows.centre + rows.scale * found[:, ahead] - (100 + newest[:, 0])
        assert missed.std() < 0.25


def test_a_random_walk_is_differenced_and_put_together_again():
    task = task_on(walk, rows=600, horizon=4)
    last = task.examples.inputs["window"][task.validation, 0, -1:]
    assert np.abs(points(task) - last).mean() < 0.1
    assert task.findings["var"]["differenced"] == [True]


def test_a_network_that_answers_zero_leaves_the_linear_forecast():
    idle = NETWORK | {"steps": 1, "rate": 1e-12}
    task = linear_task()
    np.testing.assert_allclose(points(task, residuals=idle), points(task), atol=1e-5)


def test_the_network_adds_nothing_to_a_linear_process():
    task = linear_task()
    assert error(task, residuals=NETWORK) / error(task) == pytest.approx(1, abs=0.04)


def test_the_network_learns_what_is_not_linear():
    task = task_on(kinked, rows=900, horizon=1, lookback=6)
    assert error(task, residuals=NETWORK) < 0.6 * error(task)


@pytest.mark.parametrize(("channels", "count"), [(2, 223_585), (7, 223_905)])
def test_at_the_papers_sizes_the_network_has_its_count_of_weights(channels, count):
    encoder, last_layer = CnnLstmEncoder(channels, filters=32, hidden=200, dropout=0.2), 33
    assert sum(each.numel() for each in encoder.parameters()) + last_layer == count

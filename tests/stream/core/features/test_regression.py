"""The fallback's online regression: its solver against River's, and what it does for forecasts."""

import holidays
import numpy as np
import pandas as pd
import pytest
from river import linear_model

from foreband.stream.core.base import ridge
from foreband.training.data.examples import Examples
from tests.frames import heated_load, history


def test_the_solver_agrees_with_rivers_bayesian_regression():
    random, penalty = np.random.default_rng(0), 400.0
    signals = random.normal(size=(3000, 4)) @ (np.eye(4) + 0.4)
    targets = signals @ [2, -1, 0, 0.5] + random.normal(size=3000)
    moments, weights = np.zeros(ridge.product_count(4)), np.zeros(4)
    theirs = linear_model.BayesianLinearRegression(alpha=penalty, beta=1)
    for line, target in zip(signals, targets, strict=True):
        ridge.learn(moments, weights, line, target, 1.0, 0.0, penalty, 0.0)
        theirs.learn_one(dict(enumerate(line)), target)
    expected = [theirs.predict_one(dict(enumerate(unit))) for unit in np.eye(4)]
    np.testing.assert_allclose(weights, expected, atol=0.005)
    assert abs(weights[0] - 2) > 0.1  # the penalty matters here


def test_the_solver_forgets():
    signals, moments, weights = np.random.default_rng(0).normal(size=(2000, 1)), [0, 0], [0]
    moments, weights = np.array(moments, float), np.array(weights, float)
    for n, line in enumerate(signals):
        ridge.learn(moments, weights, line, line[0] * (1 if n < 1000 else -1), 1.0, 0.01, 0.1, 0.0)
    assert weights[0] == pytest.approx(-1, abs=0.01)


def share_of_error(examples, chosen=slice(-500, None)):
    """The regression's error, over that of the blend which it corrects."""
    paths = examples.fallback, examples.inputs["targets"][..., 0]
    after, before = (np.nanmean(np.abs(examples.outcomes - path)[chosen]) for path in paths)
    return after / before


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_it_follows_a_known_covariate_in_any_unit(unit):
    frame = heated_load()
    frame["temperature"] *= unit
    assert share_of_error(Examples.of(history(frame, known=("temperature",)))) < 0.35


def test_it_does_no_harm_where_there_is_nothing_to_learn():
    frame = heated_load(3000)
    frame["load"] = 1000 + np.random.default_rng(1).normal(size=len(frame)).cumsum()
    examples = Examples.of(history(frame, known=("temperature",), horizon=24))
    assert share_of_error(examples, slice(None)) < 1.01


def test_a_holiday_is_like_a_sunday():
    times = pd.date_range("2024-02-01", "2024-06-01", freq="h", tz="UTC", name="timestamp")
    is_holiday = pd.Index(times.date).isin(list(holidays.country_holidays("FR", years=2024)))
    is_working = (times.day_of_week < 5) & ~is_holiday & (times.hour >= 8) & (times.hour < 18)
    load = 100 + 50 * is_working + np.random.default_rng(0).normal(size=len(times))
    errors = []
    for country in (None, "FR"):
        examples = Examples.of(
            history(pd.DataFrame({"load": load}, times), horizon=24, country=country)
        )
        targets = examples.slot[:, None] + np.arange(1, 25) - times[0].value // 3_600_000_000_000
        missed = np.abs(examples.outcomes - examples.fallback) * examples.scale[:, None]
        errors.append(np.nanmean(missed[is_holiday[targets.clip(max=len(times) - 1)]]))
    assert errors[1] < 0.6 * errors[0]


def test_without_its_covariate_the_fallback_is_as_wide_as_if_it_had_none():
    frame = heated_load()
    frame.iloc[-3:, 1] = np.nan
    replayed = history(frame, known=("temperature",))
    forecaster = replayed.forecaster()
    *_, origins = (forecaster.observe(batch).origins for batch in replayed.batches())
    narrowing = origins.fallback[..., 1] / origins.targets[..., 6]
    assert narrowing[-20].max() < 0.5 and narrowing[-3].min() == 1

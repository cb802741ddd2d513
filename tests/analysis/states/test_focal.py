"""The losses' derivatives, against finite differences of their definitions."""

import numpy as np
import pytest
import xgboost
from scipy.optimize import minimize_scalar
from scipy.special import expit

from foreband.analysis.states.focal import Loss, boosted_scores

LOSSES = [Loss(), Loss(weight=3), Loss(focus=1.5), Loss(focus=0.5)]


def value(loss, score, y):
    p = expit(score)
    risk, normal = (1 - p) ** loss.focus * np.log(p), p**loss.focus * np.log(1 - p)
    return -(loss.weight * y * risk + (1 - y) * normal)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("y", [False, True])
def test_derivatives_match_finite_differences(loss, y):
    scores, step = np.linspace(-6, 6, 25), 1e-3
    below, at, above = (value(loss, scores + shift, y) for shift in (-step, 0, step))
    slope, bend = loss.derivatives(scores, np.full(25, y))
    assert slope == pytest.approx((above - below) / (2 * step), abs=1e-6)
    assert bend == pytest.approx((above - 2 * at + below) / step**2, abs=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("chance", [0.05, 0.3, 0.8])
def test_the_probability_undoes_the_loss(loss, chance):
    best = minimize_scalar(lambda score: value(loss, score, chance), bounds=(-9, 9)).x
    assert loss.probability(np.array([best])) == pytest.approx([chance], abs=1e-4)


@pytest.fixture
def rare():
    random = np.random.default_rng(0)
    features = random.normal(size=(400, 2))
    return features, features[:, 0] + random.normal(size=400) > 1.3


def test_with_no_weight_or_focus_it_is_xgboosts_log_loss(rare):
    own = xgboost.XGBClassifier(max_depth=3, learning_rate=0.1, base_score=0.5, n_jobs=1).fit(*rare)
    found = boosted_scores(Loss(weight=1, focus=0), *rare, rare[0])
    assert expit(found) == pytest.approx(own.predict_proba(rare[0])[:, 1], abs=1e-4)


def test_weight_calls_the_rare_class_more_often(rare):
    plain, weighted = (boosted_scores(loss, *rare, rare[0]) > 0 for loss in LOSSES[:2])
    assert weighted.sum() > 1.3 * plain.sum()

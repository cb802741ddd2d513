"""The rule that learns the weights, against the paper's own formulas."""

import numpy as np
import pytest
from scipy.stats import norm

from foreband.stream.core.base.tracking import Outcome
from foreband.stream.core.ensemble import weights
from foreband.stream.core.ensemble.mixing import empty_target, mix

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
SHAPE, RATE, USUAL = 4 * norm.ppf(LEVELS), 0.04, 3.0
"""The intervals are wide and the usual error large, so that no safeguard of `mix` steps in."""


def stream(seed, count=400):
    """Outcomes, and the medians of three members that differ in noise and bias."""
    random = np.random.default_rng(seed)
    outcomes = random.normal(size=count)
    return outcomes, outcomes[:, None] + random.normal([0, 0.3, -0.5], [0.8, 0.4, 0.6], (count, 3))


def loss(shares, medians, outcome):
    miss = outcome - (shares @ medians + SHAPE)
    return np.maximum(LEVELS * miss, (LEVELS - 1) * miss).mean() / (0.3 * USUAL)


def learnt(outcomes, medians, present=None):
    """The weights [steps, members] that the product uses at each step."""
    target, odds = empty_target(3, len(LEVELS)), np.ones((3, 2), np.float32)
    gradients, everyone, used = np.zeros((3, 2)), np.ones(3, bool), []
    for n, outcome in enumerate(outcomes):
        target.quantiles[:], target.odds[:], target.error[:] = (
            medians[n, :, None] + SHAPE,
            odds,
            USUAL,
        )
        target.confidence[:] = 1 if present is None else present[n]
        mix(target)
        used.append(target.weights[:, 0].copy())
        weights.find_gradients(
            target, np.ones(3), LEVELS, Outcome(outcome, -np.inf, np.inf, 0), gradients
        )
        weights.descend(odds, gradients, RATE, everyone, everyone, everyone)
    return np.array(used)


def regrets(shares, medians, outcome):
    """Each member's linearised loss less the mixture's, by a central difference."""
    nudges = 0.1 * (np.eye(3) - shares) / np.abs(medians - shares @ medians)[:, None]
    slopes = [
        loss(shares + e, medians, outcome) - loss(shares - e, medians, outcome) for e in nudges
    ]
    return np.array(slopes) / 0.2 * np.abs(medians - shares @ medians)


@pytest.mark.parametrize("seed", range(3))
def test_the_weights_are_those_of_bernstein_online_aggregation(seed):
    """The recursion of Wintenberger (2017), with a fixed rate and the gradient trick."""
    outcomes, medians = stream(seed)
    shares, expected = np.full(3, 1 / 3), []
    for outcome, own in zip(outcomes, medians, strict=True):
        expected.append(shares)
        excess = regrets(shares, own, outcome)
        shares = shares * np.exp(-RATE * excess * (1 + RATE * excess))
        shares /= shares.sum()
    assert np.ptp(expected[-1]) > 0.05
    np.testing.assert_allclose(learnt(outcomes, medians), expected, atol=0.002)


@pytest.mark.parametrize("seed", range(3))
def test_the_regret_against_every_member_is_within_the_bound(seed):
    outcomes, medians = stream(seed, 1500)
    medians[:, 2] += 2.5  # so that fixed equal weights would break the bound
    used = learnt(outcomes, medians)
    steps = list(zip(medians, outcomes, strict=True))
    squares = np.square([regrets(w, *step) for w, step in zip(used, steps, strict=True)]).sum(
        axis=0
    )
    bound = np.log(3) / RATE + RATE * squares
    alone = np.array([sum(loss(member, *step) for step in steps) for member in np.eye(3)])
    ours = sum(loss(w, *step) for w, step in zip(used, steps, strict=True))
    assert (ours - alone < bound).all()
    assert used[-1, 2] < 0.1 and ours < sum(loss(np.full(3, 1 / 3), *step) for step in steps)


def test_an_absent_member_comes_back_with_the_share_that_it_had():
    outcomes, medians = stream(0)
    present = np.ones((len(outcomes), 3))
    present[100:300, 1] = 0
    used = learnt(outcomes, medians, present)
    assert not used[100:300, 1].any()
    assert used[300, 1] == pytest.approx(used[99, 1], abs=0.01)
    assert abs(used[299, 0] - used[100, 0]) > 0.02

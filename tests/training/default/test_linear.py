import numpy as np
import pandas as pd
import torch

from foreband.training.data.examples import Examples
from foreband.training.default.features import Features
from foreband.training.default.linear import Linear
from foreband.training.default.shares import choose_shares
from foreband.training.default.steps import describe
from tests.frames import heated_load, history


def test_it_learns_a_rule_that_holds_at_one_hour_of_the_day():
    times = pd.date_range("2020-01-01", periods=24 * 700, freq="h", tz="UTC", name="timestamp")
    values = np.random.default_rng(0).normal(size=(700, 24))
    values[:, 13] = values[:, 9]
    examples = Examples.of(history(pd.DataFrame({"load": values.ravel()}, times), horizon=2))
    features = Features(examples)
    summary, steps = describe(examples, features)
    linear, outcomes = Linear(features, summary.shape[1], steps.width), examples.outcomes
    learnt = slice(None, -2400)
    linear.fit(summary[learnt], steps[learnt], torch.tensor(outcomes[learnt]), torch.ones(10**5))
    errors = np.abs(linear.predict(summary, steps).numpy() - outcomes)[-2400:, 0]
    at_noon = examples.slot[-2400:] % 24 == 12
    assert np.nanmean(errors[at_noon]) < 0.6 * np.nanmean(errors[~at_noon])


def test_a_share_goes_to_a_member_that_helps_and_none_to_one_that_does_not():
    examples = Examples.of(history(heated_load()))
    outcomes, random = torch.from_numpy(examples.outcomes).nan_to_num(), torch.Generator()
    noise = 0.05 * torch.randn(2, *outcomes.shape, generator=random.manual_seed(0))
    quantiles = (outcomes + noise[0])[..., None] + torch.linspace(-0.1, 0.1, 9)
    linear, fallback = choose_shares(examples, quantiles, outcomes + noise[1])
    assert linear.min() >= 0.4 and fallback.max() <= 0.1
    assert not choose_shares(examples, quantiles, outcomes + 1)[0].any()


def test_a_few_overlapping_forecasts_earn_it_no_share():
    examples = Examples.of(history(heated_load()))[100:139]
    outcomes = torch.from_numpy(examples.outcomes)
    quantiles = outcomes[..., None] + torch.linspace(0.9, 1.1, 9)
    assert not choose_shares(examples, quantiles, outcomes)[0].any()

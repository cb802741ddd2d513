import functools
from contextlib import closing

import numpy as np
import pytest

from foreband.evaluation.scoring.baselines import baselines
from foreband.inference import OnnxBackend
from foreband.methods.scores import pinball
from tests.training.recipes.garch import garch
from tests.training.recipes.signals import table
from tests.training.recipes.trial import TESTED, Trial, ask

RETURNS, DEVIATIONS = garch(np.random.default_rng(0), 2500, 0.3, 0.65)
PRICES = table(load=1000 + RETURNS.cumsum())


@functools.cache
def fitted(form):
    model = {"form": form, "lookback": 16, "starts": 30}
    settings = {"horizon": 1, "coverages": [0.9]}
    case = {"signal": "garch:momentum", "settings": settings, "recipe": {"model": model}}
    return Trial("caviar", case, PRICES)


@pytest.mark.parametrize("form", ["symmetric", "asymmetric", "garch"])
def test_on_a_random_walk_the_bounds_follow_the_volatility_and_beat_fixed_ones(form):
    trial, actual = fitted(form), PRICES["load"].to_numpy()[1 - TESTED :, None]
    ours = trial.run.stages["model"]
    assert np.corrcoef(np.ptp(ours[:-1, 0], axis=1), DEVIATIONS[1 - TESTED :])[0, 1] > 0.9

    def loss(quantiles):
        return pinball(quantiles[:-1, :, ::2], actual, np.array([0.05, 0.95])).mean()

    assert loss(ours) < loss(baselines(trial.history, trial.run)["persistence"])
    assert loss(ours) < loss(fitted("constant").run.stages["model"])


def test_the_adaptive_form_answers_after_a_wild_reading():
    trial = fitted("adaptive")
    inputs = {name: values.copy() for name, values in trial.inputs.items()}
    inputs["window"][0, 0, -1] = 100
    with closing(OnnxBackend()) as backend:
        quantiles = ask(backend, trial.model, inputs)
    assert np.isfinite(quantiles).all() and (quantiles[..., 2] > quantiles[..., 0]).all()

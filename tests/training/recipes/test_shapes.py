"""Every recipe at other steps and horizons than its case's, with and without covariates."""

import tomllib
from contextlib import closing

import numpy as np
import pytest

from foreband.inference import OnnxBackend
from tests.training.recipes.signals import table
from tests.training.recipes.trial import CASES, Trial, ask

_FEW_STEPS = 4


def monthly(random):
    """No covariate, and one step ahead."""
    return table("MS", load=random.normal(size=260).cumsum()), {"horizon": 1}


def daily(random):
    """Two series, with holes in them and in their covariates. A third covariate is constant."""
    columns = {name: random.normal(size=290).cumsum() for name in ("load", "other", "plan", "seen")}
    frame = table("1D", **columns, flat=np.ones(290))
    settings = {"horizon": 9, "known": ["plan"], "past": ["seen", "flat"], "coverages": [0.8]}
    return frame.mask(random.random(frame.shape) < 0.03), settings


def hasty(tables):
    """Nothing has to be learnt here."""
    if not isinstance(tables, dict):
        return tables
    return {key: _FEW_STEPS if key == "steps" else hasty(value) for key, value in tables.items()}


@pytest.mark.slow
@pytest.mark.parametrize("shape", [monthly, daily])
@pytest.mark.parametrize("name", [name for name in CASES if "." not in name])
def test_a_recipe_trains_and_answers(name, shape):
    frame, settings = shape(np.random.default_rng(0))
    case = hasty(tomllib.loads(CASES[name].read_text())) | {"settings": settings}
    fitted = Trial(name, case, frame)
    with closing(OnnxBackend()) as backend:
        quantiles = ask(backend, fitted.model, fitted.inputs)
    assert quantiles.shape[1] == settings["horizon"]
    assert np.isfinite(quantiles).all() and (np.diff(quantiles) >= 0).all()

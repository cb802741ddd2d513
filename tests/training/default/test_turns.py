"""Members that take turns over the targets, and the choice of their stride."""

import io
from dataclasses import replace
from functools import partial

import numpy as np
import onnxruntime
import pytest
import torch

from foreband.stream.core.features.origins import PATH_FEATURES
from foreband.training.data.examples import Examples
from foreband.training.default import default_recipe
from foreband.training.default.ensemble import Ensemble
from foreband.training.default.features import Features
from foreband.training.default.fitting import Schedule
from foreband.training.default.linear import Linear
from foreband.training.default.network import EncoderDecoder
from foreband.training.default.stride import choose_stride, with_stride
from foreband.training.default.turns import Turns
from foreband.training.export import export
from tests.frames import heated_load, history


@pytest.fixture(scope="module")
def examples():
    return Examples.of(history(heated_load(700), horizon=17, known=("temperature",)))


def merger(examples, jitter):
    """Members whose outputs change from one target to the next by about `jitter`."""
    features = Features(examples)
    summary, steps = features(*map(torch.from_numpy, examples[:2].inputs.values()))
    widths = len(summary), steps.shape[1], features.candidates, features.dates
    torch.manual_seed(0)
    members = [EncoderDecoder(*widths, len(steps), 9).requires_grad_(False) for _ in range(4)]
    for member in members:
        member.own.zero_()
        member.head.weight.normal_(std=jitter / 10)
        member.head.bias.normal_(std=0.1)
        member.position.normal_()
    share = torch.zeros(len(steps))
    return partial(Ensemble, features, members, Linear(features, *widths[:2]), share)


@pytest.mark.parametrize(("horizon", "stride"), [(8, 2), (24, 3), (29, 6), (96, 12)])
def test_outputs_that_are_a_straight_line_in_the_features_lose_nothing(horizon, stride):
    random = torch.Generator().manual_seed(0)
    seen = torch.randn(horizon, 5, 400, generator=random)
    own = torch.randn(4, 1, 3, 400, generator=random)
    outputs = 0.3 * torch.randn(3, 5, generator=random) @ seen + own
    turns = Turns(horizon, 4, stride)
    turns.fit(seen, outputs.flatten(0, 1))
    decoded = torch.cat([each[own] for each, own in zip(outputs, turns.targets, strict=True)])
    assert len(decoded) < 0.65 * 4 * horizon
    plain, factors = turns(seen, decoded, [2, 1])
    torch.testing.assert_close(plain, outputs[:, :, :2].mean(dim=0), atol=0.01, rtol=0)
    torch.testing.assert_close(factors, outputs[:, :, 2:].exp().mean(dim=0), atol=0, rtol=0.01)


def test_a_stride_is_as_long_as_the_loss_allows(examples):
    def chosen(jitter, rows=slice(300, None)):
        merge, inputs = merger(examples, jitter), map(torch.from_numpy, examples.inputs.values())
        quantiles = merge(None)(*inputs).numpy()
        # Outcomes that the members forecast well, whatever their weights.
        level = np.random.default_rng(0).integers(2, 7, (*quantiles.shape[:2], 1))
        fitting = replace(examples, outcomes=np.take_along_axis(quantiles, level, 2)[..., 0])
        return choose_stride(fitting[:300], fitting[rows], merge, 0)

    assert chosen(jitter=0) == 4
    assert chosen(jitter=1) == 1
    assert chosen(jitter=0, rows=slice(300, 400)) == 1  # too few to tell


def test_a_row_is_answered_alike_beside_wild_ones(examples):
    ensemble = with_stride(examples, merger(examples, 0.1), 4, 0)
    session = onnxruntime.InferenceSession(export(ensemble, examples.inputs))
    usual, wild = examples[:16].inputs, examples[np.arange(16)].inputs
    wild["window"][1:, 0] *= 1e4
    wild["targets"][1:, :, : len(PATH_FEATURES)] *= 1e4
    wild["covariates"][1:, :, 0] *= 1e4
    (expected,), (found,) = session.run(None, usual), session.run(None, wild)
    np.testing.assert_array_equal(found[0], expected[0])
    assert np.isfinite(found).all() and (np.diff(found) >= 0).all()


def test_a_refit_keeps_the_stride_and_reads_weights_that_have_none(examples, monkeypatch):
    strides = []
    monkeypatch.setattr(default_recipe, "choose_stride", lambda *_: 3)
    monkeypatch.setattr(default_recipe, "with_stride", lambda *given: strides.append(given[2]))
    monkeypatch.setattr(default_recipe, "export", lambda *_: b"")
    monkeypatch.setattr(default_recipe, "Schedule", partial(Schedule, refit_steps=1))
    weights = default_recipe.fit(examples, 0, lambda _: None, Schedule(steps=1), members=1).weights
    older = io.BytesIO()
    np.savez(older, **{k: v for k, v in np.load(io.BytesIO(weights)).items() if k != "stride"})
    for each in (weights, older.getvalue()):
        default_recipe.refit(examples, each, 0, lambda _: None)
    assert strides == [3, 3, 1]

import pytest
import torch

from foreband.training.data.examples import Examples
from foreband.training.default.ensemble import Ensemble
from foreband.training.default.features import Features
from foreband.training.default.linear import Linear
from foreband.training.default.network import EncoderDecoder
from foreband.training.default.shares import with_linear
from foreband.training.default.steps import describe
from tests.frames import heated_load, history


@pytest.mark.parametrize("count", [1, 3])
def test_the_merged_graph_gives_the_mean_of_its_members(count):
    examples = Examples.of(history(heated_load(400), known=("temperature",)))
    features, inputs = Features(examples), [*map(torch.from_numpy, examples.inputs.values())]
    summary, steps = (part.movedim(-1, 0) for part in features(*inputs))
    _, kept = describe(examples, features)
    assert torch.equal(kept.take(torch.arange(len(examples))), steps)
    widths = summary.shape[1], steps.shape[2], features.candidates, features.dates
    torch.manual_seed(0)
    members = [EncoderDecoder(*widths, steps.shape[1], 9).eval() for _ in range(count)]
    with torch.no_grad():
        for member in members:
            for weights in member.parameters():  # some start at zero, and would hide a mistake
                weights += 0.03 * torch.randn_like(weights)
        mean = torch.stack([member(summary, steps) for member in members]).mean(dim=0)
        linear, share = Linear(features, *widths[:2]), torch.rand(steps.shape[1])
        linear.fit(summary, kept, torch.from_numpy(examples.outcomes), torch.ones(len(steps)))
        expected = with_linear(mean, linear.predict(summary, kept), share)
        merged = Ensemble(features, members, linear, share)(*inputs)
        torch.testing.assert_close(merged, expected, atol=1e-4, rtol=1e-4)

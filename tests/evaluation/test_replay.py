import numpy as np

from foreband.evaluation.replay.run import _stages
from foreband.stream.core.batches import ModelOutput
from tests.frames import heated_load, history


def test_an_answer_that_stays_under_the_limit_when_combined_is_reported_on_it():
    replayed = history(heated_load(), min=0.0)
    forecaster = replayed.forecaster()
    observed = forecaster.observe(next(replayed.batches()))
    far_below = observed.origins.fallback[..., :1] - 50 + np.linspace(-1, 1, 9, dtype="f4")
    issued = forecaster.issue(observed, [ModelOutput("m:1", far_below, combination=(0.5,) * 4)])

    origin = np.flatnonzero(observed.wanted)[30]
    assert (issued.results["m:1"].shift_before_limits[origin] > 0).all()
    assert not _stages(forecaster, issued)["compensated"][origin].any()

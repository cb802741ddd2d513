import numpy as np

from foreband.evaluation.replay.run import _stages
from foreband.stream.core.batches import ModelOutput
from tests.frames import heated_load, history


def test_the_stages_are_the_models_own_answer_and_then_the_ensembles():
    replayed = history(heated_load(), min=70.0, calibrator="none")
    forecaster = replayed.forecaster()
    observed = forecaster.observe(next(replayed.batches()))
    low = observed.origins.fallback[..., :1] - 0.3 + np.linspace(-1, 1, 9, dtype="f4")
    issued = forecaster.issue(observed, [ModelOutput("m:1", low, combination=(0.5,) * 4)])

    origins, served = observed.origins, issued.source >= 0
    medians = {name: each[served, :, 4] for name, each in _stages(forecaster, issued).items()}
    own = (origins.centre[:, None] + origins.scale[:, None] * low[..., 4])[served]
    assert served.sum() > 100 and 0.1 < (own < 70).mean() < 0.9
    np.testing.assert_allclose(medians["model"], own.clip(70), rtol=1e-6)
    # Only a surprising reading, which is rare, moves a median after compensation.
    assert np.isclose(medians["compensated"], medians["calibrated"], atol=1e-3).mean() > 0.95
    assert (medians["compensated"] - medians["model"]).mean() > 1

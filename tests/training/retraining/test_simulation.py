"""The loop offline, with a recipe so small that only the policy is on trial."""

import numpy as np
import pandas as pd

import foreband
from foreband.schemas import model_events as events
from foreband.training.recipe import Fitted, Recipe
from foreband.training.recipes import assembly
from foreband.training.retraining import job
from tests import regimes

SHIFT = 45 * 24


def test_a_backtest_retrains_on_the_past_alone_and_gains(monkeypatch):
    newest_targets = []

    def fit(examples, seed, progress):
        """Repeat the newest value, or the newest four, whichever did better of late."""
        newest_targets.append(pd.Timestamp(examples.slot.max() + 1, unit="h", tz="UTC"))
        late, settings = examples[-100:], examples.settings
        misses = {
            period: np.nanmean(np.abs(late.outcomes[:, 0] - late.inputs["window"][:, 0, -period]))
            for period in (1, 4)
        }
        graph = regimes.repeating(regimes.manifest(settings), min(misses, key=misses.get))
        shape = examples[examples.split()[1]].outcomes.shape
        return Fitted(
            graph, np.zeros((*shape, 1), np.float32) + settings.levels, combination=(0.0,) * 6
        )

    for module in (assembly, job):
        monkeypatch.setattr(module, "find_recipe", lambda name: Recipe(name, fit))
    frame = regimes.shifting(["a", "b"], SHIFT + 20 * 24, SHIFT)
    result = foreband.backtest(frame, horizon=6, test_from=frame.index[SHIFT - 48], retrain=True)

    (started,) = (event for event in result.events if isinstance(event, events.JobStarted))
    assert frame.index[SHIFT] < newest_targets[1] <= started.time
    assert isinstance(result.events[-1], events.Promoted)
    assert result.scores["loss"]["default"] < result.scores["loss"]["default, not retrained"]
    assert "model" not in result.forecasts

"""The loop offline, with a recipe so small that only the policy is on trial."""

import numpy as np
import pandas as pd

import foreband
from foreband.evaluation.backtest.run import run_backtest
from foreband.schemas import model_events as events
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import to_milliseconds
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.tables import ReadOptions, from_frame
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
    assert [event.by for event in result.events if isinstance(event, events.Promoted)] == ["gate"]
    assert result.scores["loss"]["default"] < result.scores["loss"]["default, not retrained"]
    assert "model" not in result.forecasts


def test_a_backtest_refits_weekly_approves_at_once_and_rolls_a_bad_refit_back(monkeypatch):
    """The refit repeats the newest four values, which is right only while it is on trial."""
    settings = ForecastSettings(horizon=6, give_way=False, compensation=False)

    def fit(examples, seed, progress, period=1):
        shape = examples[examples.split()[1]].outcomes.shape
        quantiles = np.zeros((*shape, 1), np.float32) + settings.levels
        graph = regimes.repeating(regimes.manifest(settings), period)
        return Fitted(graph, quantiles, combination=(0.0,) * 6, weights=b"weights")

    recipe = Recipe("default", fit, refit=lambda examples, weights, *rest: fit(examples, *rest, 4))
    monkeypatch.setattr(assembly, "find_recipe", lambda name: recipe)
    monkeypatch.setattr(job, "find_recipe", lambda name: recipe)
    monkeypatch.setattr(job, "on_device", lambda recipe, device: recipe)
    frame, first = regimes.shifting(list("abcdefgh"), 45 * 24, 45 * 24), 30 * 24
    hour = np.arange(len(frame))[:, None]
    frame += ((hour > first + 168) & (hour < first + 234)) * 2 * (hour % 4 - 1.5)
    result = run_backtest(
        from_frame(frame, ReadOptions()),
        settings,
        test_from=to_milliseconds(frame.index[first]),
        retraining=RetrainingSettings(approval=True),
    )

    ended = [event for event in result.events if isinstance(event, events.JobEnded)]
    changes = [event for event in result.events if isinstance(event, events.Promoted)]
    assert (ended[0].version, ended[0].update_of) == (2, 1)
    assert [(event.by, event.version) for event in changes] == [("gate", 2), ("rollback", 1)]

"""Scores a replay's totals, probabilities of overload and scenarios.

These depend on how the steps of a forecast move together, so each is compared with what the steps'
own quantiles would give. `actual` is always [origins, targets], in the series' units.
"""

import numpy as np
import pandas as pd

from foreband.arrays import Flags, Floats
from foreband.evaluation.replay.run import Replay
from foreband.methods import path_scores, scores
from foreband.schemas.forecast_settings import ForecastSettings


def actual_totals(run: Replay, actual: Floats) -> dict[str, Floats]:
    """Return the actual `sum` and `peak` [origins] over each forecast's targets.

    Both are NaN for a forecast that lacks any actual value.
    """
    is_target = run.leads > 0
    return {
        "sum": np.where(is_target, actual, 0).sum(axis=1),
        "peak": np.where(is_target, actual, -np.inf).max(axis=1),
    }


def total_sums(run: Replay, actual: Floats, settings: ForecastSettings) -> dict[str, scores.Sums]:
    """Return the score sums of the forecast `sum` and `peak`, and of a baseline for each.

    The baselines, `sum of bounds` and `peak of bounds`, take the sum or the maximum of the steps'
    quantiles at each level. That would be right only if all steps erred together.
    """
    levels, is_target = np.array(settings.levels), run.leads[..., None] > 0
    stepwise = {
        "sum": np.where(is_target, run.quantiles, 0).sum(axis=1),
        "peak": np.where(is_target, run.quantiles, -np.inf).max(axis=1),
    }

    def sums(quantiles: Floats, outcome: Floats) -> scores.Sums:
        losses = scores.pinball(quantiles, outcome, levels)
        return scores.score_sums(quantiles, losses, outcome, run.series, levels)

    return {
        label: sums(quantiles[:, None], outcome[:, None])
        for name, outcome in actual_totals(run, actual).items()
        for label, quantiles in ((name, run.extras[name]), (f"{name} of bounds", stepwise[name]))
    }


def total_scores(sums: dict[str, scores.Sums]) -> pd.DataFrame:
    """Turn `total_sums` into a table, with a row of scores for each total and baseline."""
    rows = {label: scores.scores_of(each) for label, each in sums.items()}
    return pd.DataFrame(rows).T[["loss", "MAE", "PICP", "PINAW"]]


def path_sums(run: Replay, actual: Floats) -> dict[str, Floats]:
    """Return, for each score of whole paths, its total, its baseline's total and the count.

    With upper limits, there is the Brier score of an overload at any step. Its baseline is the
    highest probability of any single step. With scenarios, there are the energy score and the
    variogram score. Their baseline is the same scenarios, shuffled independently at each step.
    """
    pairs: dict[str, list[Floats]] = {}
    if "any" in run.extras:
        limits, largest = run.extras["limits"][:, 0], run.extras["chances"][:, 0].max(axis=1)
        known = np.isfinite(actual_totals(run, actual)["peak"]) & ~np.isnan(limits).all(axis=1)
        happened = (actual > limits)[known].max(axis=1)
        pairs["Brier score of any overload"] = [
            path_scores.brier_score(chance[known], happened)
            for chance in (run.extras["any"], largest)
        ]
    if "scenarios" in run.extras:
        drawn = run.extras["drawn"]
        pairs |= _scenario_scores(run.extras["scenarios"], actual[drawn], run.leads[drawn] > 0)
    return {name: np.array([*map(np.sum, pair), len(pair[0])]) for name, pair in pairs.items()}


def path_scores_of(sums: dict[str, Floats]) -> pd.DataFrame:
    """Turn `path_sums` into a table of mean scores, for which lower is better.

    The column `whole paths` has the forecast, and `step by step` has its baseline.
    """
    rows = {name: each[:2] / each[2] for name, each in sums.items() if each[2]}
    return pd.DataFrame(list(rows.values()), list(rows), ["whole paths", "step by step"])


def _scenario_scores(
    scenarios: Floats, actual: Floats, is_target: Flags
) -> dict[str, list[Floats]]:
    """Return each score [complete origins] of `scenarios` [origins, paths, targets].

    Each is given twice: for the scenarios as they are, and shuffled at each step.
    """
    # A short day ends in zeros, in its scenarios and its readings alike.
    actual, scenarios = np.where(is_target, actual, 0), np.where(is_target[:, None], scenarios, 0)
    known = np.isfinite(actual).all(axis=1)
    both = scenarios[known], np.random.default_rng(0).permuted(scenarios[known], axis=1)
    return {
        name: [score(paths, actual[known]) for paths in both]
        for name, score in (
            ("energy score", path_scores.energy_score),
            ("variogram score", path_scores.variogram_score),
        )
    }

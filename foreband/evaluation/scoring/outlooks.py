"""How a replay's totals, chances of overload and scenarios did."""

import numpy as np
import pandas as pd

from foreband.arrays import Flags, Floats
from foreband.evaluation.replay.run import Replay
from foreband.methods import path_scores, scores
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.detection.capacity import exceedance


def actual_totals(run: Replay, actual: Floats) -> dict[str, Floats]:
    """[origins] The `sum` and the `peak` of each forecast's readings, or NaN if one is missing."""
    is_target = run.leads > 0
    return {
        "sum": np.where(is_target, actual, 0).sum(axis=1),
        "peak": np.where(is_target, actual, -np.inf).max(axis=1),
    }


def total_sums(run: Replay, actual: Floats, settings: ForecastSettings) -> dict[str, scores.Sums]:
    """For `sum` and `peak`, and for what adding up the steps' quantiles would give."""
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
    rows = {label: scores.scores_of(each) for label, each in sums.items()}
    return pd.DataFrame(rows).T[["loss", "MAE", "PICP", "PINAW"]]


def path_sums(run: Replay, actual: Floats, settings: ForecastSettings) -> dict[str, Floats]:
    """For each score: its total with the dependence between steps, that without, and the count."""
    pairs: dict[str, list[Floats]] = {}
    if "any" in run.extras and settings.capacity is not None:
        peak = actual_totals(run, actual)["peak"]
        steps = exceedance(run.quantiles, np.array(settings.levels), settings.capacity)
        largest, known = (steps * (run.leads > 0)).max(axis=1), np.isfinite(peak)
        happened = peak[known] > settings.capacity
        pairs["Brier score of any overload"] = [
            path_scores.brier_score(chance[known], happened)
            for chance in (run.extras["any"], largest)
        ]
    if "scenarios" in run.extras:
        drawn = run.extras["drawn"]
        pairs |= _scenario_scores(run.extras["scenarios"], actual[drawn], run.leads[drawn] > 0)
    return {name: np.array([*map(np.sum, pair), len(pair[0])]) for name, pair in pairs.items()}


def path_scores_of(sums: dict[str, Floats]) -> pd.DataFrame:
    """Scores that rest on the dependence between steps, with it and without. Lower is better."""
    rows = {name: each[:2] / each[2] for name, each in sums.items() if each[2]}
    return pd.DataFrame(list(rows.values()), list(rows), ["whole paths", "step by step"])


def _scenario_scores(
    scenarios: Floats, actual: Floats, is_target: Flags
) -> dict[str, list[Floats]]:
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

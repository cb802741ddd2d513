"""The promotion gate: a challenger serves only if its loss in shadow is significantly lower."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.model_events import Figures, Promoted, Rejected, Undecided
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.stream.models.registry import LOOKS, ModelStatus, Step, looks
from foreband.training.retraining import sequential


def judge(
    status: ModelStatus, retraining: RetrainingSettings, settings: ForecastSettings
) -> Promoted | Rejected | Undecided | None:
    """Return the gate's decision on the challenger, or None if no interim analysis is due.

    An interim analysis, or look, applies the test in `sequential` to the paired losses so far. It
    promotes the challenger, rejects it, or waits for the next look. A challenger that missed more
    forecasts than it answered is rejected. One that is no better than the champion is promoted,
    over all the looks, with a probability of at most about `retraining.significance`.
    """
    model, champion, version = status.model, status.champion, status.challenger
    schedule, steps = looks(retraining, settings), status.steps()
    due = min(bisect_right(schedule, status.steps_judged), len(schedule) - 1)
    # Wait for one further step, which shows that the last step to be counted is complete.
    if not (champion and version) or len(steps) <= schedule[due]:
        return None
    steps, groups = steps[: schedule[due]], LOOKS[due]
    figures = _figures(steps, status.looks_taken + 1, groups)
    level, p_value = sequential.efficacy(retraining.significance), figures.p_value

    if p_value is None or sum(step.missed - step.pairs for step in steps) > 0:
        reason = "it did not answer often enough, or its losses equal the champion's"
    else:
        reason = f"{_difference(figures)} over {len(steps)} steps (p = {p_value:.2g})"
        if p_value < level:
            return Promoted(
                model=model,
                version=version,
                champion=champion,
                by="gate",
                reason=reason,
                figures=figures,
            )
        if groups < LOOKS[-1] and p_value < sequential.futility(retraining.significance, groups):
            return Undecided(model=model, version=version, champion=champion, figures=figures)
        reason += f"; it must be lower, with p below {level:.2g}"
    return Rejected(
        model=model,
        version=version,
        champion=champion,
        kind="not_better",
        reason=reason,
        figures=figures,
    )


def _figures(steps: Sequence[Step], look: int, groups: int) -> Figures:
    """Test the mean loss difference of each step. Series are pooled, as they move together."""
    scored = [step for step in steps if step.pairs]
    champion = np.array([step.champion_loss / step.pairs for step in scored])
    challenger = np.array([step.challenger_loss / step.pairs for step in scored])
    differences = challenger - champion
    testable = len(scored) > 2 and np.ptp(differences) > 0
    return Figures(
        look=look,
        steps=len(steps),
        time=steps[-1].time,
        champion_loss=float(champion.mean()) if scored else None,
        challenger_loss=float(challenger.mean()) if scored else None,
        p_value=float(sequential.p_value(differences, groups)) if testable else None,
    )


def _difference(figures: Figures) -> str:
    ours, theirs = figures.challenger_loss, figures.champion_loss
    return f"its loss was {ours:.4g} against the champion's {theirs:.4g}"

"""The promotion gate, which judges the version in shadow by its losses and the champion's.

The burden of proof depends on what that version is:

- A challenger must be significantly better.
- An *update* of the champion (see `job.is_update`) is better a priori, and need only be no worse.
- The previous champion, in a probation, must be significantly better by a margin.
"""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from foreband.arrays import Flags, Floats
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import to_datetime, to_milliseconds
from foreband.schemas.model_events import Figures, Promoted, Rejected, Undecided
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.stream.models.formatting import comparison
from foreband.stream.models.registry import LOOKS, ModelStatus, Step, looks, usual_period
from foreband.training.retraining import sequential

UPDATE_LOOKS = 2
"""The number of looks in which an update must pass."""
_UPDATE_TOLERANCE, _UPDATE_P_VALUE = 0.02, 0.9
"""The share by which an update's loss may exceed the champion's, and the p-value from which it
counts as worse however small the excess is."""
ROLLBACK_MARGIN, ROLLBACK_SIGNIFICANCE = 0.05, 0.2
"""The share by which a new champion's loss must exceed the previous one's, and the significance
of the test for that. Such a test seldom rolls back an equal, as `benchmarks.gate` shows."""

Decision = Promoted | Rejected | Undecided


def judge(
    status: ModelStatus, retraining: RetrainingSettings, settings: ForecastSettings
) -> Decision | None:
    """Return the gate's decision on the version in shadow, or None if none is due.

    An interim analysis, or look, applies the test in `sequential` to the paired losses so far. The
    version then passes, is rejected, or waits for the next look. One that missed more forecasts
    than it answered is rejected. A challenger that is no update, and no better than the champion,
    passes with a probability of at most about `retraining.significance` over all the looks.
    """
    if not (status.champion and status.shadow):
        return None
    if status.recommendation and (until := status.recommendation.recommended_until):
        has_lapsed = (status.now or 0) >= to_milliseconds(until)
        return _rejection(status, "nobody approved it in time") if has_lapsed else None
    schedule, steps = looks(retraining, settings), status.steps()
    if status.probation and not retraining.rollback:
        return _rejection(status, "the setting retraining.rollback is off")
    if status.probation and not (steps or status.probation_is_new(retraining, settings)):
        return _rejection(status, f"no worker ran version {status.shadow} beside it")

    due = min(bisect_right(schedule, status.steps_judged), len(schedule) - 1)
    # Wait for one further step, which shows that the last step to be counted is complete.
    if len(steps) <= schedule[due]:
        return None
    steps, groups = steps[: schedule[due]], LOOKS[due]
    margin = ROLLBACK_MARGIN if status.probation else 0.0
    figures = _figures(steps, status.looks_taken + 1, groups, margin)
    if figures.p_value is None or sum(step.missed - step.pairs for step in steps) > 0:
        who = f"version {status.shadow}" if status.probation else "it"
        reason = f"{who} did not answer often enough, or its losses equal the champion's"
        return _rejection(status, reason, figures)
    if status.probation:
        return _judge_probation(status, figures, groups)
    return _judge_challenger(status, figures, groups, retraining, settings)


def is_no_worse(
    loss: Floats | float, champion_loss: Floats | float, p_value: Floats | float
) -> Flags:
    """Return whether an update passes a look, given the mean losses and the test's p-value.

    On one series, a few days say little, and the tolerance keeps out a large loss. On a fleet they
    say much, and the p-value keeps small losses from adding up over many updates.
    """
    is_near = loss <= (1 + _UPDATE_TOLERANCE) * champion_loss
    return np.logical_and(is_near, p_value < _UPDATE_P_VALUE)


def _judge_challenger(
    status: ModelStatus,
    figures: Figures,
    groups: int,
    retraining: RetrainingSettings,
    settings: ForecastSettings,
) -> Decision:
    """Promote the challenger or recommend it, reject it, or leave it in shadow."""
    champion, version, p_value = status.champion, status.challenger, figures.p_value
    assert champion and version and p_value is not None
    if status.updates.get(version) == champion:
        losses = figures.challenger_loss or 0.0, figures.champion_loss or 0.0
        passes, goes_on = bool(is_no_worse(*losses, p_value)), figures.look < UPDATE_LOOKS
        demand = "an update must be no worse"
    else:
        level = sequential.efficacy(retraining.significance)
        passes, goes_on = p_value < level, _goes_on(p_value, retraining.significance, groups)
        demand = f"it must be lower, with p below {level:.2g}"
    if not (passes or goes_on):
        return _rejection(status, f"{comparison(figures)}; {demand}", figures)
    if passes and not retraining.approval:
        return Promoted(
            model=status.model,
            version=version,
            champion=champion,
            by="gate",
            reason=f"{comparison(figures)}; {demand}",
            figures=figures,
            probation_from=status.probation_start(retraining),
        )
    now = max(status.now or 0, to_milliseconds(figures.time))
    until = to_datetime(now + usual_period(retraining, settings)) if passes else None
    return Undecided(
        model=status.model,
        version=version,
        champion=champion,
        figures=figures,
        recommended_until=until,
    )


def _judge_probation(status: ModelStatus, figures: Figures, groups: int) -> Decision:
    """Roll back to the previous champion, end the probation, or let it go on."""
    model, champion, previous = status.model, status.champion, status.shadow
    assert champion and previous and figures.p_value is not None
    losses = (
        f"loss was {figures.champion_loss:.4g} against version {previous}'s "
        f"{figures.challenger_loss:.4g} over {figures.steps} steps"
    )
    if figures.p_value < sequential.efficacy(ROLLBACK_SIGNIFICANCE):
        return Promoted(
            model=model,
            version=previous,
            champion=champion,
            by="rollback",
            reason=f"rolled back from version {champion}, whose {losses}",
            figures=figures,
        )
    if not _goes_on(figures.p_value, ROLLBACK_SIGNIFICANCE, groups):
        return _rejection(status, f"its {losses}", figures)
    return Undecided(
        model=model, version=previous, champion=champion, figures=figures, probation=True
    )


def _goes_on(p_value: float, significance: float, groups: int) -> bool:
    """Return whether the sequential test takes another look after one that was not passed."""
    return groups < LOOKS[-1] and p_value < sequential.futility(significance, groups)


def _rejection(status: ModelStatus, reason: str, figures: Figures | None = None) -> Rejected:
    """Return the event that takes the version in shadow out of it."""
    assert status.shadow
    return Rejected(
        model=status.model,
        version=status.shadow,
        champion=status.champion,
        kind="not_better",
        reason=reason,
        figures=figures,
        probation=bool(status.probation),
    )


def _figures(steps: Sequence[Step], look: int, groups: int, margin: float) -> Figures:
    """Test the mean loss difference of each step, with the challenger's raised by `margin`.

    Series are pooled, as they move together.
    """
    scored = [step for step in steps if step.pairs]
    champion = np.array([step.champion_loss / step.pairs for step in scored])
    challenger = np.array([step.challenger_loss / step.pairs for step in scored])
    differences = (1 + margin) * challenger - champion
    testable = len(scored) > 2 and np.ptp(differences) > 0
    return Figures(
        look=look,
        steps=len(steps),
        time=steps[-1].time,
        champion_loss=float(champion.mean()) if scored else None,
        challenger_loss=float(challenger.mean()) if scored else None,
        p_value=float(sequential.p_value(differences, groups)) if testable else None,
    )

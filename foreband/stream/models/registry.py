"""Derives the state of each model from the events on the models topic (event sourcing).

An event that conflicts with the state at its place in the topic is *void*, and is ignored. The
topic has one partition, so every reader agrees on which events those are. Writers therefore need no
lock: of two conflicting events, the first counts.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np

from foreband.schemas import model_events as events
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import to_datetime, to_milliseconds
from foreband.schemas.model_events import ModelEvent
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.schemas.step import DAY, milliseconds

Verdict = events.Adopted | events.Shadowed | events.Undecided | events.Promoted | events.Rejected
"""An event that decides, or defers, the role of a version."""

LOOKS = range(3, 25)
"""The numbers of blocks of steps after which the promotion gate tests a challenger.

Each test is a *look*, as in a group sequential trial. A block is at least a horizon long, and often
a day.
"""
PROBATION_LOOKS = 2
"""The number of looks before which no job and no newer version may end a probation."""


def looks(retraining: RetrainingSettings, settings: ForecastSettings) -> tuple[int, ...]:
    """Return the numbers of steps in shadow after which the promotion gate tests a challenger.

    The first is the setting `shadow_steps`, or by default three days, limited to between 24 and
    1,000 steps. It is never under three horizons.

    >>> first, second, *_, last = looks(RetrainingSettings(), ForecastSettings(step="1h"))
    >>> first, second, last
    (72, 96, 576)
    """
    usual = max(min(3 * DAY // milliseconds(settings.step), 1000), 24)
    first = max(retraining.shadow_steps or usual, LOOKS[0] * settings.horizon)
    return tuple(first * groups // LOOKS[0] for groups in LOOKS)


def usual_period(retraining: RetrainingSettings, settings: ForecastSettings) -> int:
    """Return the milliseconds between refits by default, and for which a recommendation waits.

    That is a week, unless it takes longer to judge a refit and then begin to check its probation.

    >>> [usual_period(RetrainingSettings(), ForecastSettings(step=step, horizon=7)) // DAY
    ...  for step in ("1min", "1h", "1d")]
    [7, 7, 56]
    """
    schedule = looks(retraining, settings)
    steps = schedule[0] + schedule[PROBATION_LOOKS - 1]
    return max(7 * DAY, steps * milliseconds(settings.step))


class Step(NamedTuple):
    """The paired losses of one target time, summed over all series. See `events.PairedLoss`."""

    time: datetime
    pairs: float
    missed: float
    champion_loss: float
    challenger_loss: float


@dataclass
class ModelStatus:
    """The state of one model: its versions' roles and paired losses, and its training jobs."""

    model: str
    champion: int | None = None
    challenger: int | None = None
    probation: events.Promoted | None = None
    """The promotion of the champion, while that is on probation. There is no challenger then."""
    recommendation: events.Undecided | None = None
    """The gate's recommendation of the challenger, while that waits for a person."""
    former: list[int] = field(default_factory=list)
    """The earlier champions to which a rollback can return, with the most recent last."""
    has_run: set[int] = field(default_factory=set)
    """The versions that have served or been in shadow."""
    verdicts: dict[int, Verdict] = field(default_factory=dict)
    """The newest event about each version."""
    looks_taken: int = 0
    """The number of the gate's newest test of the version in shadow, or 0 before the first."""
    steps_judged: int = 0
    """The number of steps that the newest test covered. It may differ from `looks`, if that test
    was made by another release or under other settings."""
    jobs: list[events.JobStarted] = field(default_factory=list)
    outcome: events.JobEnded | None = None
    """The result of the newest job, or None if that is still running or there has been none."""
    trained: dict[int, events.JobStarted] = field(default_factory=dict)
    """The job that trained each version, by version, oldest first."""
    updates: dict[int, int] = field(default_factory=dict)
    """The `JobEnded.update_of` of each version that has one."""
    _losses: dict[tuple[datetime, str], events.PairedLoss] = field(default_factory=dict)
    _fleet: dict[int, events.Fleet] = field(default_factory=dict)

    @property
    def shadow(self) -> int | None:
        """The version that runs in shadow: the challenger, or in a probation the previous one."""
        return self.probation.champion if self.probation else self.challenger

    @property
    def running_job(self) -> events.JobStarted | None:
        """The training job that has started and not yet ended, if any."""
        return self.jobs[-1] if self.jobs and self.outcome is None else None

    @property
    def series(self) -> int:
        """The number of series that use this model, over all partitions that have reported."""
        return sum(part.series for part in self._fleet.values())

    @property
    def now(self) -> int | None:
        """The time of the newest reading that a worker has reported, in milliseconds since 1970."""
        return max((to_milliseconds(part.time) for part in self._fleet.values()), default=None)

    @property
    def history_steps(self) -> int | None:
        """The length of the longest series in steps, or None if no worker has reported it."""
        reported = (part.history_steps for part in self._fleet.values())
        return max((steps for steps in reported if steps is not None), default=None)

    def probation_start(self, retraining: RetrainingSettings) -> datetime | None:
        """Return the `Promoted.probation_from` for a promotion that is made now."""
        return to_datetime(self.now) if retraining.rollback and self.now is not None else None

    def role(self, version: int) -> str:
        """Return a version's role: champion, challenger, rejected, previous, retired or unused."""
        if version in (self.champion, self.challenger):
            return "champion" if version == self.champion else "challenger"
        if isinstance(self.verdicts.get(version), events.Rejected):
            return "rejected"
        if version in self.former[-1:]:
            return "previous"
        return "retired" if version in self.has_run else "unused"

    def probation_is_new(self, retraining: RetrainingSettings, settings: ForecastSettings) -> bool:
        """Return whether a probation awaits its first looks, so that nothing else may begin.

        They may never come, if there is no retrainer or no worker runs the previous champion. So
        the wait also ends after twice the time that they should take.
        """
        if not (retraining.rollback and self.probation and self.probation.probation_from):
            return False
        limit = 2 * looks(retraining, settings)[PROBATION_LOOKS - 1] * milliseconds(settings.step)
        waited = (self.now or 0) - to_milliseconds(self.probation.probation_from)
        return self.looks_taken < PROBATION_LOOKS and waited < limit

    def steps(self) -> list[Step]:
        """Return the paired losses of the champion and the version in shadow, in order of time.

        A step with under half as many scores as the fullest one is left out, so that a few series
        that run ahead or behind do not decide for all.
        """
        sums: dict[datetime, np.ndarray] = defaultdict(lambda: np.zeros(4))
        for loss in self._losses.values():
            sums[loss.time] += loss.pairs, loss.missed, loss.champion_loss, loss.challenger_loss
        steps = [Step(time, *sums[time].tolist()) for time in sorted(sums)]
        fullest = max((step.pairs + step.missed for step in steps), default=0)
        return [step for step in steps if 2 * (step.pairs + step.missed) >= fullest]

    def accepts(self, event: ModelEvent) -> bool:
        """Return whether an event is valid in the current state. Otherwise it would be void."""
        match event:
            case events.Adopted():
                return self.champion is None
            case events.Shadowed():
                return self.champion is not None and event.version > max(self.has_run)
            case events.Promoted(by="promote" | "rollback"):
                return event.champion == self.champion and event.version != self.champion
            case events.Rejected(kind="unsound"):
                return event.version not in self.verdicts
            case events.Rejected(kind="superseded"):
                return event.version == self.challenger or event.version not in self.verdicts
            case events.Undecided():
                return self._is_contest(event) and event.figures.look > self.looks_taken
            case events.Promoted() | events.Rejected():
                is_new = not event.figures or event.figures.look > self.looks_taken
                return self._is_contest(event) and is_new
            case events.PairedLoss():
                return (event.champion, event.version) == (self.champion, self.shadow)
            case events.JobStarted():
                return event.job == len(self.jobs) + 1 and not self.running_job
            case events.JobEnded():
                return event.job == len(self.jobs) and bool(self.running_job)
        return True

    def apply(self, event: ModelEvent) -> bool:
        """Update the state with the topic's next event. Return False if it is void and was
        ignored.
        """
        if not self.accepts(event):
            return False
        match event:
            case events.PairedLoss():
                self._losses[event.time, event.source] = event
            case events.Fleet():
                self._fleet[event.partition] = event
            case events.JobStarted():
                self.jobs.append(event)
                self.outcome = None
            case events.JobEnded():
                self.outcome = event
                if event.version:
                    self.trained[event.version] = self.jobs[-1]
                    if event.update_of:
                        self.updates[event.version] = event.update_of
            case _:
                self._change_roles(event)
        return True

    def _is_contest(self, event: events.Undecided | events.Promoted | events.Rejected) -> bool:
        """Return whether an event is about the current challenger, or the current probation."""
        is_pair = (event.champion, event.version) == (self.champion, self.shadow)
        return is_pair and is_probation(event) == bool(self.probation)

    def _change_roles(self, event: Verdict) -> None:
        """Apply a verdict, and discard the paired losses if they are about other versions."""
        contest, version = (self.champion, self.shadow), event.version
        if not is_probation(event):
            self.verdicts[version] = event
        match event:
            case events.Undecided():
                self.looks_taken, self.steps_judged = event.figures.look, event.figures.steps
                self.recommendation = event if event.recommended_until else None
            case events.Shadowed():
                self.challenger, self.probation = version, None
                self.has_run.add(version)
            case events.Rejected(probation=True):
                self.probation = None
            case events.Rejected():
                if version == self.challenger:
                    self.challenger = None
            case _:
                self.former = [each for each in self.former if each != version]
                backwards = isinstance(event, events.Promoted) and event.by == "rollback"
                if self.champion and not backwards:
                    self.former.append(self.champion)
                if self.challenger and self.challenger <= version:
                    self.challenger = None
                self.champion, self.probation = version, None
                self.has_run.add(version)
                if isinstance(event, events.Promoted) and event.probation_from and event.champion:
                    self.probation = None if self.challenger else event
        if contest != (self.champion, self.shadow):
            self.looks_taken, self.steps_judged, self._losses = 0, 0, {}
            self.recommendation = None


def is_probation(event: ModelEvent) -> bool:
    """Return whether an event is a look at a probation that leaves the champion in place."""
    return isinstance(event, events.Undecided | events.Rejected) and event.probation


class Registry(dict[str, ModelStatus]):
    """The `ModelStatus` of each model, by name. Looking up a new name adds an empty status."""

    def __missing__(self, model: str) -> ModelStatus:
        return self.setdefault(model, ModelStatus(model))

"""The retraining loop offline: the service's policy, with a list in place of the models topic."""

import shutil
from collections.abc import Iterable
from dataclasses import replace

from foreband.inference import ModelVersion, Repository
from foreband.schemas.errors import DataError
from foreband.schemas.messages import DEFAULT_GROUP
from foreband.schemas.model_events import JobEnded, JobStarted, ModelEvent
from foreband.schemas.settings import RetrainingSettings
from foreband.stream import writing
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.lineup import Lineup, learnt_until
from foreband.stream.promotion.admission import admit
from foreband.stream.promotion.standing import Standing
from foreband.stream.promotion.tally import Tally
from foreband.training.history import History
from foreband.training.retraining import lesson
from foreband.training.retraining.gate import judge
from foreband.training.retraining.trigger import Trigger


class Rehearsal:
    """Starts from the champion `first`, and publishes into `scratch`. A job takes no time."""

    def __init__(
        self,
        history: History,
        first: ModelVersion,
        retraining: RetrainingSettings,
        scratch: Repository,
    ) -> None:
        self.events: list[ModelEvent] = []
        """The jobs and the changes of role."""
        self._history, self._retraining, self._repository = history, retraining, scratch
        self._standing, self._tally = Standing(first.name), Tally(0, "rehearsal")
        self._trigger = Trigger(retraining)
        self._settings = history.settings.changed(model=first.name)
        shutil.copytree(first.path, scratch.path / first.name / str(first.version))
        self._versions = {first.version: first}
        self._admit()

    def steer(self, lineup: Lineup, forecaster: Forecaster, issued: Issued) -> Lineup:
        """Take one step's results, and return the lineup for the next."""
        standing, group = self._standing, DEFAULT_GROUP
        lineups = {group: replace(lineup, settings=self._settings)}
        for event in self._tally.events(lineups, {group: forecaster}, {group: issued}):
            standing.apply(event)
        for alert in writing.alerts(group, forecaster, issued):
            self._trigger.note(alert)
        if verdict := judge(standing, self._retraining, self._settings):
            self._record([verdict])
        champion = self._versions[standing.champion or 0]
        learnt = learnt_until(champion)
        if job := self._trigger.job(standing, self._settings, list(self._versions), learnt):
            self._record([job, self._train(job, champion)])
            self._admit()
        challenger = self._versions.get(standing.challenger or 0)
        return replace(lineup, champion=champion, challenger=challenger)

    def _train(self, job: JobStarted, champion: ModelVersion) -> JobEnded:
        start, end = lesson.span(job, self._retraining)
        first = int(self._history.time.min())
        bounds = first if start is None else max(start, first), end
        try:
            made = lesson.retrain(
                self._history.table, self._settings, bounds, champion, self._repository
            )
        except DataError as error:
            return JobEnded(model=job.model, job=job.job, error=str(error))
        self._versions[made.version] = made
        return JobEnded(model=job.model, job=job.job, version=made.version)

    def _admit(self) -> None:
        self._record(admit(self._standing, list(self._versions), lambda version: None))

    def _record(self, events: Iterable[ModelEvent]) -> None:
        self.events += [event for event in events if self._standing.apply(event)]

"""Simulates retraining offline, with the service's policy and a list for the models topic."""

import shutil
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from foreband.inference import ModelVersion, Repository
from foreband.schemas.errors import DataError
from foreband.schemas.messages import DEFAULT_GROUP
from foreband.schemas.model_events import JobEnded, JobStarted, ModelEvent
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.encoding.alerts import alerts_of
from foreband.stream.models.active import ActiveModels, learnt_until
from foreband.stream.models.admission import admit
from foreband.stream.models.paired_loss import PairedLosses
from foreband.stream.models.registry import ModelStatus, looks
from foreband.training.data.history import History
from foreband.training.retraining.gate import judge
from foreband.training.retraining.job import can_refit, is_update, retrain, span
from foreband.training.retraining.trigger import Trigger


class Simulation:
    """The retrainer's trigger, job and promotion test, run on one group's history.

    It starts from the champion `first`, and publishes new versions into `scratch`. A job takes no
    time on the history's clock, and a recommendation is approved at once.
    """

    def __init__(
        self,
        history: History,
        first: ModelVersion,
        retraining: RetrainingSettings,
        scratch: Repository,
    ) -> None:
        self.events: list[ModelEvent] = []
        """The jobs, promotions and rejections so far."""
        retraining = retraining.model_copy(update={"approval": False})
        self._history, self._retraining, self._repository = history, retraining, scratch
        self._status_of, self._paired_losses = (
            ModelStatus(first.name),
            PairedLosses(0, "simulation"),
        )
        self._trigger = Trigger(retraining)
        self._settings = history.settings.changed(model=first.name)
        shutil.copytree(first.path, scratch.path / first.name / str(first.version))
        self._versions = {first.version: first}
        self._admit()

    def cuts(self, start: int) -> list[int]:
        """Return the times from `start` on before which `select_models` should be called.

        A batch for every step would be several times slower. So a batch spans up to a quarter of
        the steps between looks, and ends with each day's first step, at which drift is tested for.
        """
        first, second, *_ = looks(self._retraining, self._settings)
        grid, day = Grid(self._settings), Sizes.of(self._settings).short
        slots = np.arange(*grid.containing(np.array([start, self._history.time[-1]])))
        ends = slots[slots % day % max((second - first) // 4, 1) == 0]
        return [start, *grid.start(ends + 1).tolist()]

    def select_models(
        self, active: ActiveModels, forecaster: Forecaster, issued: Issued
    ) -> ActiveModels:
        """Take one batch's results, and return the active models for the next."""
        status, group = self._status_of, DEFAULT_GROUP
        active_models = {group: replace(active, settings=self._settings)}
        for event in self._paired_losses.events(
            active_models, {group: forecaster}, {group: issued}
        ):
            status.apply(event)
        for alert in alerts_of(group, forecaster, issued):
            self._trigger.note(alert)
        if verdict := judge(status, self._retraining, self._settings):
            self._record([verdict])
        champion = self._versions[status.champion or 0]
        about = list(self._versions), learnt_until(champion), can_refit(champion)
        if job := self._trigger.job(status, self._settings, *about):
            self._record([job])  # at once, so that another thread can show the job while it trains
            self._record([self._train(job, champion)])
            self._admit()
        challenger = self._versions.get(status.shadow or 0)
        return replace(active, champion=champion, challenger=challenger)

    def _train(self, job: JobStarted, champion: ModelVersion) -> JobEnded:
        start, end = span(job, self._retraining)
        first = int(self._history.time.min())
        bounds = first if start is None else max(start, first), end
        try:
            made = retrain(
                self._history.table.known_by(end),
                self._settings,
                bounds,
                champion,
                self._repository,
                self._retraining.device,
            )
        except DataError as error:
            return JobEnded(model=job.model, job=job.job, error=str(error))
        self._versions[made.version] = made
        update_of = champion.version if is_update(made.manifest, champion.manifest) else None
        return JobEnded(model=job.model, job=job.job, version=made.version, update_of=update_of)

    def _admit(self) -> None:
        self._record(admit(self._status_of, list(self._versions), lambda version: None))

    def _record(self, events: Iterable[ModelEvent]) -> None:
        self.events += [event for event in events if self._status_of.apply(event)]

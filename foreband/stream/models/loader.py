"""Loads the model versions that the models topic names, for each group of series."""

import logging
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

from foreband.inference import Backend, ModelVersion, OnnxBackend, Repository
from foreband.inference.repository import UnavailableError
from foreband.schemas.errors import ModelError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.model_events import ModelEvent
from foreband.schemas.settings import Settings
from foreband.stream.groups import Groups
from foreband.stream.models.active import ActiveModels
from foreband.stream.models.admission import admit
from foreband.stream.models.registry import ModelStatus, Registry, looks

_Files = frozenset[tuple[int, int]]
"""The size and modification time of each file of a version, which show whether it has changed."""

log = logging.getLogger(__name__)


class ModelLoader:
    """A loader that keeps a worker's running models in line with the registry.

    Its methods block on the repository and the inference backend.
    """

    def __init__(self, groups: Groups, backend: Backend, settings: Settings) -> None:
        self.by_group = {
            name: ActiveModels(group, backend, seconds=settings.inference.deadline_seconds)
            for name, group in groups.settings.items()
        }
        """Each group's running models. Entries are replaced whole, so any thread may read them."""
        self._retraining = settings.retraining
        self._vetted: dict[tuple[str, int], tuple[_Files, ModelVersion | ModelError]] = {}
        """The result of checking each group and version, with the files that it had at the time."""
        self._logged_errors: dict[str, str] = {}

    def look(self, repository: Repository, registry: Registry) -> list[ModelEvent]:
        """Load the versions that the registry names, and check the repository for new ones.

        Returns the events that admit or reject new versions, which the caller should publish. A
        repository that cannot be listed is logged, and raises no error.
        """
        for group, active in self.by_group.items():
            self.by_group[group] = self._follow(repository, group, registry[active.settings.model])
        admissions: list[ModelEvent] = []
        for model, active in {each.settings.model: each for each in self.by_group.values()}.items():
            status = registry[model]
            try:
                versions = repository.versions(model)
            except ModelError as error:
                if str(error) != self._logged_errors.get(model):
                    self._logged_errors[model] = str(error)
                    log.warning("cannot read the models", extra={"cause": str(error)})
            else:
                self._logged_errors.pop(model, None)
                under_way = active.is_compared and bool(status.steps())
                fault = partial(self._fault, repository, model)
                admissions += admit(status, versions, fault, may_replace=not under_way)
        return admissions

    def _follow(self, repository: Repository, group: str, status: ModelStatus) -> ActiveModels:
        """Return a group's running models, updated to the roles in `status`."""
        active = self.by_group[group]
        champion = self._running(repository, group, status.champion)
        challenger = champion and self._running(repository, group, status.challenger)
        # If this worker cannot load the champion, the newest former one that it can load serves.
        for version in reversed(status.former):
            champion = champion or self._running(repository, group, version)
        champion = champion or active.champion
        for model, before, message in (
            (champion, active.champion, "a model version now serves"),
            (challenger, active.challenger, "a model version now runs in shadow"),
        ):
            if model and model != before:
                log.info(message, extra=_about(group, model.name, model.version))
        # Without a retrainer, no gate ends a comparison, so paired losses must stop by themselves.
        first, *_, last = looks(self._retraining, active.settings)
        is_compared = len(status.steps()) < last + first
        return replace(active, champion=champion, challenger=challenger, is_compared=is_compared)

    def _running(
        self, repository: Repository, group: str, version: int | None
    ) -> ModelVersion | None:
        """Return a version that is running already or passes its check, or else None."""
        for model in self.by_group[group].models:
            if model.version == version:
                return model
        vetted = version and self._vet(repository, group, version)
        return vetted if isinstance(vetted, ModelVersion) else None

    def _fault(self, repository: Repository, model: str, version: int) -> ModelError | None:
        """Return the first error that keeps a version from serving a group of its model, or
        None.
        """
        groups = [name for name, each in self.by_group.items() if each.settings.model == model]
        vetted = (self._vet(repository, group, version) for group in groups)
        return next((each for each in vetted if isinstance(each, ModelError)), None)

    def _vet(self, repository: Repository, group: str, version: int) -> ModelVersion | ModelError:
        """Check that a version can serve a group, and return it or the error. Results are
        cached.
        """
        active = self.by_group[group]
        # A version that was still being copied is vetted again once its files have changed.
        files = _files(repository, active.settings.model, version)
        files_then, before = self._vetted.get((group, version), (None, None))
        if before and files == files_then and not isinstance(before, UnavailableError):
            return before
        vetted: ModelVersion | ModelError
        try:
            vetted = active.vet(repository, version)
        except ModelError as error:
            vetted = type(error)(str(error))  # without the traceback, which holds the graph
            fields = _about(group, active.settings.model, version) | {"cause": str(error)}
            if not isinstance(error, UnavailableError):
                log.warning("refused a model version", extra=fields)
            elif str(error) != str(before):
                log.warning("cannot try a model version yet", extra=fields)
        self._vetted[group, version] = files, vetted
        return vetted


def missing_models(settings: Settings) -> list[str]:
    """Return a warning for each model that the settings name and the repository lacks.

    It also warns of Triton without a repository. None of these is an error, since the fallback
    serves until a model is published.
    """
    if settings.repository is None:
        return ["Triton is not used without --repository"] if settings.triton else []
    repository = Repository(settings.repository)
    return [
        f"there is no model {name!r} in {repository.path}"
        for name in sorted({settings.group(group).model for group in (None, *settings.groups)})
        if not repository.versions(name)
    ]


def champions_groups(settings: Settings, repository: Repository, registry: Registry) -> Groups:
    """Return the groups, with unset settings filled in from each champion's manifest.

    A group whose champion is unknown or unreadable keeps its settings from `Groups.of`, which reads
    the newest version's manifest.
    """
    groups = dict(Groups.of(settings).settings)
    for name, group in groups.items():
        if champion := registry[group.model].champion:
            with suppress(ModelError):
                manifest = repository.open(group.model, champion).manifest
                groups[name] = settings.group(name).for_model(manifest)
    return Groups(groups, {name: group.series for name, group in settings.groups.items()})


def check_successor(settings: Settings, champion: int | None, version: int) -> None:
    """Raise `ModelError` if the workers that run `champion` would refuse `version`.

    The version is tried in process, with the settings in the champion's manifest. Nothing is
    checked if no repository is set.
    """
    if settings.repository is None:
        return
    repository = Repository(settings.repository)
    manifest = repository.open(settings.model, version).manifest
    with suppress(ModelError):  # a broken champion must not block its own replacement
        manifest = repository.open(settings.model, champion or version).manifest
    with closing(OnnxBackend()) as backend:
        ActiveModels(ForecastSettings(model=settings.model).for_model(manifest), backend).vet(
            repository, version
        )


def _about(group: str, model: str, version: int) -> dict[str, object]:
    return {"group": group, "model": model, "version": version}


def _files(repository: Repository, name: str, version: int) -> _Files:
    with suppress(OSError):
        paths = (repository.path / name / str(version)).iterdir()
        return frozenset((p.stat().st_size, p.stat().st_mtime_ns) for p in paths if p.is_file())
    return frozenset()

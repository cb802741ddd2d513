"""Loads the model versions that the models topic names, for each group of series."""

import logging
from collections.abc import Collection
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

from foreband.inference import Backend, ModelVersion, OnnxBackend, Repository, open_backend
from foreband.inference.repository import UnavailableError
from foreband.schemas.errors import ModelError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.members import is_pretrained, is_unversioned, version_of
from foreband.schemas.messages import FALLBACK
from foreband.schemas.model_events import ModelEvent
from foreband.schemas.settings import Settings
from foreband.stream.groups import Groups
from foreband.stream.models.active import ActiveModels
from foreband.stream.models.admission import admit
from foreband.stream.models.registry import ModelStatus, Registry, looks
from foreband.stream.models.request_queue import RequestQueue

_Files = frozenset[tuple[int, int]]
"""The size and modification time of each file of a version, which show whether it has changed."""

log = logging.getLogger(__name__)


class ModelLoader:
    """A loader that keeps a worker's running models in line with the registry.

    Its methods block on the repository and the inference backend.
    """

    def __init__(self, groups: Groups, backend: Backend, settings: Settings) -> None:
        self.queues: dict[tuple[str, str], RequestQueue] = {}
        """The queue of each slow member, by group and member."""
        self._slow_backend = open_backend(settings, slow=True)
        seconds = settings.inference.deadline_seconds
        self.by_group = {
            name: ActiveModels.of(
                group, backend, seconds=seconds, slow_backend=self._slow_backend
            ).with_members(partial(self._queued, name))
            for name, group in groups.settings.items()
        }
        """Each group's running models. Entries are replaced whole, so any thread may read them."""
        self._retraining = settings.retraining
        self._vetted: dict[tuple[str, str, int], tuple[_Files, ModelVersion | ModelError]] = {}
        """The result of checking each group, model and version, with its files at the time."""
        self._logged_errors: dict[str, str] = {}

    def look(self, repository: Repository, registry: Registry) -> list[ModelEvent]:
        """Load the versions that the registry names, and check the repository for new ones.

        Returns the events that admit or reject new versions, which the caller should publish. A
        repository that cannot be listed is logged, and raises no error.
        """
        for group, active in self.by_group.items():
            follow = partial(self._follow, repository, registry, group)
            self.by_group[group] = follow(active).with_members(follow)
        admissions: list[ModelEvent] = []
        for model, active in {each.model: each for _, each in self._versioned()}.items():
            if version_of(model)[1]:
                continue
            status = registry[model]
            try:
                versions = repository.versions(model)
            except ModelError as error:
                if str(error) != self._logged_errors.get(model):
                    self._logged_errors[model] = str(error)
                    log.warning("cannot read the models", extra={"cause": str(error)})
            else:
                self._logged_errors.pop(model, None)
                if status.probation:
                    under_way = status.probation_is_new(self._retraining, active.settings)
                else:
                    under_way = active.is_compared and bool(status.steps())
                fault = partial(self._fault, repository, model)
                admissions += admit(status, versions, fault, may_replace=not under_way)
        return admissions

    def close(self) -> None:
        """Stop asking the slow members."""
        for queue in self.queues.values():
            queue.close()
        self._slow_backend.close()

    def _queued(self, group: str, member: ActiveModels) -> ActiveModels:
        """Return a member with a queue, if it is a slow one."""
        if not is_pretrained(member.model):
            return member
        queue = self.queues[group, member.model] = RequestQueue(
            member.backend, member.settings.levels
        )
        return replace(member, queue=queue)

    def _versioned(self) -> list[tuple[str, ActiveModels]]:
        """Return each group's model and members that are in the repository, with the group."""
        return [(group, each) for group, own in self.by_group.items() for each in own.versioned]

    def _follow(
        self, repository: Repository, registry: Registry, group: str, active: ActiveModels
    ) -> ActiveModels:
        """Return one model's running versions, updated to their roles in the `registry`."""
        name, fixed = version_of(active.model)
        status = ModelStatus(name, champion=fixed) if fixed else registry[name]
        running = partial(self._running, repository, group, active)
        champion = running(status.champion)
        # Without a retrainer, no gate ends a comparison, so paired losses must stop by themselves.
        first, *_, last = looks(self._retraining, active.settings)
        is_compared = len(status.steps()) < last + first
        is_idle = status.probation and not (is_compared and self._retraining.rollback)
        shadow = None if is_idle else status.shadow
        challenger = champion and running(shadow)
        # If this worker cannot load the champion, the newest former one that it can load serves.
        for version in reversed(status.former):
            champion = champion or running(version)
        champion = champion or active.champion
        for model, before, message in (
            (champion, active.champion, "a model version now serves"),
            (challenger, active.challenger, "a model version now runs in shadow"),
        ):
            if model and model != before:
                log.info(message, extra=_about(group, model.name, model.version))
        active = replace(active, champion=champion, challenger=challenger, is_compared=is_compared)
        loaded = {model.version for model in active.models}
        absent = (each for each in (status.champion, shadow) if each and each not in loaded)
        return replace(active, absent=tuple(absent))

    def _running(
        self, repository: Repository, group: str, active: ActiveModels, version: int | None
    ) -> ModelVersion | None:
        """Return a version that is running already or passes its check, or else None."""
        for model in active.models:
            if model.version == version:
                return model
        vetted = version and self._vet(repository, group, active, version)
        return vetted if isinstance(vetted, ModelVersion) else None

    def _fault(self, repository: Repository, model: str, version: int) -> ModelError | None:
        """Return the first error that keeps a version from serving a group, if there is one."""
        users = [each for each in self._versioned() if each[1].model == model]
        vetted = (self._vet(repository, group, active, version) for group, active in users)
        return next((each for each in vetted if isinstance(each, ModelError)), None)

    def _vet(
        self, repository: Repository, group: str, active: ActiveModels, version: int
    ) -> ModelVersion | ModelError:
        """Check that a version can serve a group, and return it or the error. This is cached."""
        # A version that was still being copied is vetted again once its files have changed.
        files = _files(repository, version_of(active.model)[0], version)
        files_then, before = self._vetted.get((group, active.model, version), (None, None))
        if before and files == files_then and not isinstance(before, UnavailableError):
            return before
        vetted: ModelVersion | ModelError
        try:
            vetted = active.vet(repository, version)
        except ModelError as error:
            vetted = type(error)(str(error))  # without the traceback, which holds the graph
            fields = _about(group, active.model, version) | {"cause": str(error)}
            if not isinstance(error, UnavailableError):
                log.warning("refused a model version", extra=fields)
            elif str(error) != str(before):
                log.warning("cannot try a model version yet", extra=fields)
        self._vetted[group, active.model, version] = files, vetted
        return vetted


def missing_models(settings: Settings, given: Collection[str] = ()) -> list[str]:
    """Return a warning for each model that the settings name and the repository lacks.

    It also warns of a folder that cannot be read, and of Triton without a repository. None of these
    is an error, since the fallback serves. The models that are `given` in another way are left out.
    """
    if settings.repository is None:
        unused = ["Triton is not used without --repository"] if settings.triton else []
        lacking = sorted(stored_models(settings, only_members=True))
        cause = "the member {!r} needs --repository"
    else:
        unused, lacking, repository = [], [], Repository(settings.repository)
        for name in sorted(stored_models(settings)):
            try:
                lacking += [] if repository.versions(name) else [name]
            except UnavailableError as error:
                unused.append(str(error))
        cause = "there is no model {!r} in {}"
    where = settings.repository and settings.repository.absolute()
    return unused + [
        cause.format(name, where) + f"; run `foreband models add {name}`" * is_pretrained(name)
        for name in lacking
        if name not in given
    ]


def doubt_about(
    given: str, taken: ModelVersion, repository: Repository, choice: str = ""
) -> str | None:
    """Return a warning if the name `given` did not say which of several versions was to be `taken`.

    The champion is recorded on the models topic, which only the service reads. `choice` is the way
    to name a version, if that is not NAME@VERSION.
    """
    if version_of(given)[1] or is_pretrained(given) or len(repository.versions(taken.name)) < 2:
        return None
    return (
        f"Version {taken.version} of {taken.name!r} is used because it is the newest, but the "
        "service may have rejected it or rolled it back. `foreband models list` shows the "
        f"champion; choose a version with {choice or f'{taken.name}@VERSION as the model'}."
    )


def stored_models(settings: Settings, only_members: bool = False) -> set[str]:
    """Return the names of all groups' models and members that belong in the repository."""
    groups = [settings.group(group) for group in (None, *settings.groups)]
    members = {member for group in groups for member in group.members}
    named = members if only_members else members | {group.model for group in groups}
    return {version_of(name)[0] for name in named if not is_unversioned(name)} - {FALLBACK}


def check_successor(settings: Settings, name: str, champion: int | None, version: int) -> None:
    """Raise `ModelError` if the workers that run `champion` of a model would refuse `version`.

    The version is tried in process, with the settings in the champion's manifest. Nothing is
    checked if no repository is set.
    """
    if settings.repository is None:
        return
    repository = Repository(settings.repository)
    manifest = repository.open(name, version).manifest
    with suppress(ModelError):  # a broken champion must not block its own replacement
        manifest = repository.open(name, champion or version).manifest
    trained_with = ForecastSettings(model=name).for_model(manifest)
    with closing(OnnxBackend()) as backend:
        member = name if is_pretrained(name) else None
        ActiveModels(trained_with, backend, name=member).vet(repository, version)


def _about(group: str, model: str, version: int) -> dict[str, object]:
    return {"group": group, "model": model, "version": version}


def _files(repository: Repository, name: str, version: int) -> _Files:
    with suppress(OSError):
        paths = (repository.path / name / str(version)).iterdir()
        return frozenset((p.stat().st_size, p.stat().st_mtime_ns) for p in paths if p.is_file())
    return frozenset()

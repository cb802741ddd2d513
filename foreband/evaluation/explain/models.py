"""Finds the model that is to be explained and its members, and trains those that are not stored."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from foreband.evaluation.members import Contender, Ready, Source, by_name, source_of
from foreband.inference import ModelVersion, Repository
from foreband.schemas.errors import ModelError, SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.members import is_unversioned, version_of
from foreband.schemas.messages import FALLBACK
from foreband.stream.models.loader import doubt_about
from foreband.tables import Table
from foreband.training.data.history import History
from foreband.training.recipe import Recipe, Tracker

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Models:
    """The setting `model` and the `members`, before any of them has been trained."""

    settings: ForecastSettings
    """The user's settings, completed from the stored versions."""
    sources: dict[str, Source]
    """The model and then each member, by its name in the settings."""

    @classmethod
    def find(
        cls,
        settings: ForecastSettings,
        given: Iterable[str],
        repository: Path | None,
        version: int | None,
    ) -> "Models":
        """Take each model's newest version in the `repository`, or else its recipe.

        `given` has the names as the user wrote them, which may be recipe files. `version` is that
        of the setting `model`, if it is not to be the newest. Raises `SettingsError` if that model
        is not one that is trained, and `ModelError` if a version does not exist.
        """
        if settings.model == FALLBACK:
            raise SettingsError(
                "explain needs a trained --model; give any other kind as a --member"
            )
        if settings.model in settings.members:  # it runs only once, as in the service
            others = [each for each in settings.members if each != settings.model]
            settings = settings.changed(members=others)
        stored, written = repository and Repository(repository), by_name(given)
        sources: dict[str, Source] = {}
        for name in (settings.model, *settings.members):
            member = None if name == settings.model else name
            model, fixed = version_of(name) if member else (name, version)
            versions = stored.versions(model) if stored and not is_unversioned(name) else []
            if fixed is not None and fixed not in versions:
                raise ModelError(f"--repository has no version {fixed} of model {model!r}")
            if stored and versions:
                sources[name] = opened = stored.open(model, fixed or versions[-1])
                settings = settings.for_model(opened.manifest, member)
                choice = "" if member else "--version"
                if not fixed and (doubt := doubt_about(name, opened, stored, choice)):
                    log.warning("%s", doubt)
            else:
                sources[name] = source_of(name, written.get(name, name), "cpu", None)
        return cls(settings, sources)

    @property
    def has_stored(self) -> bool:
        """True if some of the settings may have come from a stored version."""
        return any(isinstance(each, ModelVersion) for each in self.sources.values())

    def ready(self, table: Table, end: int, scratch: Path, track: Tracker) -> Contender:
        """Train the recipes on the rows before `end` in milliseconds, into the folder `scratch`."""

        def ready(name: str, source: Source) -> Ready:
            if not isinstance(source, Recipe):
                return source
            from foreband.training.train import train  # which imports torch

            history = History(table, self.settings.changed(model=name, members=()), end=end)
            with track(f"no stored model; training {name}") as progress:
                return train(history, source, Repository(scratch), progress=progress)

        members = {name: ready(name, source) for name, source in self.sources.items()}
        champion = members.pop(self.settings.model)
        assert isinstance(champion, ModelVersion)
        return Contender(champion, members)

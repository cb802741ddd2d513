"""Finds, loads or trains the models and members that a file command was given.

The settings can only name a member. In Python, a member may also be an object, which is then
passed beside the settings under its name.
"""

import logging
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from foreband.evaluation.recipes import recipe_of
from foreband.inference import Backend, ModelVersion, Repository
from foreband.inference.plugins import load_model
from foreband.inference.protocol import Model, is_model
from foreband.pretrained.install import installed
from foreband.schemas.errors import SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.manifest import model_name
from foreband.schemas.members import column_of, is_pretrained, is_unversioned, version_of
from foreband.schemas.messages import FALLBACK
from foreband.stream.models.active import ActiveModels
from foreband.stream.models.loader import doubt_about
from foreband.training.recipe import Estimator, Recipe

log = logging.getLogger(__name__)

Given = str | Recipe | Estimator | Model
"""A model as a user gives it: by name, as a regressor to fit, or as an object that forecasts."""
Ready = ModelVersion | Model | None
"""A model that can be asked: a version, an object, or None if its name says it all."""
Source = Recipe | Ready
"""A model that can be asked, or a recipe that gives one."""


@dataclass(frozen=True)
class Contender:
    """The models that are combined with the fallback in one replay."""

    champion: ModelVersion | None = None
    members: Mapping[str, Ready] = field(default_factory=dict)
    """Each member as the settings would name it, with its version or its object if it has one."""

    @property
    def runs_python(self) -> bool:
        """True if a member is Python code, which need not be safe to call from several threads."""
        return any(
            not (column_of(name) or isinstance(model, ModelVersion))
            for name, model in self.members.items()
        )

    def active(self, settings: ForecastSettings, backend: Backend) -> ActiveModels:
        """Return the models ready to be asked, under `settings` with these members."""
        given = {name: model for name, model in self.members.items() if model is not None}
        settings = settings.changed(members=tuple(self.members))
        return ActiveModels.of(settings, backend, self.champion, given)

    def with_versions(self, change: Callable[[ModelVersion], ModelVersion]) -> "Contender":
        """Return a copy in which `change` has replaced every model version."""
        members = {
            name: change(model) if isinstance(model, ModelVersion) else model
            for name, model in self.members.items()
        }
        return Contender(self.champion and change(self.champion), members)


def by_name(given: Iterable[Given]) -> dict[str, Given]:
    """Name each model, in order and without repeats. An object is named after its class.

    Different models that would share a name are told apart by a number, as in `Ridge-2`.
    """
    found: dict[str, Given] = {}
    for each in given:
        if isinstance(each, str | Recipe):
            stem = each.name if isinstance(each, Recipe) else model_name(each)
            if isinstance(earlier := found.get(stem), str | Recipe) and earlier == each:
                continue
        else:
            kind: Any = each if isinstance(each, type) else type(each)
            stem = re.sub(r"[^A-Za-z0-9_]", "", kind.__name__).lstrip("_")[:90] or "model"
        name, count = stem, 1
        while name in found:
            count += 1
            name = f"{stem}-{count}"
        found[name] = each
    return found


def source_of(name: str, given: Given, device: str, repository: Path | None) -> Source:
    """Find the model that `by_name` has named, or raise SettingsError or ModelError.

    A plain name is a recipe's or a pretrained model's, or else that of a model in the `repository`,
    whose newest version is then taken.
    """
    if is_model(given):
        model: Any = given
        return model() if isinstance(given, type) else model  # type: ignore[no-any-return]
    if is_unversioned(given):
        if not column_of(str(given)):
            load_model(str(given))  # so that a wrong name is found before any training
        return None
    if is_pretrained(given):
        return installed(str(given), repository)
    if isinstance(given, str) and (stored := stored_version(given, repository)):
        if repository and (doubt := doubt_about(given, stored, Repository(repository))):
            log.warning("%s", doubt)
        return stored
    if not isinstance(given, str | Recipe | Estimator):
        raise SettingsError(
            f"a {type(given).__name__} is no model: it needs a method forecast(context), or fit "
            "and predict"
        )
    recipe = recipe_of(given, device)
    return recipe and replace(recipe, name=name)


def stored_version(given: object, repository: Path | None) -> ModelVersion | None:
    """Open the version that a name stands for, or return None if it stands for something else."""
    if not isinstance(given, str) or given == FALLBACK or is_unversioned(given):
        return None
    name, version = version_of(given)
    if version and repository is None:
        raise SettingsError(f"{given} is a version in a repository; say which with --repository")
    if repository is None or given.endswith(".toml"):
        return None
    if not (version or _is_recipe(name)):
        version = max(Repository(repository).versions(name), default=None)
    return Repository(repository).open(name, version) if version else None


def with_stored(
    settings: ForecastSettings, models: Iterable[Given], repository: Path | None
) -> ForecastSettings:
    """Return `settings`, completed from any of the `models` or members that is a stored version."""
    for given in (*models, *settings.members):
        if stored := stored_version(given, repository):
            is_member = given in settings.members
            settings = settings.for_model(stored.manifest, str(given) if is_member else None)
    return settings


def with_columns(settings: ForecastSettings, models: Iterable[Given]) -> ForecastSettings:
    """Return settings under which a file is read with the columns that some `models` need."""
    columns = [each for each in models if isinstance(each, str) and column_of(each)]
    return settings.changed(members=(*settings.members, *columns)) if columns else settings


def _is_recipe(name: str) -> bool:
    from foreband.training.recipes.spec import builtin_names

    return name in ("default", *builtin_names())

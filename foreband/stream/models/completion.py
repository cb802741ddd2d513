"""Completes each group's settings from its champion, or from the state if that cannot be read."""

from collections.abc import Collection, Mapping
from contextlib import suppress

from foreband.inference import ModelVersion, Repository
from foreband.inference.repository import AbsentError, UnavailableError
from foreband.schemas.errors import ModelError, SettingsError
from foreband.schemas.forecast_settings import FIXED_BY_MODEL, ForecastSettings
from foreband.schemas.hierarchy import read_hierarchy
from foreband.schemas.members import version_of
from foreband.schemas.settings import Settings
from foreband.stream.core.base.gates import horizon_needed
from foreband.stream.groups import Groups, completed, trained_models
from foreband.stream.models.registry import Registry


def champions_groups(
    settings: Settings,
    repository: Repository,
    registry: Registry,
    stored: Mapping[str, ForecastSettings] | None = None,
) -> Groups:
    """Return the groups, with unset settings filled in from each champion's manifest.

    Where the champion is unknown or unreadable, the group's settings in the state, `stored`, stand
    in, since any others would cost its series what they have learnt. Failing those, the newest
    version's manifest does. No fault of the repository is raised.
    """
    given, stored = Groups.of(settings, from_models=False), stored or {}
    groups = dict(given.settings)
    for name, group in given.settings.items():
        if champion := _opened(repository, group.model, registry[group.model].champion):
            groups[name] = group.for_model(champion.manifest)
        elif name in stored:
            groups[name] = _filled(group, stored[name], (*FIXED_BY_MODEL, "min", "max"))
        else:
            with suppress(UnavailableError):
                groups[name] = completed(group, repository)
    # A group with neither a manifest nor a series yet must not keep the others from being served.
    faulty = groups if stored else unreadable_champions(settings, repository, registry)
    if lacking := [name for name in faulty if groups[name] is given.settings[name]]:
        tied = _groups_of_leaves(settings, given)
        peer = next((groups[name] for name in tied if name not in lacking), None)
        for name in lacking:
            group = groups[name]
            if peer and name in tied:
                groups[name] = _filled(group, peer, ("step", "offset", "horizon"))
            elif group.gate and "horizon" not in group.model_fields_set:
                groups[name] = group.changed(horizon=max(group.horizon, horizon_needed(group, 0)))
    return Groups(groups, given.patterns)


def unreadable_champions(
    settings: Settings, repository: Repository, registry: Registry
) -> set[str]:
    """Return the groups that take their settings from a version which cannot be opened."""
    found = set()
    for name, group in Groups.of(settings, from_models=False).settings.items():
        for model, fixed in map(version_of, trained_models(group)):
            if champion := fixed or registry[model].champion:
                if not _opened(repository, model, champion):
                    found.add(name)
                break
        if not registry[group.model].champion and _fault_of(group, repository):
            found.add(name)
    return found


def check_pinned(settings: Settings, repository: Repository) -> None:
    """Raise `ModelError` if a group needs the manifest of a `NAME@VERSION` that does not exist."""
    for group in Groups.of(settings, from_models=False).settings.values():
        if isinstance(fault := _fault_of(group, repository), AbsentError):
            raise fault


def lacks_newest(group: ForecastSettings, repository: Repository, keys: Collection[str]) -> bool:
    """Return whether the version that would complete a group's settings is missing or damaged.

    This is for use without a models topic. `keys` are the stored components of one of its series,
    which show the models that it has used.
    """
    if _fault_of(group, repository):
        return True
    members = trained_models(group)
    for member in members:
        model, fixed = version_of(member)
        if versions := [fixed] if fixed else repository.versions(model):
            return not _opened(repository, model, versions[-1])
        if any(key.startswith(f"member:{member}:") for key in keys):
            break
    return bool(members)


def _fault_of(group: ForecastSettings, repository: Repository) -> UnavailableError | None:
    """Return the error that keeps the newest manifest from being read at present, if any."""
    try:
        with suppress(SettingsError):  # a version that does not serve need not fit
            completed(group, repository)
    except UnavailableError as error:
        return error
    return None


def _filled(
    group: ForecastSettings, source: ForecastSettings, names: Collection[str]
) -> ForecastSettings:
    """Return `group` with the values in `source` of those settings `names` that are unset."""
    return group.changed(**{key: getattr(source, key) for key in {*names} - group.model_fields_set})


def _groups_of_leaves(settings: Settings, groups: Groups) -> list[str]:
    if settings.hierarchy is None:
        return []
    hierarchy = read_hierarchy(settings.hierarchy)
    return sorted({groups.group_of(name) for name in hierarchy.names if hierarchy.is_leaf(name)})


def _opened(repository: Repository, model: str, version: int | None) -> ModelVersion | None:
    with suppress(ModelError):
        return repository.open(model, version) if version else None
    return None

"""Finds out what the workers run, and on which partitions they hold their series."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace

import msgspec

from foreband.inference import Repository, open_backend
from foreband.schemas.errors import ModelError, SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.settings import Settings
from foreband.stream.groups import Groups
from foreband.stream.kafka.clients import TopicReader
from foreband.stream.kafka.connection import Connection
from foreband.stream.kafka.outbox import Placement
from foreband.stream.kafka.stored_settings import stored_settings
from foreband.stream.models.active import ActiveModels
from foreband.stream.models.completion import champions_groups
from foreband.stream.models.loader import ModelLoader
from foreband.stream.models.registry import Registry

_NOT_LEARNT = {"stale_after", "silent_after", "expire_after", "discard_unusable_state", "unit"}
"""The settings that have no bearing on what a replay learns."""


@dataclass
class Placed:
    """What the placements topic says about one series."""

    partitions: list[int] = field(default_factory=list)
    """Each partition that has held it, with the present one last."""
    began: int | None = None
    """The time of its first reading, in milliseconds since 1970, if that is still on record."""


async def read_placements(reader: TopicReader) -> dict[str, Placed]:
    """Return the series that the workers have announced."""
    found, decode = dict[str, Placed](), msgspec.json.Decoder(Placement).decode
    async for record in reader.read("placements"):
        with suppress(ValueError, RecursionError):
            placement = decode(record.value or b"")
            placed = found.setdefault(placement.series, Placed())
            placed.partitions.append(placement.partition)
            if not placement.is_repeat:
                placed.began = placement.time
    return found


def groups_of(settings: Settings, registry: Registry) -> Groups:
    """Return the groups as a worker with these settings completes them."""
    if settings.repository is None:
        return Groups.of(settings, from_models=False)
    return champions_groups(settings, Repository(settings.repository), registry)


async def check_settings(connection: Connection, groups: Groups, wanted: Collection[str]) -> None:
    """Raise `SettingsError` if the workers last ran one of the groups `wanted` differently.

    They would take the state all the same, and drop whatever does not fit their own settings.
    """
    for group, theirs in (await stored_settings(connection, groups, wanted) or {}).items():
        for name in sorted(ForecastSettings.model_fields.keys() - _NOT_LEARNT):
            if (ours := getattr(groups.settings[group], name)) != getattr(theirs, name):
                raise SettingsError(
                    f"the workers have {name} {getattr(theirs, name)!r}, and this command has "
                    f"{ours!r}; give it their settings, or --force if they have just changed"
                )


@contextmanager
def running_models(
    settings: Settings, groups: Groups, registry: Registry, wanted: Collection[str]
) -> Iterator[Mapping[str, ActiveModels]]:
    """Give the champions, challengers and members that the workers run for each group.

    No answer is given up for being late. Raises `ModelError` if one of the groups `wanted` lacks a
    version, since its series would lose their calibration. `registry` may be changed.
    """
    inference = settings.inference
    patient = inference.model_copy(update={"deadline_seconds": inference.slow_deadline_seconds})
    settings = settings.model_copy(update={"inference": patient})
    with (
        closing(open_backend(settings)) as backend,
        closing(ModelLoader(groups, backend, settings)) as loader,
    ):
        for group, active in loader.by_group.items():
            waited_for = active.with_members(lambda m: replace(m, queue=None, seconds=math.inf))
            loader.by_group[group] = replace(waited_for, seconds=math.inf)
        if settings.repository:
            # If no worker has run yet, the first will admit these same versions.
            for event in loader.look(repository := Repository(settings.repository), registry):
                registry[event.model].apply(event)
            loader.look(repository, registry)
        for active in (each for group in wanted for each in loader.by_group[group].versioned):
            if active.absent or (registry[active.model].champion and not active.champion):
                raise ModelError(
                    f"the workers run a version of {active.model!r} that cannot be loaded here; "
                    "give this command their --repository"
                )
        yield loader.by_group

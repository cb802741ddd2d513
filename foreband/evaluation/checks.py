"""Checks the arguments that a backtest and a forecast share, before any work is done."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from foreband.schemas.errors import SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import read_hierarchy
from foreband.schemas.step import milliseconds
from foreband.stream.core.base.gates import Gates, horizon_needed
from foreband.stream.reconciliation.setup import Trees, shared_settings

LONGEST_HORIZON = 1008


def check_pool(jobs: int | None, scheduler: str | None) -> None:
    """Raise SettingsError unless `--jobs` and `--scheduler` are each valid, and not both given."""
    if jobs is not None and not (isinstance(jobs, int | np.integer) and jobs >= 1):
        raise SettingsError(f"--jobs must be a whole number from 1 on, not {jobs!r}")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise SettingsError("--scheduler takes an address, such as tcp://127.0.0.1:8786")
    if jobs and scheduler:
        raise SettingsError("give --jobs or --scheduler; Dask's workers bring their own threads")


def lateness_of(settings: ForecastSettings, delay: str | None) -> int:
    """Return `--delay` in milliseconds, or raise SettingsError if the horizon is too short."""
    try:
        lateness = milliseconds(delay or "0s")
    except ValueError as error:
        raise SettingsError(f"--delay: {error}") from None
    if lateness and not settings.gate:
        raise SettingsError("--delay needs a --gate, such as --gate 10:00")
    if lateness and (needed := horizon_needed(settings, lateness)) > settings.horizon:
        raise SettingsError(
            f"a horizon of {settings.horizon} is too short for the gate at {settings.gate[0]} "
            f"with a delay of {delay}; use --horizon {needed} or more"
        )
    return lateness


def reaching_next_day(settings: ForecastSettings, delay: str | None) -> ForecastSettings:
    """Return settings whose horizon covers the day after each gate, unless it has been set."""
    if not settings.gate or "horizon" in settings.model_fields_set:
        return settings
    longest = settings.changed(horizon=LONGEST_HORIZON)
    Gates(longest)  # raises if no horizon would do
    return settings.changed(horizon=horizon_needed(longest, lateness_of(longest, delay)))


def delays_of(groups: Mapping[str, ForecastSettings], delay: str | None) -> dict[str, str | None]:
    """Return each group's `--delay`, which those without gates do not get unless none has gates."""
    has_gates = any(settings.gate for settings in groups.values())
    return {group: delay if each.gate or not has_gates else None for group, each in groups.items()}


class GroupedHierarchy(NamedTuple):
    """A hierarchy, and the groups that must be replayed together to reconcile it."""

    trees: Trees
    groups: list[str]


def hierarchy_of(
    path: Path | None, settings: Mapping[str, ForecastSettings], names: Mapping[str, list[str]]
) -> GroupedHierarchy | None:
    """Read `--hierarchy`, given each group's settings and the names of its series.

    Raises SettingsError if a leaf is not among the series, or if its groups do not fit together.
    """
    if path is None:
        return None
    hierarchy = read_hierarchy(path)
    group_of = {name: group for group, own in names.items() for name in own}
    groups = [group for group, own in names.items() if any(name in hierarchy for name in own)]
    if (
        len({(own.gate, own.gate and own.timezone) for own in map(settings.__getitem__, groups)})
        > 1
    ):
        raise SettingsError(f"the groups of the series in {path} must have the same gates and zone")
    hierarchy.require(group_of)
    shared = shared_settings(hierarchy, lambda name: settings[group_of[name]])
    return GroupedHierarchy(Trees(hierarchy, shared, deadline_ms=0), groups)

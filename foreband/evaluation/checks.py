"""The arguments that a backtest and a forecast share, checked before any work is done."""

from pathlib import Path

import numpy as np

from foreband.schemas.errors import SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import Hierarchy, read_hierarchy
from foreband.schemas.step import milliseconds
from foreband.stream.core.base.gates import horizon_needed


def check_pool(jobs: int | None, scheduler: str | None) -> None:
    if jobs is not None and not (isinstance(jobs, int | np.integer) and jobs >= 1):
        raise SettingsError(f"--jobs must be a whole number from 1 on, not {jobs!r}")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise SettingsError("--scheduler takes an address, such as tcp://127.0.0.1:8786")
    if jobs and scheduler:
        raise SettingsError("give --jobs or --scheduler; Dask's workers bring their own threads")


def lateness_of(settings: ForecastSettings, delay: str | None) -> int:
    """In milliseconds. Raises SettingsError unless the horizon reaches that much further."""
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


def hierarchy_of(
    path: Path | None, settings: ForecastSettings, names: list[str]
) -> Hierarchy | None:
    if path is None:
        return None
    if settings.gate:
        raise SettingsError("schedules are not reconciled, so use --gate and --hierarchy apart")
    hierarchy = read_hierarchy(path)
    hierarchy.require(names)
    return hierarchy

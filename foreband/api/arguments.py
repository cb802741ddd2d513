"""Converts the arguments that the functions of the Python API share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeAlias, cast

import pandas as pd

from foreband.evaluation.members import Given, by_name
from foreband.inference.protocol import is_model
from foreband.schemas.capacities import Capacities
from foreband.schemas.capacity_file import read_capacities
from foreband.schemas.errors import DataError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import DEFAULT_GROUP
from foreband.stream.groups import Groups
from foreband.tables import CovariateSource, ReadOptions, Table, from_frame
from foreband.tables.events import EventSource
from foreband.training.data import nixtla
from foreband.training.data.declared import read_declared, with_events
from foreband.training.recipe import Estimator

Names = str | Sequence[str]
Models = Given | Sequence[Given]
_Table: TypeAlias = pd.DataFrame | pd.Series | str | Path
_Source: TypeAlias = _Table | tuple[_Table, Mapping[str, Any]]
Covariates: TypeAlias = _Source | Sequence[_Source] | None
Limits: TypeAlias = _Table | Mapping[str, Any] | None


def path_of(name: str | Path | None) -> Path | None:
    """Return a file's name as a path, or None if none was given."""
    return Path(name) if name else None


def settings_of(
    known: Names, past: Names, settings: dict[str, Any], members: Models = ()
) -> ForecastSettings:
    """Validate the keyword arguments that are forecast settings. `members` are given by name."""
    # Covariates that are left unset may yet come from a model's manifest.
    lists = {"known": tuple_of(known), "past": tuple_of(past)}
    lists["members"] = tuple(by_name(models_of(members)))
    given = {name: names for name, names in lists.items() if names}
    return ForecastSettings().changed(**given, **settings)


def read_frame(
    frame: pd.DataFrame,
    settings: ForecastSettings,
    target: Names,
    time: str | None,
    series_column: str | None,
    label: Literal["start", "end"] | None,
    covariates: Covariates,
    events: EventSource | None = None,
) -> Table:
    """Read a DataFrame, `covariates` and `events` as the commands do, or raise DataError."""
    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise DataError(f"this takes a DataFrame, not {type(frame).__name__}; read it first")
    options = ReadOptions(
        targets=tuple_of(target),
        known=settings.published_ahead,
        past=settings.past,
        time=time,
        series_column=series_column,
        label=label,
        timezone=settings.timezone,
        step=settings.step if "step" in settings.model_fields_set else None,
        cumulative=settings.cumulative,
        all_known=settings.leaves_covariates_open,
    )
    columns = [*frame.index.names, *(frame if frame.ndim == 2 else [frame.name])]
    declared = read_declared(events, Groups({DEFAULT_GROUP: settings}))
    table = from_frame(frame, nixtla.completed(options, columns), _sources_of(covariates))
    return with_events(table, declared)


def capacities_of(limits: Limits) -> Capacities | None:
    """Return the argument `capacities` as a table, or raise SettingsError."""
    if limits is None:
        return None
    return read_capacities(limits) if isinstance(limits, str | Path) else Capacities.of(limits)


def paths_of(covariates: Covariates, *others: object) -> list[Path]:
    """Return the files among `covariates` and the `others`, such as the events."""
    tables = [*(each.table for each in _sources_of(covariates)), *others]
    return [Path(each) for each in tables if isinstance(each, str | Path)]


def _sources_of(covariates: Any) -> list[CovariateSource]:
    """Return the argument `covariates` as a list, or raise DataError."""

    def has_options(given: Any) -> bool:
        return isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], Mapping)

    if covariates is None:
        return []
    is_several = isinstance(covariates, list | tuple) and not has_options(covariates)
    sources = []
    for number, given in enumerate(covariates if is_several else [covariates]):
        table, options = given if has_options(given) else (given, {})
        name = f"covariates[{number}]" if is_several else "the frame of covariates"
        if isinstance(table, str | Path):
            file = CovariateSource.parse(str(table))
            sources.append(replace(file, given=dict(file.given) | dict(options)))
        elif isinstance(table, pd.DataFrame | pd.Series):
            sources.append(CovariateSource(name, table, options))
        else:
            raise DataError(f"covariates takes DataFrames or paths, not {type(table).__name__}")
    return sources


def models_of(models: Models | None) -> tuple[Given, ...]:
    """Return one model, several or none as a tuple."""
    if models is None:
        return ()
    if isinstance(models, str | Estimator) or is_model(models) or not isinstance(models, Iterable):
        return (cast(Given, models),)
    return tuple(models)


def tuple_of(names: Names | None) -> tuple[str, ...]:
    """Return one name, several or none as a tuple."""
    if names is None:
        return ()
    return (names,) if isinstance(names, str) else tuple(names)

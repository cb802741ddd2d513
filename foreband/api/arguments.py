"""Converts the arguments that the functions of the Python API share."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, cast

import pandas as pd

from foreband.evaluation.members import Given, by_name
from foreband.inference.protocol import is_model
from foreband.schemas.errors import DataError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.tables import ReadOptions, Table, from_frame
from foreband.training.data import nixtla
from foreband.training.recipe import Estimator

Names = str | Sequence[str]
Models = Given | Sequence[Given]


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
) -> Table:
    """Read a DataFrame as the commands read a file, or raise DataError."""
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
    )
    columns = [*frame.index.names, *(frame if frame.ndim == 2 else [frame.name])]
    return from_frame(frame, nixtla.completed(options, columns))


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

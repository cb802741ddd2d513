"""Converts the arguments that the functions of the Python API share."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from foreband.schemas.errors import DataError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.tables import ReadOptions, Table, from_frame
from foreband.training.data import nixtla
from foreband.training.recipe import Estimator

Names = str | Sequence[str]
Models = str | Estimator | Sequence[str | Estimator]


def path_of(name: str | Path | None) -> Path | None:
    """Return a file's name as a path, or None if none was given."""
    return Path(name) if name else None


def settings_of(known: Names, past: Names, settings: dict[str, Any]) -> ForecastSettings:
    """Validate the keyword arguments that are forecast settings."""
    # Covariates that are left unset may yet come from a model's manifest.
    covariates = {"known": tuple_of(known), "past": tuple_of(past)}
    given = {name: columns for name, columns in covariates.items() if columns}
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
        known=settings.known,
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


def models_of(models: Models | None) -> tuple[str | Estimator, ...]:
    """Return one model, several or none as a tuple."""
    if models is None:
        return ()
    if isinstance(models, str | Estimator) or not isinstance(models, Iterable):
        return (models,)
    return tuple(models)


def tuple_of(names: Names | None) -> tuple[str, ...]:
    """Return one name, several or none as a tuple."""
    if names is None:
        return ()
    return (names,) if isinstance(names, str) else tuple(names)

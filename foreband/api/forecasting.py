"""The function `foreband.forecast`."""

import logging
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from foreband.api.arguments import (
    Covariates,
    Limits,
    Models,
    Names,
    capacities_of,
    models_of,
    path_of,
    paths_of,
    read_frame,
    settings_of,
)
from foreband.api.zones import with_zone
from foreband.evaluation.grouping import GroupTable
from foreband.evaluation.members import Given
from foreband.forecasting.result import ForecastResult
from foreband.forecasting.run import forecast_groups, with_models
from foreband.inference.protocol import is_model
from foreband.report.outputs import check_outputs, write_forecast
from foreband.schemas.errors import SettingsError
from foreband.schemas.messages import DEFAULT_GROUP, FALLBACK
from foreband.stream.groups import Groups
from foreband.tables.events import EventSource
from foreband.training.data.history import parse_bounds

log = logging.getLogger("foreband.api")


def forecast(
    frame: pd.DataFrame,
    *,
    target: Names = (),
    time: str | None = None,
    series_column: str | None = None,
    label: Literal["start", "end"] | None = None,
    known: Names = (),
    past: Names = (),
    covariates: Covariates = None,
    events: EventSource | None = None,
    model: Given | None = None,
    members: Models = (),
    repository: str | Path | None = None,
    train_from: str | datetime | None = None,
    delay: str | None = None,
    hierarchy: str | Path | None = None,
    capacities: Limits = None,
    seed: int = 0,
    out: str | Path | None = None,
    report: str | Path | None = None,
    jobs: int | None = None,
    **settings: Any,
) -> ForecastResult:
    """Forecast each series from its last reading, as `foreband forecast` does for a file.

    It trains a model on all the readings, replays them to calibrate the intervals, and returns the
    forecast that the service would publish next.

    Args:
        frame: The readings, with their times in a column or in the index. It may be wide, with a
            column for each series, or long, with a column that names the series.
        target: The column or columns to forecast. By default it is every column of numbers that is
            not a covariate.
        time: The column that holds the times, if it is not found by itself.
        series_column: The column that names the series in a long frame.
        label: Whether a time is the "start" or the "end" of its step. By default it is the start,
            unless the frame shows otherwise.
        known: The columns of covariates whose future values are known in advance, such as a
            weather forecast. Give those values in `covariates`, or in rows after the last reading
            with a blank target.
        past: The columns of covariates that are known only up to the latest reading.
        covariates: A DataFrame or file of covariates at any step, or a list of them. `known` and
            `past` choose its columns, and by default all are known. Pair one with its own options
            as in `(weather, {"timezone": "UTC"})`; see docs/covariates.md.
        events: Outages, exclusions and other events, as a file, a DataFrame or a list of dicts with
            `series`, `kind`, `from` and `to`; see docs/events.md.
        model: A recipe's name or .toml file, a scikit-learn or LightGBM regressor, a `Model`,
            "column:NAME" for a forecast in the frame, or "fallback", which needs no training. By
            default it is the recipe "default". With a `repository`, a plain name is that of a model
            there.
        members: Further models, in any of those forms, that are combined online with `model`.
        repository: A folder of models from `foreband train`. Its newest version is used, or
            the one that `model` names as "NAME@VERSION". Nothing is trained.
        train_from: The time before which rows are left out. It is in the setting `timezone` unless
            it names a zone.
        delay: With the setting `gate`, how long after its step a reading arrives, such as "2h".
        hierarchy: A CSV file of `parent,child` rows, whose forecasts are reconciled to add up.
        capacities: Each series' limits, as a CSV file, a DataFrame with its columns, or a mapping
            such as `{"feeder-7": 630}`; see docs/congestion.md.
        seed: The seed of the training. The same seed gives the same model.
        out: A Parquet, CSV or xlsx file for the forecasts.
        report: An HTML file for the charts and tables. This needs the extra `report`.
        jobs: The number of threads that replay the series. By default there is one for each core.
        **settings: Any forecast setting of docs/settings.md, such as `horizon`, `timezone`,
            `country` or `min`. By default `timezone` is that of the frame's times, or else UTC.

    Returns:
        A `ForecastResult`, with the DataFrames `forecasts`, `overloads`, `status`, `weights` and
        `totals`. Its `notes` say why a forecast may not be trusted, and are logged as warnings.

    Raises:
        ForebandError: If the frame cannot be read, or an argument is wrong.

    >>> hours = pd.date_range("2026-01-01", periods=2000, freq="h")
    >>> frame = pd.DataFrame({"load": 100 + hours.hour}, index=hours)
    >>> forecast(frame, horizon=3, model="fallback").forecasts["q0.5"].round().tolist()
    [108.0, 109.0, 110.0]
    """
    if model is not None and (not (given := models_of(model)) or given[0] is not model):
        raise SettingsError("model takes one recipe, or 'fallback'; compare several in a backtest")
    check_outputs(
        *map(path_of, (out, report, hierarchy)), *paths_of(covariates, events, capacities)
    )
    limits = capacities_of(capacities)
    if is_model(model):
        model, members = FALLBACK, (*models_of(model), *models_of(members))
    groups = Groups({DEFAULT_GROUP: settings_of(known, past, settings, members)})
    completed = with_models(groups, model, path_of(repository)).settings[DEFAULT_GROUP]
    completed = with_zone(completed, settings, frame, time)
    table = read_frame(frame, completed, target, time, series_column, label, covariates, events)
    results = forecast_groups(
        {DEFAULT_GROUP: GroupTable(table, completed)},
        model,
        *parse_bounds(completed, train_from),
        members=models_of(members),
        repository=path_of(repository),
        seed=seed,
        delay=delay,
        hierarchy=path_of(hierarchy),
        capacities=limits,
        jobs=jobs,
    )
    for note in results[DEFAULT_GROUP].notes:
        log.warning("%s", note)
    write_forecast(results, path_of(out), path_of(report))
    return results[DEFAULT_GROUP]

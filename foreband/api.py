"""The Python API: `foreband.forecast` and `foreband.backtest`, which work on DataFrames."""

import logging
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from foreband.evaluation.backtest.result import Backtest
from foreband.evaluation.backtest.run import backtest_groups
from foreband.evaluation.grouping import GroupTable
from foreband.forecasting.result import ForecastResult
from foreband.forecasting.run import forecast_groups, with_models
from foreband.report.outputs import check_outputs, write_backtest, write_forecast
from foreband.schemas.errors import DataError, SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import DEFAULT_GROUP
from foreband.schemas.settings import RetrainingSettings
from foreband.stream.groups import Groups
from foreband.tables import ReadOptions, Table, from_frame
from foreband.training.data import nixtla
from foreband.training.data.history import parse_bounds

Names = str | Sequence[str]

log = logging.getLogger(__name__)


def backtest(
    frame: pd.DataFrame,
    *,
    target: Names = (),
    time: str | None = None,
    series_column: str | None = None,
    label: Literal["start", "end"] | None = None,
    known: Names = (),
    past: Names = (),
    model: Names = "default",
    train_from: str | datetime | None = None,
    test_from: str | datetime | None = None,
    test_to: str | datetime | None = None,
    retrain: bool = False,
    delay: str | None = None,
    hierarchy: str | Path | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    report: str | Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> Backtest:
    """Train on one period, forecast the next step by step, and score those forecasts.

    This is a rolling-origin evaluation, as `foreband backtest` does on a file. It replays the
    readings through the same code as the service, and compares the result with naive forecasts.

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
            weather forecast.
        past: The columns of covariates that are known only up to the latest reading.
        model: A recipe's name or .toml file, or "fallback", which needs no training. Give a list to
            compare several. The verdict is about the first.
        train_from: The time before which rows are left out. Like the next two, it is in the
            setting `timezone` unless it names a zone.
        test_from: The time at which training ends and the test begins. By default the last quarter
            of the readings is the test.
        test_to: The time from which rows are left out.
        retrain: If True, retrain during the test as the service would, and also score each recipe
            without that.
        delay: With the setting `gate`, how long after its step a reading arrives, such as "2h".
        hierarchy: A CSV file of `parent,child` rows, whose forecasts are reconciled to add up.
        seed: The seed of the training. The same seed gives the same model.
        out: A Parquet or CSV file for all forecasts, which need not fit in memory.
        report: An HTML file for the charts and tables. This needs the extra `report`.
        jobs: The number of threads that replay the series. By default there is one for each core.
        scheduler: The address of a Dask scheduler, whose workers replay the series instead.
        **settings: Any forecast setting of docs/settings.md, such as `horizon`, `timezone`,
            `country` or `min`.

    Returns:
        A `Backtest`, with the `verdict` in sentences and the DataFrames `scores`, `series`,
        `forecasts`, `totals` and `levels`.

    Raises:
        ForebandError: If the frame cannot be read, or an argument is wrong.

    >>> hours = pd.date_range("2026-01-01", periods=2000, freq="h")
    >>> frame = pd.DataFrame({"load": 100 + hours.hour}, index=hours)
    >>> result = backtest(frame, horizon=6, model="fallback")
    >>> result.scores["MAE"].round(1).to_dict()
    {'fallback': 0.0, 'seasonal naive': 0.0, 'persistence': 3.6}
    >>> result.forecasts["horizon"].head(7).tolist()
    [1, 2, 3, 4, 5, 6, 1]
    """
    if not _tuple(model):
        raise SettingsError("model needs at least one recipe, or 'fallback'")
    check_outputs(*map(_path, (out, report, hierarchy)))
    user_settings = _settings(known, past, settings)
    table = _read(frame, user_settings, target, time, series_column, label)
    results = backtest_groups(
        {DEFAULT_GROUP: GroupTable(table, user_settings)},
        _tuple(model),
        *parse_bounds(user_settings, train_from, test_from, test_to),
        seed=seed,
        retraining=RetrainingSettings() if retrain else None,
        delay=delay,
        hierarchy=_path(hierarchy),
        jobs=jobs,
        scheduler=scheduler,
    )
    write_backtest(results, _path(out), _path(report))
    return results[DEFAULT_GROUP]


def forecast(
    frame: pd.DataFrame,
    *,
    target: Names = (),
    time: str | None = None,
    series_column: str | None = None,
    label: Literal["start", "end"] | None = None,
    known: Names = (),
    past: Names = (),
    model: str | None = None,
    repository: str | Path | None = None,
    train_from: str | datetime | None = None,
    delay: str | None = None,
    hierarchy: str | Path | None = None,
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
            weather forecast. Give those values in rows after the last reading, with a blank target.
        past: The columns of covariates that are known only up to the latest reading.
        model: A recipe's name or .toml file, or "fallback", which needs no training. By default it
            is the recipe "default". With a `repository`, it is the name of a model there.
        repository: A folder of models from `foreband train`. Its newest version is used, and
            nothing is trained.
        train_from: The time before which rows are left out. It is in the setting `timezone` unless
            it names a zone.
        delay: With the setting `gate`, how long after its step a reading arrives, such as "2h".
        hierarchy: A CSV file of `parent,child` rows, whose forecasts are reconciled to add up.
        seed: The seed of the training. The same seed gives the same model.
        out: A Parquet or CSV file for the forecasts.
        report: An HTML file for the charts and tables. This needs the extra `report`.
        jobs: The number of threads that replay the series. By default there is one for each core.
        **settings: Any forecast setting of docs/settings.md, such as `horizon`, `timezone`,
            `country` or `min`.

    Returns:
        A `ForecastResult`, with the DataFrames `forecasts`, `status` and `totals`. Its `notes` say
        why a forecast may not be trusted, and are also logged as warnings.

    Raises:
        ForebandError: If the frame cannot be read, or an argument is wrong.

    >>> hours = pd.date_range("2026-01-01", periods=2000, freq="h")
    >>> frame = pd.DataFrame({"load": 100 + hours.hour}, index=hours)
    >>> forecast(frame, horizon=3, model="fallback").forecasts["q0.5"].round().tolist()
    [108.0, 109.0, 110.0]
    """
    if not isinstance(model, str | None):
        raise SettingsError("model takes one recipe, or 'fallback'; compare several in a backtest")
    check_outputs(*map(_path, (out, report, hierarchy)))
    groups = Groups({DEFAULT_GROUP: _settings(known, past, settings)})
    completed = with_models(groups, model, _path(repository)).settings[DEFAULT_GROUP]
    table = _read(frame, completed, target, time, series_column, label)
    results = forecast_groups(
        {DEFAULT_GROUP: GroupTable(table, completed)},
        model,
        *parse_bounds(completed, train_from),
        repository=_path(repository),
        seed=seed,
        delay=delay,
        hierarchy=_path(hierarchy),
        jobs=jobs,
    )
    for note in results[DEFAULT_GROUP].notes:
        log.warning("%s", note)
    write_forecast(results, _path(out), _path(report))
    return results[DEFAULT_GROUP]


def _path(name: str | Path | None) -> Path | None:
    return Path(name) if name else None


def _settings(known: Names, past: Names, settings: dict[str, Any]) -> ForecastSettings:
    # Covariates that are left unset may yet come from a model's manifest.
    covariates = {"known": _tuple(known), "past": _tuple(past)}
    given = {name: columns for name, columns in covariates.items() if columns}
    return ForecastSettings().changed(**given, **settings)


def _read(
    frame: pd.DataFrame,
    settings: ForecastSettings,
    target: Names,
    time: str | None,
    series_column: str | None,
    label: Literal["start", "end"] | None,
) -> Table:
    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise DataError(f"this takes a DataFrame, not {type(frame).__name__}; read it first")
    options = ReadOptions(
        targets=_tuple(target),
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


def _tuple(names: Names | None) -> tuple[str, ...]:
    if names is None:
        return ()
    return (names,) if isinstance(names, str) else tuple(names)

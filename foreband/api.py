"""The Python API. docs/backtest.md and docs/forecast.md describe it."""

import logging
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from foreband.evaluation.backtest.result import Backtest
from foreband.evaluation.backtest.run import run_backtest
from foreband.forecasting.result import Upcoming
from foreband.forecasting.run import run_forecast, settings_for
from foreband.report import require_plotly
from foreband.schemas.errors import DataError, SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.settings import RetrainingSettings
from foreband.tables import ReadOptions, Table, from_frame
from foreband.tables.output.files import check_writable, write_frame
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
    """Do what `foreband backtest` does, on a DataFrame with its times in a column or the index.

    Further arguments are settings, such as `horizon`, `timezone`, `country` and `min`. The result
    has the DataFrames `scores` and `forecasts`, and if they were asked for, `totals` and `levels`.
    The replay runs on `jobs` threads, by default one a core, or on the Dask cluster whose
    `scheduler` has that address. `out` gets the forecasts without their all being in memory.

    >>> hours = pd.date_range("2026-01-01", periods=2000, freq="h")
    >>> frame = pd.DataFrame({"load": 100 + hours.hour}, index=hours)
    >>> result = backtest(frame, horizon=6, model="fallback")
    >>> result.scores["MAE"].round(1).to_dict()
    {'fallback': 0.0, 'seasonal naive': 0.0, 'persistence': 3.6}
    """
    if not _tuple(model):
        raise SettingsError("model needs at least one recipe, or 'fallback'")
    _check_outputs(out, report, hierarchy)
    said = _said(known, past, settings)
    table = _read(frame, said, target, time, series_column, label)
    bounds = parse_bounds(said, train_from, test_from, test_to)
    result = run_backtest(
        table,
        said,
        _tuple(model),
        *bounds,
        seed=seed,
        retraining=RetrainingSettings() if retrain else None,
        delay=delay,
        hierarchy=Path(hierarchy) if hierarchy else None,
        jobs=jobs,
        scheduler=scheduler,
    )
    if out:
        result.write_forecasts(Path(out))
    if report:
        from foreband.report.backtest import write_report

        write_report(result, Path(report))
    return result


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
) -> Upcoming:
    """Do what `foreband forecast` does, on a DataFrame with its times in a column or the index.

    Further arguments are settings, as for `backtest`. The result has the DataFrames `forecasts`,
    `status` and, if asked for, `totals`. Its `notes` say what makes a forecast doubtful, and are
    also logged as warnings.

    >>> hours = pd.date_range("2026-01-01", periods=2000, freq="h")
    >>> frame = pd.DataFrame({"load": 100 + hours.hour}, index=hours)
    >>> forecast(frame, horizon=3, model="fallback").forecasts["q0.5"].round().tolist()
    [108.0, 109.0, 110.0]
    """
    if not isinstance(model, str | None):
        raise SettingsError("model takes one recipe, or 'fallback'; compare several in a backtest")
    _check_outputs(out, report, hierarchy)
    stored = Path(repository) if repository else None
    said = settings_for(_said(known, past, settings), model, stored)
    result = run_forecast(
        _read(frame, said, target, time, series_column, label),
        said,
        model,
        *parse_bounds(said, train_from),
        repository=stored,
        seed=seed,
        delay=delay,
        hierarchy=Path(hierarchy) if hierarchy else None,
        jobs=jobs,
    )
    for note in result.notes:
        log.warning("%s", note)
    if out:
        write_frame(result.forecasts, Path(out))
    if report:
        from foreband.report.forecast import write_report

        write_report(result, Path(report))
    return result


def _check_outputs(
    out: str | Path | None, report: str | Path | None, hierarchy: str | Path | None
) -> None:
    paths = (Path(path) for path in (out, report) if path)
    check_writable(*paths, inputs=[Path(hierarchy)] if hierarchy else [])
    if report:
        require_plotly()


def _said(known: Names, past: Names, settings: dict[str, Any]) -> ForecastSettings:
    # Covariates that are left unsaid may yet come from a model's manifest.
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

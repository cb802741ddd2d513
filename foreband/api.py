"""The Python API. docs/backtest.md describes it."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from foreband.evaluation.backtest import run_backtest
from foreband.evaluation.result import Backtest
from foreband.schemas.errors import DataError, SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.settings import RetrainingSettings
from foreband.tables import ReadOptions, from_frame
from foreband.tables.output import check_writable
from foreband.training.data.history import parse_bounds

Names = str | Sequence[str]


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
    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise DataError(f"backtest takes a DataFrame, not {type(frame).__name__}; read it first")
    if not _tuple(model):
        raise SettingsError("model needs at least one recipe, or 'fallback'")
    check_writable(*(Path(path) for path in (out, report) if path), inputs=())
    said = ForecastSettings().changed(known=_tuple(known), past=_tuple(past), **settings)
    options = ReadOptions(
        targets=_tuple(target),
        known=said.known,
        past=said.past,
        time=time,
        series_column=series_column,
        label=label,
        timezone=said.timezone,
        step=settings.get("step"),
        cumulative=said.cumulative,
    )
    bounds = parse_bounds(said, train_from, test_from, test_to)
    result = run_backtest(
        from_frame(frame, options),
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


def _tuple(names: Names | None) -> tuple[str, ...]:
    if names is None:
        return ()
    return (names,) if isinstance(names, str) else tuple(names)

"""Writes the output files of `forecast` and `backtest`, for all their groups."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from foreband.evaluation.backtest.result import Backtest
from foreband.forecasting.result import ForecastResult
from foreband.report import require_plotly
from foreband.schemas.errors import DataError
from foreband.tables.output.files import check_writable, format_of, with_same_columns, write_frames

log = logging.getLogger(__name__)


def check_outputs(
    out: Path | None, report: Path | None, *inputs: Path | None, alerts: Path | None = None
) -> None:
    """Raise before any work is done if a file could not be written, or would replace an input."""
    check_writable(out, report, inputs=inputs)
    if alerts:
        if os.path.realpath(alerts) in map(os.path.realpath, filter(None, (out, report))):
            raise DataError(f"--alerts and another output both name {alerts}; give each its own")
        if format_of(alerts) not in (None, "csv", "xlsx", "parquet"):
            raise DataError(f"--alerts cannot write {alerts}; use .csv, .xlsx or .parquet")
        check_writable(alerts, inputs=inputs)
    if report:
        require_plotly()


def write_forecast(
    results: Mapping[str, ForecastResult], out: Path | None, report: Path | None
) -> None:
    """Write the forecasts to `out` and their page to `report`, as far as each is given."""
    if out:
        write_frames(with_same_columns(iter([each.forecasts]) for each in results.values()), out)
    if report:
        from foreband.report.forecast import write_report  # which imports Plotly

        write_report(results, report)


def write_backtest(
    results: Mapping[str, Backtest],
    out: Path | None,
    report: Path | None,
    alerts: Path | None = None,
) -> None:
    """Write a backtest's forecasts, its page and its alerts' scores, each if it has a path."""
    if alerts:
        tables = {
            group: each.alerts.join(each.overload_scores["Brier score"])
            for group, each in results.items()
        }
        if not any(map(len, tables.values())):
            log.warning("warning: %s has no rows, since no tested series has a limit", alerts)
        write_frames([pd.concat(tables, names=["group"]).reset_index()], alerts)
    if out:
        write_frames(with_same_columns(each.forecast_parts() for each in results.values()), out)
    if report:
        from foreband.report.backtest import write_report  # which imports Plotly

        write_report(results, report)

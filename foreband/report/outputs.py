"""Writes the files `--out` and `--report` of `forecast` and `backtest`, for all their groups."""

from collections.abc import Mapping
from pathlib import Path

from foreband.evaluation.backtest.result import Backtest
from foreband.forecasting.result import ForecastResult
from foreband.report import require_plotly
from foreband.tables.output.files import check_writable, with_same_columns, write_frames


def check_outputs(out: Path | None, report: Path | None, *inputs: Path | None) -> None:
    """Raise before any work is done if a file could not be written, or would replace an input."""
    check_writable(out, report, inputs=inputs)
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


def write_backtest(results: Mapping[str, Backtest], out: Path | None, report: Path | None) -> None:
    """Write a backtest's forecasts to `out` and its page to `report`, as far as each is given."""
    if out:
        write_frames(with_same_columns(each.forecast_parts() for each in results.values()), out)
    if report:
        from foreband.report.backtest import write_report  # which imports Plotly

        write_report(results, report)

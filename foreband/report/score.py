"""The HTML report of `foreband score`."""

from pathlib import Path

import pandas as pd
import plotly.graph_objects as go

from foreband.evaluation.published.result import Scorecard, Scored
from foreband.evaluation.scoring.compared import reference_coverage
from foreband.report.fan import Fan, fan_chart
from foreband.report.lines import coverage_chart, line_chart
from foreband.report.page import Page

_OPEN_ROWS = 25
"""The most rows of a table that are shown without a click."""
_AXES = {"lead": "hours ahead", "month": "month of the target"}


def write_report(result: Scorecard, path: Path) -> None:
    """Write each kind's verdict, scores and charts to `path`."""
    page = Page("Scores of the published forecasts")
    for scored in result.kinds:
        _add_kind(scored, page)
    if result.remarks:
        page.section("How the files were read", " ".join(result.remarks))
    page.write(path)


def _add_kind(scored: Scored, page: Page) -> None:
    page.section(scored.title)
    page.lead(scored.verdict)
    page.table(scored.headline)
    page.note(scored.legend)
    page.note(" ".join(scored.notes))
    page.section(
        f"{scored.title} by series",
        "The worst come first. Won and lost mark a difference in MAE that is not chance, allowing "
        "for the number of series.",
    )
    page.table((series := scored.beside("series")).head(_OPEN_ROWS))
    if len(series) > _OPEN_ROWS:
        with page.folded(f"The other {len(series) - _OPEN_ROWS:,} series"):
            page.table(series[_OPEN_ROWS:])
    for by, heading in (("month", "month"), ("lead", "lead time")):
        table = scored.beside(by)
        page.section(f"{scored.title} by {heading}")
        if len(table) > 1:
            page.plots(*_charts(scored, by))
        with page.folded(f"Scores by {_AXES[by]}", is_open=len(table) <= _OPEN_ROWS // 2):
            page.table(table)
    if scored.terms.levels[1:]:
        page.section(
            f"{scored.title} against the readings",
            "Each target has its earliest forecast. Drag the slider to see more.",
        )
        fans = [Fan(e.name, e.times, e.quantiles, e.times, e.actual) for e in scored.excerpts]
        page.plots(fan_chart(fans, scored.settings, 7 * 48))


def _charts(scored: Scored, by: str) -> list[go.Figure]:
    """Chart our MAE and coverage beside the opponents', for each month or lead."""
    rows = scored.by(by)

    def lines(score: str) -> dict[str, pd.Series]:
        table = rows[score].unstack()[[scored.terms.name, *scored.opponents]]
        table = table.set_axis(pd.to_datetime(table.index)) if by == "month" else table
        return {str(name): line for name, line in table.dropna(axis=1, how="all").items()}

    charts = [line_chart(lines("MAE"), _AXES[by], "MAE").update_yaxes(rangemode="tozero")]
    if scored.terms.levels[1:]:
        nominal = reference_coverage(scored.settings)
        charts.append(coverage_chart(lines("coverage"), _AXES[by], nominal, "coverage"))
    return charts

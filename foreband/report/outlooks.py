"""The charts of a backtest's overloads, and of one series' totals, scenarios and hierarchy."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from foreband.evaluation.backtest.result import ALERTS, CHANCES, Backtest
from foreband.evaluation.backtest.together import Reconciled
from foreband.evaluation.replay.run import Replay
from foreband.evaluation.scoring.compared import local_times
from foreband.evaluation.scoring.outlooks import actual_totals
from foreband.quantiles import reference_level
from foreband.report.page import BLUE, GREY, INK, figure, label
from foreband.schemas.forecast_settings import ForecastSettings

NOTES = {
    ALERTS: "A feeder-day is one series on one local day. It was warned of if the chance at one of "
    "its steps reached the threshold before any overload of that day. Lead is the hits' median "
    "time from the first warning to the first overload.",
    CHANCES: "The chance of each forecast's likeliest step, against an overload at any of its "
    "steps. A lower Brier score is better. The constant is each series' own share of overloads, "
    "known in hindsight. Reliable chances lie on the dotted line.",
    "Totals": "The sum and the peak of each forecast's steps, beside what the sum or the largest "
    "of the steps' own bounds would have given.",
    "Dependence between steps": "Lower is better. Step by step, the same values are drawn "
    "independently, and the chance of any overload is taken to be the largest step's.",
    "Reconciled, by level": "Level 0 is the top. Change compares the loss with that before "
    "reconciliation, for the series that have a meter. Coverage is of the interval nearest 90%.",
}
"""The note under each of the report's further tables of scores, by the table's heading."""
_MOST_PATHS = 30
"""The most scenarios that a chart draws, and the most children that it stacks."""


def further_charts(result: Backtest, heading: str) -> list[go.Figure]:
    """Return the charts that go with the table of scores under `heading`, a key of `NOTES`."""
    settings, excerpts = result.settings, result.excerpts
    if heading in (ALERTS, CHANCES):
        return [_reliability(result.overload_reliability)] if heading == CHANCES else []
    if heading == "Totals":
        return [_total(excerpts.totals, name, settings) for name in ("sum", "peak")]
    if heading == "Reconciled, by level" and result.reconciled:
        return [_reconciled(result.reconciled, settings)]
    return [_scenarios(excerpts.scenarios, settings)] if excerpts.scenarios else []


def _reliability(table: pd.DataFrame) -> go.Figure:
    """Draw how often an overload followed each band of chances, in each direction."""
    chart = figure(x="chance of an overload", y="share overloaded", height=400)
    for direction, bands in table.groupby("direction"):
        chart.add_scatter(
            x=bands["mean chance"],
            y=bands["overloaded"],
            name=direction,
            mode="lines+markers",
            customdata=bands["forecasts"],
            hovertemplate="%{y:.0%} of %{customdata:,} forecasts at %{x:.0%}",
        )
    ideal = {"dash": "dot", "color": GREY}
    chart.add_scatter(x=[0, 1], y=[0, 1], name="ideal", mode="lines", line=ideal)
    return chart.update_xaxes(tickformat=".0%").update_yaxes(tickformat=".0%")


def _total(run: Replay, name: str, settings: ForecastSettings) -> go.Figure:
    """Chart the interval of each forecast's "sum" or "peak", with its actual value."""
    index, quantiles = reference_level(np.array(settings.levels)), run.extras[name]
    chart = figure(f"{name.capitalize()} of {run.names[run.series[0]]}")
    edge = {"x": local_times(run.times[:, 1], settings), "mode": "lines"}
    chart.add_scatter(y=quantiles[:, index], line_width=0, showlegend=False, **edge)
    band = {"fill": "tonexty", "fillcolor": "rgba(37,99,235,0.2)", "line_width": 0}
    chart.add_scatter(
        y=quantiles[:, -1 - index], name=f"{1 - 2 * settings.levels[index]:.0%}", **band, **edge
    )
    actual = actual_totals(run, run.extras["actual"])[name]
    chart.add_scatter(y=actual, name="actual", line={"color": INK, "width": 1.2}, **edge)
    return chart


def _reconciled(reconciled: Reconciled, settings: ForecastSettings) -> go.Figure:
    """Chart one forecast of the first root, with the medians of its children stacked."""
    run, actual = reconciled.example, reconciled.actual
    root, line = run.series.min(), run.series.argmin()
    chart = figure(f"One forecast of {run.names[root]}", height=380)
    common = {"x": local_times(run.times[line, 1:], settings), "mode": "lines"}
    middle = len(settings.coverages)
    children = [
        each
        for each, series in enumerate(run.series)
        if run.hierarchy.parent_of(run.names[series]) == run.names[root]
    ]
    for each in children if len(children) <= _MOST_PATHS else ():
        name, median = label(run.names[run.series[each]]), run.quantiles[each, :, middle]
        chart.add_scatter(y=median, name=name, stackgroup="children", line_width=0, **common)
    chart.add_scatter(y=run.quantiles[line, :, middle], name="median", line_color=BLUE, **common)
    return chart.add_scatter(y=actual[line], name="actual", line_color=INK, **common)


def _scenarios(run: Replay, settings: ForecastSettings) -> go.Figure:
    """Chart the scenarios of the one forecast in `run`, with the actual readings."""
    is_target = run.leads[0] > 0
    common = {"x": local_times(run.times[0, 1:][is_target], settings), "mode": "lines"}
    chart = figure(f"Scenarios of one forecast of {run.names[run.series[0]]}")
    for n, path in enumerate(run.extras["scenarios"][0, :_MOST_PATHS]):
        style = {"line": {"color": BLUE, "width": 0.8}, "opacity": 0.35, "legendgroup": "paths"}
        chart.add_scatter(y=path[is_target], name="scenarios", showlegend=not n, **style, **common)
    actual = run.extras["actual"][0][is_target]
    return chart.add_scatter(y=actual, name="actual", line={"color": INK, "width": 2}, **common)

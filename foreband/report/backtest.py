"""The report of a backtest."""

from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from foreband.evaluation.compared import local_times
from foreband.evaluation.misses import DQ_COLUMNS
from foreband.evaluation.result import Backtest
from foreband.quantiles import reference_level
from foreband.report.outlooks import NOTES, further_charts
from foreband.report.page import BLUE, GREY, Page, figure, label


def write_report(result: Backtest, path: Path) -> None:
    settings, page = result.settings, Page("Backtest", result.summary)
    coverage = 1 - 2 * settings.levels[reference_level(np.array(settings.levels))]
    page.section(
        "Scores",
        "Loss is twice the mean pinball loss over the mean absolute reading. PICP (coverage), "
        f"PINAW (width), the interval score and AIS are for the {coverage:.0%} interval. "
        "DS is the share of moves "
        "from the last reading whose direction the median got right, ties apart. DM tests the "
        "first row against each other: below zero, the first is better.",
    )
    page.table(result.scores.drop(columns=DQ_COLUMNS))
    page.section(
        "Dynamic-quantile test",
        f"Readings should fall below the {coverage:.0%} interval {(1 - coverage) / 2:.1%} of the "
        "time, as often above it, and without warning. A small DQ p says that the misses were too "
        "many or too few, or followed from earlier misses or the interval's width. Bounds on a "
        "physical limit are left out. A dash means too few forecasts that do not overlap.",
    )
    page.table(result.misses)
    page.section(
        "Fan chart",
        "Whole forecasts, laid end to end. Drag the slider to see more.",
    )
    page.plots(_fan_chart(result))
    page.section(
        f"Coverage of the {coverage:.0%} interval",
        "Readings that lie on a physical limit, such as solar nights, are left out from here on.",
    )
    page.plots(*_coverage_charts(result, coverage))
    page.section("Reliability", "The share of readings below each quantile should equal its level.")
    page.plots(_reliability(result))
    for heading, table in result.further_scores.items():
        page.section(heading, NOTES[heading])
        page.table(table)
        page.plots(*further_charts(result, heading))
    if len(result.stages) > 1:
        _stages(result, page)
    page.write(path)


def _stages(result: Backtest, page: Page) -> None:
    page.section(
        "What each stage adds",
        "The fallback needs no training. The model is compensated, and then calibrated.",
    )
    stages = result.stages
    change = 100 * (stages["loss"] / stages["loss"].shift() - 1)
    page.table(stages.assign(**{"change in loss, %": change}))


def _fan_chart(result: Backtest) -> go.Figure:
    settings, fans = result.settings, result.excerpts.fans
    chart, middle = figure(y=settings.unit or "", height=420), len(settings.coverages)
    for index, run in enumerate(fans):
        is_target = run.leads > 0
        quantiles = run.quantiles[is_target]
        times = local_times(run.times[:, 1:][is_target], settings)
        common = {"x": times, "mode": "lines", "visible": index == 0, "meta": index}
        for k, coverage in reversed(list(enumerate(settings.coverages, 1))):
            edge = common | {"line_width": 0, "legendgroup": str(k), "name": f"{coverage:.0%}"}
            chart.add_scatter(y=quantiles[:, middle - k], showlegend=False, **edge)
            shade = f"rgba(37,99,235,{0.1 + 0.1 * (1 - k / middle):.2f})"
            chart.add_scatter(y=quantiles[:, middle + k], fill="tonexty", fillcolor=shade, **edge)
        chart.add_scatter(
            y=quantiles[:, middle], name="median", line={"color": BLUE, "width": 1.2}, **common
        )
        chart.add_scatter(
            y=run.extras["actual"][is_target],
            name="actual",
            line={"color": "#0f172a", "width": 1.2},
            **common,
        )
    buttons = [
        {
            "label": label(run.names[run.series[0]]),
            "args": [{"visible": [trace.meta == index for trace in chart.data]}],
        }
        for index, run in enumerate(fans)
    ]
    first = chart.data[0].x
    return chart.update_layout(
        updatemenus=[{"buttons": buttons, "x": 0, "xanchor": "left", "y": 1.14}],
        xaxis={
            "range": [str(first[-min(10 * settings.horizon, len(first))]), str(first[-1])],
            "rangeslider": {"thickness": 0.08},
        },
        yaxis={"fixedrange": False},
    )


def _coverage_charts(result: Backtest, coverage: float) -> list[go.Figure]:
    charts = [figure(x=name).update_yaxes(tickformat=".0%") for name in result.tally.coverage]
    for chart, by_recipe in zip(charts, result.tally.coverage.values(), strict=True):
        for name, counts in by_recipe.items():
            shares = (counts["inside"] / counts["all"]).sort_index()
            chart.add_scatter(
                x=shares.index, y=shares, name=label(name), mode="lines+markers", marker_size=4
            )
    for chart in charts:
        chart.add_hline(coverage, line={"dash": "dot", "color": GREY})
        chart.update_yaxes(autorangeoptions={"include": [coverage - 0.1, min(coverage + 0.1, 1)]})
        chart.update_layout(legend={"orientation": "h", "y": 1.15})
    charts[-1].update_xaxes(dtick="M1" if len(shares) < 15 else None, tickformat="%b<br>%Y")
    return charts


def _reliability(result: Backtest) -> go.Figure:
    chart = figure(x="level", y="share of readings below", height=400)
    for name, counts in result.tally.below.items():
        below = counts[:-1] / max(counts[-1], 1)
        chart.add_scatter(x=result.settings.levels, y=below, name=label(name))
    return chart.add_scatter(
        x=[0, 1], y=[0, 1], name="ideal", mode="lines", line={"dash": "dot", "color": GREY}
    )

"""The HTML report of `foreband backtest`."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from foreband.evaluation.backtest.result import Backtest
from foreband.evaluation.scoring.compared import reference_coverage
from foreband.evaluation.scoring.misses import DQ_COLUMNS
from foreband.report.events import list_events
from foreband.report.fan import Fan, fan_chart
from foreband.report.lines import coverage_chart
from foreband.report.outlooks import NOTES, further_charts
from foreband.report.page import GREY, Page, figure, label
from foreband.report.weights import weights_by_band, weights_by_time

_MOST_MONTHS = 36
"""The most months for which coverage is drawn by month. Beyond that it is drawn by year."""


def write_report(results: Mapping[str, Backtest], path: Path) -> None:
    """Write each group's verdict, charts, weights and scores to `path`."""
    page = Page("Backtest")
    for result in page.each_group(results):
        _add_group(result, page)
    page.write(path)


def _add_group(result: Backtest, page: Page) -> None:
    coverage = reference_coverage(result.settings)
    page.lead([*result.verdict, *result.alert_verdict])
    page.table(result.headline)
    page.note(result.legend)
    page.section(
        "Fan chart",
        "Whole forecasts, laid end to end. Drag the slider to see more, or double-click for all.",
    )
    fans, settings = _fans(result), result.settings
    page.plots(
        fan_chart([*fans.values()], settings, max(7 * settings.horizon, 60), result.declared)
    )
    page.note(result.summary)
    times = np.concatenate([fan.targets for fan in fans.values()])
    list_events(page, result.declared, fans, times, settings)
    if len(worst := result.worst):
        page.section(
            f"The worst of {len(result.series):,} series",
            "Each series' loss is divided by that of its best naive forecast, so above 1 the "
            "naive one won. The fan chart's menu has these series.",
        )
        page.table(worst)
    _weights(result, page)
    page.section(
        f"Coverage of the {100 * coverage:.4g}% interval",
        "It should stay near the dotted line. Readings that lie on --min or --max are left out.",
    )
    page.plots(*_coverage_charts(result, coverage))
    for heading, table in result.further_scores.items():
        page.section(heading, NOTES[heading])
        page.table(table)
        page.plots(*further_charts(result, heading))
    page.section("Reliability", "The share of readings below each quantile should equal its level.")
    page.plots(_reliability(result))
    if len(result.stages) > 1:
        _stages(result, page)
    _all_scores(result, page, coverage)


def _all_scores(result: Backtest, page: Page, coverage: float) -> None:
    page.section(
        "All scores",
        "Loss is twice the mean pinball loss over the mean absolute reading. MAPE means little "
        "where readings come near zero. PICP is the coverage, and PINAW the width over the "
        "series' range. DS is the share of moves from the last reading whose direction the median "
        "got right, ties apart. DM tests the first row against each other: below zero, the first "
        "is better.",
    )
    page.table(result.scores.drop(columns=DQ_COLUMNS))
    page.section(
        "Dynamic-quantile test",
        f"Readings should fall below the interval {(1 - coverage) / 2:.1%} of the "
        "time, as often above it, and without warning. A small DQ p says that the misses were too "
        "many or too few, or followed from earlier misses or the interval's width. Bounds on a "
        "physical limit are left out. A dash means too few forecasts that do not overlap.",
    )
    page.table(result.misses)


def _weights(result: Backtest, page: Page) -> None:
    """Add every model's weights, and chart those of the first that is more than the fallback."""
    ensembles = {name: each for name, each in result.tally.weights.items() if len(each.members) > 1}
    if not ensembles:
        return
    name, first = next(iter(ensembles.items()))
    page.section(
        "Weights",
        "Each member's share in the median, which every series learns as it goes. Absent is the "
        "share of forecasts that went without the member."
        + f" The charts are for the model {name}."
        * (len(result.tally.weights) > 1),
    )
    bands = first.means.drop(columns=["weight", "absent"])
    by_band = [weights_by_band(bands)] if len(bands.columns) > 1 else []
    page.plots(weights_by_time(first.by_time, result.settings), *by_band)
    page.table(result.shown_weights)


def _stages(result: Backtest, page: Page) -> None:
    """Add a table of the scores after each stage, and of how much each stage changes the loss."""
    _, *models = next(iter(result.tally.weights.values())).members
    if not models:
        page.section("What each stage adds", "The fallback has only one. A trained model has more.")
        return
    page.section(
        "What each stage adds",
        f"The second row is the uncorrected answer of {models[0]}, with the fallback's wherever it "
        "gave none. A point forecast has no interval there. All members are then combined by "
        "their weights, and the result is compensated and calibrated.",
    )
    labels = {
        "fallback": "fallback alone",
        "model": f"{models[0]} alone",
        "compensated": "combined and compensated",
    }
    stages = result.stages[["loss", "MAE", "PICP", "PINAW"]].rename(index=labels)
    change = 100 * (stages["loss"] / stages["loss"].shift() - 1)
    page.table(stages.assign(**{"change in loss, %": change}))


def _fans(result: Backtest) -> dict[str, Fan]:
    fans = {}
    for run in (*result.excerpts.fans, *(run for *_, run in result.excerpts.worst)):
        name, is_target = run.names[run.series[0]], run.leads > 0
        times, actual = run.times[:, 1:][is_target], run.extras["actual"][is_target]
        if (limits := run.extras.get("limits")) is not None:
            limits = limits.swapaxes(0, 1)[:, is_target][:, np.unique(times, return_index=True)[1]]
        fans[name] = Fan(name, times, run.quantiles[is_target], times, actual, limits)
    return fans


def _coverage_charts(result: Backtest, coverage: float) -> list[go.Figure]:
    """Chart the coverage by each grouping that has several groups, or else by horizon alone."""
    groupings = result.tally.coverage
    varied = [name for name, each in groupings.items() if len(next(iter(each.values()))) > 1]
    return [_coverage_chart(name, groupings[name], coverage) for name in varied or ["horizon"]]


def _coverage_chart(by: str, by_recipe: dict[str, pd.DataFrame], coverage: float) -> go.Figure:
    groups, dates = next(iter(by_recipe.values())).index, "%b<br>%Y"
    if isinstance(groups, pd.DatetimeIndex) and len(groups) > _MOST_MONTHS:
        by, dates = by.replace("month", "year"), "%Y"
        by_recipe = {name: counts.resample("YS").sum() for name, counts in by_recipe.items()}
    shares = {name: counts["inside"] / counts["all"] for name, counts in by_recipe.items()}
    return coverage_chart(shares, by, coverage, dates=dates)


def _reliability(result: Backtest) -> go.Figure:
    """Draw a reliability diagram: the share of readings below each quantile, against its level."""
    chart = figure(x="level", y="share of readings below", height=400)
    for name, counts in result.tally.below.items():
        below = counts[:-1] / max(counts[-1], 1)
        chart.add_scatter(x=result.settings.levels, y=below, name=label(name))
    return chart.add_scatter(
        x=[0, 1], y=[0, 1], name="ideal", mode="lines", line={"dash": "dot", "color": GREY}
    )

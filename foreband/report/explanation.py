"""The HTML report of `foreband explain`."""

from pathlib import Path

import pandas as pd
import plotly.graph_objects as go

from foreband.evaluation.explain import findings
from foreband.evaluation.explain.explanation import Explanation
from foreband.report.page import BLUE, GREY, ORANGE, Page, figure, label
from foreband.report.weights import weights_by_band
from foreband.tables.output.display import number

_BARS = 30
"""The most features that the chart of a selector's ranking draws."""


def write_report(found: Explanation, path: Path) -> None:
    """Write an explanation's SHAP values, weights, density and recipe findings to `path`."""
    page = Page("Foreband explanation", found.summary)
    page.section(
        "The model as a whole",
        f"SHAP attributions of the median at horizon {found.horizon}, at {len(found.sample)} "
        "earlier origins, in the series' units. They describe the model, not causes.",
    )
    page.plots(_bars(found.importance["mean |SHAP|"], "mean |SHAP|"))
    page.plots(_strips(found))
    page.table(found.importance)
    if found.responses:
        page.section(
            "Learnt responses",
            "How the series changes with a lasting change of each known covariate, when all else "
            "is equal. An effect of 0 is the average over the training rows.",
        )
    for name, effects in found.responses.items():
        chart = figure(x=name, y=found.response_unit).update_layout(showlegend=False)
        page.plots(chart.add_scatter(x=effects.index, y=effects, mode="lines+markers", name=""))
    page.section(
        "This forecast",
        "From the model's mean forecast, by SHAP to its own median, and then by the other members "
        "and compensation to the published median.",
    )
    page.plots(_waterfall(found))
    page.table(found.account)
    page.section(
        "Weights",
        "Each member's own median and its weight at the target, and its weight in each band of "
        "horizons at this origin.",
    )
    page.plots(weights_by_band(found.bands))
    page.table(found.weights)
    if (pairs := found.pairs) is not None:
        page.section(
            "Interactions",
            "What two groups add only together, half in each of their cells. The diagonal holds "
            "the rest, so a row adds up to its group's attribution.",
        )
        page.table(pairs)
    page.section("Predictive density", "Smoothed from the calibrated quantiles, which are marked.")
    page.plots(_density(found))
    page.table(found.distribution)
    for title, table in findings.tables(found.model.manifest.findings).items():
        _add_finding(page, title, table)
    page.write(path)


def _add_finding(page: Page, title: str, table: pd.DataFrame) -> None:
    if title.startswith(findings.FEATURES):
        page.section(title, "The selector's ranking on the training rows. Blue ones were kept.")
        best = table[:_BARS]
        colours = [BLUE if kept else GREY for kept in best["kept"]]
        page.plots(_bars(best["score"], "score").update_traces(marker_color=colours))
    elif title.startswith(findings.FACTORS):
        page.section(
            title,
            "Each factor with the inputs that it follows, and their correlations. Factors are "
            "inferred from outcomes; 'foreseen' says how well history foretold them.",
        )
        named = table.rename(index="factor {}".format)
        page.plots(_bars(named["size"], "mean size"))
    else:
        page.section(title)
    page.table(table)


def _listing(names: pd.Index, x: str) -> go.Figure:
    """Return an empty figure with a row for each name, from the top down.

    The rows' positions are numbers, so that Plotly does not read a name as a date.
    """
    return figure(x=x, height=110 + 24 * len(names)).update_layout(
        showlegend=False,
        yaxis={
            "tickvals": list(range(len(names))),
            "ticktext": [label(name) for name in names],
            "range": [len(names) - 0.5, -0.5],
            "zeroline": False,
        },
    )


def _bars(values: pd.Series, x: str) -> go.Figure:
    return _listing(values.index, x).add_bar(x=values.tolist(), orientation="h", hoverinfo="x")


def _strips(found: Explanation) -> go.Figure:
    """Draw a strip plot of each group's SHAP values, with a point for each earlier origin."""
    chart = _listing(found.importance.index, "SHAP at each origin")
    for place, name in enumerate(found.importance.index):
        values = found.sample[name].tolist()
        marker = {"color": BLUE, "opacity": 0.4}
        chart.add_scatter(
            x=values, y=[place] * len(values), mode="markers", marker=marker, hoverinfo="x"
        )
    return chart


def _waterfall(found: Explanation) -> go.Figure:
    """Draw the steps from the model's mean forecast to the published median."""
    amounts = found.account["amount"][1:]
    chart = _listing(amounts.index, found.series).add_waterfall(
        x=amounts.tolist(),
        base=found.base,
        orientation="h",
        text=[number(amount) for amount in amounts],
        textposition="none",  # the table below has them, and they would run into the names
        hoverinfo="text",
        increasing_marker_color=ORANGE,
        decreasing_marker_color=BLUE,
        connector_line={"color": GREY, "width": 1},
    )
    for name, value, lift in (("mean", found.base, 14), ("median", found.median, 0)):
        chart.add_vline(
            value,
            line={"dash": "dot", "color": GREY, "width": 1},
            annotation={"text": f"{name} {number(value)}", "yshift": lift},
            annotation_position="top",
        )
    return chart


def _density(found: Explanation) -> go.Figure:
    (values, heights), marks = found.curve, found.distribution
    chart = figure(x=found.series, y="density").update_layout(showlegend=False)
    chart.add_scatter(x=values, y=heights, fill="tozeroy", name="density")
    return chart.add_scatter(
        x=marks["quantile"],
        y=marks["density"],
        text=marks.index,
        mode="markers+text",
        textposition="top center",
        name="quantile",
    )

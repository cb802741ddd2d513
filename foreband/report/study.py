"""The HTML report of a study from `foreband analyze`."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import plotly.graph_objects as go

from foreband.analysis.study import Chart, Study
from foreband.report.page import BLUE, COLOURS, GREY, Page, figure, label

_ROW_PIXELS = 22


def write_report(study: Study, path: Path) -> None:
    """Write a study's summary, and each of its tables with its note and charts, to `path`."""
    page = Page(study.title, study.summary)
    for section in study.sections.values():
        page.section(section.heading, section.caption)
        if len(section.excerpt):
            page.table(section.excerpt)
        else:
            page.note("There are none.")
        if charts := [chart for chart in section.charts if chart.frame.size]:
            page.plots(*map(_drawn, charts))
    page.write(path)


def _drawn(chart: Chart) -> go.Figure:
    """Turn a chart's description into a Plotly figure."""
    rows = chart.frame.index.nunique() if chart.kind in ("heatmap", "spans") else 0
    height = 110 + _ROW_PIXELS * max(rows, 5) if rows else 560 if chart.kind == "network" else 320
    drawn = figure(chart.title, chart.x, chart.y, height)
    drawn.add_traces(list(_TRACES[chart.kind](chart)))
    if rows:
        drawn.update_yaxes(type="category", range=[rows - 0.5, -0.5])
    if chart.kind == "network":
        drawn.update_layout(xaxis_visible=False, yaxis_visible=False)
    return drawn


def _axis(index: pd.Index) -> Any:
    """Return an index as the values of an axis, with any text escaped."""
    is_text = index.dtype.kind not in "iufM"
    return [label(each) for each in index] if is_text else index


def _columns(trace: Callable[..., Any], chart: Chart) -> Iterator[Any]:
    """Yield a trace for each column of the chart's frame, against its index."""
    for name, values in chart.frame.items():
        yield trace(x=_axis(chart.frame.index), y=values, name=label(name))


def _heatmap(chart: Chart) -> Iterator[Any]:
    frame = chart.frame
    is_signed = (frame < 0).any(axis=None)
    colours = {"colorscale": "RdBu", "zmid": 0} if is_signed else {"colorscale": "Blues"}
    yield go.Heatmap(x=_axis(frame.columns), y=_axis(frame.index), z=frame, **colours)


def _spans(chart: Chart) -> Iterator[Any]:
    for name, span in chart.frame.iterrows():
        ends = {"x": [span["start"], span["end"]], "y": [label(name)] * 2}
        yield go.Scatter(**ends, line={"color": BLUE, "width": 7}, name="", showlegend=False)


def _network(chart: Chart) -> Iterator[Any]:
    nodes = chart.frame
    if chart.edges is not None:
        for edge in chart.edges.itertuples():
            ends = nodes.loc[[edge.source, edge.target]]
            line = {"color": GREY, "width": 0.3 + 3 * edge.weight / chart.edges["weight"].max()}
            quiet = {"opacity": 0.4, "hoverinfo": "skip", "showlegend": False}
            yield go.Scatter(x=ends["x"], y=ends["y"], mode="lines", line=line, **quiet)
    for at, (cluster, members) in enumerate(nodes.groupby("cluster")):
        # Each cluster is drawn as a ring. Names go outside it, where they cover no links.
        is_low = members["y"] < members["y"].mean() - 1e-6
        yield go.Scatter(
            x=members["x"],
            y=members["y"],
            mode="markers+text",
            text=[label(name) for name in members.index],
            textposition=["bottom center" if low else "top center" for low in is_low],
            marker_color=COLOURS[at % len(COLOURS)] if cluster else GREY,
            marker_opacity=1,
            cliponaxis=False,
            marker_size=8 + 20 * (members["size"] / nodes["size"].max()) ** 0.5,
            name=f"cluster {label(cluster)}" if cluster else "no cluster",
        )


_TRACES: dict[str, Callable[[Chart], Iterator[Any]]] = {
    "lines": partial(_columns, partial(go.Scatter, mode="lines", line_width=1)),
    "points": partial(_columns, partial(go.Scatter, mode="markers")),
    "bars": partial(_columns, go.Bar),
    "heatmap": _heatmap,
    "spans": _spans,
    "network": _network,
}
"""The function that draws each kind of chart."""

"""Charts of a score by horizon, hour or month, with a line for each forecast."""

from collections.abc import Mapping

import pandas as pd
import plotly.graph_objects as go

from foreband.report.page import GREY, figure, label

_MOST_DATE_LABELS = 5


def line_chart(
    lines: Mapping[str, pd.Series], x: str, y: str = "", dates: str = "%b<br>%Y"
) -> go.Figure:
    """Draw each of `lines` against its index. An index of times is labelled in the form `dates`."""
    chart, groups = figure(x=x, y=y, height=300), next(iter(lines.values())).index.sort_values()
    for name, line in lines.items():
        line = line.sort_index()
        chart.add_scatter(
            x=line.index, y=line, name=label(name), mode="lines+markers", marker_size=4
        )
    if isinstance(groups, pd.DatetimeIndex):
        # So few labels that they fit side by side on a phone.
        labelled = groups[:: -(-len(groups) // _MOST_DATE_LABELS)]
        chart.update_xaxes(tickvals=labelled, tickformat=dates, tickangle=0)
    return chart


def coverage_chart(
    lines: Mapping[str, pd.Series], x: str, nominal: float, y: str = "", dates: str = "%b<br>%Y"
) -> go.Figure:
    """Draw a `line_chart` of coverages, with a dotted line at the `nominal` one."""
    chart = line_chart(lines, x, y, dates)
    chart.add_hline(nominal, line={"dash": "dot", "color": GREY})
    shown = {"include": [nominal - 0.1, min(nominal + 0.1, 1)]}
    return chart.update_yaxes(tickformat=".0%", autorangeoptions=shown)

"""Charts of the weights of an ensemble's members."""

from itertools import cycle

import pandas as pd
import plotly.graph_objects as go
from plotly.colors import qualitative

from foreband.evaluation.scoring.compared import local_times
from foreband.report.page import COLOURS, GREY, figure, label
from foreband.schemas.forecast_settings import ForecastSettings

_MOST_POINTS = 200
"""The most times at which weights are drawn. Beyond that, neighbouring times are pooled."""


def weights_by_time(sums: pd.DataFrame, settings: ForecastSettings) -> go.Figure:
    """Draw the weights as stacked areas over time. `sums` is a `WeightSums.by_time`."""
    sums = sums.sort_index()
    times = local_times(sums.index.to_numpy(), settings)
    pools = pd.RangeIndex(len(sums)) // -(-len(sums) // _MOST_POINTS)
    pooled = sums.groupby(pools.to_numpy()).sum()
    shares, starts = pooled.div(pooled.sum(axis=1), axis=0), times[~pools.duplicated()]
    chart = _chart("time of issue")
    for name, colour in _colours(shares.columns).items():
        chart.add_scatter(
            x=starts,
            y=shares[name],
            name=label(name),
            stackgroup="members",
            line={"width": 0, "color": colour},
            fillcolor=colour,
        )
    return chart


def weights_by_band(weights: pd.DataFrame) -> go.Figure:
    """Draw a stacked bar for each column of `weights` [members, bands]."""
    chart = _chart("steps to the target").update_layout(barmode="stack")
    for name, colour in _colours(weights.index).items():
        chart.add_bar(x=weights.columns, y=weights.loc[name], name=label(name), marker_color=colour)
    return chart


def _chart(x: str) -> go.Figure:
    chart = figure(x=x, y="weight", height=340).update_layout(legend_traceorder="normal")
    return chart.update_yaxes(tickformat=".0%", range=[0, 1])


def _colours(members: pd.Index) -> dict[str, str]:
    """Give the fallback, which comes first, grey, and each other member a colour of its own."""
    others = zip(members[1:], cycle([*COLOURS, *qualitative.Set3]), strict=False)
    return {members[0]: GREY, **dict(others)}

"""The fan chart, which draws the median inside its shaded intervals, beside the readings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import plotly.graph_objects as go
from plotly.colors import hex_to_rgb

from foreband.arrays import Floats, Integers
from foreband.evaluation.scoring.compared import local_times
from foreband.report.events import shapes_of
from foreband.report.page import BLUE, INK, figure, label
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import Event
from foreband.schemas.step import Step

_RED = "#dc2626"
_NUMBER = ",.6~r"
"""Plotly's format for six significant digits, with no prefix such as k."""


class Fan(NamedTuple):
    """The forecasts and the readings of one series, as a fan chart draws them."""

    name: str
    targets: Integers
    """The target times, in milliseconds since 1970, as [targets]."""
    quantiles: Floats
    """The forecast quantiles in the series' units, as [targets, levels]."""
    times: Integers
    """The times of the readings, in milliseconds since 1970, as [times]."""
    readings: Floats
    """The values of the readings, as [times]."""
    limits: Floats | None = None
    """The upper and the lower limit at `all_times`, as [2, times], with NaN where there is none."""
    peak: str = ""
    """If given, the highest median is marked with this text."""

    @property
    def all_times(self) -> Integers:
        """The times of the readings and of the targets, in ascending order."""
        return np.union1d(self.times, self.targets)


def fan_chart(
    fans: Sequence[Fan], settings: ForecastSettings, last: int = 0, events: Sequence[Event] = ()
) -> go.Figure:
    """Return a fan chart of the first of `fans`, with a menu to choose another if there are more.

    If `last` is not 0, the chart opens on that many of the newest targets, and has a range slider
    for the rest. Each series has its own `events` marked.
    """
    title = fans[0].name if len(fans) == 1 else ""
    chart, middle = figure(title, y=settings.unit or "", height=440), len(settings.coverages)
    views = [_view(fan, settings, last) for fan in fans]
    for view, fan in zip(views, fans, strict=True) if events else ():
        view["shapes"] = shapes_of(events, fan.name, fan.all_times, settings)
    chart.update_layout(shapes=views[0].get("shapes"), hovermode="x unified")
    is_dated = Step.parse(settings.step).unit != "s"
    chart.update_xaxes(hoverformat="%a %Y-%m-%d" + ("" if is_dated else " %H:%M"))
    chart.update_yaxes(exponentformat="none")
    # In a template, a percent sign in the unit could begin a placeholder.
    value = f"%{{y:{_NUMBER}}} {label(settings.unit or '').replace('%', '&#37;')}".rstrip()
    for index, fan in enumerate(fans):
        times = local_times(fan.targets, settings)
        common = {"x": times, "mode": "lines", "visible": index == 0, "meta": index}
        common["hovertemplate"] = value
        for k, coverage in reversed(list(enumerate(settings.coverages, 1))):
            name, shade = f"{100 * coverage:.4g}%", _shade(1 - k / middle)
            edge = common | {"line_width": 0, "legendgroup": str(k), "name": name}
            lower, upper = fan.quantiles[:, middle - k], fan.quantiles[:, middle + k]
            if len(times) == 1:  # a band needs two times
                bar = {"x": times.repeat(2), "line_width": 14, "line_color": shade}
                bar["hovertemplate"] = f"{lower[0]:,.6g} to {upper[0]:,.6g}"
                chart.add_scatter(y=np.r_[lower, upper], **edge | bar)
                continue
            chart.add_scatter(
                y=lower, showlegend=False, hoverinfo="skip", **edge | {"hovertemplate": None}
            )
            both = {"customdata": lower, "hovertemplate": f"%{{customdata:{_NUMBER}}} to {value}"}
            chart.add_scatter(y=upper, fill="tonexty", fillcolor=shade, **edge | both)
        median = common | {"mode": "markers" if len(times) == 1 else "lines"}
        chart.add_scatter(
            y=fan.quantiles[:, middle], name="median", line={"color": BLUE, "width": 1.6}, **median
        )
        readings = common | {"x": local_times(fan.times, settings)}
        chart.add_scatter(
            y=fan.readings, name="readings", line={"color": INK, "width": 1.2}, **readings
        )
        _add_limits(chart, fan, common | {"x": local_times(fan.all_times, settings)})
        if fan.peak:
            step = fan.quantiles[:, middle].argmax()
            chart.add_scatter(
                y=fan.quantiles[[step], middle],
                name="peak",
                text=[label(fan.peak)],
                textposition="top left",
                marker={"color": BLUE, "size": 9, "symbol": "diamond"},
                hoverinfo="skip",
                cliponaxis=False,
                **common | {"x": times[[step]], "mode": "markers+text", "hovertemplate": None},
            )
    buttons = [
        {
            "label": label(fan.name),
            "method": "update",
            "args": [
                {"visible": [trace.meta == index for trace in chart.data]},
                views[index],
            ],
        }
        for index, fan in enumerate(fans)
    ]
    if len(fans) > 1:
        menu = {"buttons": buttons, "x": 0, "xanchor": "left", "y": 1.02, "yanchor": "bottom"}
        chart.update_layout(updatemenus=[menu])
    if last:
        chart.update_xaxes(range=views[0]["xaxis.range"], rangeslider={"thickness": 0.08})
        chart.update_yaxes(range=views[0]["yaxis.range"], fixedrange=False)
    return chart


def _add_limits(chart: go.Figure, fan: Fan, common: dict[str, Any]) -> None:
    for k, (name, dash) in enumerate([("limit", "dash"), ("reverse limit", "dot")]):
        if fan.limits is not None and not np.isnan(fan.limits[k]).all():
            line = {"color": _RED, "width": 1.4, "dash": dash, "shape": "hv"}
            chart.add_scatter(y=fan.limits[k], name=name, line=line, **common)


def _view(fan: Fan, settings: ForecastSettings, last: int) -> dict[str, Any]:
    """Return the axis ranges that show the `last` targets, or everything if `last` is 0."""
    if not last:
        return {"xaxis.autorange": True, "yaxis.autorange": True}
    times = local_times(fan.targets[-last:], settings)
    values = np.r_[fan.quantiles[-last:].ravel(), fan.readings[fan.times >= fan.targets[-last:][0]]]
    values = np.zeros(1) if np.isnan(values).all() else values
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    margin = 0.05 * (high - low or 1)
    return {
        "xaxis.range": [str(times[0]), str(times[-1])],
        "yaxis.range": [low - margin, high + margin],
    }


def _shade(depth: float) -> str:
    """Return a band's colour, from nearly white at `depth` 0 to a medium blue at 1.

    The colour is opaque, so that overlapping bands look the same as their entries in the legend.
    """
    channels = 255 - (0.1 + 0.45 * depth) * (255 - np.array(hex_to_rgb(BLUE)))
    return "rgb({:.0f},{:.0f},{:.0f})".format(*channels)

"""Shows operators' events on a fan chart, and lists them below it."""

from collections.abc import Collection, Iterable
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd

from foreband.arrays import Integers
from foreband.evaluation.scoring.compared import local_times
from foreband.report.page import GREY, INK, ORANGE, Page, label
from foreband.schemas.events import PERIODS, span
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import Event
from foreband.schemas.step import DAY, milliseconds
from foreband.schemas.wording import event_name

_MOST_SHOWN = 100
"""The most events on one chart, and in the list. The newest are taken."""


def shapes_of(
    events: Iterable[Event], series: str, times: Integers, settings: ForecastSettings
) -> list[dict[str, Any]]:
    """Return Plotly's shapes for a series' events among `times`: shaded periods, and lines."""
    shapes = []
    for event in _shown(events, {series}, times, settings):
        start, end = span(event)
        is_period = event.kind in PERIODS
        edges = np.clip([start, end if is_period else start], *_reach(times, settings))
        left, right = map(str, local_times(edges, settings))
        colour = GREY if event.kind == "exclude" else ORANGE
        text = label(shorten(f"{event_name(event, series)}: {event.note}".removesuffix(": "), 45))
        words = {"text": text, "textangle": -90, "font": {"size": 11, "color": INK}}
        place = {"textposition": "top left" if is_period else "end"}
        shapes.append(
            {"x0": left, "x1": right, "yref": "paper", "y0": 0, "y1": 1}
            | {"label": words | place | {"xanchor": "right", "yanchor": "top"}}
            | (
                {"type": "rect", "fillcolor": _faint(colour), "line": {"width": 0}}
                if is_period
                else {"type": "line", "line": {"color": colour, "dash": "dash", "width": 1.5}}
            )
        )
    return shapes


def list_events(
    page: Page,
    events: Iterable[Event],
    series: Collection[str],
    times: Integers,
    settings: ForecastSettings,
) -> None:
    """Add a table of the events that the charts of some `series` show, if there are any."""

    def local(event: Event, place: int) -> str:
        is_given = (event.start, event.end)[place]
        time = np.array([span(event)[place]])
        return f"{local_times(time, settings)[0]:%Y-%m-%d %H:%M}" if is_given else ""

    if shown := _shown(events, series, times, settings):
        rows = [(event_name(e, e.series), local(e, 0), local(e, 1), e.note) for e in shown]
        page.section("Events", "On the chart, a period is shaded and any other event is a line.")
        page.table(pd.DataFrame(rows, [e.series for e in shown], ["event", "from", "to", "note"]))


def _shown(
    events: Iterable[Event], series: Collection[str], times: Integers, settings: ForecastSettings
) -> list[Event]:
    first, last = _reach(times, settings)
    own = (each for each in events if each.series in series or each.other in series)
    return [
        each
        for each in sorted(own, key=span)
        if span(each)[0] <= last and span(each)[each.kind in PERIODS] >= first
    ][-_MOST_SHOWN:]


def _reach(times: Integers, settings: ForecastSettings) -> tuple[int, int]:
    """Return the times from which and to which events are drawn. A series begins at its event."""
    step = milliseconds(settings.step)
    # A new series' first schedule is for the day after its first gate.
    return int(times.min()) - step - 2 * DAY * bool(settings.gate), int(times.max()) + step


def _faint(colour: str) -> str:
    return "rgba({},{},{},0.13)".format(*bytes.fromhex(colour[1:]))

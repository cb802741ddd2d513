"""The HTML report of `foreband forecast`."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from foreband.forecasting.result import ForecastResult, quantiles_of
from foreband.report.events import list_events
from foreband.report.fan import Fan, fan_chart
from foreband.report.page import Page
from foreband.schemas.messages import to_milliseconds
from foreband.tables.output.display import number

_MOST_SERIES = 50
_MOST_OVERLOADS = 200


def write_report(results: Mapping[str, ForecastResult], path: Path) -> None:
    """Write each group's fan chart and forecasts to `path`, for 50 of its series."""
    page = Page("Forecast")
    for result in page.each_group(results):
        _add_group(result, page)
    page.write(path)


def _add_group(result: ForecastResult, page: Page) -> None:
    # The series at risk come first, so that the chart opens on the worst.
    names = list(dict.fromkeys([*result.overloads["series"], *result.messages]))[:_MOST_SERIES]
    page.note(result.summary)
    page.lead(filter(None, [result.congestion, *result.notes]))
    if len(overloads := result.shown_overloads):
        page.table(overloads.head(_MOST_OVERLOADS))
        page.note(
            "The worst is first. The last column is the median excess, if the limit is passed."
            + f" These are the first {_MOST_OVERLOADS}." * (len(overloads) > _MOST_OVERLOADS)
        )
    fans = [_fan(result, name) for name in names]
    page.plots(fan_chart(fans, result.settings, events=result.declared))
    page.note(
        "The blue line is the median: a reading is as likely to be above it as below. Each band "
        "should hold the share of readings that the legend gives. The peak is the highest median."
        + f" Values are in {result.settings.unit}."
        * bool(result.settings.unit)
    )
    if len(names) < len(result.messages):
        page.note(f"This page shows the first {len(names)} series. --out writes them all.")
    times = np.concatenate([fan.all_times for fan in fans])
    list_events(page, result.declared, names, times, result.settings)
    if len(totals := result.totals):
        page.section("Totals", "The sum and the peak of all the steps.")
        totals = totals[totals["series"].isin(names)].sort_values("series", kind="stable")
        page.table(result.brief(totals))
    if len(result.weights.columns) > 1:
        page.section("Weights", "Each member's share in the median, as a mean over the steps.")
        page.table(result.shown_weights(names))
    page.section("Each step")
    for name in names:
        rows = result.brief(result.forecasts[result.forecasts["series"] == name])
        with page.folded(name, is_open=len(names) == 1):
            page.table(rows.droplevel(0))


def _fan(result: ForecastResult, name: str) -> Fan:
    message = result.messages[name]
    # In a hierarchy, a parent with no meter of its own has a forecast but no readings.
    recent = result.newest.recent.get(name, pd.Series(index=pd.Index([], "int64"), dtype=float))
    targets = np.array([to_milliseconds(time) for time in message.target_times])
    fan = Fan(name, targets, quantiles_of(message), recent.index.to_numpy(), recent.to_numpy())
    step = int(np.argmax(message.median))
    size = f"{number(message.median[step])} {result.settings.unit or ''}".rstrip()
    time = result.local_text(pd.Series(pd.to_datetime(targets[[step]], unit="ms", utc=True)))[0]
    return fan._replace(limits=result.limits_of(name, fan.all_times), peak=f"{size} at {time}")

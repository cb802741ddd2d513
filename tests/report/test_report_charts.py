"""A report's charts, under a mouse and a finger in a real browser."""

import numpy as np
import pandas as pd
import pytest

from foreband.report.fan import Fan, fan_chart
from foreband.report.page import Page
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import HOUR
from tests.browser import PHONE

pytest_plugins = ["tests.browser"]

SETTINGS, COUNT = ForecastSettings(step="1h"), 600
PLOT, AREA = "document.querySelector('.js-plotly-plot')", ".nsewdrag"


def fan(name, first_hour, size):
    """A series that falls to a third, so that no stretch has the range of another."""
    hours = np.arange(COUNT)
    values = size * (3 - 2 * hours / COUNT + 0.1 * np.sin(hours * np.pi / 12))
    times, spread = (490_000 + first_hour + hours) * HOUR, np.array(SETTINGS.levels) - 0.5
    return Fan(name, times, values[:, None] + 0.1 * size * spread, times, values)


LARGE, SMALL = fan("large", 0, 10_000), fan("small", -2000, 100)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    page, path = Page("Backtest"), tmp_path_factory.mktemp("report") / "report.html"
    page.plots(fan_chart([LARGE, SMALL], SETTINGS, last=100))
    page.lead(["More to read."] * 60)
    page.write(path)
    return path.as_uri()


def axes(browser):
    return browser.run(f"[{PLOT}.layout.xaxis.range, {PLOT}.layout.yaxis.range]")


def shown_after(browser, series, act, *given, **options):
    """Acts, checks that the axis fits the values that are then in view, and counts those."""
    browser.run(f"void (before = String({PLOT}.layout.yaxis.range))")
    act(*given, **options)
    browser.until(f"before !== String({PLOT}.layout.yaxis.range)", 5)
    times, (low, high) = axes(browser)
    first, last = (pd.Timestamp(each).value / 1e6 for each in times)
    values = series.quantiles[(first <= series.targets) & (series.targets <= last)]
    assert low <= values.min() and values.max() <= high
    assert high - low < 1.25 * np.ptp(values)
    return len(values)


def test_the_axis_fits_what_is_shown_after_the_slider_a_zoom_and_a_double_click(browser, report):
    browser.open(report)
    window, far = browser.point(".rangeslider-slidebox"), browser.point(".rangeslider-bg", 0.2)
    assert shown_after(browser, LARGE, browser.drag, window, far) in (99, 100)
    browser.click(browser.point(".updatemenu-header"))
    entry = ".updatemenu-dropdown-button + .updatemenu-dropdown-button"
    browser.until(f"document.querySelector({entry!r})?.getAttribute('opacity') === '1'")
    assert shown_after(browser, SMALL, browser.click, browser.point(entry)) == 100
    browser.until(f"!document.querySelector({entry!r})")
    zoom = browser.point(AREA, 0.1), browser.point(AREA, 0.4)
    assert shown_after(browser, SMALL, browser.drag, *zoom) < 40
    assert shown_after(browser, SMALL, browser.click, browser.point(AREA), times=2) == COUNT


def test_on_a_phone_a_tap_reads_a_value_and_a_swipe_scrolls(browser, report):
    browser.open(report, PHONE)
    before = axes(browser)
    browser.touch(browser.point(AREA))
    browser.until("document.querySelector('.hoverlayer').textContent", 5)
    browser.touch(browser.point(AREA, down=0.9), up=160)
    browser.until("scrollY > 100", 5)
    assert axes(browser) == before

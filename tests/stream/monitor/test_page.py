"""The live page, as a real browser builds it."""

import html
import json
import re
import time
from contextlib import ExitStack
from datetime import UTC, datetime

import pytest

from foreband.schemas import model_events as events
from foreband.schemas.capacity_file import CapacityFile
from foreband.schemas.events import Events, read_event
from foreband.schemas.messages import to_datetime
from foreband.schemas.step import HOUR
from tests.browser import DESKTOP, PHONE
from tests.stream.monitor.worker import MARKUP, NOW, START, Worker, hourly, load, model

pytest_plugins = ["tests.browser"]


@pytest.fixture
def visit(browser):
    """Opens a worker's page, and waits until it shows a series or a warning."""

    def page_of(worker, size=DESKTOP):
        browser.open(servers.enter_context(worker.serving()), size)
        browser.until("document.querySelector('#view:not([hidden]), #warning:not([hidden])') && 1")
        return browser

    with ExitStack() as servers:
        yield page_of


@pytest.fixture
def render(visit):
    return lambda worker: visit(worker).run("document.documentElement.outerHTML")


def refreshed(page):
    """Makes the page ask the worker now, so that no test waits for its next poll."""
    page.run("dispatchEvent(new Event('hashchange'))")
    return page


def test_the_page_draws_a_series_and_shows_markup_as_text(render):
    worker = Worker(unit="<i>MW</i>", capacity=115)
    worker.commit(hourly(MARKUP, load(300)))
    page = render(worker)
    assert f'<h1 id="series">{html.escape(MARKUP)}</h1>' in page
    assert f">{html.escape(MARKUP)}</a>" in page
    assert ">&lt;i&gt;MW&lt;/i&gt;</text>" in page
    assert len(re.findall(r'<path class="band" d="M[\d. L]+Z"', page)) == 4
    coverage = worker.total("covered_total", coverage="0.9") / worker.total("scored_total")
    assert f"Target 90%</span><strong>{coverage:.1%}</strong>" in page
    assert "<b>" not in page.replace(f'title="{MARKUP}"', "")
    link = f"{re.escape(html.escape(MARKUP))}</a>"
    assert re.search(f'<ol id="worst"><li>.*?{link}', page)
    assert re.search(f'<ul id="alerts"><li>.*?{link}<span class="badge warn">capacity<', page)
    assert re.search(r'<path class="capacity" d="M[\d. ]+H', page) and "Capacity 115</li>" in page
    assert '<section id="ensemble" class="card" hidden="">' in page
    assert re.search(r'<path class="earlier-band" d="M[\d. L]+Z"', page)


def test_the_page_explains_warnings_and_shows_the_weights(render):
    worker = Worker(members=[vendor := f"column:{MARKUP}"])
    output = worker.commit(
        hourly("a", [*load(300), 300]),
        lambda seen: [model("default:1", seen), model(f"{vendor}:0", seen, answers=False)],
    )
    page, weights = render(worker), json.loads(output.forecasts[-1].forecast)["weights"]
    assert "<li>The newest readings are unusual." in page
    assert worker.total("warnings_total", warning="unusual_reading") == 1
    assert f"too far off to trust: {html.escape(vendor)}.</li>" in page and "<b>" not in page
    assert '<section id="ensemble" class="card">' in page
    tiles = re.findall(r'member">([^<]+)</span><strong>([\d.]+)%(.*?)</strong>', page)
    assert {name: float(share) / 100 for name, share, _ in tiles} == pytest.approx(
        weights | {html.escape(vendor): 0}
    )
    assert [">absent<" in mark for *_, mark in tiles] == [False, False, True]


def test_an_empty_worker_says_what_it_waits_for(render):
    worker = Worker()
    worker.busy = "restoring <state>"
    page = render(worker)
    assert "Waiting for readings" in page
    assert "The worker is not ready: restoring &lt;state&gt;" in page


def test_alerts_and_the_horizon_read_as_words_with_units(visit):
    worker = Worker(unit=MARKUP, capacity=115)
    worker.commit(hourly("a", [*load(200), 5000.0, *load(209)[201:]]))
    page = visit(worker)
    page.shows("#alerts li", f"A reading of 5,000 {MARKUP} is far ")
    page.shows("#alerts li", f"The chance of passing the limit of 115 {MARKUP} is ")
    assert "24 hours in steps of 1 hour" in page.texts("#facts dd")
    assert not page.texts("b")


def test_a_stream_that_stops_is_not_live_until_it_goes_on(visit, monkeypatch):
    worker = Worker()
    worker.commit(hourly("a", load(5)))
    page, later = visit(worker), time.time() + 10
    worker.commit(hourly("a", [100.0], 5))
    refreshed(page).shows("#connection.good", "Live")
    monkeypatch.setattr(time, "time", lambda: later + 1000)
    refreshed(page).shows("#connection.warn", "Paused")
    page.shows("#warning", "paused or ended. The newest is for 2026-01-01 05:00 UTC.")
    worker.commit(hourly("a", [100.0], 6))
    refreshed(page).shows("#connection.good", "Live")
    assert page.texts("#warning") == [""]


def test_the_page_follows_a_retraining_from_its_job_to_a_rollback(visit):
    worker, at = Worker(), datetime(2026, 1, 1, tzinfo=UTC)
    worker.commit(hourly("a", load(5)))
    page = visit(worker)

    def after(kind, /, **fields):
        assert worker.monitor.registry["default"].apply(kind(model="default", **fields))
        return refreshed(page)

    def says(page, states, text):
        page.shows("#activities li", text)
        assert page.texts("#activities .badge") == states

    job = {"time": at, "cause": "drift", "reason": "1 of 3 series have drifted", "after_version": 1}
    after(events.Adopted, version=1)
    says(after(events.JobStarted, job=1, **job), ["training"], "1 of 3 series have drifted.")
    says(after(events.JobEnded, job=1, error=MARKUP), ["failed"], f"failed: {MARKUP}")
    after(events.JobStarted, job=2, **job)
    after(events.JobEnded, job=2, version=2)
    says(after(events.Shadowed, version=2), ["in shadow"], "Version 2 of default is scored")
    losses = {"champion_loss": 0.5, "challenger_loss": 0.25, "p_value": 0.001}
    look = {
        "version": 2,
        "champion": 1,
        "figures": events.Figures(look=1, steps=72, time=at, **losses),
    }
    says(after(events.Undecided, **look, recommended_until=at), ["awaiting approval"], "0.25")
    after(
        events.Promoted, version=2, champion=1, by="promote", reason="approved", probation_from=at
    )
    says(page, ["probation", "promoted"], "Version 2 of default now serves: approved.")
    after(events.Promoted, version=1, champion=2, by="rollback", reason="2 was worse")
    says(page, ["rolled back"], "Version 1 of default now serves: 2 was worse.")
    after(events.Shadowed, version=3)
    after(events.Rejected, version=3, champion=1, kind="not_better", reason="declined")
    says(page, ["rejected", "rolled back"], "Version 3 of default was rejected: declined.")


def test_enter_opens_the_match_of_what_was_just_typed(visit):
    worker = Worker()
    worker.commit(hourly("england", load(5)) + hourly("faulty-meter", load(5)))
    page = visit(worker)
    page.click(page.point("#search"))
    page.enter("faulty")
    page.shows("#series", "faulty-meter")


def test_a_tap_on_an_alert_brings_its_series_into_view(visit):
    worker = Worker()
    worker.commit(hourly("a", load(209)) + hourly("b", [*load(200), 5000.0, *load(209)[201:]]))
    page = visit(worker, PHONE)
    top = "document.querySelector('#series').getBoundingClientRect().top"
    for part in ("#alerts .note", "#alerts a"):  # the second time, the series is open already
        point = page.point(part, across=0.02)
        assert page.run(top) < 0
        page.touch(point)
        page.shows("#series", "b")
        page.until(f"0 <= {top} && {top} < innerHeight / 2")
    assert page.run("document.documentElement.scrollWidth") == PHONE[0]


def declare(worker, *periods):
    """Each period is a series, a kind, its first hour, the hour after its last, and more fields."""

    def event(series, kind, first, end, more):
        hours = {"from": first, "to": end}
        times = {k: to_datetime(START + h * HOUR).isoformat() for k, h in hours.items() if h}
        return read_event({"series": series, "kind": kind} | times | more)

    worker.shard.effects.declare(Events(event(*each) for each in periods), NOW)


def boxes(page, selector):
    return page.run(
        f"[...document.querySelectorAll('#chart {selector}')].map(e => e.getBBox())"
        ".map(({x, y, width}) => ({left: x, right: x + width, y}))"
    )


def test_declared_periods_are_shaded_named_and_explained(visit):
    worker = Worker(unit="kW")
    worker.commit(hourly("a", load(200)) + hourly("b", load(200)))
    declare(
        worker,
        ("a", "exclude", 10, 20, {"note": "long ago"}),
        ("a", "exclude", 296, 302, {"note": MARKUP}),
        ("a", "outage", 304, 310, {"value": 50, "note": "cable joint"}),
        ("b", "transfer", 315, None, {"other": "a"}),
        ("b", "outage", 290, 295, {}),
    )
    worker.commit(hourly("a", load(300)[200:], 200))
    page = visit(worker)
    # The chart has the hours 228 to 323, and the forecast is issued at 299.
    (future,) = boxes(page, ".future")

    def hour(x):
        return round(299 + 24 * (x - future["left"]) / (future["right"] - future["left"]), 1)

    shaded, estimate, actual = (
        [(hour(box["left"]), hour(box["right"])) for box in boxes(page, part)]
        for part in (".period", ".estimate", ".actual")
    )
    assert shaded == [(296, 302), (304, 310), (315, 323)]
    assert (actual, estimate) == ([(228, 295)], [(296, 299)])
    assert page.texts(".period-label")[1:] == ["limit of 50 kW: cable joint", "transfer to b"]
    assert page.texts("#periods li") == [
        f"exclude from 2026-01-13 08:00 UTC to 2026-01-13 14:00 UTC: {MARKUP}",
        "limit of 50 kW from 2026-01-13 16:00 UTC to 2026-01-13 22:00 UTC: cable joint",
        "transfer to b from 2026-01-14 03:00 UTC until further notice",
    ]
    for words in ("readings are excluded", "a declared outage", "a declared transfer"):
        page.shows("#warnings li", words)
    assert not page.texts("b")


def test_the_limits_are_drawn_in_both_directions(visit, tmp_path):
    (table := tmp_path / "limits.csv").write_text("series,capacity,reverse_capacity\na,40,15\n")
    worker = Worker(unit="kW")
    CapacityFile(table, worker.shard.groups.capacities)
    worker.commit(hourly("a", load(300) - 100))
    page = visit(worker)
    ticks = page.run(
        "Object.fromEntries([...document.querySelectorAll('#chart text[text-anchor=end]')]"
        ".map(e => [e.textContent, e.getAttribute('y') - 4]))"
    )
    values = [
        40 * (box["y"] - ticks["0"]) / (ticks["40"] - ticks["0"])
        for box in boxes(page, ".capacity")
    ]
    assert values == pytest.approx([40, -15], abs=0.01)
    assert {"Capacity 40", "Reverse capacity -15"} <= set(page.texts("#legend li"))
    page.shows("#facts dt", "Highest chance of reverse overload")
    page.shows("#alerts li", "falling below the lower limit of -15 kW")

"""The live page, as a real browser builds it."""

import html
import json
import os
import re
import subprocess

import pytest

from tests.required import program
from tests.stream.monitor.worker import MARKUP, Worker, hourly, load, model


@pytest.fixture
def render(tmp_path):
    chromium = program("chromium", "google-chrome", package="chromium")

    def page_of(worker):
        flags = [
            "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
            "--disable-background-networking", "--disable-component-update",
            f"--user-data-dir={tmp_path}", "--virtual-time-budget=2500", "--dump-dom",
        ]  # fmt: skip
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")
        with worker.serving() as address:
            command = [chromium, *flags, address]
            return subprocess.run(command, capture_output=True, timeout=120, check=True).stdout

    return lambda worker: page_of(worker).decode()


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

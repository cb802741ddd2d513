import gc
import json
import time
from datetime import datetime
from http.client import HTTPConnection
from urllib.parse import quote, urlencode

import numpy as np
import pytest

from foreband.schemas.step import HOUR
from foreband.stream.monitor.earlier import MOST_SERIES
from foreband.stream.monitor.monitor import MOST_ALERTS
from tests.stream.monitor.worker import MARKUP, NOW, START, Worker, hourly, load


@pytest.fixture
def worker():
    return Worker(horizon=4, groups={"quick": {"series": ["quick"], "silent_after": "1min"}})


@pytest.fixture
def fetch(worker):
    def request(path, method="GET", **query):
        connection.request(method, f"{path}?{urlencode(query)}")
        response = connection.getresponse()
        body = response.read().decode()
        response.body = json.loads(body) if "json" in response.headers["Content-Type"] else body
        return response

    with worker.serving() as address:
        connection = HTTPConnection(address.removeprefix("http://"), timeout=10)
        yield request
        connection.close()


def test_probes_give_their_own_reasons(worker, fetch):
    assert fetch("/healthz").status == fetch("/readyz").status == 200
    worker.busy = "restoring"
    assert fetch("/healthz").status == 200
    assert (fetch("/readyz").status, fetch("/readyz").body) == (503, "restoring\n")
    worker.dead = "no progress"
    assert (fetch("/healthz").status, fetch("/healthz").body) == (503, "no progress\n")


def test_metrics_are_served(worker, fetch):
    worker.monitor.metrics.consumer_lag.labels("3").set(7)
    assert 'foreband_consumer_lag_records{partition="3"} 7.0' in fetch("/metrics").body


@pytest.mark.parametrize(
    "name",
    ["a", "site/7/a b", "/lead/", "Zürich ⚡", MARKUP, "50%2F %", "a?b#c+d", "{x}", "../../x"],
)
def test_the_newest_forecast_is_served_under_any_name(worker, fetch, name):
    newest = json.loads(worker.commit(hourly(name, load(5))).forecasts[-1].forecast)
    for safe in ("", "/"):
        answer = fetch(f"/forecasts/{quote(name, safe=safe)}").body
        assert 0 <= answer.pop("age_seconds") < 60
        assert answer == newest | {"stale": False}
    assert fetch("/live/view", series=name).body["forecast"]["series"] == name


def test_a_forecast_goes_stale_by_its_own_silence_limit(worker, fetch, monkeypatch):
    worker.commit(hourly("quick", [1.0]) + hourly("slow", [1.0]))
    later = time.time() + 90
    monkeypatch.setattr(time, "time", lambda: later)
    assert fetch("/forecasts/quick").body["stale"]
    assert not fetch("/forecasts/slow").body["stale"]
    assert fetch("/forecasts/slow").body["age_seconds"] >= 90
    worker.busy = "restoring"
    assert fetch("/forecasts/slow").body["stale"]


@pytest.mark.parametrize(
    ("hours_behind", "gap", "rests", "has_paused"),
    [(1, 0.1, 3000, 11_000), (9000, 0.1, 4, 6), (9, 3000, 8000, 10_000)],
    ids=["current", "replayed", "always late"],
)
def test_a_series_has_paused_once_its_next_forecast_is_overdue(
    worker, fetch, monkeypatch, hours_behind, gap, rests, has_paused
):
    def is_paused(after):
        monkeypatch.setattr(time, "time", lambda: committed + after)
        return fetch("/live/view", series="a").body["paused"]

    committed = START / 1000 + 3600 * (2 + hours_behind)
    for at, readings in (-gap, hourly("a", [1.0])), (0, hourly("a", [2.0, 3.0], 1)):
        monkeypatch.setattr(time, "time", lambda at=at: committed + at)
        worker.commit(readings)
    assert not is_paused(rests)
    assert is_paused(has_paused)


@pytest.mark.parametrize("name", ["unknown", "revoked", "%FF%00"])
def test_a_series_that_is_not_here_is_explained(worker, fetch, name):
    worker.commit(hourly("revoked", [1.0]))
    worker.monitor.forget(["revoked"])
    response = fetch(f"/forecasts/{name}")
    assert response.status == 404
    assert "another worker may own it" in response.body["error"]


@pytest.mark.parametrize("path", ["/", "/metrics", "/healthz", "/forecasts/a", "/live/names"])
def test_routes_are_read_only_and_allow_nothing_from_outside(fetch, path):
    assert {fetch(path, method).status for method in ("POST", "PUT", "DELETE")} == {405}
    headers = fetch(path).headers
    assert headers["Content-Security-Policy"].startswith("default-src 'none'")
    assert headers["X-Content-Type-Options"] == "nosniff"


def test_actuals_keep_their_gaps_and_end_at_the_commit(worker, fetch):
    values = load(200).tolist()
    values[190] = None
    worker.commit(hourly("a", values))
    worker.shard.observe(hourly("a", [99.0, 98.0], 200), NOW)
    assert fetch("/live/view", series="a").body["actuals"] == {
        "times": [START + i * HOUR for i in range(152, 200)],
        "values": values[152:],
    }


def test_a_dropped_shard_is_not_kept_alive(worker, fetch):
    worker.commit(hourly("a", load(5)))
    worker.shard = None
    gc.collect()
    view = fetch("/live/view", series="a").body
    assert (view["forecast"]["series"], view["actuals"]["values"]) == ("a", [])


def test_search_is_capped_and_puts_the_exact_name_first(worker, fetch):
    names = [f"Meter-{i:03}" for i in range(200)]
    worker.commit([hourly(name, [1.0])[0] for name in ["meter-01", *reversed(names)]])
    assert fetch("/live/names").body == {"names": names[:50], "matches": 201}
    assert fetch("/live/names", search="meter-01").body["names"] == ["meter-01", *names[10:20]]
    assert fetch("/live/names", search=".*").body == {"names": [], "matches": 0}


def test_earlier_forecasts_are_those_published_for_each_reading(worker, fetch):
    readings, published = hourly("a", load(130)), {}
    del readings[120]
    for part in (readings[:100], readings[100:101], readings[101:]):
        for each in worker.commit([*hourly("b", [5.0], len(published)), *part]).forecasts:
            forecast = json.loads(each.forecast)
            band = forecast["intervals"][2]
            for h, target in enumerate(forecast["target_times"] if each.series == "a" else ()):
                at = datetime.fromisoformat(target).timestamp() * 1000
                published[at, h + 1] = band["lower"][h], forecast["median"][h], band["upper"][h]
    worker.shard.issue(worker.shard.observe(hourly("a", load(60), 130), NOW), {})  # not committed

    view = fetch("/live/view", series="a").body
    assert [(each["steps_ahead"], each["coverage"]) for each in view["earlier"]] == [
        (1, 0.9),
        (4, 0.9),
    ]
    for past in view["earlier"]:
        kept = np.array([past["lower"], past["median"], past["upper"]], float).T
        keys = [(at, past["steps_ahead"]) for at in view["actuals"]["times"]]
        expected = np.array([published.get(key, [np.nan] * 3) for key in keys])
        assert np.isnan(expected[:, 0]).sum() == 1
        np.testing.assert_allclose(kept, expected, atol=1e-3)  # messages are rounded


def test_earlier_forecasts_are_kept_for_few_series():
    worker = Worker(horizon=1, watch=["watched"])
    names = [*(f"meter-{i}" for i in range(100)), "watched"]

    def step(hour):
        worker.commit([hourly(name, [1.0], hour)[0] for name in names])
        return set(worker.monitor.earlier._rings)

    assert step(0) == {*names[:MOST_SERIES], "watched"}
    for name in ("meter-0", "meter-99"):
        worker.monitor.earlier.view(name, np.arange(0))
    assert step(1) == {"meter-0", *names[2:MOST_SERIES], "meter-99", "watched"}
    worker.monitor.forget(names)
    assert not worker.monitor.earlier._rings


def test_the_worst_series_are_ranked_by_recent_loss_whatever_their_size(worker, fetch):
    noise = np.random.default_rng(1).normal(0, 1, 400)
    worker.commit(hourly("large", 1000 * load(400)) + hourly("young", 50 * noise[:9]))
    worker.commit(hourly("mended", load(400) + 9 * noise * (np.arange(400) < 200)))
    worker.commit(hourly("quick", load(400) + 9 * noise * (np.arange(400) > 350)))
    worst = fetch("/live/fleet").body["worst"]
    losses = {each["series"]: each["loss"] for each in worst}
    assert list(losses) == sorted(["quick", "mended", "large"], key=losses.get, reverse=True)
    assert losses["quick"] > 1.5 * max(losses["mended"], losses["large"])
    assert worst[1]["coverage"] == 0.9 and 0.75 < worst[1]["covered"] <= 1

    worker.monitor.forget(["quick", "mended"])
    worker.shard.forecaster_of("mended").series_index.forget("mended")
    worker.commit(hourly("heir", [1.0]))
    assert [each["series"] for each in fetch("/live/fleet").body["worst"]] == ["large"]


def test_only_the_newest_alerts_are_kept(worker, fetch):
    values = [*load(200), 5000.0, *load(209)[201:]]
    published = [
        alert.id
        for i in range(MOST_ALERTS + 5)
        for alert in worker.commit(hourly(f"meter-{i}", values)).alerts
    ]
    assert len(published) > MOST_ALERTS
    alerts = fetch("/live/fleet").body["alerts"]
    assert [each["id"] for each in alerts] == published[::-1][:MOST_ALERTS]

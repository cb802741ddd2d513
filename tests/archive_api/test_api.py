"""The API over real HTTP, on both databases. Every JSON answer is held to the OpenAPI document."""

import asyncio
import csv
import io
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from json import loads
from urllib.parse import urlencode

import pytest
from aiohttp import web
from jsonschema import Draft202012Validator

from foreband.archive_api.answers import ROUTES
from foreband.archive_api.openapi import document
from foreband.archive_api.service import run_archive
from foreband.archive_api.web import Api
from foreband.schemas.archive_settings import ArchiveSettings
from foreband.schemas.errors import SettingsError
from foreband.schemas.settings import Settings
from tests.archive.records import (
    AWKWARD,
    DATABASES,
    NOW,
    at,
    batch,
    forecast,
    label,
    new_place,
    schedule,
    store,
)
from tests.required import missing

TOKEN = "0123456789abcdef"
DOCUMENT = document(True)


class Client:
    def __init__(self, port):
        self.port = port

    def raw(self, path, **headers):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request("GET", path, headers={"Authorization": f"Bearer {TOKEN}"} | headers)
            answer = connection.getresponse()
            return answer.status, answer.headers, answer.read().decode()

    def follow(self, path, status=200):
        found, _, text = self.raw(path)
        assert found == status, text
        described = DOCUMENT["paths"][path.partition("?")[0]]["get"]["responses"][str(status)]
        schema, page = described["content"]["application/json"]["schema"], loads(text)
        Draft202012Validator(schema, format_checker=Draft202012Validator.FORMAT_CHECKER).validate(
            page
        )
        assert page.keys() <= schema["properties"].keys()
        for row in page.get("items", ()):
            named = schema["properties"]["items"]["items"]["properties"]
            assert all(name in named or name.startswith("q0.") for name in row), row
        return page

    def get(self, route, status=200, **query):
        return self.follow(f"/v1/{route}?{urlencode(query)}", status)

    def column(self, route, name, **query):
        return [row[name] for row in self.get(route, **query)["items"]]


@contextmanager
def serving(place):
    loop, api = (
        asyncio.new_event_loop(),
        Api(ArchiveSettings(database=place, token=TOKEN, behind_after="1h")),
    )
    (app := web.Application()).add_routes(api.routes())
    loop.run_until_complete((runner := web.AppRunner(app)).setup())
    loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", 0).start())
    (thread := threading.Thread(target=loop.run_forever)).start()
    try:
        yield Client(runner.addresses[0][1])
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.run_until_complete(runner.cleanup())
        loop.close()
        api.close()


@pytest.fixture(scope="module", params=DATABASES)
def client(request, tmp_path_factory):
    place, hours = new_place(request.param, request, tmp_path_factory.mktemp("api")), range(-240, 0)
    chances = {"capacity": 5, "probability": [0.9, 0.1, 0.5], "capacities": [5, 5, 6]}
    reverse = {"capacity": -1, "probability": [0.3, 0]}
    alert = {"series": "a", "kind": "spike", "evidence": {"value": 9.5}}
    old = batch(
        [("a", hour, hour % 5) for hour in hours],
        published_at=at(-9),
        forecasts=[
            *(forecast("a", hour - 1, [hour % 5 + 2, 7]) for hour in hours[-48:]),
            forecast("old", 30, [1, 2], reverse_exceedance=reverse),
            forecast(AWKWARD[0], 30, [9, 9, 9], exceedance=chances),
        ],
    )
    new = batch(
        forecasts=[forecast(name, 30, [n]) for n, name in enumerate(AWKWARD)],
        reconciled=[forecast(AWKWARD[0], 30, [50]), forecast("sum", 30, [60])],
        schedules=[
            schedule("a", -1, [4, 5]),
            schedule("a", 2, [1, 1, 1], 9, exceedance=chances | {"probability": [1, 1, 1]}),
            schedule("a", 2, [6, 4, 7], exceedance=chances),
        ],
        alerts=[alert | {"id": f"id{n}", "time": label(n // 2)} for n in (0, 1, 2, 2)],
    )
    store(place, old, new)
    with serving(place) as client:
        yield client


def test_the_document_is_valid_openapi(client):
    try:
        from openapi_spec_validator import validate
    except ModuleNotFoundError as error:
        missing("openapi-spec-validator", error)
    validate(served := loads(client.raw("/openapi.json")[2]))
    assert served == DOCUMENT


def test_any_name_is_only_a_name(client):
    for number, name in enumerate(AWKWARD):
        page = client.get("forecast", series=name)
        assert (page["message"]["series"], page["items"][0]["q0.5"]) == (name, number)
        assert client.column("series", "series", search=name) == [name] and not page["stale"]
        assert client.column("history", "q0.5", series=name)
    assert client.column("series", "series", search="%") == [AWKWARD[3]]


def test_a_reconciled_forecast_is_given_on_request_or_for_want_of_another(client):
    assert client.column("forecast", "q0.5", series=AWKWARD[0], reconciled="true") == [50]
    assert client.column("forecast", "q0.5", series="sum") == [60]


def test_a_schedule_is_that_of_its_days_last_gate(client):
    assert client.column("schedule", "q0.95", series="a") == [10, 8, 11]
    page = client.get("schedule", series="a", day=label(-24)[:10])
    assert page["message"]["median"] == [4, 5] and not page["stale"]


def test_history_has_readings_beside_forecasts(client):
    period = {"series": "a", "from": label(-1), "to": "9999-01-01"}
    rows = client.get("history", horizon=2, **period)["items"]
    assert [(r["time"], r["reading"], r["q0.5"]) for r in rows] == [
        (label(-1), 4, 7),
        (label(0), None, 7),
    ]
    assert client.column("history", "q0.5", kind="schedules", **period) == [None, 6, 4, 7]
    assert client.column("history", "time", **period | {"to": label(-1)}) == []


def test_overloads_are_those_of_the_newest_forecasts_and_schedules(client):
    rows = client.get("overloads")["items"]
    assert [(r["series"], r["direction"], r["capacity"], r["stale"]) for r in rows] == [
        ("old", "reverse", -1, True), ("a", "forward", 5, False), ("a", "forward", 6, False),
    ]  # fmt: skip
    assert client.column("overloads", "probability", series="a", probability=0.05) == [
        0.9,
        0.1,
        0.5,
    ]


def test_alerts_come_once_and_by_period_and_kind(client):
    assert client.column("alerts", "evidence") == [{"value": 9.5}] * 3
    assert client.column("alerts", "id", to=label(1), kind="spike") == ["id0", "id1"]
    assert client.column("alerts", "id", kind="drift") == []


@pytest.mark.slow
def test_scores_are_those_of_what_was_published(client):
    ours = client.get("scores", series="a", kind="schedules", by="all")["items"][0]
    assert (ours["forecast"], ours["targets"], ours["MAE"]) == ("foreband", 2, 3)
    client.get("scores", 404, month="2001-01")


@pytest.mark.parametrize("route", sorted(ROUTES.keys() - {"scores"}))
def test_pages_and_csv_give_the_same_rows(client, route):
    query = {"series": "a"} if route in ("forecast", "schedule", "history") else {}
    query |= {"from": label(-3)} if route == "history" else {}
    whole, pages = client.get(route, **query)["items"], [client.get(route, limit=1, **query)]
    while pages[-1]["next"]:
        pages.append(client.follow(pages[-1]["next"]))
    assert len(whole) > 1 and [row for page in pages for row in page["items"]] == whole
    _, headers, text = client.raw(f"/v1/{route}?{urlencode(query)}", Accept="text/csv")
    rows = list(csv.DictReader(io.StringIO(text)))
    assert len(rows) == len(whole) and rows[0].keys() == {*whole[0], "stale"}
    assert headers["Content-Type"].startswith("text/csv")


def test_csv_is_safe_in_a_spreadsheet_and_keeps_its_numbers(client):
    text = client.raw("/v1/forecast?format=csv&series=%3D1%2B1")[2]
    (row,) = csv.DictReader(io.StringIO(text))
    assert (row["series"], row["q0.05"], row["target_time"]) == ("'=1+1", "-4.0", label(31))


def test_stale_data_says_why(client, tmp_path):
    assert client.get("forecast", series="old")["stale_reasons"] == ["old_forecast"]
    (late := batch(forecasts=[forecast("a", -9, [1])])).complete_until = NOW - 7_200_000
    store(place := str(tmp_path / "late.db"), late)
    with serving(place) as other:
        assert other.get("series")["stale_reasons"] == ["archive_behind"]
        assert len(other.get("forecast", series="a")["stale_reasons"]) == 2
        _, headers, text = other.raw("/v1/series?format=csv")
        assert headers["Foreband-Stale"] == "true" and text.endswith(",True\r\n")


@pytest.mark.parametrize(
    ("route", "query", "status", "cause"),
    [
        ("forecast", {}, 400, "series"),
        ("forecast", {"series": "\0"}, 400, "NUL"),
        ("forecast", {"series": "none"}, 404, "no such series"),
        ("schedule", {"series": "a", "day": "2001-01-01"}, 404, "2001-01-01"),
        ("alerts", {"form": "2026-01-01"}, 400, "form: there is no such parameter"),
        ("alerts", {"from": "2026-01-01T12:00"}, 400, "zone"),
        ("alerts", {"cursor": "WzFd"}, 400, "cursor"),
        ("series", {"limit": 0}, 400, "limit"),
    ],
)
def test_a_mistake_is_named(client, route, query, status, cause):
    assert cause in client.get(route, status, **query)["error"]


def test_every_route_needs_the_token(client):
    for route in ROUTES:
        for wrong in "", f"Basic {TOKEN}", f"Bearer {TOKEN}x", "Bearer é":
            assert client.raw(f"/v1/{route}", Authorization=wrong)[0] == 401


def test_it_will_not_listen_beyond_loopback_without_a_token(tmp_path):
    # Were the guard to fail, the missing file would stop it before it listens.
    own = {"host": "0.0.0.0", "database": str(tmp_path / "missing.db")}
    with pytest.raises(SettingsError, match="--public"):
        run_archive(Settings(archive=own), read_only=True)

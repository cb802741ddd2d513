"""Which messages the bridge has the broker retain, and what the example makes of them."""

import pytest

from examples.mqtt_controller import decide
from foreband.mqtt.retained import Retained
from foreband.schemas.messages import to_milliseconds
from foreband.schemas.step import HOUR
from tests.mqtt.site import forecast, hour, overload


@pytest.fixture
def now():
    return to_milliseconds(hour())


def changes(retained, now, retired=()):
    return {each.topic: each.payload for each in retained.changes(now, retired)}


def offered(now, kind, *payloads):
    retained = Retained("fb", 3 * HOUR)
    for payload in payloads:
        retained.offer(kind, payload, now, now)
    return retained


def test_only_the_newest_is_sent_and_an_older_one_never_follows(now):
    revised = forecast("a", revision=1)
    retained = offered(now, "forecasts", forecast("a", -1), revised, forecast("a"))
    assert changes(retained, now) == {"fb/forecasts/a": revised}
    retained.offer("forecasts", forecast("a", -2), now, now)
    assert changes(retained, now) == {}


def test_a_forecast_lasts_to_its_last_step_or_its_greatest_age(now):
    payloads = forecast("short", steps=1), forecast("long", steps=24), forecast("past", -30)
    retained = offered(now, "forecasts", *payloads)
    lives = {each.topic: (each.expires - now) / HOUR for each in retained.changes(now, ())}
    assert lives == {"fb/forecasts/short": 2, "fb/forecasts/long": 3}
    assert changes(retained, now + 2 * HOUR) == {"fb/forecasts/short": b""}


def test_tomorrows_schedule_leaves_todays_in_place(now):
    def schedule(day, gate):
        return forecast("a", steps=24, day=day, gate=hour(gate).isoformat())

    today, early, late = schedule("2026-03-01", -24), *(schedule("2026-03-02", n) for n in (-1, 0))
    retained = offered(now, "schedules", today, late, early)
    expected = {"fb/schedules/a/2026-03-01": today, "fb/schedules/a/2026-03-02": late}
    assert changes(retained, now + 9 * HOUR) == expected


def test_what_the_broker_has_is_kept_replaced_or_deleted(now):
    retained = offered(now, "forecasts", *map(forecast, ("same", "newer", "retired")))
    for name in ("same", "retired", "forgotten"):
        retained.found(f"fb/forecasts/{name}", forecast(name))
    retained.found("fb/forecasts/newer", forecast("newer", -1))
    assert changes(retained, now, {"retired"}) == {
        "fb/forecasts/newer": forecast("newer"),
        "fb/forecasts/retired": b"",
        "fb/forecasts/forgotten": b"",
    }


def test_each_recent_capacity_alert_is_sent_once(now):
    wanted = [overload("a", 1), overload("a", 2)]
    retained = offered(now, "alerts", *wanted, overload("a", -99), overload("a", kind="spike"))
    assert [each.payload for each in retained.changes(now, ())] == wanted
    assert retained.changes(now, ()) == []


@pytest.mark.parametrize(
    ("status", "made", "command"),
    [
        (b"online", {"upper": 101}, "shed"),
        (b"online", {"upper": 99}, "release"),
        (b"offline", {"upper": 99}, "unknown"),
        (b"online", {"issued": -4}, "unknown"),
        (b"online", {"status": "warming_up"}, "unknown"),
    ],
)
def test_the_example_acts_only_on_a_fresh_forecast(status, made, command):
    assert decide(status, forecast("a", **made), 100, hour()) == command

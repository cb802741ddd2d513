import json
from contextlib import suppress
from urllib.parse import quote

import numpy as np
import pytest

from foreband.schemas.errors import ForebandError, SettingsError
from foreband.schemas.settings import load_settings
from foreband.schemas.weather_settings import WeatherSettings
from foreband.weather.feed import Feed
from foreband.weather.open_meteo import OpenMeteo, Unavailable
from tests.weather.open_meteo import DAY, HOUR, refusal, seconds, value

KEY = "s3cret+/key"


class Topic(list):
    """Keeps what is sent. While `outages` last, it takes one record and then fails."""

    outages = 0

    def send(self, records):
        before = len(self)
        for topic, key, body in records:
            self.append(message := json.loads(body))
            assert (topic, key.decode()) == (
                "covariates",
                message.get("series") or message["group"],
            )
            if self.outages:
                break
        if self.outages:
            self.outages -= 1
            raise ForebandError("Kafka is down")
        return len(self) - before


def feed(topic, **said):
    return Feed(load_settings(**{"place": [50, 8], "known": ["temperature_2m"]} | said), topic.send)


def once(**said):
    feed(topic := Topic(), **said).run(once=True)
    return topic


def poll(clock, duration, **said):
    clock.end = clock.now + duration
    with suppress(KeyboardInterrupt):
        feed(topic := Topic(), **said).run(once=False)
    return topic


def by_time(messages):
    return {each["time"]: each["covariates"] for each in messages}


def fleet(count):
    return {f"s{n}": [40 + n // 100, n % 100] for n in range(count)}


def test_radiation_is_labelled_by_the_start_of_its_hour_and_temperature_by_its_instant():
    sent = once(known=["temperature_2m", "shortwave_radiation"])
    assert {
        "group": "default",
        "time": "2026-03-02T12:00:00Z",
        "available_at": "2026-03-02T10:20:00Z",
        "covariates": {"temperature_2m": 1250, "shortwave_radiation": 1350},
    } in sent
    assert len(sent) == 52


@pytest.mark.parametrize(("step", "horizon", "hours"), [("1h", 24, 24), ("15min", 252, 63)])
def test_the_horizon_is_covered_through_a_day_of_outage(step, horizon, hours, clock):
    times = [seconds(each["time"]) for each in once(step=step, horizon=horizon)]
    assert times[0] <= clock.now and set(np.diff(times)) == {HOUR}
    assert times[-1] >= clock.now + HOUR + DAY + hours * HOUR


def test_a_horizon_beyond_16_days_gets_what_there_is(caplog):
    assert len(once(horizon=1008)) == 384
    assert "16 days" in caplog.text


def test_a_daily_step_gets_the_mean_of_each_whole_local_day(server, clock):
    clock.now = seconds("2026-03-28T10:20Z")
    server.value = lambda name, _, time, lead: (
        (350, 10)[time // HOUR % 2] if "direction" in name else (time - clock.now + 1200) / HOUR
    )
    known = ["temperature_2m", "shortwave_radiation", "wind_direction_10m"]
    days = by_time(once(step="1d", horizon=1, timezone="Europe/Berlin", known=known))
    assert list(days) == ["2026-03-27T23:00:00Z", "2026-03-28T23:00:00Z", "2026-03-29T22:00:00Z"]
    assert days["2026-03-27T23:00:00Z"] == dict(zip(known, [0.5, 1.5, 0], strict=True))
    assert days["2026-03-28T23:00:00Z"]["temperature_2m"] == np.mean(range(13, 13 + 23))


def test_trading_days_leave_out_the_weekend_and_reach_past_it(server, clock):
    clock.now = seconds("2026-03-06T10:20Z")  # a Friday
    server.value = lambda name, _, time, lead: time // DAY - clock.now // DAY
    days = by_time(once(step="1bd", horizon=1))
    assert [each["temperature_2m"] for each in days.values()] == [0, 3, 4]


def test_series_and_groups_get_their_own_covariates_from_places_that_are_fetched_once(server):
    sent = once(
        known=["heat", "price", "rain"],
        groups={
            "solar": {"series": ["pv-*"], "known": ["shortwave_radiation"], "place": [48, 11]},
            "homes": {"series": ["home-*"]},
        },
        weather={
            "variables": {"heat": "temperature_2m", "rain": ""},
            "places": {"pv-1": [53.001, 9], "solar": [53.004, 9]},
            "parameters": {"tilt": 30},
        },
    )
    noon = [each for each in sent if each["time"] == "2026-03-02T12:00:00Z"]
    assert {(each.get("group"), each.get("series")): each["covariates"] for each in noon} == {
        ("default", None): {"heat": 1250},
        ("homes", None): {"heat": 1250},
        ("solar", None): {"shortwave_radiation": 1348},
        (None, "pv-1"): {"shortwave_radiation": 1353},
        (None, "solar"): {"heat": 1253},
    }
    (query,) = server.queries
    assert (query["latitude"], float(query["tilt"])) == ("50,48,53", 30)


def test_only_new_and_changed_values_are_published_again(server, clock):
    start, noon = clock.now, seconds("2026-03-02T12:00Z")

    def revised(name, latitude, time, lead):
        if clock.now > start and name == "temperature_2m" and time in (noon, noon + HOUR):
            return -1 if time == noon else None
        return value(name, latitude, time)

    server.value = revised
    sent = poll(clock, 1.5 * HOUR, known=["temperature_2m", "shortwave_radiation"])
    assert by_time(each for each in sent if each["available_at"] == "2026-03-02T11:20:00Z") == {
        "2026-03-02T12:00:00Z": {"temperature_2m": -1},
        "2026-03-04T13:00:00Z": {"temperature_2m": 1350, "shortwave_radiation": 1450},
    }


def test_a_variable_that_is_always_null_is_left_out_with_a_warning(server, caplog):
    server.value = lambda name, *_: None if name == "uv_index" else 1
    sent = once(known=["temperature_2m", "uv"], weather={"variables": {"uv": "uv_index"}})
    assert sent[0]["covariates"] == {"temperature_2m": 1}
    assert "no uv_index at 50.0, 8.0" in caplog.text


def test_an_outage_is_waited_out_with_growing_pauses(server, clock):
    damaged = [
        b"Unexpected error while streaming data: timeoutReached",
        [],
        {"hourly": {"time": [0, 3600]}},
        {"hourly": {"time": [0, 3600], "temperature_2m": [1]}},
        {"hourly": {"time": [0, None], "temperature_2m": [1, 2]}},
        {"hourly": {"time": [], "temperature_2m": []}},
    ]
    moved = 302, b"", {"Location": server.urls["url"]}
    server.faults = [*((200, body) for body in damaged), moved, (403, b"<p>"), *[(502, b"")] * 3]
    sent = poll(clock, HOUR)
    pauses = np.diff([query["at"] for query in server.queries])
    assert pauses.tolist() == [2, 4, 8, 16, 32, 64, 128, 256, 512, 600, 600]
    assert len(sent) == 52 and seconds(sent[0]["available_at"]) == server.queries[-1]["at"]


def test_places_that_keep_failing_do_not_hold_up_the_others(server, clock):
    usual = server.answer
    server.answer = lambda request: (500, b"") if "latitude=50," in request.path else usual(request)
    sent = poll(clock, 1.5 * HOUR, weather={"places": fleet(100)})
    assert {each["series"] for each in sent} == {"s99"}
    assert len({each["available_at"] for each in sent}) == 2


def test_while_kafka_is_down_no_calls_are_spent_and_then_all_is_sent(server, clock):
    topic, start = Topic(), clock.now

    def failing_at_the_second_poll(*arguments):
        if len(server.queries) == 2:
            topic.outages = 5
            return -1
        return value(*arguments)

    server.value, clock.end = failing_at_the_second_poll, start + 1.5 * HOUR
    with suppress(KeyboardInterrupt):
        feed(topic).run(once=False)
    assert len(server.queries) == 3 and topic[52]["covariates"] == {"temperature_2m": -1}
    assert by_time(topic)[topic[52]["time"]] == {"temperature_2m": 1050}


@pytest.mark.parametrize(
    ("period", "resumed"),
    [(60, "2026-03-02T10:21Z"), (HOUR, "2026-03-02T11:01Z"), (DAY, "2026-03-03T00:01Z")],
)
def test_a_limit_that_others_used_up_is_waited_out(period, resumed, server, clock):
    server.used[period, clock.now // period] = 10_000
    assert poll(clock, seconds(resumed) - clock.now)
    assert server.statuses == [429, 200] and server.queries[1]["at"] == seconds(resumed)


def test_retry_after_is_heeded(server, clock):
    server.faults = [(503, b"", {"Retry-After": "90"})]
    assert once() and server.queries[1]["at"] - server.queries[0]["at"] == 90


def test_the_client_stays_under_the_limits_of_each_minute_hour_and_day(server, clock):
    api = OpenMeteo(load_settings().weather)
    for _ in range(21):
        api.fetch([(1, 1)] * 500, ["uv_index"], {"past_hours": "0", "forecast_hours": "2"}, 1)
    times = np.array([query["at"] for query in server.queries])
    for period, most in [(60, 1), (HOUR, 9), (DAY, 19)]:
        assert (times[most:] - times[:-most]).min() == period
    assert set(server.statuses) == {200}


def test_a_fleet_is_fetched_a_hundred_places_at_a_time_and_faster_with_a_key(server, clock):
    start, said = clock.now, {"place": None, "horizon": 1}
    assert len({each["series"] for each in once(**said, weather={"places": fleet(610)})}) == 610
    assert [query["at"] - start for query in server.queries] == [0] * 5 + [60] * 2
    server.key = KEY
    once(**said, weather={"places": fleet(610), "api_key": f"{KEY}\n"})
    assert server.statuses == [200] * 14 and clock.now == start + 60


def test_polls_that_would_pass_the_daily_limit_are_refused_at_the_start(server, clock):
    with pytest.raises(SettingsError, match=r'417 places take 10008 calls.*every = "2h"'):
        poll(clock, 0, place=None, weather={"places": fleet(417)})
    assert not server.queries


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ([None] * 8, "hung up"),
        ([refusal(429, "Daily API request limit exceeded.")], "Daily"),
        ([refusal(404, "Not Found")] * 4, "check weather.url"),
    ],
)
def test_once_gives_up(faults, message, server):
    server.faults = list(faults)
    with pytest.raises(Unavailable, match=message):
        once()


def test_the_key_is_in_no_error_or_log(server, caplog):
    caplog.set_level("DEBUG")
    echo = f"bad {KEY} in ?apikey={quote(KEY, safe='')}\n"
    server.faults = [None, refusal(500, echo), (200, echo.encode()), refusal(400, echo)]
    with pytest.raises(SettingsError, match=r"refused the request: bad \*\*\* in") as caught:
        once(weather={"api_key": KEY})
    assert "status 500" in caplog.text and "s3cret" not in f"{caught.value}{caplog.text}"


def test_a_key_chooses_the_customer_hosts():
    def host(is_history, **said):
        return OpenMeteo(WeatherSettings(**said), is_history).url.split("/")[2]

    assert host(False) == "api.open-meteo.com"
    assert host(True, api_key=KEY) == "customer-previous-runs-api.open-meteo.com"


@pytest.mark.parametrize(
    ("said", "message"),
    [
        ({"place": None}, "has a place"),
        ({"place": [139.7, 35.7]}, "setting place: give a latitude from -90 to 90"),
        ({"place": "Berlin"}, "write a latitude and a longitude"),
        ({"place": "nan,1"}, "give a latitude"),
        ({"known": ["temperature"]}, "no known covariate is weather"),
        ({"step": "1mo"}, "at most a week"),
        ({"weather": {"variables": {"heat": "temperature_2m"}}}, "'heat' is not among known"),
        ({"weather": {"variables": {"temperature_2m": "a,b"}}}, "one name"),
        ({"weather": {"variables": {"temperature_2m": "heat"}}}, "invalid String value heat"),
        ({"weather": {"places": {"pv-*": [1, 2]}}}, "give a group a place"),
        ({"weather": {"places": {"": [1, 2]}}}, "weather.places: expected a name"),
        ({"weather": {"parameters": {"timezone": "auto"}}}, "weather.parameters.timezone"),
        ({"weather": {"parameters": {"models": "a,b"}}}, "one value"),
        ({"weather": {"api_key": "a b"}}, "no spaces"),
    ],
)
def test_a_mistake_in_the_settings_is_named(said, message):
    with pytest.raises(ForebandError, match=message):
        once(**said)

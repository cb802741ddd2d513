"""The settings of the bridge, and the readings that it finds in topics and payloads."""

import json
from datetime import datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from foreband.mqtt.payloads import Message, PayloadDecoder
from foreband.mqtt.topics import as_level, match
from foreband.schemas.errors import RecordError
from foreband.schemas.messages import Reading, to_milliseconds
from foreband.schemas.mqtt_settings import MqttSettings
from foreband.schemas.settings import InputSettings, Limits


def at(text):
    return to_milliseconds(datetime.fromisoformat(text))


NOON, NOW = at("2026-03-01T12:00Z"), at("2026-03-01T12:00:07Z")
PLAIN = {"topic": "m/{series}"}
TASMOTA = PLAIN | {"value": "ENERGY.Power", "time": "Time", "timezone": "Europe/Berlin"}
ZIGBEE = PLAIN | {"value": "power", "time": "last_seen", "time_unit": "ms"}


def decoder(*sources):
    return PayloadDecoder(MqttSettings(readings=sources).readings, "fb", InputSettings(), Limits())


def decode(source, payload, topic="m/a", arrival=NOW, **flags):
    data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return decoder(source).decode(Message(topic, data, arrival, **flags))


@pytest.mark.parametrize(
    ("source", "payload", "time", "value"),
    [
        (PLAIN, b" 412.5\n", NOW, 412.5),
        (PLAIN, b'"412.5"', NOW, 412.5),
        (PLAIN, b"unavailable", NOW, None),
        (PLAIN, {"value": 3}, NOW, 3),
        (PLAIN, {"series": "other", "time": "2026-03-01T12:00Z", "value": 3}, NOON, 3),
        (TASMOTA, {"Time": "2026-03-01T13:00:00", "ENERGY": {"Power": 7}}, NOON, 7),
        (TASMOTA, {"Time": "2026-03-01T12:00:00Z", "ENERGY": {"Power": 7}}, NOON, 7),
        (ZIGBEE, {"last_seen": NOON, "power": 9, "state": "ON"}, NOON, 9),
        (PLAIN | {"value": "ENERGY.Power.1"}, {"ENERGY": {"Power": [1, 2]}}, NOW, 2),
        (PLAIN | {"value": "1.8.0"}, {"1.8.0": 5}, NOW, 5),
    ],
)
def test_a_devices_payload_is_a_reading(source, payload, time, value):
    assert decode(source, payload) == [Reading("a", time, value)]


@pytest.mark.parametrize(
    ("source", "payload", "reason", "words"),
    [
        (PLAIN, b"ON", "bad_value", "expected a number"),
        (PLAIN, b"{", "malformed", "not JSON"),
        (PLAIN, b"\xff\xfe", "malformed", "UTF-8"),
        pytest.param(PLAIN, b"1" * 300_000, "over_limit", "message_bytes", id="long"),
        (PLAIN, {"power": 1}, "missing_field", "value"),
        (PLAIN, {"value": [1, 2]}, "bad_value", "mqtt.readings.value"),
        (PLAIN, {"value": 1, "time": "2026-03-01T12:00:00"}, "bad_time", "mqtt.readings.timezone"),
        (TASMOTA, {"Time": "2026-02-30T13:00:00", "ENERGY": {"Power": 7}}, "bad_time", "no such"),
        (TASMOTA, {"Time": "2026-03-01T24:00:00", "ENERGY": {"Power": 7}}, "bad_time", "no such"),
        (TASMOTA, {"Time": "2026-03-01T23:59:60", "ENERGY": {"Power": 7}}, "bad_time", "no such"),
        (ZIGBEE, {"power": 9}, "missing_field", "last_seen"),
        ({"topic": "m/+"}, b"1", "missing_field", "series"),
    ],
)
def test_a_bad_payload_says_why(source, payload, reason, words):
    (error,) = decode(source, payload)
    assert error.reason == reason and words in str(error)


def test_the_payload_names_the_series_only_if_the_topic_does_not():
    payload = {"series": "b", "value": 1, "covariates": {"heat": 2}}
    assert decode({"topic": "m/#"}, payload) == [Reading("b", NOW, 1, {"heat": 2})]


def test_each_source_of_a_topic_gives_a_reading_whatever_the_others_do():
    fields = "power", "absent", "volts"
    sources = [{"topic": "{x}/{y}", "series": "{x}.{y}-" + each, "value": each} for each in fields]
    power, error, volts = decoder(*sources).decode(Message("m/a", b'{"power":1,"volts":2}', NOW))
    assert (power, volts) == (Reading("m.a-power", NOW, 1), Reading("m.a-volts", NOW, 2))
    assert error.reason == "missing_field"


@pytest.mark.parametrize("utc", ["2026-10-25T00:30Z", "2026-10-25T01:30Z"])
def test_the_arrival_tells_which_of_two_local_hours_is_meant(utc):
    payload = {"Time": "2026-10-25T02:30:00", "ENERGY": {"Power": 7}}
    assert decode(TASMOTA, payload, arrival=at(utc) + 900)[0].time == at(utc)


def test_an_old_message_counts_only_with_a_time_of_its_own():
    timed = {"time": "2026-03-01T12:00Z", "value": 1}
    assert decode(PLAIN, b"1", is_retained=True) == []
    assert decode(PLAIN, b"1", is_redelivered=True)[0].reason == "bad_time"
    assert decode(PLAIN, timed, is_retained=True, is_redelivered=True) == [Reading("a", NOON, 1)]


def test_readings_that_arrive_together_keep_distinct_times():
    own = decoder(PLAIN)
    arrivals = [("m/a", NOW), ("m/a", NOW), ("m/b", NOW), ("m/a", NOW + 1), ("m/a", NOW + 9)]
    times = [own.decode(Message(topic, b"1", time))[0].time - NOW for topic, time in arrivals]
    assert times == [0, 1, 0, 2, 9]


def test_own_output_and_deletions_are_no_readings():
    anything = {"topic": "#", "series": "a"}
    for topic in ("fb/forecasts/a", "fb/status", "fb/schedules/a/2026-03-01"):
        assert decode(anything, b"1", topic) == []
    assert decode(anything, b"") == []
    assert decode(anything, b"1", "fb/readings/a") == decode(anything, b"1", "fb2/status") != []


@pytest.mark.parametrize(
    ("pattern", "topic", "found"),
    [
        ("a/{series}/#", "a/b", {"series": "b"}),
        ("a/+/{series}", "a//b", {"series": "b"}),
        ("a/{series}", "a/50%", {"series": "50%"}),
        ("a/{series}", "a/b/c", None),
        ("a/{series}/#", "a", None),
        ("a.*/{series}", "ab/c", None),
    ],
)
def test_patterns_match_as_in_mqtt(pattern, topic, found):
    assert match(pattern, topic) == found


@settings(max_examples=50, deadline=None)
@given(st.text("/+#$%2Fa é", min_size=1))
def test_any_name_is_one_level_and_comes_back(name):
    assert not set(as_level(name)) & set("/+#$")
    assert match("{series}", as_level(name)) == {"series": name}


@settings(max_examples=50, deadline=None)
@given(st.binary(min_size=1))
def test_any_bytes_give_a_reading_or_an_error(payload):
    assert isinstance(decode(PLAIN, payload)[0], Reading | RecordError)


@pytest.mark.parametrize(
    ("said", "words"),
    [
        ({"readings": ["a/x{series}"]}, "whole level"),
        ({"readings": ["a/#/{series}"]}, "last level"),
        ({"readings": ["$share/g/{series}"]}, "shared"),
        ({"readings": ["a/{meter}"]}, "name a level"),
        ({"readings": [{"topic": "a/+", "series": "{x}"}]}, "topic lacks"),
        ({"readings": ["a/{series}/p", "a/#"]}, "overlap"),
        ({"readings": ["a/{series}", "a/{series}"]}, "same series"),
        ({"server": "user:hunter2@host"}, "HOST:PORT"),
        ({"server": "mqtt://host"}, "HOST:PORT"),
        ({"password": "hunter2"}, "username"),
        ({"ca_file": __file__}, "tls = true"),
        ({"root": "a/#"}, "site/foreband"),
        ({"publish": []}, "nothing to do"),
    ],
)
def test_bad_settings_are_refused_and_not_quoted(said, words):
    with pytest.raises(ValidationError, match=words) as caught:
        MqttSettings(**said)
    assert "hunter2" not in str(caught.value)


def test_the_broker_is_on_loopback_unless_it_is_named():
    assert MqttSettings(readings=["a/{series}", "a/{series}/p"]).address == ("127.0.0.1", 1883)
    assert MqttSettings(server="[::1]", tls=True, protocol=5).address == ("::1", 8883)

"""The bridge as a process, between a real Mosquitto and a real Kafka."""

import asyncio
import base64
import json
import re
import shlex
import signal
import sys
import textwrap
import time
import tomllib
from collections import Counter
from datetime import timedelta

import pytest
from aiokafka import AIOKafkaProducer

from foreband.local import Kafka
from foreband.local.mosquitto import Mosquitto
from foreband.local.process import Process
from foreband.stream.kafka.partitioners import crc32, murmur2
from tests.certificates import make_certificates
from tests.docs.shown import ROOT, commands_in
from tests.mqtt.site import Device, Site, forecast, hour, overload, until
from tests.system.harness import START

PROTOCOLS = pytest.mark.parametrize("protocol", ["5", "3.1.1"])
MANUAL = (ROOT / "docs" / "mqtt.md").read_text()
SMALL_MEMORY = """
from foreband.cli.main import main
from foreband.mqtt import inbound
inbound._MOST_BYTES = 100 * inbound._MESSAGE_BYTES
main()
"""


@pytest.fixture
def site(kafka, mosquitto, tmp_path):
    with Site(kafka, mosquitto, tmp_path, gate=["10:00"], horizon=39) as site:
        yield site


def timed(numbers, series="ab"):
    """Readings whose values count the seconds of their times."""
    stamps = {n: (START + timedelta(seconds=n)).isoformat() for n in numbers}
    return [
        (f"meters/{name}/power", json.dumps({"time": stamp, "value": n}))
        for n, stamp in stamps.items()
        for name in series
    ]


def await_all(site, count, series="ab"):
    """Wait for every reading, check that they came in order, and return the repeats by series."""
    until(
        lambda: [len(set(site.values().get(each, ()))) for each in series] == [count] * len(series)
    )
    values = site.values()
    assert all(list(dict.fromkeys(values[each])) == list(range(count)) for each in series)
    return {each: len(values[each]) - count for each in series}


def output(topic, payload):
    return topic, json.loads(payload)["series"].encode(), payload


def test_both_ways_go_on_after_the_bridge_is_killed(site):
    name, topic = "$a/+#", "site/forecasts/%24a%2F%2B%23"
    site.publish([output("forecasts", forecast(name, n)) for n in range(-200, 0)])
    with Device(site.mqtt, "site/#") as device:
        device.send([("meters/stale/power", "1")], retain=True)
        bridge = site.bridge().ready()
        device.send([("meters/bare/power", "7.5"), ("meters/bad/power", "ON"), *timed(range(20))])
        until(lambda: bridge.metric("mqtt_received_total") == 43)
        assert bridge.metric("mqtt_received_total", outcome="stored") == 41
        bridge.kill()
        until(lambda: device.payloads("site/status") == [b"online", b"offline"])
        device.send([("meters/bare/power", "7.5"), *timed(range(20, 40))])
        site.publish([output("forecasts", forecast(name, n)) for n in (0, -2)])
        site.bridge().ready()
        await_all(site, 40)
        until(lambda: len(device.payloads("site/status")) == 3)
        assert device.payloads(topic) == [forecast(name, -1), forecast(name, 0)]
    assert 0 < site.retained()[topic].properties.MessageExpiryInterval <= 3 * 3600
    assert site.values()["bare"] == [7.5, 7.5] and "stale" not in site.values()
    assert all(each.partition == murmur2(each.key, 4) for each in site.records("readings"))
    (letter,) = site.messages("dead-letters")
    assert (letter["topic"], letter["kind"]) == ("mqtt", "bad_value")
    assert [base64.b64decode(letter[f]) for f in ("key", "original")] == [
        b"meters/bad/power",
        b"ON",
    ]


@pytest.mark.slow
@PROTOCOLS
def test_no_reading_is_lost_to_kills_and_restarts_under_load(site, protocol):
    bridge, count = site.bridge(protocol=protocol).ready(), 6000
    bridge.terminate()
    with Device(site.mqtt) as device:
        device.send(timed(range(count)))
    for fault in ("kill", "kill", "restart"):
        bridge = site.bridge(protocol=protocol)
        while not bridge.metric("mqtt_received_total"):
            assert bridge.process.running
            time.sleep(0.005)
        bridge.kill() if fault == "kill" else site.mqtt.restart()
        if fault == "kill":
            assert len(set(site.values()["a"])) < count, "it was killed too late to prove anything"
    repeats = await_all(site, count)
    print("repeats", repeats)
    # Each repeat must be among the 64 newest readings of its series, or a sum would count it.
    for values in site.values().values():
        newest = -1
        for value in values:
            assert newest - value < 64
            newest = max(newest, value)


@pytest.mark.slow
def test_nothing_is_acknowledged_while_kafka_is_away(start, mosquitto, tmp_path):
    kafka = start(Kafka(tmp_path / "kafka"))
    with Site(kafka, mosquitto, tmp_path) as site, Device(mosquitto, "site/#") as device:
        bridge = site.bridge().ready()
        kafka.kill()
        device.send([("meters/bare/power", "1"), *timed(range(100))])
        until(lambda: bridge.metric("mqtt_waiting") == 201)
        until(lambda: device.payloads("site/status")[-1] == b"offline")
        assert bridge.get("/readyz")[0] == 503 and bridge.get("/healthz")[0] == 200
        bridge.kill()

        bridge = site.bridge(script=SMALL_MEMORY)
        device.send(timed(range(100, 300)))
        until(lambda: bridge.metric("mqtt_waiting") >= 90)
        time.sleep(0.5)
        assert bridge.metric("mqtt_waiting") <= 100
        mosquitto.restart()
        kafka.start()
        assert await_all(site, 300) == {"a": 0, "b": 0}
        assert bridge.metric("mqtt_received_total", outcome="repeated") >= 90
        assert [each["kind"] for each in site.messages("dead-letters")] == ["bad_time"]
        site.publish([output("forecasts", forecast("a"))])
        until(lambda: device.payloads("site/forecasts/a"))
        assert site.retained()["site/status"].payload == b"online"


@pytest.mark.slow
@PROTOCOLS
def test_retained_messages_follow_kafka_and_outlive_the_broker(site, protocol):
    day = {"day": "2026-03-02", "gate": hour().isoformat()}
    names = "a", "gone", "later", "odd\uffff"
    site.publish([output("forecasts", forecast(name)) for name in names])
    site.publish([output("schedules", forecast(name, **day)) for name in ("a", "gone")])
    site.publish([("forecasts", b"x", b"no forecast")])

    async def abort():
        async with site.connection.started(AIOKafkaProducer, transactional_id=protocol) as producer:
            await producer.begin_transaction()
            await producer.send_and_wait(site.settings.topic("forecasts"), forecast("aborted"))
            await producer.abort_transaction()

    asyncio.run(abort())
    with Device(site.mqtt, "site/alerts/#") as device:
        device.send([("site/schedules/a/2020-01-01", "left from before")], retain=True)
        bridge = site.bridge(protocol=protocol, readings=[{"topic": "site/#", "series": "own"}])
        bridge.ready()
        assert {"site/forecasts/gone", "site/schedules/gone/2026-03-02"} < set(site.retained())
        retire = {"series": "gone", "kind": "retire", "status": "accepted"}
        later = retire | {"series": "later", "from": hour(5).isoformat()}
        site.publish([output("events", json.dumps(each).encode()) for each in (retire, later)])
        site.publish([output("alerts", overload("a"))])
        until(lambda: device.payloads("site/alerts/a"))
        expected = {f"site/forecasts/{name}" for name in ("a", "later", "odd%EF%BF%BF")}
        expected |= {"site/status", "site/schedules/a/2026-03-02"}
        until(lambda: set(site.retained()) == expected)
        assert bridge.metric("mqtt_unpublished_total", cause="malformed") == 1
        assert bridge.metric("mqtt_received_total", outcome="ignored") >= len(expected)
        site.mqtt.kill()  # before it has saved anything
        site.mqtt.start()
        until(lambda: set(site.retained()) == expected)
    assert bridge.metric("mqtt_published_total", kind="alerts") == 1
    assert site.records("readings") == site.records("dead-letters") == []
    until(lambda: "lost the session" in bridge.process.output())
    bridge.terminate()
    assert site.retained()["site/status"].payload == b"offline"


@pytest.mark.slow
@PROTOCOLS
def test_a_restart_repeats_nothing_that_the_broker_has(site, protocol):
    site.publish([output("forecasts", forecast(f"s{n}", steps=24)) for n in range(5000)])
    for expected in (5000, 0):
        bridge = site.bridge(protocol=protocol).ready()
        assert bridge.metric("mqtt_published_total") == expected
        bridge.terminate()


@pytest.mark.slow
def test_the_broker_drops_an_expired_forecast_while_the_bridge_hangs(site):
    bridge = site.bridge(max_age="4s").ready()
    site.publish([output("forecasts", forecast("a"))])
    until(lambda: "site/forecasts/a" in site.retained())
    bridge.send(signal.SIGSTOP)
    until(lambda: "site/forecasts/a" not in site.retained())


@pytest.mark.slow
@PROTOCOLS
def test_tls_and_logins(kafka, start, tmp_path, protocol):
    files, others = make_certificates(tmp_path / "ours"), make_certificates(tmp_path / "others")
    tls = {"cafile": files.ca, "certfile": files.server_cert, "keyfile": files.server_key}
    tls |= {"require_certificate": "true"}
    broker = start(Mosquitto(tmp_path / "mosquitto", users={"fb": "hunter2"}, options=tls))
    own = {"cert_file": str(files.client_cert), "key_file": str(files.client_key)}
    trust = {"protocol": protocol, "tls": True, "ca_file": str(files.ca)}
    login = {"username": "fb", "password": "hunter2"}

    def prepare(client):
        client.tls_set(str(files.ca), *own.values())
        client.username_pw_set(*login.values())

    with Site(kafka, broker, tmp_path) as site, Device(broker, "site/#", prepare) as device:
        wrong = site.bridge(**trust, **own, username="fb", password="hunter22")
        assert "check mqtt.username" in wrong.refusal()
        untrusting = site.bridge(**trust | {"ca_file": str(others.ca)}, **own, **login)
        assert "check mqtt.ca_file" in untrusting.refusal()
        nameless = site.bridge(**trust, **login)
        until(lambda: "mqtt.cert_file" in nameless.get("/readyz")[1])
        nameless.kill()
        site.bridge(**trust, **own, **login, partitioner="crc32").ready()
        device.send(timed(range(200)))
        site.publish([output("forecasts", forecast("a", steps=1000))])
        assert await_all(site, 200) == {"a": 0, "b": 0}
        assert all(each.partition == crc32(each.key, 4) for each in site.records("readings"))
        until(lambda: device.payloads("site/forecasts/a") == [forecast("a", steps=1000)])
        assert not any("hunter2" in each.process.output() for each in site.workers)


@pytest.mark.slow
def test_a_message_that_the_broker_refuses_holds_up_no_other(kafka, start, tmp_path):
    (rights := tmp_path / "acl").write_text("topic deny site/forecasts/secret\ntopic #\n")
    options = {"max_packet_size": 2000, "acl_file": rights}
    with Site(kafka, start(Mosquitto(tmp_path / "mqtt", options=options)), tmp_path) as site:
        payloads = forecast("long", steps=200), forecast("secret"), forecast("a")
        site.publish([output("forecasts", each) for each in payloads])
        bridge = site.bridge().ready()
        assert set(site.retained()) == {"site/status", "site/forecasts/a"}
        assert bridge.metric("mqtt_unpublished_total", cause="refused") == 2


@pytest.mark.slow
def test_the_manuals_devices_are_read(site):
    text = textwrap.dedent(
        re.search(r"^    \[\[mqtt.readings]]\n(?:    .*\n|\n)+", MANUAL, re.M)[0]
    )
    site.bridge(readings=tomllib.loads(text)["mqtt"]["readings"]).ready()
    tasmota = {"Time": "2026-03-01T13:00:00", "ENERGY": {"Power": 1}}
    zigbee = {"last_seen": "2026-03-01T12:00:00.000Z", "power": 2}
    with Device(site.mqtt) as device:
        messages = [("tele/pump/SENSOR", json.dumps(tasmota))]
        messages += [("zigbee2mqtt/plug", json.dumps(zigbee)), ("ha/sensor/grid/state", "3")]
        device.send(messages, qos=0)
        until(lambda: site.values() == {"pump": [1], "plug-power": [2], "grid": [3]})
    assert Counter(each["time"] for each in site.messages("readings"))["2026-03-01T12:00:00Z"] == 2


@pytest.mark.slow
def test_a_meter_a_worker_and_the_example_controller_as_the_manual_shows(
    kafka, mosquitto, tmp_path
):
    (line,) = commands_in(MANUAL)
    arguments = shlex.split(line.replace("127.0.0.1:1883", mosquitto.address))[1:]
    with Site(kafka, mosquitto, tmp_path, model="fallback") as site, Device(mosquitto) as meter:
        site.worker().ready()
        bridge = site.bridge(arguments, readings=[]).ready()
        flags = f"--series feeder-7 --limit 450 --root site --port {mosquitto.port}".split()
        example = [sys.executable, ROOT / "examples" / "mqtt_controller.py", *flags]
        controller = Process(example, tmp_path / "controller.log")
        try:
            bodies = [
                json.dumps({"time": hour(n).isoformat(), "value": 500 + n % 24 + n % 5})
                for n in range(-240, 0)
            ]
            meter.send([("meters/feeder-7/power", body) for body in bodies])
            until(lambda: controller.output().split() == ["unknown", "shed"])
            site.settle()
            newest = site.records("forecasts")[-1].value
            until(lambda: site.retained()["site/forecasts/feeder-7"].payload == newest)
            bridge.kill()
            until(lambda: controller.output().split() == ["unknown", "shed", "unknown"])
        finally:
            controller.stop(0)

"""One worker on real Kafka and Triton, shared by tests that each use series of their own."""

import asyncio
import base64
import json
import os
import signal
import socket
import zlib
from contextlib import aclosing
from datetime import UTC, datetime, timedelta

import pytest
from aiokafka.admin import NewPartitions
from aiokafka.partitioner import DefaultPartitioner

from foreband.stream.kafka.clients import follow
from tests.system.harness import START, Deployment, heat, label, reading, readings, until

OLD_HOURS = 1100
"""Enough to fill the longest ledger. Only then does its snapshot stay large once compressed."""
GROUPS = {
    "brief": {"series": ["brief-*"], "silent_after": "1s", "expire_after": "3s"},
    "far": {
        "series": ["far-*"],
        "horizon": 1008,
        "coverages": [n / 13 for n in range(1, 13)],
        "stale_after": f"{(datetime.now(UTC) - START) // timedelta(minutes=1) - 60 * OLD_HOURS}min",
    },
}
POISONED = """
from foreband.cli.main import main
from foreband.stream.core.forecaster import Forecaster

issue = Forecaster.issue

def fail_on_666(self, observed, *more, **options):
    issued = issue(self, observed, *more, **options)
    if 666 in observed.readings.value:
        raise ZeroDivisionError("provoked")
    return issued

Forecaster.issue = fail_on_666
main()
"""


@pytest.fixture(scope="module")
def service(kafka, triton, tmp_path_factory):
    said = {"triton": triton.address, "repository": str(triton.repository), "known": ["heat"]}
    with Deployment(kafka, tmp_path_factory.mktemp("service"), **said) as deployment:
        deployment.publish_model()
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("WEB_PORT", "tcp://not-a-port")  # as Kubernetes sets for a service "web"
            deployment.worker(POISONED, fresh=True).ready()
        yield deployment


@pytest.fixture(scope="module")
def grouped(kafka, tmp_path_factory):
    with Deployment(kafka, tmp_path_factory.mktemp("grouped"), groups=GROUPS) as deployment:
        deployment.worker().ready()
        yield deployment


def letters_about(service, stored):
    places = {(each.topic, each.partition, each.offset) for each in stored}
    letters = service.messages("dead-letters")
    return [
        each for each in letters if (each["topic"], each["partition"], each["offset"]) in places
    ]


def test_each_reading_gets_the_forecast_of_a_run_without_servers(service):
    series = ["a", "b", "é/ü", 'x","issued_at":"y']
    records = [*(heat(hour, "a") for hour in range(230)), *readings(series, range(220))]
    service.publish(records)
    service.assert_unbroken(records)
    assert service.versions_served("a") == {1}
    last = service.messages("forecasts", "a")[-1]
    (worker,) = service.workers
    assert json.loads(worker.get("/forecasts/a")[1])["median"] == last["median"]
    assert worker.metric("model_version", role="champion") == 1
    assert worker.metric("stage_duration_seconds_count", stage="commit") > 0
    until(lambda: worker.metric("consumer_lag_records") == 0, 10)
    for record in service.records("forecasts"):
        forecast, headers = json.loads(record.value), dict(record.headers)
        assert record.key.decode() == forecast["series"]
        assert record.partition == DefaultPartitioner()(record.key, [0, 1, 2, 3], None)
        assert headers["ce_id"].decode() == f"{forecast['issued_at']}/{forecast['series']}"
        assert (headers["ce_specversion"], headers["ce_type"]) == (b"1.0", b"foreband.forecast")


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_compressed_batches_are_read(service, codec):
    records = readings([codec], range(50))
    service.produce(records, compression_type=codec)
    service.assert_unbroken(records)


def test_the_comparison_notices_one_changed_reading(service):
    service.feed(records := readings(["compared"], range(10)))
    counts = service.compare([*records[:8], reading("compared", 8, value=1), records[9]])
    assert (counts["different"], counts["different states"]) == (2, 1)


def test_state_follows_a_producer_that_hashes_with_crc32(service):
    records = readings([f"crc-{n}" for n in range(12)], range(10))
    service.produce(records, partition=lambda key: zlib.crc32(key) % 4)
    service.assert_unbroken(records)
    for record in service.records("state"):
        if record.key.startswith(b"crc-"):
            assert record.partition == zlib.crc32(record.key.partition(b"\0")[0]) % 4


def test_a_series_on_two_partitions_raises_one_alert(service):
    for hour, number in enumerate([0, 1, 0, 1]):
        service.produce([reading("split", hour)], partition=lambda _, number=number: number)
        service.settle()
    (record,) = [each for each in service.records("alerts") if each.key == b"split"]
    alert = json.loads(record.value)
    assert alert["kind"] == "split_series"
    assert dict(record.headers)["ce_id"].decode() == alert["id"]


def test_each_bad_record_gets_one_dead_letter_with_its_bytes(service):
    ahead = "\n".join(f"m,series=dirty value=1 {n}000000000000000000" for n in (3, 4)).encode()
    bad = [
        (("readings", b"dirty", b"\xff\x00 not text"), "malformed"),
        (reading("dirty", 1, value="many"), "bad_value"),
        (reading("dirty", 1, time="2024-01-01T01:30:00Z"), "off_grid"),
        (("readings", b"dirty", ahead), "in_future"),
        (("readings", b"dirty", os.urandom(1_040_000)), "over_limit"),
        (("covariates", b"dirty", b'{"time": "soon"}'), "bad_time"),
    ]
    good = readings(["dirty"], range(2))
    stored = service.produce([good[0], *(record for record, _ in bad), good[1]])
    service.assert_unbroken(good)
    found = [(base64.b64decode(e["original"]), e["kind"]) for e in letters_about(service, stored)]
    assert sorted(found) == sorted((record[2], kind) for record, kind in bad)


def test_a_record_that_inflates_beyond_the_topics_limit_is_cut_short(service):
    record = "readings", b"huge", b"x" * 9_000_000
    stored = service.produce([record], compression_type="gzip", max_request_size=10**7)
    service.settle()
    (letter,) = letters_about(service, stored)
    assert "cut short" in letter["reason"]
    assert record[2].startswith(base64.b64decode(letter["original"]))


def test_a_reading_that_makes_the_core_raise_harms_no_other(service):
    good = readings(["victim", "neighbour"], range(30))
    for some, hour in ((good[:30], 10), (good[30:], 20)):
        poison = reading("victim", hour + 4, value=666)
        stored = service.produce([*some[:8], poison, *some[8:]], partition=lambda _: 2)
        service.settle()
        (letter,) = letters_about(service, stored)
        assert (letter["kind"], letter["offset"]) == ("internal", stored[8].offset)
    service.assert_unbroken(good)
    assert len(service.workers[0].logged("a batch failed")) == 1


def test_follow_gives_what_was_committed(service):
    service.feed([reading("followed", 0)])

    async def find():
        async with aclosing(follow(service.settings, "forecasts", from_start=True)) as values:
            return await anext(each async for each in values if b"followed" in each)

    assert json.loads(asyncio.run(asyncio.wait_for(find(), 30)))["issued_at"] == label(0)


def test_the_web_server_is_loopback_only_and_has_none_of_fausts_pages(service):
    (worker,) = service.workers
    assert worker.get("/")[0] == worker.get("/healthz")[0] == 200
    assert worker.get("/table/")[0] == worker.get("/router/")[0] == 404
    if os.uname().sysname == "Linux":
        socket.create_server(("127.0.0.2", worker.port)).close()  # taken, were it bound to all


def test_a_port_in_use_is_refused(service):
    assert "address already in use" in service.worker(port=service.workers[0].port).refusal()


def test_a_new_version_runs_in_shadow_and_a_corrupt_one_is_refused_once(service):
    worker = service.workers[0]
    service.publish_model(seed=2)
    until(lambda: worker.metric("model_version", role="challenger") == 2)
    service.publish_model(graph=b"not a graph")
    until(lambda: worker.logged("refused a model version"))
    service.feed(readings(["swapped"], range(220)))
    until(lambda: json.loads(worker.get("/live/view?series=swapped")[1]).get("activities"))
    shown = json.loads(worker.get("/live/view?series=swapped")[1])["activities"]
    assert shown[0]["state"] == "in shadow"
    assert service.versions_served("swapped") == {1}
    assert [entry["version"] for entry in worker.logged("refused a model version")] == [3]


def test_sigint_ends_it_cleanly_with_only_json_logs_and_no_files(service):
    worker = service.workers[0]
    worker.terminate(signal.SIGINT)
    entries = [json.loads(line) for line in worker.process.output().splitlines()]
    assert entries[-1]["message"] == "stopped"
    assert [path.name for path in worker.folder.iterdir()] == ["log"]


def test_a_quiet_series_is_reported_and_then_expires(grouped):
    grouped.feed(readings(["brief-1"], range(3)))

    def newest():
        state = grouped.records("state")
        return {each.key: each.value for each in state if each.key.startswith(b"brief-1")}

    until(lambda: not any(newest().values()), 30)
    assert b"brief-1" in newest()
    assert [alert["kind"] for alert in grouped.messages("alerts", "brief-1")] == ["silent"]
    assert grouped.workers[0].get("/forecasts/brief-1")[0] == 404


def test_a_snapshot_of_megabytes_is_stored_and_restored(grouped):
    grouped.feed(readings(["far-1"], range(OLD_HOURS + 3)))
    assert max(len(record.value or b"") for record in grouped.records("state")) > 2**20
    grouped.workers[-1].terminate()
    grouped.worker()
    grouped.feed(readings(["far-1"], range(OLD_HOURS + 2, OLD_HOURS + 5)))
    issued = [forecast["issued_at"] for forecast in grouped.messages("forecasts", "far-1")]
    assert issued == [label(hour) for hour in range(OLD_HOURS, OLD_HOURS + 5)]


def test_a_changed_partition_count_stops_a_running_worker(grouped):
    more = {grouped.settings.topic("readings"): NewPartitions(6)}
    grouped.admin(lambda admin: admin.create_partitions(more))
    assert "has 6 partitions" in grouped.workers[-1].refusal()


def test_state_from_a_newer_release_is_refused_and_left_alone(kafka, tmp_path):
    with Deployment(kafka, tmp_path) as service:
        newer = b"\x63" + zlib.crc32(b"?").to_bytes(4) + b"?"
        service.produce([("state", b"a", newer), reading("a", 0)])
        assert "newer release" in service.worker().refusal()
        assert [record.value for record in service.records("state")] == [newer]

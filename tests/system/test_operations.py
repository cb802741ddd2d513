"""One worker as others see it: Prometheus, the published schemas, Kafka's tools, a controller."""

import asyncio
import json
import math
import re
import sys
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from string import Template

import pytest
from aiokafka import AIOKafkaProducer

from foreband.local.process import Process
from foreband.local.server import choose_ports
from tests.deploy.prometheus import Prometheus
from tests.deploy.schemas import check_records
from tests.deploy.tools import DEPLOY, ROOT, prometheus_program, rules
from tests.system.harness import START, Deployment, Worker, label, reading, readings, until

NOW = (datetime.now(UTC) - START) // timedelta(hours=1)
HOURS = range(NOW - 21 * 24, NOW)
SERIES = ("busy", "quiet")


@pytest.fixture(scope="module")
def service(kafka, tmp_path_factory):
    """A champion, a challenger and members, on three weeks that end now and hold a spike."""
    said = {"watch": ["busy"], "unit": "kW", "known": ["heat"], "capacity": 115}
    with Deployment(kafka, tmp_path_factory.mktemp("operations"), **said) as deployment:
        deployment.publish_model()
        deployment.said["members"] = [
            f"{deployment.settings.model}@1",
            "column:vendor",
            "chronos-2",
        ]
        worker = deployment.worker().ready()
        until(lambda: worker.metric("model_version", role="champion") == 1)
        deployment.publish_model(seed=1)
        until(lambda: worker.metric("model_version", role="challenger") == 2)
        heat = {"group": "default", "time": label(NOW), "covariates": {"heat": 4.5}}
        records = [("covariates", b"default", json.dumps(heat).encode())]
        for hour in HOURS:
            records.append(reading("busy", hour, **{"value": 9000} if hour == NOW - 100 else {}))
            records.append(reading("quiet", hour, value=10 + hour % 3))
        deployment.feed(records)
        yield deployment


@pytest.fixture(scope="module")
def prometheus(service, start_for_module, tmp_path_factory):
    """It has seen the worker before and after more readings, so that there are rates."""
    prometheus_program("prometheus")
    # The contest must stay open, and no job may start.
    retraining = {"port": (port := choose_ports(0, 0)[0]), "shadow_steps": 10_000, "share": 1}
    said = service.said | {"port": port, "retraining": retraining}
    service.workers.append(Worker(service.folder, said, arguments=["retrainer"]))
    ports = {"foreband-worker": service.workers[0].port, "foreband-retrainer": port}
    (port,) = choose_ports(0, 0)
    said = service.said | {"port": port, "archive": {"port": port}}
    service.workers.insert(1, Worker(service.folder, said, arguments=["archive"]))
    ports["foreband-archive"] = port
    server = start_for_module(Prometheus(tmp_path_factory.mktemp("prometheus"), ports))
    until(service.workers[-1].is_ready, 60)
    until(lambda: server.values("foreband_series") and server.values("foreband_drifted_series"), 60)
    until(lambda: server.values("foreband_archive_behind_seconds"), 60)
    service.feed([reading("busy", NOW), *readings(["new"], range(48))])
    return server


def test_every_query_of_the_dashboards_and_the_recording_rules_returns_data(prometheus):
    variables = {"group": "default", "series": "busy", "window": "1d", "__rate_interval": "5m"}
    variables["horizon"] = "2-6"
    queries = {rule["record"] for rule in rules("recording.yml")}
    folder = DEPLOY / "grafana" / "dashboards"
    for path in {*folder.iterdir()} - {folder / "archive.json"}:  # which asks PostgreSQL
        dashboard = json.loads(path.read_text())
        for panel in dashboard["panels"]:
            assert panel["type"] == "row" or panel["targets"]
            queries |= {Template(t["expr"]).substitute(variables) for t in panel.get("targets", ())}
        for variable in dashboard["templating"]["list"]:
            if variable["type"] == "query":
                metric, name = re.fullmatch(
                    r"label_values\((.+), (.+)\)", variable["query"]
                ).groups()
                queries.add(f'{metric}{{{name}="{variables[name]}"}}')

    def empty():
        return [query for query in queries if not any(map(math.isfinite, prometheus.values(query)))]

    with suppress(AssertionError):
        until(lambda: not empty(), 30)
    assert empty() == []


def test_the_alerts_read_only_metrics_that_exist(prometheus):
    expressions = " ".join(rule["expr"] for rule in rules("alerts.yml") + rules("recording.yml"))
    selectors = set(re.findall(r"(?<![\w:])foreband_\w+(?:\{.*?\})?", expressions))
    assert selectors and [each for each in selectors if not prometheus.values(each)] == []


def test_prometheus_sees_the_members(prometheus):
    assert prometheus.values('foreband_member_version{member=~".+@1", role="champion"}') == [1]
    (absent,) = prometheus.values('foreband_member_absent_total{member="column:vendor"}')
    assert absent > len(HOURS)


def test_every_topic_fits_the_published_schemas(service):
    for topic in ("readings", "covariates"):
        check_records(topic, service.records(topic))
    service.feed([("readings", None, b"\xff is no reading"), reading("busy", NOW, time="noon")])
    for topic in ("forecasts", "alerts", "dead-letters", "models"):
        check_records(topic, service.records(topic))


def test_the_java_console_consumer_reads_the_forecasts(service, kafka):
    wanted = service.records("forecasts")
    lines = kafka.tool(
        "consumer.ConsoleConsumer",
        *("--topic", service.settings.topic("forecasts"), "--from-beginning"),
        *("--isolation-level", "read_committed", "--max-messages", str(len(wanted))),
        *("--property", "print.headers=true", "--property", "print.key=true"),
    ).splitlines()
    found = [line.split("\t") for line in lines]
    assert len(found) >= len(SERIES) * len(HOURS)
    assert sorted(value for *_, value in found) == sorted(each.value.decode() for each in wanted)
    for headers, key, value in found:
        assert f"ce_id:{json.loads(value)['issued_at']}/{key}," in headers


def test_the_controller_acts_on_committed_upper_bounds(service, kafka, tmp_path):
    topic = service.settings.topic("forecasts")
    newest = service.messages("forecasts", "busy")[-1]

    async def abort_one_and_commit_one():
        options = {"transactional_id": f"{topic}.test"}
        async with service.connection.started(AIOKafkaProducer, **options) as producer:
            ends = {"aborted": producer.abort_transaction, "committed": producer.commit_transaction}
            for series, end in ends.items():
                await producer.begin_transaction()
                forecast = json.dumps(newest | {"series": series}).encode()
                await producer.send_and_wait(topic, forecast, partition=0)
                await end()

    def commands():
        lines = controller.output().splitlines(keepends=True)
        printed = [json.loads(line) for line in lines if line.endswith("}\n")]
        return {each["series"]: each["command"] for each in printed}

    asyncio.run(abort_one_and_commit_one())
    flags = "--limit=50", f"--brokers={kafka.address}", f"--topic={topic}"
    command = [sys.executable, ROOT / "examples" / "controller.py", *flags]
    controller = Process(command, tmp_path / "log")
    try:
        until(lambda: commands().keys() >= {*SERIES, "committed"} or not controller.running, 60)
    finally:
        controller.stop(0)
    assert commands() == {"busy": "shed", "quiet": "release", "committed": "shed"}

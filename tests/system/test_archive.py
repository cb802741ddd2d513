"""`foreband archive` beside a real worker, Kafka and PostgreSQL."""

import asyncio
import json
import signal
import time

import numpy as np
import pytest
from aiokafka import AIOKafkaProducer
from sqlalchemy import select

from foreband.archive import Archive, tables
from foreband.history.pieces import pieces_of
from foreband.local import Postgres
from foreband.local.server import choose_ports
from foreband.schemas.messages import to_milliseconds
from foreband.schemas.step import HOUR
from foreband.stream.kafka.topics import ensure_topics
from foreband.stream.state.records import pack
from tests.archive.records import forecast
from tests.system.harness import START, Deployment, Worker, label, reading, readings, until

SERIES = ("a", "north/b")


def archiver(service, place, *flags, **changes):
    (port,) = choose_ports(0, 0)
    said = service.said | {"port": port, "archive": {"port": port, "database": place}} | changes
    service.workers.append(Worker(service.folder, said, arguments=["archive", *flags]))
    return service.workers[-1]


def catch_up(process, place):
    """Wait until the archive says that it holds all that Kafka has now."""
    now = time.time() * 1000
    until(process.is_ready, 60)
    with Archive(place) as archive:
        until(lambda: archive.complete_until() > now, 60)


def assert_whole(service, place, records):
    sent = [json.loads(value) for _, _, value in records]
    with Archive(place) as archive:
        stored = archive.readings().to_numpy().tolist()
        assert [(name, f"{at:%FT%TZ}", value) for name, at, value in stored] == sorted(
            tuple(each.values()) for each in sent
        )
        for kind in "forecasts", "schedules":
            rows = archive.published(kind, SERIES, reconciled=False)
            kept = (lambda steps: steps) if kind == "schedules" else (lambda s: [s[0], s[23]])
            assert sorted(rows["q0.5"]) == sorted(
                median for each in service.messages(kind) for median in kept(each["median"])
            )
            assert len(rows)
        assert len(archive.rows(select(tables.alerts))) == len(service.messages("alerts"))


def test_readings_and_forecasts_in_kafka_can_be_fetched(kafka, tmp_path):
    with Deployment(kafka, tmp_path) as service:
        asyncio.run(ensure_topics(service.connection, ["readings", "forecasts"]))
        process = archiver(service, place := str(tmp_path / "archive.db"))
        sent = forecast("a", 0, [1.5, 2.5])
        service.publish([reading("a", 0, value=7), ("forecasts", b"a", json.dumps(sent).encode())])
        catch_up(process, place)
        assert json.loads(process.get("/v1/forecast?series=a")[1])["message"] == sent
        with Archive(place) as archive:
            assert archive.readings()["value"].tolist() == [7]
        process.terminate()


@pytest.mark.slow
def test_what_a_worker_commits_can_be_fetched(kafka, tmp_path):
    (tree := tmp_path / "tree.csv").write_text("parent,child\nall,a\nall,north/b\n")
    said = {"horizon": 40, "gate": ["10:00"], "hierarchy": str(tree), "hierarchy_deadline": "1s"}
    with Deployment(kafka, tmp_path, **said) as service:
        process, _ = archiver(service, place := str(tmp_path / "archive.db")), service.worker()
        records = [*readings(SERIES, range(59)), *(reading(n, 59, value=9e3) for n in SERIES)]
        service.feed([*records, ("readings", b"a", b"no reading")])

        async def abort_and_load():
            await ensure_topics(service.connection, ["history"])
            times = to_milliseconds(START) + HOUR * np.arange(2)
            (piece,) = pieces_of(
                "a", times, np.ones(2), (int(times[0]), int(times[1]) + 1), [999] * 4
            )
            async with service.connection.started(AIOKafkaProducer, transactional_id="t") as sender:
                async with sender.transaction():
                    await sender.send(service.settings.topic("history"), pack(piece))
                await sender.begin_transaction()
                await sender.send_and_wait(service.settings.topic("forecasts"), aborted)
                await sender.abort_transaction()

        aborted = json.dumps(service.messages("forecasts")[0] | {"series": "aborted"}).encode()
        asyncio.run(abort_and_load())
        until(lambda: process.metric("archive_records_total", topic="history"), 60)
        until(lambda: len(service.messages("reconciled-schedules", "all")) >= 2, 30)
        catch_up(process, place)
        loaded = [reading("a", hour, value=1.0) for hour in (0, 1)]
        assert_whole(service, place, [*loaded, records[1], *records[3:]])

        def get(path):
            return json.loads(process.get(f"/v1/{path}")[1])

        assert [row["series"] for row in get("series")["items"]] == ["a", "all", "north/b"]
        newest = get("forecast?series=north%2Fb")["message"]
        assert newest == service.messages("forecasts", "north/b")[-1]
        summed = get(f"schedule?series=all&day={label(48)[:10]}")["message"]
        assert summed in service.messages("reconciled-schedules", "all")
        assert process.metric("archive_unreadable_total", topic="readings") == 1
        process.terminate()


@pytest.mark.slow
def test_kills_an_outage_and_a_second_archiver_lose_and_double_nothing(kafka, start, tmp_path):
    server = start(Postgres())
    said = {"horizon": 40, "gate": ["10:00"]}
    with Deployment(kafka, tmp_path, **said) as service:
        first, worker, sent = archiver(service, server.url), service.worker(), []

        def send(hours):
            service.publish(records := readings(SERIES, hours))
            sent.extend(records)

        send(range(40))
        until(lambda: first.metric("archive_records_total", topic="forecasts"), 60)
        send(range(40, 80))
        first.kill()
        one, two = archiver(service, server.url), archiver(service, server.url)
        replica = archiver(service, server.url, "--read-only")
        wrong = archiver(service, str(tmp_path / "wrong.db"), step="2h")
        until(lambda: one.metric("archive_standby") + two.metric("archive_standby") == 1, 60)
        assert "at the step PT1H, but these settings say PT2H" in wrong.refusal()

        writer = two if one.metric("archive_standby") else one
        send(range(80, 120))
        server.kill()
        send(range(120, 160))
        service.settle()  # so the worker is not held up
        until(lambda: writer.metric("archive_failures_total", cause="database"), 60)
        statuses = [replica.get(path)[0] for path in ("/healthz", "/readyz", "/v1/series")]
        assert statuses == [200, 503, 503] and worker.is_ready()
        server.start()
        catch_up(writer, server.url)
        assert_whole(service, server.url, sent)
        assert replica.get("/v1/forecast?series=a")[0] == 200
        password = (server.directory / "password").read_text()
        for each in one, two, replica:
            each.terminate(signal.SIGINT)
            assert password not in each.process.output()

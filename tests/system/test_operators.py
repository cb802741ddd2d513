"""Gates by the wall clock and a hierarchy across workers, on real Kafka."""

import time
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.deploy.schemas import check_records
from tests.system.harness import Deployment, label, reading, readings, until

SHIFTED_CLOCK = """
from pathlib import Path
from foreband.cli.main import main
from foreband.stream.kafka import engine
from foreband.stream.kafka.processor import Processor

def shift():
    return int(Path("..", "hours").read_text() or 0) * 3_600_000

now, tick = engine._now, Processor.tick

def shifted_tick(self, clocks, topics):
    turn = tick(self, {each: at + shift() for each, at in clocks.items()}, topics)
    for each in clocks:
        each.tick_due = 0
    return turn

engine._now, Processor.tick = lambda: now() + shift(), shifted_tick
main()
"""


def test_a_gate_that_passed_while_the_worker_was_down_is_issued_late_and_once(kafka, tmp_path):
    hour = int((time.time() - datetime(2024, 1, 1, tzinfo=UTC).timestamp()) // 3600)
    gate = label(hour + 3)
    said = {"horizon": 72, "gate": [gate[11:16]], "silent_after": "30d"}
    with Deployment(kafka, tmp_path, **said) as service:
        (clock := tmp_path / "hours").write_text("0")
        worker = service.worker(SHIFTED_CLOCK)
        service.feed(readings("ab", range(hour - 10, hour)))
        worker.kill()
        clock.write_text("4")
        for count in (2, 4):
            worker = service.worker(SHIFTED_CLOCK).ready()
            until(lambda: service.records("schedules"))
            service.feed(readings("ab", [hour + count // 2]))
            worker.kill()
        records = service.records("schedules")
        assert sorted(dict(each.headers)["ce_id"].decode() for each in records) == [
            f"gate/{gate}/a",
            f"gate/{gate}/b",
        ]
        check_records("schedules", records)
        for schedule in service.messages("schedules"):
            assert (schedule["late"], schedule["issued_at"]) == (True, label(hour - 1))


def test_schedules_are_reconciled_once_although_the_worker_is_killed(kafka, tmp_path):
    (file := tmp_path / "tree.csv").write_text("a,b\na,c\n")
    gate = f"{(datetime.now(UTC).hour - 1) % 24:02}:00"
    said = {"hierarchy": str(file), "hierarchy_deadline": "1h", "horizon": 48, "gate": [gate]}
    with Deployment(kafka, tmp_path, **said) as service:
        worker = service.worker()
        service.feed(records := readings("abc", range(26)) + readings("ab", range(26, 52)))
        worker.kill()
        service.worker()
        service.publish(rest := readings("c", range(26, 52)))
        until(lambda: len(service.records("reconciled")) == 3 * 52)
        service.assert_unbroken(records + rest)
        assert len(service.records("reconciled-schedules")) == len(service.records("schedules")) > 3


def test_children_on_two_workers_add_up_and_a_silent_one_is_stood_in_for(kafka, tmp_path):
    (file := tmp_path / "tree.csv").write_text("parent,child\ngrid,a\ngrid,b\ngrid,c\n")
    said = {"hierarchy": str(file), "hierarchy_deadline": "2s", "kafka": {"partitions": 2}}
    with Deployment(kafka, tmp_path, **said) as service:
        workers = [service.worker(), service.worker()]
        until(lambda: [w.is_ready() and w.metric("partitions") for w in workers] == [1, 1])

        def reconciled(hour):
            found = [m for m in service.messages("reconciled") if m["issued_at"] == label(hour)]
            return len(found) == 4 and {each["series"]: each for each in found}

        def send(records):
            service.produce(records, partition=lambda key: int(key == b"a"))

        send(readings("abc", range(20)))
        until(lambda: reconciled(19))
        send([reading("a", 20), reading("b", 20)])
        found = until(lambda: reconciled(20))
        total = np.sum([found[child]["median"] for child in "abc"], axis=0)
        assert found["grid"]["median"] == pytest.approx(total)
        assert [found[name].get("missing", 0) for name in ("grid", "a", "c")] == [1, 0, 1]

        send([reading("c", 20)])
        until(lambda: sum(w.metric("unused_parts_total", reason="late") for w in workers))
        assert len(service.messages("reconciled", "c")) == 21
        check_records("reconciled", service.records("reconciled"))

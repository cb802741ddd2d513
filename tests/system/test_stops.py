"""Faults that stay with a record, a series or a model, and keep no worker from starting."""

import json
from collections import Counter

import pytest
from msgspec.structs import replace

from tests import models
from tests.stream.models.test_missing import moved, publish, unreadable
from tests.system.harness import Deployment, label, reading, readings, until

SMALL_BATCHES = """
import os
from foreband.cli.main import main
from foreband.stream.kafka import admission
from foreband.stream.kafka.checkpoint import Checkpoint

admission._MOST_READINGS, confirm = 7, Checkpoint.confirm

def confirm_and_die(self, *arguments):
    confirm(self, *arguments)
    assert len(self.readings) <= 7
    if self.taken == 14:
        os._exit(1)

Checkpoint.confirm = confirm_and_die
main()
"""
ONE_PARTITION = {"session_timeout": "3s", "partitions": 1}


def test_a_record_of_many_readings_takes_several_batches_and_outlasts_a_crash(kafka, tmp_path):
    names = [f"m{n}" for n in range(30)]
    times = [1704067200 + 1800 * (n % 10 == 3) for n in range(30)]  # three are off the grid
    lines = (f"{name} value=1 {at}000000000" for name, at in zip(names, times, strict=True))
    with Deployment(kafka, tmp_path, kafka=ONE_PARTITION) as service:
        service.produce([("readings", None, "\n".join(lines).encode()), reading("last", 0)])
        assert service.worker(SMALL_BATCHES).refusal()
        assert len(service.messages("forecasts")) == 12
        service.worker(SMALL_BATCHES)
        service.settle()
        counts = Counter(each["series"] for each in service.messages("forecasts"))
        assert list(counts.values()) == [1] * 28
        assert [each["offset"] for each in service.messages("dead-letters")] == [0]


@pytest.mark.slow
def test_large_snapshots_and_a_hierarchy_outlast_each_fault_of_the_models(kafka, tmp_path):
    publish(folder := tmp_path / "models", "trees")
    publish(folder, "pinned")
    (file := tmp_path / "tree.csv").write_text("top,a\ntop,b\ntop,c\n")
    groups = {
        "own": {"series": ["b"], "model": "fallback", "members": ["pinned@1"]},
        "fixed": {"series": ["c"], "model": "fallback", "horizon": 40},
    }
    small = ONE_PARTITION | {"topic_configs": {"state": {"max.message.bytes": 20_000}}}
    said = {"model": "trees", "hierarchy": str(file), "groups": groups, "kafka": small}
    with Deployment(kafka, tmp_path, hierarchy_deadline="1s", **said) as service:
        del service.said["horizon"]
        mistyped = groups | {"own": groups["own"] | {"members": ["pinned@7"]}}
        assert "pinned/7" in service.worker(groups=mistyped).refusal()
        worker = service.worker()
        service.feed(readings("abc", range(260)))
        worker.terminate()
        assert any(b"\0\0" in each.key for each in service.records("state"))
        faults = unreadable(folder), moved(folder), moved(folder / "pinned/1")
        for hour, fault in enumerate(faults, 260):
            with fault:
                worker = service.worker().ready()
                service.feed(readings("abc", [hour]))
                kept = {
                    each["group"] for each in worker.logged("a group keeps its stored settings")
                }
                assert "own" in kept and not worker.metric("member_version")
                worker.terminate()
        worker = service.worker()
        service.feed(readings("abc", [263]))
        last = [json.loads(each.value) for each in service.records("forecasts")][-12:]
        assert {(len(each["median"]), each["status"] == "warming_up") for each in last} == {
            (40, False)
        }
        assert worker.metric("model_version") == worker.metric("member_version") == 1
        absent = [each for each in last if "member_absent" in each.get("warnings", ())]
        assert [each["issued_at"] for each in absent] == [label(260), label(261), label(262)]
        until(lambda: len(service.messages("reconciled", "top")) == 264, 20)
        assert not service.records("dead-letters")


@pytest.mark.slow
def test_a_newer_version_that_does_not_fit_the_settings_stops_only_a_first_start(kafka, tmp_path):
    with Deployment(kafka, tmp_path, timezone="UTC") as service:
        first = service.publish_model()
        assert "was trained with horizon 6, not 7" in service.worker(horizon=7).refusal()
        worker = service.worker().ready()
        until(lambda: worker.metric("model_version", role="champion") == 1)
        worker.terminate()
        other = replace(first.manifest, timezone="Europe/Paris")
        assert service.repository.publish(first.name, models.graph(other), other).version == 2
        worker = service.worker().ready()
        service.feed(readings("a", range(100)))
        assert service.versions_served() == {1}

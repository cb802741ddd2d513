"""A worker holds the covariates that it needs, and forecasts as if it held them all."""

import asyncio
import json

import numpy as np
import pytest

from foreband.schemas.step import DAY, HOUR
from foreband.stream.state.covariates import MARK, StoredCovariates
from foreband.stream.state.records import unpack
from foreband.training.data.history import History
from foreband.training.retraining.topic_history import read_history
from tests.stream.piping import at
from tests.system.harness import Deployment, heat, label, reading, readings, until

COUNTING = """
import atexit
from foreband.cli.main import main
from foreband.stream.kafka.covariate_feed import CovariateFeed
from foreband.stream.state import covariate_index, covariates

decoded, count = CovariateFeed._decoded, [0]

def counted(self, records):
    count[0] += len(records)
    return decoded(self, records)

CovariateFeed._decoded = counted
covariates.CHECKPOINT_RECORDS, covariate_index.BLOCK = 100, 256
atexit.register(lambda: open("read", "w").write(str(count[0])))
main()
"""
OURS, OTHERS = ["a", "bb", "ccc"], [f"other-{n}" for n in range(40)]


def records_read(worker):
    worker.terminate()
    return int((worker.folder / "read").read_text())


def checkpoint(service):
    newest = {each.key: each.value for each in service.records("state") if MARK in each.key}
    return {key: unpack(value, StoredCovariates) for key, value in newest.items() if value}


def weather(hours):
    """Each hour is published twice, and the later value is too late for some forecasts."""
    shared = [{"time": label(hour), "covariates": {"wind": hour % 5}} for hour in hours]
    return [
        *(("covariates", b"default", json.dumps(each).encode()) for each in shared),
        *(
            heat(hour, series, available_at=label(hour - lead), covariates={"heat": hour % lead})
            for hour in hours
            for series in [*OURS, "late", *OTHERS]
            for lead in (9, 3)
        ),
    ]


@pytest.mark.slow
def test_a_restart_reads_few_covariates_and_changes_no_forecast(kafka, tmp_path):
    said = {"known": ["heat", "wind"], "grace": "12h", "kafka": {"partitions": 1}}
    with Deployment(kafka, tmp_path, **said) as service:
        service.publish_model()
        service.publish(records := [*weather(range(320)), *readings(OURS, range(300))])
        total = len(records) - 300 * len(OURS)
        worker = service.worker(COUNTING)
        service.settle()
        until(
            lambda: (place := checkpoint(service).get(MARK + b"/place/0")) and place.offset == total
        )
        assert records_read(worker) >= total

        stored = checkpoint(service)
        assert {key.partition(MARK)[0] for key in stored} == {b"", *map(str.encode, OURS)}
        # Of 640 revisions, one is left for each hour of grace, and two for most hours ahead.
        assert 20 < len(stored[b"a" + MARK].tables["heat"]) // 24 <= 13 + 2 * 20

        worker = service.worker(COUNTING)
        late = reading("a", 290, value=50)
        service.feed(more := [late, *readings(OURS, range(300, 305))])
        assert records_read(worker) == 0

        # A series that begins now needs only the newest part of the topic.
        worker = service.worker(COUNTING)
        service.feed(live := readings(OTHERS[:1], range(305, 310)))
        assert 0 < records_read(worker) < total / 10

        service.worker(COUNTING)
        service.publish(history := readings(["late"], range(310)))
        service.assert_unbroken(records + more + live + history)
        assert service.versions_served("late") == {1}


def test_series_that_come_one_at_a_time_cost_a_few_searches(kafka, tmp_path):
    with Deployment(kafka, tmp_path, known=["heat", "wind"]) as service:
        service.publish(records := weather(range(20)))
        total, worker = len(records), service.worker(COUNTING)
        for series in OTHERS[:30]:
            service.feed(more := readings([series], range(3)))
            records += more
        assert records_read(worker) <= 7 * total  # one pass to index it, and five that double
        service.assert_unbroken(records)


def test_a_checkpoint_for_other_covariates_is_not_used(kafka, tmp_path):
    with Deployment(kafka, tmp_path, known=["wind"], kafka={"partitions": 1}) as service:
        service.publish([*weather(range(20)), *readings(OURS, range(5))])
        worker = service.worker(COUNTING)
        until(lambda: MARK + b"/place/0" in checkpoint(service))
        service.settle()
        worker.terminate()
        service.worker(COUNTING, known=["heat", "wind"])
        service.feed(readings(OURS, [5]))
        until(lambda: getattr(checkpoint(service).get(b"a" + MARK), "tables", None))


@pytest.mark.slow
def test_coarse_covariates_off_the_grid_serve_a_new_series_a_restart_and_the_retrainer(
    kafka, tmp_path
):
    with Deployment(kafka, tmp_path, known=["heat"], kafka={"partitions": 1}) as service:
        records = [heat(hour + 0.5, series) for hour in range(0, 240, 12) for series in OTHERS]
        service.publish(records)
        worker = service.worker(COUNTING)
        # The value before this series' first reading is older than a first search goes back.
        service.feed(first := readings(OTHERS[:1], range(190, 200)))
        until(lambda: MARK + b"/place/0" in checkpoint(service))
        worker.terminate()
        service.worker(COUNTING)
        service.feed(second := readings(OTHERS[:1], range(200, 210)))
        service.assert_unbroken(records + first + second)
        assert not service.messages("dead-letters")

        start, settings = at(label(190)), service.settings.group()
        table = asyncio.run(read_history(service.settings, settings, start, start + DAY))
        store = History(table, settings).covariate_store()
        values = store.as_of(OTHERS[:1], np.array([start // HOUR]), np.array([start]), 1)
        assert values.item() == pytest.approx(np.interp(190, [180.5, 192.5], [5.5, 3.5]))

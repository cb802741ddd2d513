"""A worker with one slow partition, and the bytes that it leaves on the broker."""

import pytest

from tests.system.harness import Deployment, readings, until

SERIES = [f"meter-{n}" for n in range(12)]
SLOW = """
import time
from pathlib import Path
from foreband.cli.main import main
from foreband.stream.kafka.memory import PartitionState

restore = PartitionState.restore

def wait_for_the_flag(self, records):
    while b"meter-0" in records and not Path({flag!r}).exists():
        time.sleep(0.05)
    restore(self, records)

PartitionState.restore = wait_for_the_flag
main()
"""


def test_a_restored_partition_is_served_while_another_is_still_being_restored(kafka, tmp_path):
    with Deployment(kafka, tmp_path) as service:
        first = service.worker()
        service.feed(earlier := readings(SERIES, range(30)))
        first.terminate()
        places = {record.key.decode(): record.partition for record in service.records("readings")}
        others = {name for name in SERIES if places[name] != places["meter-0"]}
        service.publish(later := readings(SERIES, range(30, 32)))
        worker = service.worker(SLOW.format(flag=str(flag := tmp_path / "flag")))
        until(lambda: len(service.records("forecasts")) == len(earlier) + 2 * len(others))
        assert len(service.messages("forecasts", "meter-0")) == 30
        assert worker.get("/readyz")[0] == 503 and worker.get("/healthz")[0] == 200
        flag.touch()
        worker.ready()
        service.assert_unbroken(earlier + later)


@pytest.mark.parametrize("compression, least, most", [("gzip", 0.1, 0.6), ("none", 1, 2)])
def test_forecasts_are_compressed_unless_that_is_turned_off(
    kafka, tmp_path, compression, least, most
):
    said = {"kafka": {"compression": compression}, "horizon": 24}
    with Deployment(kafka, tmp_path, **said) as service:
        service.publish(readings(SERIES, range(30)))
        service.worker()
        service.settle()
        segments = kafka.directory.glob(f"data/{service.settings.topic('forecasts')}-*/*.log")
        stored = sum(segment.stat().st_size for segment in segments)
        assert least < stored / sum(len(each.value) for each in service.records("forecasts")) < most

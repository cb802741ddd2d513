import asyncio

from foreband.schemas.step import HOUR
from foreband.training.retraining.topic_history import read_history
from tests.system.harness import Deployment


def test_sources_that_share_a_key_are_named_as_the_worker_named_them(kafka, tmp_path):
    start, service = 480_000, Deployment(kafka, tmp_path)
    # South is separated by a reading from before the span, and reports first within it.
    points = [("north", 0, 1), ("south", 0, 2), ("south", 1, 2), ("north", 1, 1)]
    service.publish(
        ("readings", b"k", f"power,site={site} value={value} {(start + h) * HOUR}000000".encode())
        for site, h, value in points
    )
    bounds = (start + 1) * HOUR, (start + 2) * HOUR
    table = asyncio.run(read_history(service.settings, service.settings.group(), *bounds))
    assert table.readings[["series", "value"]].values.tolist() == [
        ["k", 1],
        ["power,site=south", 2],
    ]

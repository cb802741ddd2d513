"""A fleet's snapshots stay spread out, whatever changes, and a restore is exact all the same."""

from itertools import pairwise

import pytest

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.state import log
from foreband.stream.state.log import StateLog
from tests.stream.core.cases import Driver, readings, stand_in
from tests.stream.piping import NOW, load

NAMES = [f"meter-{n}" for n in range(60)]
SETTINGS = ForecastSettings(horizon=4)
STEPS = list(zip(*(readings(SETTINGS, load(200), name) for name in NAMES), strict=True))


class Worker:
    def __init__(self, topic, settings=SETTINGS):
        self.driver, self.topic = Driver(settings), topic
        self.log = StateLog(self.driver.shard)
        self.log.restore(topic)

    def step(self, sent, versions=(1,)):
        """Returns how many snapshots it wrote. The first version serves."""
        shard = self.driver.shard
        batch = shard.observe(sent, NOW)
        answer = stand_in(self.driver.settings, batch.observed["default"])
        answers = [
            answer._replace(
                key=f"stand-in:{version}",
                serves=version == versions[0],
                calibration=(1.0 + version,) * self.driver.settings.horizon,
                combination=(0.1 * version,) * self.driver.settings.horizon,
            )
            for version in versions
        ]
        changes = self.log.changes(shard.issue(batch, {"default": answers}))
        self.topic.update(changes)
        for key in [key for key, value in self.topic.items() if value is None]:
            del self.topic[key]
        return sum(b"\0" not in key for key, _ in changes)

    def assert_restorable(self):
        other = Worker(dict(self.topic), self.driver.settings).driver
        for name in NAMES:
            assert other.state(name) == self.driver.state(name)


@pytest.fixture
def worker():
    worker = Worker({})
    worker.step([reading for step in STEPS[:150] for reading in step])
    for step in STEPS[150:160]:
        worker.step(step)
    return worker


def test_a_challenger_a_promotion_and_a_rollback_cause_no_snapshots(worker):
    for step, versions in zip(STEPS[160:], [(1, 2), (1, 2), (2,), (2,), (1,), (1,)], strict=False):
        assert worker.step(step, versions) < len(NAMES) / 5
        worker.assert_restorable()


def test_changed_settings_cause_no_snapshots(worker):
    changes = [{"min": 0}, {"horizon": 6}, {}, {"calibrator": "aci"}]
    for start, change in zip(range(160, 200, 2), changes, strict=False):
        worker = Worker(worker.topic, SETTINGS.changed(**change))
        for step in STEPS[start : start + 2]:
            assert worker.step(step) < len(NAMES) / 5
            worker.assert_restorable()


def test_a_snapshot_leaves_no_journal_behind(worker):
    held = []
    for step in STEPS[160:]:
        worker.step(step)
        held.append(sum(key.startswith(b"meter-0\0") for key in worker.topic))
    assert all(now in (0, before + 1) for before, now in pairwise(held)) and 0 in held


def test_a_journal_that_was_begun_on_other_turns_never_outgrows_its_ring(worker, monkeypatch):
    monkeypatch.setattr(log, "_SNAPSHOT_EVERY", 10**10)
    worker = Worker(worker.topic)
    for step in STEPS[160:]:
        worker.step(step)
    worker.assert_restorable()

"""With `stale_after`, old readings warm a series up and give no forecast."""

import json

from foreband.schemas.settings import Settings
from foreband.schemas.step import HOUR
from foreband.stream.monitor import Monitor
from foreband.stream.pipe import Pipe
from foreband.stream.state.log import StateLog
from tests.stream.core.cases import Driver, readings, stand_in
from tests.stream.piping import START, lines, load

SETTINGS = Settings(horizon=4, stale_after="2h")
VALUES = load(300)
NOW = START + len(VALUES) * HOUR
"""The last reading's hour has just ended."""


def test_only_fresh_forecasts_are_published_and_they_are_those_of_a_full_replay():
    every = Pipe(SETTINGS.changed(stale_after=None)).feed(lines(VALUES), NOW).forecasts
    assert Pipe(SETTINGS).feed(lines(VALUES), NOW).forecasts == every[-3:]
    assert json.loads(every[-3])["status"] == "fallback"


def test_old_readings_give_no_schedule_and_no_capacity_alert():
    settings = SETTINGS.changed(gate="10:00", horizon=40, capacity=0)
    everything = Pipe(settings.changed(stale_after=None)).feed(lines(VALUES), NOW + 24 * HOUR)
    assert len(everything.messages) > len(VALUES)
    assert "capacity" in {alert.kind for alert in everything.alerts}
    result = Pipe(settings).feed(lines(VALUES), NOW + 24 * HOUR)
    assert not result.messages and "capacity" not in {alert.kind for alert in result.alerts}


def test_the_model_is_asked_for_fresh_readings_alone_and_a_restore_agrees():
    settings = SETTINGS.group()
    driver, restored, topic, asked = Driver(settings), Driver(settings), {}, 0
    log = StateLog(driver.shard)
    for reading in (sent := readings(settings, VALUES)):
        batch = driver.shard.observe([reading], sent[-1].time + HOUR)
        asked += batch.observed["default"].wanted.sum()
        answers = {"default": [stand_in(settings, batch.observed["default"])]}
        topic.update(log.changes(driver.shard.issue(batch, answers)))
    StateLog(restored.shard).restore(topic)
    assert asked == 3 and restored.state("a") == driver.state("a")


def test_what_was_not_published_is_neither_counted_nor_scored():
    pipe = Pipe(SETTINGS)
    monitor = Monitor(pipe.shard.groups, SETTINGS)
    for part in (lines(VALUES)[:100], lines(VALUES)[100:]):
        monitor.record(pipe.shard, pipe.feed(part, NOW).outputs[0])
    samples = [each for family in monitor.metrics.registry.collect() for each in family.samples]
    counts = [
        sum(each.value for each in samples if each.name == f"foreband_{name}_total")
        for name in ("stale_steps", "forecasts", "scored")
    ]
    assert counts == [297, 3, 3]

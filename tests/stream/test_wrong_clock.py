"""A wall clock that is wrong for a while costs no series its state, and no later schedule."""

import json

import pytest
from aiokafka import TopicPartition

from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY, HOUR, MINUTE
from foreband.stream.kafka.partition import Partition
from foreband.stream.pipe import Pipe
from foreband.stream.state.log import StateLog
from tests.stream.piping import START, at, line, lines, load

SETTINGS = Settings(horizon=48, gate="10:00")
LIVE = START + 5 * DAY + 8 * HOUR


@pytest.fixture
def pipe():
    pipe = Pipe(SETTINGS)
    pipe.feed([*lines(load(128), "a"), *lines(load(128), "b")], LIVE)
    pipe.tick(LIVE)
    return pipe


def restarted(pipe):
    StateLog((new := Pipe(SETTINGS)).shard).restore(dict(StateLog(pipe.shard).snapshots()))
    return new


def ticks(pipe, now):
    """The outputs of all that is due at `now`."""
    found = []
    while outputs := pipe.tick(now).outputs:
        found += outputs
    return found


def gates(outputs):
    found = [each for output in outputs for each in output.schedules if each.series == "a"]
    return [at(json.loads(each.forecast)["gate"]) for each in found]


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("days", [100, 4000, -100])
@pytest.mark.parametrize("is_shared", [False, True], ids=["worker", "producer too"])
def test_a_jump_expires_nothing(pipe, days, restarts, is_shared):
    wrong = LIVE + days * DAY
    assert not pipe.shard.expire(wrong)
    pipe.feed([line(wrong if is_shared else LIVE, 100, "a")], wrong)
    pipe = restarted(pipe) if restarts else pipe
    assert not pipe.shard.expire(wrong) and not pipe.shard.expire(wrong + MINUTE)
    pipe.feed([line(LIVE + n * HOUR, 100, "b") for n in range(3)], LIVE + 3 * HOUR)
    assert not pipe.shard.expire(LIVE + 3 * HOUR)


def test_a_series_expires_after_a_restart_once_the_readings_of_others_show_the_time(pipe):
    pipe, later = restarted(pipe), LIVE + 91 * DAY
    pipe.feed([line(later - n * HOUR, 100, "a") for n in (3, 2, 1)], later)
    assert pipe.shard.expire(later) == ["b"]


def test_a_whole_fleet_expires_once_the_time_was_seen_to_pass():
    (pipe := Pipe(Settings(expire_after="1h"))).feed(lines([1, 2, 3]), LIVE)
    assert [n for n in range(90) if pipe.shard.expire(LIVE + n * MINUTE)] == [61]


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("days", [3, 100])
def test_schedules_and_silence_go_on_when_the_clock_is_set_back(pipe, days, restarts):
    wrong = LIVE + days * DAY
    assert gates(ticks(pipe, wrong))
    pipe.feed([line(LIVE, 100, "a"), *lines([1, 2, 3], "new", LIVE - 2 * HOUR)], wrong)
    pipe = restarted(pipe) if restarts else pipe
    outputs = [each for hour in range(1, 28) for each in ticks(pipe, LIVE + hour * HOUR)]
    assert gates(outputs) == [LIVE + 2 * HOUR, LIVE + 26 * HOUR]
    assert sum(len(each.schedules) for each in outputs) == 6
    silent = {alert.series for each in outputs for alert in each.alerts if alert.kind == "silent"}
    assert silent == {"a", "new"}


def test_a_gate_that_passed_while_the_clock_was_ahead_is_made_up_for(pipe):
    ticks(pipe, LIVE + 100 * DAY)
    assert gates(ticks(pipe, LIVE + 3 * HOUR)) == [LIVE + 2 * HOUR]


@pytest.mark.parametrize("jump", [-5 * DAY, 5 * HOUR])
def test_a_clock_that_is_behind_or_a_little_ahead_repeats_no_schedule(pipe, jump):
    times = [LIVE + each for each in (jump, 0, 3 * HOUR)]
    assert gates(each for now in times for each in ticks(pipe, now)) == [LIVE + 2 * HOUR]


def test_a_partition_does_not_wait_for_a_tick_that_a_wrong_clock_planned():
    partition = Partition(TopicPartition("readings", 0), None, tick_due=LIVE + 1000)
    assert [partition.is_due(LIVE + ms) for ms in (-HOUR, 0, 1000)] == [True, False, True]

"""A worker's classes at their bounds: series, the size of a message, and covariates."""

import asyncio
import json
import os
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from aiokafka import TopicPartition

from foreband.arrays import NEVER
from foreband.schemas.decoding import Decoder
from foreband.schemas.messages import DEFAULT_GROUP, to_datetime
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY, HOUR, MINUTE
from foreband.stream.core.ingest.covariates import CovariateStore
from foreband.stream.groups import Groups
from foreband.stream.kafka import covariate_feed
from foreband.stream.kafka.covariate_feed import CovariateFeed
from foreband.stream.kafka.intake import Intake
from foreband.stream.kafka.memory import PartitionState
from foreband.stream.kafka.partition import Partition
from foreband.stream.kafka.processor import Processor
from foreband.stream.kafka.topics import Topics
from foreband.stream.state.covariate_index import CovariateIndex
from tests.stream.kafka.test_processor import NOW, record, written

NAMES = ("forecasts", "schedules", "alerts", "dead-letters", "state")
START = NOW - 100 * HOUR


class Worker:
    """A processor with two partitions of the readings, and the state that it has written."""

    def __init__(self, largest=(), **said):
        self.settings = settings = Settings(**said)
        self.groups, self.decoder = Groups.of(settings), Decoder(settings.input, settings.limits)
        self.processor = Processor(settings, self.groups, {}, self.decoder)
        self.topics = Topics(dict.fromkeys(NAMES, 2), dict.fromkeys(NAMES, 2**20) | dict(largest))
        self.partitions = [
            Partition(TopicPartition("readings", n), None, self.empty_state()) for n in range(2)
        ]
        self.stored, self.now = {}, NOW

    def empty_state(self):
        return PartitionState(self.groups.apart(), self.settings.input)

    def send(self, names, hour, number=0):
        """The checkpoints for one reading of each series."""
        partition, done = self.partitions[number], []
        for name in names:
            body = {"series": name, "time": stamp(START + hour * HOUR), "value": 1e9 + hour}
            partition.backlog.append(record(json.dumps(body).encode()))
        while partition.backlog:
            self.now += 1
            decoded = self.processor.decode(self.partitions, self.topics, self.now)
            done += self._commit(self.processor.process(decoded, self.partitions, (), self.now))
        return done

    def forecast(self, *arguments):
        """The series that get a forecast for a reading."""
        return sorted(each["series"] for each in written(self.send(*arguments), "forecasts"))

    def tick(self, later=0):
        self.now += later
        clocks = dict.fromkeys(self.partitions, self.now)
        return self._commit(self.processor.tick(clocks, self.topics))

    def held(self):
        """The series in memory, which must be those in the state topic."""
        shards = [partition.state.shard for partition in self.partitions]
        names = {n for s in shards for f in s.forecasters.values() for n in f.series_index.rows}
        assert names == {k.partition(b"\0")[0].decode() for k, v in self.stored.items() if v}
        return names

    def _commit(self, checkpoints):
        for each in checkpoints:
            assert not each.failed
            for key, value, _ in each.outbox.records.get(each.outbox.changelog, ()):
                self.stored[key] = value and True
            for _ in each.records:
                each.partition.backlog.popleft()
        return checkpoints


def stamp(time):
    return to_datetime(time).isoformat()


def junk(count):
    return [f"junk-{n}" for n in range(count)]


def test_the_limit_follows_the_memory_and_the_size_of_a_series():
    def limit(**said):
        return Worker(**said).processor.admission.series_limit([])

    usual = limit(limits={"memory": "1GB"})
    assert limit(limits={"memory": "1.55GB"}) == pytest.approx(2 * usual, abs=1)
    assert limit(limits={"memory": "1GB"}, step="15min", horizon=96) < usual / 2
    assert limit(limits={"memory": "1GB", "series": 10**5}) == 10**5


def test_without_a_count_series_are_refused_where_the_memory_ends():
    worker = Worker(limits={"memory": "256MiB"})
    limit = worker.processor.admission.series_limit([])
    letters = written(worker.send(junk(limit + 5), 0), "dead-letters")
    assert len(worker.held()) == limit and [each["kind"] for each in letters] == ["over_limit"] * 5
    assert "limits.memory" in letters[0]["reason"]


@pytest.mark.parametrize("number", [0, 1])
def test_a_name_seen_once_gives_way_to_one_that_returns_on_any_partition(number):
    worker = Worker(limits={"series": 4})
    worker.send(["old"], 0), worker.send(["old"], 1)
    assert worker.forecast(junk(9), 1) == junk(3)
    assert worker.forecast(["new"], 1, number) == []
    assert worker.forecast([*junk(9)[3:], "other"], 1) == []  # a repeat is not a return
    assert worker.forecast(["new"], 2, number) == ["new"]
    displaced = [name for each in worker.tick() for name in each.displaced]
    assert displaced == ["junk-0"] * number
    assert worker.held() == {"old", "new", "junk-1", "junk-2"}


def test_a_silent_name_of_one_reading_gives_way_to_any_and_a_real_series_to_none():
    worker = Worker(limits={"series": 3})
    worker.send(["old"], 0), worker.send(["old", *junk(2)], 1)
    assert len(written(worker.tick(4 * HOUR), "alerts")) == 3
    assert worker.forecast(["a", "b", "c"], 5) == ["a", "b"]
    assert worker.held() == {"old", "a", "b"}


def test_a_fleet_that_is_too_large_settles_on_some_series():
    worker, random = Worker(limits={"series": 4}), np.random.default_rng(0)
    rounds = [
        {
            served
            for name in random.permutation(junk(12)).tolist()
            for served in worker.forecast([name], hour)
        }
        for hour in range(5)
    ]
    assert rounds[2] == rounds[3] == rounds[4] == worker.held() and len(rounds[4]) == 4


def test_series_that_were_restored_beyond_the_limit_are_all_served():
    before, worker = Worker(), Worker(limits={"series": 2})
    before.send("abcd", 0)
    worker.partitions[0].state.restore(dict(before.partitions[0].state.records()))
    worker.tick()
    assert worker.forecast("abcde", 1) == list("abcd")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux is given the memory back")
def test_expired_series_give_their_memory_back_and_harm_no_other():
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    worker, alone, kept = Worker(expire_after="2h"), Worker(), ["first", "last"]
    worker.send([kept[0], *junk(900), kept[1]], 0), alone.send(kept, 0)
    worker.now = alone.now = START + 103 * HOUR
    for hour in (101, 102, 103):  # these show that the time has really passed
        worker.send(kept, hour), alone.send(kept, hour)
    state, before = worker.partitions[0].state, resident()
    state.log.tombstones = lambda _: []  # they would take memory themselves
    assert len(worker.tick()[0].expired) == 900
    assert before - resident() > 900 * 20_000
    for hour in (104, 105):
        found, expected = (each.send([*kept, "new"], hour) for each in (worker, alone))
        assert written(found, "forecasts") == written(expected, "forecasts")


def test_a_forecast_too_large_for_its_topic_is_a_dead_letter_and_the_others_go_on():
    groups = {"wide": {"series": ["wide"], "scenarios": 200}}
    worker = Worker({"forecasts": 30_000}, groups=groups, limits={"series": 2})
    (checkpoint,) = worker.send(["a", "wide"], 0)
    assert [each["series"] for each in written([checkpoint], "forecasts")] == ["a"]
    (letter,) = written([checkpoint], "dead-letters")
    assert (letter["kind"], letter["field"], list(checkpoint.refused)) == (
        "over_limit",
        "forecast",
        [1],
    )
    assert [topic for topic, _ in checkpoint.outbox.oversized] == ["forecasts"]

    advised = int(letter["reason"].split("max.message.bytes to ")[1].split(",")[0])
    worker.topics = Topics(worker.topics.partitions, worker.topics.largest | {"forecasts": advised})
    assert worker.forecast(["a", "wide"], 1) == ["a", "wide"]


def test_series_are_overdue_from_a_minute_after_their_gate_until_their_schedules():
    gate = to_datetime(NOW + HOUR).strftime("%H:%M")
    worker = Worker(gate=gate, horizon=48)
    worker.send("abc", 99)

    def overdue(later):
        return worker.processor.overdue(worker.partitions, NOW + HOUR + later)["schedules"]

    assert (overdue(MINUTE // 2), overdue(2 * MINUTE)) == (0, 3)
    assert len(written(worker.tick(HOUR + 2 * MINUTE), "schedules")) == 3
    assert overdue(3 * MINUTE) == 0


def test_an_open_transaction_stops_the_clock_and_shows_as_lag():
    (partition, _), member = Worker().partitions, Mock()
    intake = Intake(member, [partition], 10)

    def fetch(at, end, stable):
        member.highwater.return_value, member.last_stable_offset.return_value = end, stable
        member.last_poll_timestamp.return_value = at
        member.position = lambda _: asyncio.sleep(0, stable)
        clocks, lags = asyncio.run(intake.caught_up(at))
        return clocks.get(partition), *lags[0]

    assert fetch(1000, 5, 5) == (1000, 0, 0)
    assert fetch(1200, 8, 5) == (1000, 3, 0)
    assert fetch(70_000, 20, 5) == (1000, 15, 3)
    # A busy producer always has a transaction open, and must not stop the clock for good.
    assert fetch(72_000, 30, 21) == (70_000, 9, 0)
    assert fetch(74_000, 31, 31) == (74_000, 0, 0)


def covariate(time, series=None, offset=0):
    body = {"time": stamp(time), "covariates": {"heat": 1.0}, "series": series}
    return record(json.dumps(body).encode(), offset=offset)


def feed_of(worker, most_bytes, monkeypatch):
    monkeypatch.setattr(covariate_feed.time, "time_ns", lambda: NOW * 10**6)
    feed = CovariateFeed(
        worker.groups, worker.decoder, reporter := Mock(), None, lambda: most_bytes
    )
    feed._indexes = {0: CovariateIndex()}
    feed._attach([holder := worker.partitions[0].state.covariates], [])
    return feed, holder, reporter


def test_a_covariate_years_ahead_is_a_dead_letter_and_is_not_kept(monkeypatch):
    worker = Worker(known=["heat"])
    records = [covariate(NOW + days * DAY, offset=n) for n, days in enumerate([0, 400, 3300])]
    owner = Partition(TopicPartition("covariates", 0), None)
    owner.backlog += records
    decoded = worker.processor.decode([owner], worker.topics, NOW)
    (letter,) = written(worker.processor.process(decoded, [owner], (), NOW), "dead-letters")
    assert (letter["kind"], letter["offset"]) == ("in_future", 2)
    feed, holder, _ = feed_of(worker, 10**6, monkeypatch)
    feed._take(records)
    assert [time for store in holder.stores for _, _, time, *_ in store] == [NOW, NOW + 400 * DAY]


def test_values_for_the_future_do_not_push_the_current_ones_out_of_a_full_store():
    store = CovariateStore(Settings(known=["heat"]).group(), capacity=100)
    store.now = NOW
    for hour in (*range(5000, 5300), *range(-200, 24)):
        store.add(None, "heat", NOW + hour * HOUR, NEVER, 1.0)
    first = np.array([NOW // HOUR - 24])
    assert np.isfinite(store.as_of(["a"], first, np.array([NOW]), 48)).all()
    assert len(list(store)) == 100


def test_a_flood_of_covariates_is_bounded_in_bytes_and_costs_other_series_nothing(monkeypatch):
    worker, most = Worker(known=["heat"]), 60_000
    feed, holder, reporter = feed_of(worker, most, monkeypatch)
    for series in ("calm", "flood"):
        holder.adopt(series, {}, NEVER)
    feed._take([covariate(NOW + hour * HOUR, "calm") for hour in range(-100, 24)])
    feed._take([covariate(NOW + n * MINUTE, "flood") for n in range(-4000, 4000)])
    store = worker.partitions[0].state.shard.groups.stores[DEFAULT_GROUP]
    calm, flood = (store.tables(series)["heat"] for series in ("calm", "flood"))
    assert len(calm) == 124 and calm.nbytes + flood.nbytes <= most and NOW in flood["time"]
    dropped = sum(call.args[0] for call in reporter.covariates_dropped.call_args_list)
    assert dropped == 8000 - len(flood)

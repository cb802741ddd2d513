"""Through any sequence of mishaps, healthy series keep their forecasts and memory stays bounded.

A worker's classes run here without a broker. To try more sequences, raise `SEEDS`.
"""

import gc
import json
import random
import sys
from collections import Counter
from types import FunctionType, ModuleType

import numpy as np
import pytest
from aiokafka import ConsumerRecord, TopicPartition

from foreband.inference import OnnxBackend, Repository
from foreband.schemas.decoding import Decoder
from foreband.schemas.model_events import Promoted
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY, HOUR, MINUTE
from foreband.stream.groups import Groups
from foreband.stream.kafka.memory import PartitionState
from foreband.stream.kafka.partition import Partition
from foreband.stream.kafka.processor import Processor
from foreband.stream.kafka.topics import Topics
from foreband.stream.models.completion import champions_groups, unreadable_champions
from foreband.stream.models.loader import ModelLoader
from foreband.stream.models.registry import Registry
from foreband.stream.state.log import settings_in
from tests import regimes
from tests.stream.piping import START, at, line, load

SEEDS = range(3)
MISHAPS_IN_A_RUN = 45
HORIZON, MOST_SERIES, WARM_UP = 40, 12, 240
HEALTHY = ("a", "b")
VALUES = {name: load(5000, seed) for seed, name in enumerate(HEALTHY)}
_NAMES = ("forecasts", "schedules", "alerts", "dead-letters", "state", "models")
TOPICS = Topics(dict.fromkeys(_NAMES, 1), dict.fromkeys(_NAMES, 2**23))
PV = {"pv": {"series": ["pv-*"], "step": "15min", "gate": []}}


class Service:
    """One partition with its state topic, and a worker that can be started again on it."""

    def __init__(self, folder, seed):
        self.random, self.repository = random.Random(seed), Repository(folder / "models")
        self.said = {"repository": self.repository.path, "gate": ["10:00"], "give_way": False}
        self.said["limits"] = {"series": MOST_SERIES}
        self.registry, self.topic, self.committed_size = Registry(), {}, 0
        self.hour, self.skew, self.offset, self.waiting, self.repairs = 0, 0, 0, [], []
        self.published = {name: [] for name in ("forecasts", "schedules", "dead-letters")}
        self.loader = None
        self.publish_a_version()
        self.restart()

    @property
    def now(self):
        return START + self.hour * HOUR + MINUTE + self.skew

    def restart(self):
        """Start as `run_worker` does, and restore the partition."""
        self.close()
        settings = Settings(**self.said)
        unreadable = unreadable_champions(settings, self.repository, self.registry)
        group_of = Groups.of(settings, from_models=False).group_of
        stored = {
            group: found
            for key, packed in self.topic.items()
            if (group := group_of(key.partition(b"\0")[0].decode())) in unreadable
            and (found := settings_in(key, packed))
        }
        groups = champions_groups(settings, self.repository, self.registry, stored)
        self.loader = ModelLoader(groups, OnnxBackend(), settings)
        self.look()
        self.state = PartitionState(groups.apart(), settings.input)
        self.state.restore(self.topic)
        assert self.state.size == self.committed_size
        self.partition = Partition(TopicPartition("foreband.readings", 0), None, self.state)
        decoder = Decoder(settings.input, settings.limits)
        self.processor = Processor(settings, groups, self.loader.by_group, decoder)

    def close(self):
        if self.loader:
            self.loader.close()

    def look(self):
        for event in self.loader.look(self.repository, self.registry):
            self.registry[event.model].apply(event)
        self.loader.look(self.repository, self.registry)

    def send(self, value, key=None):
        self.offset += 1
        place = "foreband.readings", 0, self.offset
        self.waiting.append(ConsumerRecord(*place, self.now, 0, key, value, None, 0, 0, ()))

    def pass_hours(self, count):
        """Each series sends its reading as the hour ends."""
        for hour in range(self.hour, self.hour + count):
            self.hour += 1
            for name in (*HEALTHY, "pv-1", "frail"):
                self.send(line(START + hour * HOUR, VALUES.get(name, VALUES["a"])[hour], name))

    def work(self):
        partition, partitions = self.partition, [self.partition]
        partition.backlog.extend(self.waiting)
        self.waiting.clear()
        while partition.backlog:
            checkpoints = self.processor.decode(partitions, TOPICS, self.now)
            self.commit(*self.processor.process(checkpoints, partitions, [], self.now))
        while self.commit(*self.processor.tick({partition: self.now}, TOPICS)):
            pass

    def commit(self, checkpoint):
        """Apply a checkpoint as a transaction would, and return whether it wrote anything."""
        assert not checkpoint.failed
        for (name, _), records in checkpoint.outbox.records.items():
            for key, value, _ in records:
                if name == "state":
                    assert key.partition(b"\0")[0].decode() not in self.state.shard.set_aside
                    self.topic.pop(key, None)
                    self.topic.update({key: value} if value else {})
                elif name in self.published:
                    self.published[name].append(json.loads(value))
        for _ in checkpoint.records:
            self.partition.backlog.popleft()
        self.committed_size = self.state.size
        return bool(checkpoint.outbox.records)

    # The mishaps.

    def odd_records(self):
        choose = self.random.choice
        for _ in range(8):
            shift = choose([0, 0, 0, -HOUR, 17 * MINUTE, HOUR // 2, 400 * DAY, -3000 * DAY])
            value = choose([0, 1, -1e300, 1e38, 1e-320, 1e9, None, "many", [], True])
            record = line(START + (self.hour - 1) * HOUR + shift, value, f"odd-{choose('123')}")
            junk = self.random.randbytes(40), record[:-3], b"[" * 5000, b""
            self.send(choose([record, record, record, choose(junk)]))

    def one_off_names(self):
        for _ in range(40):
            self.send(line(START + (self.hour - 1) * HOUR, 1, f"{self.random.random()}"))

    def clock_jump(self):
        self.skew = self.random.choice([0, -20 * MINUTE, 20 * MINUTE])

    def clock_far_ahead(self):
        """The clock is 200 days ahead for a moment, in which the worker may start again."""
        self.skew += 200 * DAY
        if self.random.random() < 0.5:
            self.restart()
        before = len(self.published["schedules"])
        self.work()
        del self.published["schedules"][before:]  # those of the wrong days
        self.skew -= 200 * DAY
        self.work()

    def long_stop(self):
        self.pass_hours(self.random.choice([5, 30, 200]))
        self.restart()

    def other_settings(self):
        name, values = self.random.choice(
            [
                ("gate", [["10:00"], ["11:00"], ["10:00", "14:00"]]),
                ("groups", [PV, {}]),
                ("min", [0, None]),
                ("totals", [True, False]),
                ("members", [["column:vendor"], []]),
            ]
        )
        self.said[name] = self.random.choice([v for v in values if v != self.said.get(name)])
        self.restart()

    def damaged_record(self):
        key = self.random.choice([key for key in self.topic if key.startswith(b"frail")])
        self.topic[key] = self.topic[key][:-2]
        self.restart()

    def lost_state_topic(self):
        self.topic = dict(self.state.records())

    def publish_a_version(self):
        if not self.repairs:
            manifest = regimes.manifest(Settings(horizon=HORIZON))
            graph = regimes.repeating(manifest, period=self.random.choice([24, 168]))
            self.repository.publish("default", graph, manifest)

    def promotion(self):
        status = self.registry["default"]
        if status.challenger and not self.repairs:
            roles = {"version": status.challenger, "champion": status.champion}
            assert status.apply(Promoted(model="default", by="promote", reason="", **roles))

    def faulty_volume(self):
        """Break the models or repair them, and start again."""
        folder = self.repository.path
        champion = folder / "default" / str(self.registry["default"].champion)
        path = self.random.choice([folder, champion / "manifest.json", champion / "model.onnx"])
        if self.repairs:
            away, path = self.repairs.pop()
            away.replace(path)
        else:
            path.rename(away := folder.with_name("away"))
            if away.is_file():
                path.write_bytes(away.read_bytes()[:100])
            self.repairs.append((away, path))
        self.restart()


MISHAPS = (
    *(Service.odd_records, Service.one_off_names, Service.clock_jump, Service.long_stop),
    *(Service.other_settings, Service.other_settings, Service.restart, Service.damaged_record),
    *(Service.lost_state_topic, Service.publish_a_version, Service.promotion),
    *(Service.faulty_volume, Service.faulty_volume, Service.clock_far_ahead),
)


def bytes_in(root):
    """The size of all the data that can be reached from an object."""
    seen, waiting, total = set(), [root], 0
    while waiting:
        each = waiting.pop()
        if id(each) not in seen and not isinstance(each, type | ModuleType | FunctionType):
            seen.add(id(each))
            total += sys.getsizeof(each)
            waiting += gc.get_referents(each)
    return total


@pytest.mark.parametrize("seed", SEEDS)
def test_healthy_series_keep_their_forecasts_in_bounded_memory(seed, tmp_path, request):
    service, story = Service(tmp_path, seed), []
    request.addfinalizer(service.close)
    service.pass_hours(WARM_UP)
    service.work()
    # Each of the four series holds a model's state by now. The bounds allow for a full shard, with
    # room for arrays that double, and for a challenger and a stand-in beside the champion.
    most_bytes = 3 * bytes_in(service.state) * MOST_SERIES / 4
    most_stored = 3 * sum(map(len, service.topic.values())) * MOST_SERIES / 4

    def learnt():
        champion = service.registry["default"].champion
        return {f"member:default:{champion}", f"model:default:{champion}"} & {
            *service.state.shard.forecaster_of("a").dump("a")
        }

    for mishap in service.random.choices(MISHAPS, k=MISHAPS_IN_A_RUN):
        story.append(mishap.__name__)
        before = learnt()
        mishap(service)
        service.look()
        service.pass_hours(service.random.randint(1, 3))
        service.work()
        assert mishap is Service.promotion or before <= learnt(), story
        assert service.state.size <= MOST_SERIES, story
        assert sum(map(len, service.topic.values())) < most_stored, story
        assert len(story) % 5 or bytes_in(service.state) < most_bytes, story

    for name in HEALTHY:
        forecasts, schedules = (
            [each for each in service.published[topic] if each["series"] == name]
            for topic in ("forecasts", "schedules")
        )
        hours = [(at(each["issued_at"]) - START) // HOUR for each in forecasts]
        assert hours == list(range(service.hour)), story
        medians = np.array([each["median"] for each in forecasts[WARM_UP:]])
        actual = VALUES[name][np.array(hours[WARM_UP:])[:, None] + 1 + np.arange(HORIZON)]
        assert np.abs(medians - actual).mean(axis=1).max() < VALUES[name].std(), story
        assert not [each for each in forecasts[WARM_UP:] if each["status"] == "warming_up"], story
        gates = Counter(each["gate"] for each in schedules)
        assert set(gates.values()) == {1} and min(each["age_seconds"] for each in schedules) >= 0
        assert service.now - at(max(gates)) < 2 * DAY, story
    assert "internal" not in {each["kind"] for each in service.published["dead-letters"]}, story

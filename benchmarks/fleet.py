"""A fleet of any size, copied from a hundred real series that are warmed up in this process."""

import time
from collections import defaultdict, deque
from itertools import count

import msgspec
import numpy as np

from benchmarks.tasks import AGAINST_PEERS, Task
from foreband.inference import OnnxBackend
from foreband.schemas.messages import DEFAULT_GROUP, Reading, to_datetime
from foreband.schemas.step import DAY, milliseconds
from foreband.stream.groups import Groups
from foreband.stream.kafka.outbox import hash_key
from foreband.stream.models.active import ActiveModels
from foreband.stream.shard import Shard
from foreband.stream.state.log import RING, StateLog
from foreband.stream.state.records import Snapshot, pack, unpack
from foreband.training.data.history import History
from foreband.training.recipe import Recipe

TRANSFORMERS = Task(
    "transformers_ett_15min.csv.gz",
    "ett1_HUFL ett1_HULL ett1_MUFL ett1_MULL ett1_LUFL ett1_LULL ett1_OT "
    "ett2_HUFL ett2_MUFL ett2_OT",
    "2016-07-01 2016-11-01 2018-06-01",
    # The table repeats one value for a day now and then, and the model is to answer throughout.
    {"horizon": 96, "stuck_after": "30d", "give_way": False},
)
SETTINGS = {"hourly": AGAINST_PEERS["pjm"], "quarter-hourly": TRANSFORMERS}
WARM_DAYS = 35
"""Long enough for the drift tests to run."""
STRETCHES = 10
"""Of each column, three weeks apart, so that weekdays and hours still fit the calendar."""


class Warm(msgspec.Struct):
    """The originals at step 0."""

    topic: dict[bytes, bytes]
    """What the compacted state topic holds, by key."""
    snapshots: dict[bytes, bytes]
    """The same state with no journals."""
    written: list[tuple[bytes, list[bytes | None]]]
    """For each of the last readings, its forecast and the values of its state records."""


class Originals:
    """The real series. Step 0 is the first after the warm-up."""

    def __init__(self, folder, task):
        self.table, settings, (_, self._test_from, _) = task.load(folder)
        self._training = History(self.table, settings, self._test_from - 60 * DAY, self._test_from)
        self.settings = self._training.settings
        self.step = milliseconds(self.settings.step)
        self.day = DAY // self.step
        self.warm_steps = WARM_DAYS * self.day
        self.start = self._test_from + WARM_DAYS * DAY
        wide = self.table.tidy().set_index("timestamp").asfreq(f"{self.step}ms").ffill()
        later = wide[to_datetime(self._test_from) :].to_numpy()
        apart, steps = 21 * self.day, self.warm_steps + 100 * self.day
        self._values = np.hstack([later[n * apart :][:steps] for n in range(STRETCHES)])
        self.names = [f"{column}-{n}" for n in range(STRETCHES) for column in wide.columns]

    def at(self, step):
        """The time in milliseconds, and the value of each series."""
        return self.start + step * self.step, self._values[self.warm_steps + step].tolist()

    def train(self, repository):
        """In full, since training decides how many targets the graph's decoders may skip."""
        from foreband.training import train
        from foreband.training.default import default_recipe

        train.train(self._training, Recipe("default", default_recipe.fit), repository)

    def warm(self, repository, settings):
        shard = Shard(Groups.of(settings))
        log, newest, written = StateLog(shard), {}, deque(maxlen=RING * len(self.names))
        active = ActiveModels(self.settings, OnnxBackend()).with_newest(repository)
        for step in range(-self.warm_steps, 0):
            at, values = self.at(step)
            readings = list(map(Reading, self.names, [at] * len(values), values))
            batch = shard.observe(readings, time.time_ns() // 10**6)
            (answers,), _ = active.answer([batch.observed[DEFAULT_GROUP]])
            output, by_series = shard.issue(batch, {DEFAULT_GROUP: answers}), defaultdict(list)
            for key, value in log.changes(output):
                newest[key] = value
                by_series[key.partition(b"\0")[0].decode()].append(value)
            written.extend((each.forecast, by_series[each.series]) for each in output.forecasts)
        topic = {key: value for key, value in newest.items() if value}
        return Warm(topic, dict(log.snapshots()), list(written))


class Fleet:
    """`size` copies of the originals, dealt out to `partitions` in turn."""

    def __init__(self, originals, size, partitions, first_step=0):
        self._originals, self._partitions, self.sent = originals, partitions, 0
        self._first_step = first_step
        sources = len(originals.names)
        self.names = [_copy_name(originals.names[n % sources], n, partitions) for n in range(size)]

    def state(self, warm, journals=True):
        """(partition, key, value) of each copy's state. Either way, it is that of step 0."""
        newest = warm.topic if journals else warm.snapshots
        for n, name in enumerate(self.names):
            original = name.partition("/")[0].encode()
            snapshot = msgspec.structs.replace(unpack(newest[original], Snapshot), series=name)
            yield n % self._partitions, name.encode(), pack(snapshot)
            for place in range(RING):
                if entry := newest.get(b"%b\0%d" % (original, place)):
                    yield n % self._partitions, b"%b\0%d" % (name.encode(), place), entry

    def readings(self, wanted):
        """(partition, key, value) of the next readings. Each series reports once a step."""
        records = []
        while len(records) < wanted:
            step, first = divmod(self.sent, len(self.names))
            at, values = self._originals.at(self._first_step + step)
            names, label = self.names[first:][: wanted - len(records)], to_datetime(at)
            for n, name in enumerate(names, first):
                body = {"series": name, "time": label, "value": values[n % len(values)]}
                records.append((n % self._partitions, name.encode(), msgspec.json.encode(body)))
            self.sent += len(names)
        return records


def _copy_name(original, number, partitions):
    """A name that hashes to its partition."""
    names = (f"{original}/{number}-{salt}".encode() for salt in count())
    return next(name for name in names if (hash_key(name) - number) % partitions == 0).decode()

"""Wrong clocks, backlogs and expired series, none of which may stop a tree or fill the memory."""

import tracemalloc
from collections import deque
from dataclasses import replace
from types import SimpleNamespace

import pytest
from aiokafka import ConsumerRecord, TopicPartition

from foreband.schemas.decoding import Decoder
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY, HOUR, MINUTE, milliseconds
from foreband.stream.groups import Groups
from foreband.stream.kafka.memory import TreeState
from foreband.stream.kafka.partition import Partition
from foreband.stream.kafka.processor import Processor
from foreband.stream.kafka.topics import Topics
from foreband.stream.reconciliation import Reconciliation
from foreband.stream.reconciliation.setup import Trees
from foreband.stream.state.records import pack
from tests.stream.reconciliation.test_join import compact
from tests.stream.reconciliation.trees import SETTINGS, hierarchy, of, part

START = 20_000 * DAY


class Live:
    """A sum of leaves whose readings come as their step ends, or `delay` later."""

    def __init__(self, leaves, step="1s", deadline=None, delay=0, restoring=False, **changes):
        self.leaves, self.settings = leaves, SETTINGS.changed(step=step, **changes)
        self.step, self.delay, self.restoring = milliseconds(step), delay, restoring
        self.deadline = deadline or min(MINUTE, self.step // 2)
        self.stage, self.topic, self.closed = self.open(), {}, {}
        self.first = START // self.step

    def open(self):
        tree = hierarchy(" ".join(f"top,{name}" for name in self.leaves))
        return Reconciliation(tree, self.settings, self.deadline)

    def time(self, n):
        return START + (n + 1) * self.step + self.delay

    def run(self, steps, **offsets):
        """A keyword gives the steps by which a leaf's clock is ahead, or None for silence."""
        for n in steps:
            for order, name in enumerate(self.leaves):
                if (offset := offsets.get(name, 0)) is not None:
                    sent = part(name, self.first + n + offset, 1 + offset, settings=self.settings)
                    self.stage.take([sent], self.time(n) + order)
                    self.close(self.time(n) + order)
            self.close(self.time(n) + self.step * 3 // 4)

    def close(self, now):
        for each in self.stage.close(now):
            assert self.closed.setdefault(each.slot - self.first, each) is each
        if self.restoring:
            compact(self.topic, self.stage)
            self.stage = self.open()
            self.stage.restore(self.topic)

    def missing(self, steps):
        return [int(self.closed[n].missing[0]) for n in steps]


@pytest.mark.parametrize("leaves", ["a", "ab", "abc"])
@pytest.mark.parametrize("restoring", [False, True])
def test_one_reading_far_ahead_closes_nothing_and_is_never_used(leaves, restoring):
    tree = Live(leaves, restoring=restoring)
    tree.run(range(3))
    tree.run([3], a=16)
    tree.run(range(4, 6), a=None)  # it takes a series three readings to undo a jump
    tree.close(tree.time(7) - 1)
    tree.run(range(7, 22))
    assert tree.missing(range(7, 22)) == [0] * 15
    assert of(tree.closed[19], "a")[0, 2] == 1


@pytest.mark.parametrize("leaves", ["ab", "abc"])
def test_a_jump_to_the_present_does_not_stop_a_delayed_feed(leaves):
    tree = Live(leaves, "1h", delay=2 * DAY)
    tree.run(range(3))
    tree.run([3], a=47)
    tree.run(range(4, 9), a=None)
    assert sorted(tree.closed) == list(range(9))


@pytest.mark.parametrize(("step", "ahead"), [("1s", 8), ("1h", 1)])
@pytest.mark.parametrize("leaves", ["ab", "abcde"])
def test_a_clock_that_stays_ahead_cuts_off_no_other_leaf(step, ahead, leaves):
    tree = Live(leaves, step)
    tree.run(range(3))
    tree.run(range(3, 20), a=ahead)
    assert sorted(tree.closed) == list(range(20))
    assert not any(tree.closed[n].missing[2:].any() for n in range(1, 20))


def test_a_clock_that_stays_behind_is_not_waited_for():
    tree = Live("abc", deadline=5000)
    tree.run(range(30), a=-10_000)
    assert set(range(24)) <= set(tree.closed)


def test_a_leaf_that_gains_on_the_clock_is_waited_for():
    tree = Live("abc", deadline=5000)
    tree.run(range(3))
    tree.run(range(3, 7), a=None)
    backlog = iter(range(3, 100))
    for n in range(7, 30):
        slots = [next(backlog) for _ in range(1 + n % 2) if n < 14 or not _]
        parts = [part("a", tree.first + slot, 1, settings=tree.settings) for slot in slots]
        tree.stage.take(parts, tree.time(n))
        tree.run([n], a=None)
    assert tree.missing(range(28)) == [0] * 28


def test_a_tree_whose_other_leaves_are_dead_goes_on():
    tree = Live("abc", "1h")
    tree.run(range(3))
    tree.run([*range(3, 6), *range(20, 23)], b=None, c=None)
    assert sorted(tree.closed) == [*range(6), *range(20, 23)]


def test_a_fast_clock_takes_at_most_half_of_the_room():
    tree = Live("abc")
    tree.stage.most_bytes = 30_000
    tree.run(range(3))
    tree.run(range(3, 40), a=1800)
    assert sorted(tree.closed) == list(range(40)) and tree.stage.held_bytes < 17_000
    tree.stage.most_bytes = 0
    assert not tree.stage.is_full and not tree.stage.close(tree.time(40))
    assert tree.stage.dropped["over_limit"] > 20


@pytest.mark.parametrize("restoring", [False, True])
def test_an_expired_leaf_leaves_the_sum_until_it_returns(restoring):
    tree = Live("abc", "1h", restoring=restoring, expire_after="5h")
    tree.run(range(3))
    tree.run(range(3, 10), a=None)
    assert [of(tree.closed[n], "top")[0, 2] for n in (7, 8, 9)] == [3, 2, 2]
    assert tree.closed[9].published.tolist() == [True, False, True, True]
    assert tree.missing([9]) == [1]
    others = [part(name, tree.first + 10, 1, settings=tree.settings) for name in "bc"]
    tree.stage.take(others, tree.time(10))
    assert len(tree.stage.close(None)) == 1
    tree.run([11])
    assert of(tree.closed[11], "top")[0, 2] == 3


def test_each_leaf_expires_as_its_own_group_says(tmp_path):
    (file := tmp_path / "tree.csv").write_text("top,a\ntop,b\n")
    settings = Settings(hierarchy=file, groups={"brief": {"series": ["b"], "expire_after": "2h"}})
    trees = Trees.of(settings, Groups.of(settings))
    sent = [part("b", 0, 1, settings=trees.settings)]
    sent += [part("a", slot, 1, settings=trees.settings) for slot in range(5)]
    assert [of(each, "top")[0, 4] for each in trees.open().replay(sent)] == [2, 2, 2, 1]


def test_deadlines_pass_in_a_backlog_but_not_across_an_outage():
    tree, now = Live("abc", "1h"), START + 100 * DAY

    def read(names, hours, written):
        sent = [(part(name, tree.first + n, 1), written(n)) for n in hours for name in names]
        tree.stage.take([each for each, _ in sent], now, [time for _, time in sent])
        return [(each.slot - tree.first, each.missing[0]) for each in tree.stage.close(None)]

    assert len(read("abc", range(3), tree.time)) == 3
    assert read("bc", range(3, 10), tree.time) == [(n, 1) for n in range(3, 8)]
    # After an outage, one worker is back three minutes before the other.
    assert read("bc", range(10, 20), lambda n: tree.time(20) + n * 1000) == [(8, 1)]
    later = tree.time(20) + 3 * MINUTE
    assert read("a", range(3, 20), lambda _: later) == [(n, 0) for n in range(9, 20)]


@pytest.mark.parametrize("reporting", [19, 1])
def test_a_worker_closes_origins_as_it_reads_a_backlog_and_loses_none(tmp_path, reporting):
    (file := tmp_path / "tree.csv").write_text("".join(f"top,m{n}\n" for n in range(20)))
    settings = Settings(hierarchy=file, horizon=2)
    trees = Trees.of(settings, groups := Groups.of(settings))
    processor = Processor(settings, groups, {}, Decoder(settings.input, settings.limits), trees)
    names = "reconciled", "hierarchy-state"
    topics = Topics(dict.fromkeys(names, 1), dict.fromkeys(names, 2**20))
    partition = Partition(TopicPartition("parts", 0), SimpleNamespace(), TreeState(trees.open()))
    stage, hours = partition.memory.reconciliation, 30 if reporting > 1 else 200
    admission = processor.admission
    admission.most_readings, admission.budget = 40, replace(admission.budget, parts=80_000)
    parts = [
        pack(part(f"m{n}", hour, 1, settings=trees.settings))
        for hour in range(hours)
        for n in range(reporting)
    ]
    partition.backlog = deque(
        ConsumerRecord("parts", 0, n, START, 0, b"top", value, None, 3, len(value), ())
        for n, value in enumerate(parts)
    )
    published = forced = 0
    while partition.backlog:
        checkpoints = processor.decode([partition], topics, START)
        (checkpoint,) = processor.process(checkpoints, [partition], [], START)
        assert not checkpoint.failed and stage.held_bytes < 80_000 + 40 * 1100
        published += len(checkpoint.outbox.records["reconciled", 0])
        forced += checkpoint.reconciled.unused["over_limit"]
        for _ in checkpoint.records:
            partition.backlog.popleft()
    rest = sum(int(each.published.sum()) for each in stage.close_all())
    assert published + rest == hours * reporting and published and forced


def test_the_partitions_of_a_worker_share_the_memory_for_parts(tmp_path):
    (file := tmp_path / "trees.csv").write_text(
        "".join(f"t{n},a{n}\nt{n},b{n}\n" for n in range(4))
    )
    settings = Settings(hierarchy=file, horizon=2)
    trees = Trees.of(settings, groups := Groups.of(settings))
    processor = Processor(settings, groups, {}, Decoder(settings.input, settings.limits), trees)
    admission, names = processor.admission, ("reconciled", "hierarchy-state")
    admission.most_readings, admission.budget = 4, replace(admission.budget, parts=40_000)
    topics = Topics(dict.fromkeys(names, 4), dict.fromkeys(names, 2**20))
    partitions = [
        Partition(TopicPartition("parts", n), None, TreeState(trees.open())) for n in range(4)
    ]

    def held_after(numbers, hours):
        for n in numbers:
            for hour in hours:
                value = pack(part(f"a{n}", hour, 1, settings=trees.settings))
                record = ConsumerRecord("parts", n, 0, START, 0, b"t%d" % n, value, None, 2, 0, ())
                partitions[n].backlog.append(record)
        while any(each.backlog for each in partitions):
            decoded = processor.decode(partitions, topics, START)
            for checkpoint in processor.process(decoded, partitions, [], START):
                for _ in checkpoint.records:
                    checkpoint.partition.backlog.popleft()
        return [each.memory.reconciliation.held_bytes for each in partitions]

    assert held_after([0], range(60)) == [pytest.approx(40_000, abs=5000), 0, 0, 0]
    assert held_after(range(4), range(60, 120)) == pytest.approx([10_000] * 4, abs=1500)


@pytest.mark.parametrize("restoring", [False, True])
def test_a_step_that_was_opened_by_a_clock_far_ahead_closes_once_that_is_set_back(restoring):
    tree = Live("abc", "1h")
    tree.run(range(3))
    stage, early = tree.stage, [part(name, tree.first + 3, 1) for name in "bc"]
    stage.take(early, tree.time(3) + 100 * DAY)
    if restoring:
        stage = Live("abc", "1h").stage
        stage.restore(dict(tree.stage.records()))
    stage.take([], tree.time(3))
    assert not stage.close(tree.time(3))
    assert [each.slot - tree.first for each in stage.close(tree.time(3) + 2 * MINUTE)] == [3]


def test_the_bytes_that_are_counted_are_those_that_are_held():
    tree = Live([f"m{n}" for n in range(50)], "1h")
    tree.run([0])
    tracemalloc.start()
    for n in range(1, 21):
        tree.stage.take([part(f"m{m}", tree.first + n, 1, 1.5) for m in range(49)], START + DAY)
        tree.stage.changes()
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 0.7 < held / tree.stage.held_bytes <= 1


def test_a_tree_is_overdue_past_its_deadline_or_while_it_only_takes():
    tree = Live("abc", "1h")
    tree.run(range(3))
    tree.run(range(3, 6), a=None)
    assert not any(tree.stage.overdue(tree.time(n)) for n in range(6, 20))
    tree.stage.take([part(name, tree.first + 6, 1) for name in "bc"], now := tree.time(6))
    assert [tree.stage.overdue(now + wait) for wait in (MINUTE, 2 * MINUTE)] == [0, 1]
    tree.close(now + 2 * MINUTE)
    overdue = []
    for n in range(7, 12):
        tree.stage.take([part("b", tree.first - n, 1)], tree.time(n))
        overdue.append(tree.stage.overdue(tree.time(n) + HOUR // 2))
    assert overdue == [0, 0, 1, 1, 1]
    tree.run([12])
    assert not tree.stage.overdue(tree.time(12) + HOUR // 2)

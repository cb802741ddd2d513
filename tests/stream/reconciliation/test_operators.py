"""Reconciled schedules, and operators' events in a tree, through `pipe`."""

import json
from functools import cache

import msgspec
import numpy as np
import pytest

from foreband.schemas.events import Events, read_event
from foreband.schemas.messages import to_datetime
from foreband.schemas.settings import Settings
from foreband.schemas.step import HOUR, MINUTE
from foreband.stream.pipe import Pipe
from foreband.stream.reconciliation import Part
from foreband.stream.reconciliation.parts import Scheduled
from foreband.stream.state.records import pack, unpack
from tests.stream.piping import NOW, START, at, line, load
from tests.stream.reconciliation.trees import DEADLINE, SETTINGS, of, part, run, stage, traffic

ROWS = "top,east\ntop,west\neast,a\neast,b\nwest,c\nwest,d\n"
HOURS = 108
OWN = {name: load(200, seed) for seed, name in enumerate("abcd")}


def label(hour):
    return f"{to_datetime(START + hour * HOUR):%Y-%m-%dT%H:%M:%SZ}"


def event(series, kind, start, end=None, **more):
    times = {"from": start and label(start), "to": end and label(end)}
    return read_event({"series": series, "kind": kind, **times, **more})


def sent(hours, values=OWN, start=START):
    """`east` is metered. `west` and `top` are sums."""
    values = values | {"east": values["a"] + values["b"] + 10}
    return [line(start + h * HOUR, own[h], name) for h in hours for name, own in values.items()]


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    (file := tmp_path_factory.mktemp("tree") / "tree.csv").write_text(ROWS)

    def opened(*events, **said):
        pipe = Pipe(Settings(**{"horizon": 48, "gate": ["10:00"], "hierarchy": file} | said))
        pipe.shard.effects.declare(Events(events), NOW)
        pipe.feed([], NOW)
        return pipe

    return opened


def through(pipe, lines):
    """The reconciled messages. The clock passes one deadline after the first readings."""
    found = pipe.feed(lines[:5], NOW).reconciled + pipe.feed([], NOW + 2 * MINUTE).reconciled
    return [*map(json.loads, found + pipe.feed(lines[5:], NOW + 2 * MINUTE).reconciled)]


def newest(messages, is_schedule=False):
    found = {each["series"]: each for each in messages if ("gate" in each) == is_schedule}
    key = "gate" if is_schedule else "issued_at"
    found = {name: each for name, each in found.items() if each[key] == found["top"][key]}
    for name, parent in found.items():
        if below := [each["median"] for each in found.values() if each.get("parent") == name]:
            total = np.sum(below, axis=0) + parent.get("remainder", 0)
            np.testing.assert_allclose(parent["median"], total, atol=1e-9)
    return found


@pytest.fixture(scope="module")
def changes(opened):
    """The newest messages with one event, and how their medians differ at the hour 130."""
    messages = cache(lambda *events: through(opened(*events), sent(range(HOURS))))

    def changes(declared, is_schedule):
        usual, found = (newest(messages(*each), is_schedule) for each in ((), (declared,)))
        n = found["top"]["target_times"].index(label(130))
        before, after = ({k: m["median"][n] for k, m in each.items()} for each in (usual, found))
        return found, before, {k: after[k] - before[k] for k in after}

    return changes


either = pytest.mark.parametrize("is_schedule", [False, True])


@either
@pytest.mark.parametrize("limit", [None, 50])
def test_ancestors_go_down_with_a_leaf_beforehand(changes, limit, is_schedule):
    declared = event("a", "outage", 125, 135, value=limit)
    found, before, change = changes(declared, is_schedule)
    lost = (limit or 0) - before["a"]
    expected = {name: lost * (name in ("a", "east", "top")) for name in found}
    assert change == pytest.approx(expected, abs=1)
    n = found["a"]["target_times"].index(label(130))
    assert found["a"]["intervals"][-1]["upper"][n] == (limit or 0)
    told = {k: [e["id"] for e in m["events"]] for k, m in found.items() if "events" in m}
    assert told == {name: [declared.id] for name in ("a", "east", "top")}
    assert "outage" in found["top"]["warnings"]


@either
@pytest.mark.parametrize("carrier", ["b", "c"])
def test_a_transfer_moves_load_only_below_the_common_parent(changes, carrier, is_schedule):
    _, before, change = changes(event(carrier, "transfer", 125, 135, other="a"), is_schedule)
    signs = {"a": -1, carrier: 1} | ({"east": -1, "west": 1} if carrier == "c" else {})
    expected = {name: signs.get(name, 0) * before["a"] for name in change}
    assert change == pytest.approx(expected, abs=1 if is_schedule else 1e-3)


def test_a_parents_outage_cuts_off_its_children(changes):
    found, before, change = changes(event("east", "outage", 125, 135), False)
    assert [before[name] + change[name] for name in ("east", "a", "b")] == [0, 0, 0]
    assert change["top"] == pytest.approx(-before["east"]) and found["a"]["warnings"] == ["outage"]


def test_a_metered_parent_does_not_lose_an_outage_twice_and_nothing_is_learnt(opened):
    values = OWN | {"a": np.where((np.arange(200) >= 90) & (np.arange(200) < 110), 0, OWN["a"])}
    pipe = opened(event("a", "outage", 90, 110))
    through(pipe, sent(range(90), values))
    (join,) = pipe.reconciliation._joins.values()
    nodes, learnt = [join.tree.index[name] for name in ("east", "a")], join.reconciler.state.copy()
    east = newest(through(pipe, sent(range(90, 104), values)))["east"]
    np.testing.assert_allclose(east["median"], (values["a"] + values["b"] + 10)[104:152], atol=25)
    for field in ("means", "normal", "stretch", "scored"):
        np.testing.assert_array_equal(join.reconciler.state[field][nodes], learnt[field][nodes])


@pytest.mark.parametrize("start", [30, None])
def test_a_retired_leaf_is_not_waited_for(opened, start):
    pipe = opened()
    retire = Events([event("d", "retire", start)])
    through(pipe, sent(range(20)))
    if start:
        pipe.shard.effects.declare(retire, NOW)
    through(pipe, sent(range(20, 30)))
    pipe.shard.effects.declare(retire, NOW)
    rest = [each for each in sent(range(30, 36)) if b'"d"' not in each]
    messages = [*map(json.loads, pipe.feed(rest, NOW + 2 * MINUTE).reconciled)]
    for found in newest(messages), newest(messages, is_schedule=True):
        assert "d" not in found and "missing" not in found["top"]
    assert newest(messages)["top"]["issued_at"] == label(35)


def test_a_renamed_leaf_keeps_its_place(opened):
    lines = sent(range(30)) + [each.replace(b'"d"', b'"e"') for each in sent(range(30, 40))]
    found = newest(through(opened(event("d", "rename", 30, other="e")), lines))
    assert found["d"]["issued_at"] == label(39) and "missing" not in found["top"]


@pytest.mark.parametrize(("start", "hours"), [("2024-03-28", 23), ("2024-10-24", 25)])
def test_each_gate_covers_its_whole_day_in_any_order_of_series(opened, start, hours):
    said = {"gate": ["10:00", "16:00"], "timezone": "Europe/Amsterdam"}
    lines = sent(range(66), start=at(f"{start}T00:00Z"))
    messages = through(opened(**said), lines)
    assert [len(m["median"]) for m in messages if "gate" in m and m["series"] == "top"] == [
        *[24] * 4,
        *[hours] * 2,
    ]
    assert len(newest(messages, is_schedule=True)) == 7
    by_series = lines[:5] + sorted(lines[5:], key=lambda each: json.loads(each)["series"])
    assert through(opened(**said), by_series) == messages


def schedule(series, time=20 * HOUR):
    own = part(series, 19, 7.0)
    gate = Scheduled(time, to_datetime(time).date(), 22, 4, False)
    return msgspec.structs.replace(own, layout=own.layout + 1, gate=gate)


def test_a_missing_schedule_is_stood_in_for_once_across_restores():
    def restored(old):
        (new := stage()).restore(dict(old.records()))
        return new

    first, gate = stage(), 20 * HOUR
    run(first, traffic(20, "a b c d")[0])
    first.take(map(schedule, "abc"), gate)
    second = restored(first)
    assert second.held_bytes == first.held_bytes > 0 and not second.close(gate + DEADLINE - 1)
    assert (second.overdue(gate), second.overdue(gate + MINUTE)) == (0, 1)
    (closed,) = second.close(gate + DEADLINE)
    assert of(closed, "east")[:, 2].tolist() == [14] * 4 and not second.held_bytes
    assert [of(closed, name, "missing") for name in ("top", "east", "d")] == [1, 0, 1]
    third = restored(second)
    third.take([schedule("d")], gate + HOUR)
    assert not third.close_all() and third.late == 1


def test_waiting_schedules_are_bounded():
    (reconciliation := stage()).most_bytes = 0
    reconciliation.take([schedule("a", n * MINUTE) for n in range(40)], HOUR)
    assert len(reconciliation.close(None)) == 40 - 3 * 7


def test_an_earlier_release_can_read_a_schedule_and_finds_it_unfit():
    fields = [(each.name, each.type) for each in msgspec.structs.fields(Part)[:11]]
    earlier = unpack(pack(schedule("a")), msgspec.defstruct("Part", fields, array_like=True))
    assert earlier.layout != part("a", 0, 1.0, settings=SETTINGS).layout

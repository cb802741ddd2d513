"""Which events are refused, alone or beside others."""

import json

import pytest

from foreband.schemas.errors import RecordError
from foreband.schemas.events import Events, read_event


def event(kind, days=(), series="a", **more):
    times = {
        name: f"2024-03-{day:02}T00:00Z" for name, day in zip(("from", "to"), days, strict=False)
    }
    return read_event({"series": series, "kind": kind} | times | more)


@pytest.mark.parametrize(
    ("kind", "more", "cause"),
    [
        ("outage", {"days": (3, 2)}, "to: the period is reversed or empty"),
        ("outage", {"days": (3, 3)}, "to: the period is reversed or empty"),
        ("outage", {}, "from: outage needs the time"),
        ("exclude", {"from": "2024-03-01T00:00"}, "has no zone"),
        ("exclude", {"until": "2024-03-01T00:00Z"}, "no field 'until'"),
        ("exclude", {"value": 3}, "value: exclude takes none"),
        ("exclude", {"note": "two\nlines"}, "note: give one line"),
        ("transfer", {"days": (1, 2)}, "other: transfer needs it"),
        ("rename", {"other": "a"}, "other: it must name a series other than 'a'"),
        ("retire", {"days": (1, 2)}, "to: retire takes none"),
        ("like", {"other": "b", "value": 0}, "value: the size must be a factor"),
        ("withdraw", {}, "id: the record has no such field"),
        ("pause", {}, "there is no kind 'pause'"),
        (["outage"], {}, "there is no kind a list"),
    ],
)
def test_a_faulty_event_is_refused_with_its_cause(kind, more, cause):
    with pytest.raises(RecordError, match=cause):
        event(kind, **more)


OUTAGE, CARRIES = event("outage", (2, 5)), event("transfer", (2, 5), other="b")


@pytest.mark.parametrize(
    ("first", "second", "clashes"),
    [
        (OUTAGE, event("outage", (4, 6), value=10), True),
        (OUTAGE, event("outage", (5, 6), value=10), False),
        (OUTAGE, event("outage", (4, 6)), False),
        (OUTAGE, event("exclude", (4, 6)), False),
        (OUTAGE, CARRIES, True),
        (CARRIES, event("transfer", (4, 6), other="c"), False),
        (CARRIES, event("transfer", (4, 6), "c", other="b"), True),
        (CARRIES, event("transfer", (4, 6), "b", other="a"), True),
        (CARRIES, event("outage", (4, 6), "b"), False),
        (CARRIES, event("retire", (1,), "b"), True),
        (OUTAGE, event("retire", (4,)), False),
        (event("retire", (1,)), OUTAGE, True),
        (event("retire", (1,)), event("rename", (9,), other="b"), True),
        (event("retire", (1,), "b"), event("rename", (9,), other="b"), True),
        (event("rename", (1,), "c", other="b"), event("rename", (9,), other="b"), True),
        (event("rename", (1,), other="b"), event("rename", (9,), "b", other="c"), False),
        (OUTAGE, event("retire"), False),
        (event("retire"), OUTAGE, True),
    ],
)
def test_events_that_cannot_both_be_true_clash_and_change_nothing(first, second, clashes):
    events = Events([first])
    if clashes:
        with pytest.raises(RecordError, match=f"clashes with .*{first.id}"):
            events.add(second)
    else:
        events.add(second)
    assert list(events) == [first, second][: 2 - clashes]
    assert (second in events.of_series(second.series)) != clashes


def test_a_repeat_counts_once_an_end_closes_an_open_period_and_a_withdrawal_frees_it():
    events = Events([event("outage", (2,), value=5)] * 2)
    events.add(closed := event("outage", (2, 5), value=5))
    assert list(events) == [closed]
    with pytest.raises(RecordError, match="'b' has no event"):
        events.add(event("withdraw", series="b", id=closed.id))
    events.add(event("withdraw", id=closed.id))
    events.add(OUTAGE)
    assert list(events) == events.of_series("a") == [OUTAGE]


def test_only_accepted_answers_count():
    events, said = Events(), {"series": "a", "kind": "retire"}
    for record in (None, b"{", b"[1]", said, said | {"status": "refused"}):
        events.follow(json.dumps(record).encode() if isinstance(record, dict) else record)
    assert not events
    assert events.follow(json.dumps(said | {"status": "accepted"}).encode()).status == "accepted"
    assert events.ending_of("a").kind == "retire"

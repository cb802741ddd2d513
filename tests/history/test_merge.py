import numpy as np

from foreband.arrays import NEVER
from foreband.history.merge import Histories
from foreband.history.pieces import Piece, pieces_of
from foreband.loading.links import Links
from foreband.loading.rows import Rows, under_names_of_their_time
from foreband.schemas.events import read_event
from foreband.schemas.messages import Covariates, Reading, to_datetime
from foreband.schemas.settings import Settings
from foreband.schemas.step import HOUR
from foreband.stream.groups import Groups
from foreband.stream.state.records import pack, unpack
from foreband.training.data.history import History

ZERO = 480_000
"""The hour since 1970 at which these histories begin."""


def histories(most=10**6, **said):
    settings = Settings(**said)
    return Histories(Groups.of(settings), lambda name: True, settings.covariates, most=most)


def at(hour):
    return int((ZERO + hour) * HOUR)


def live(found, hours, value, offset=0, arrived=0, series="a"):
    for n, hour in enumerate(hours):
        found.add_reading(Reading(series, at(hour), value), arrived, 0, offset + n)


def loaded(found, hours, value, offset, start=None, arrived=0):
    times, period = np.array([*map(at, hours)]), (start or at(hours[0]), at(hours[-1] + 1))
    for piece in pieces_of("a", times, np.full(len(hours), value), period, [offset], most=2):
        found.add_piece(unpack(pack(piece), Piece), arrived)


def event(kind, series="a", **fields):
    hours = {k: v for k, v in fields.items() if k in ("start", "to", "available_at")}
    times = {k.replace("start", "from"): to_datetime(at(v)).isoformat() for k, v in hours.items()}
    return read_event({"series": series, "kind": kind, "other": fields.get("other")} | times)


def by_hour(found):
    merged = found.readings("a")
    return dict(zip((merged.time // HOUR - ZERO).tolist(), merged.value.tolist(), strict=True))


def test_a_load_replaces_its_period_and_what_arrived_last_wins():
    found = histories()
    live(found, range(8), 1.0)
    loaded(found, [1, 2, 3, 5, 6], 2.0, offset=8)
    live(found, [2, 5], 3.0, offset=8)
    loaded(found, [5], 4.0, offset=10)
    live(found, [7], None, offset=10)
    assert by_hour(found) == {0: 1, 1: 2, 2: 3, 3: 2, 5: 4, 6: 2, 7: 1}
    loaded(found, [6], 5.0, offset=11, start=NEVER)
    assert by_hour(found) == {6: 5, 7: 1}


def test_a_correction_wins_though_its_stamp_is_a_little_earlier():
    found = histories()
    live(found, [0.01], 1.0)
    live(found, [0], 2.0, offset=1)
    assert by_hour(found) == {0: 2}


def test_a_reset_discards_by_arrival_or_else_by_time():
    found = histories()
    live(found, range(4), 1.0, arrived=at(10))
    found.events.add(event("reset", available_at=11))
    loaded(found, [-2, -1], 2.0, offset=4, arrived=at(12))
    live(found, range(4, 6), 3.0, offset=4, arrived=at(12))
    assert by_hour(found) == {-2: 2, -1: 2, 4: 3, 5: 3}
    found.events.add(event("reset", start=5))
    found.events.add(event("reset", start=99))
    assert len(found.table(["a"], "default").readings) == 4
    assert found.table(["a"], "default", since_reset=True).readings["value"].tolist() == [3]


def test_a_rename_without_a_time_keeps_what_had_come_and_divides_a_load():
    found = histories()
    live(found, range(4), 1.0, arrived=at(10))
    found.events.add(event("rename", other="b", available_at=11))
    live(found, [4], 9.0, offset=4, arrived=at(12))
    assert len(History(found.table(["a"], "default"), Settings().group())) == 4
    rows = Rows("b", np.array([*map(at, range(2, 7))]), np.ones(5), at(2), at(7))
    parts = under_names_of_their_time(rows, found)
    assert {each.series: len(each.times) for each in parts} == {"a": 2, "b": 3}


def test_a_large_fleet_is_thinned_to_whole_series():
    found = histories(most=1000)
    for hour in range(100):
        for series in range(50):
            live(found, [hour], 1.0, series=f"meter-{series}")
    counts = found.table(found.names, "default").readings["series"].value_counts()
    assert set(counts) == {100}
    assert 500 < counts.sum() <= 1000


def test_covariates_keep_the_time_at_which_they_became_known():
    found = histories(known=("heat",))
    found.add_reading(Reading("a", HOUR, 1.0, {"heat": 3.0, "unused": 1.0}), 0, 0, 0)
    found.add_covariates(Covariates(2 * HOUR, {"heat": 9.0}), 1)
    found.add_covariates(Covariates(2 * HOUR, {"heat": 4.0}), 2)
    found.add_covariates(Covariates(2 * HOUR, {"heat": 5.0}, "another"), 3)
    history = History(found.table(["a"], "default"), found.groups.settings["default"])
    assert set(history.forecaster().store) == {
        ("a", "heat", HOUR, HOUR + 1, 3.0),
        (None, "heat", 2 * HOUR, NEVER, 4.0),
    }


def test_linked_series_stay_together_and_only_receivers_are_affected():
    links = Links([event("transfer", other="d", start=1), event("rename", "d", other="e")])
    assert (links.affected("d"), links.affected("a")) == ({*"ade"}, {"a"})
    assert links.needed("a") == {*"ad"}
    assert list(links.shares([*"abcde"], len, 2)) == [{*"ade"}, {*"bc"}]

"""What a batch leaves in the archive, on both databases."""

from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np
import pytest
from sqlalchemy import inspect, select

from foreband.archive import Archive, tables
from foreband.archive.database import Database, DatabaseError
from foreband.archive.writer import Overtaken
from foreband.history.pieces import pieces_of
from foreband.schemas.errors import DataError, SettingsError, StateError
from foreband.schemas.events import read_event
from tests.archive.records import (
    AWKWARD,
    DATABASES,
    NOW,
    TODAY,
    at,
    batch,
    forecast,
    new_place,
    schedule,
    store,
    values,
    writing,
)

RELEASED = Path(__file__).with_name("fixtures")
quick_on_both = pytest.mark.parametrize("place", ["sqlite", "postgresql"], indirect=True)


@pytest.fixture(params=DATABASES)
def place(request, tmp_path):
    return new_place(request.param, request, tmp_path)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "archive.db"


def load(hours, numbers, offset, most=100):
    times = np.array(list(map(at, hours)))
    period = int(times[0]), int(times[-1]) + 1
    return pieces_of("a", times, np.array(numbers, float), period, [offset], most)


@pytest.mark.parametrize(
    ("said", "sent", "wanted"),
    [
        ({}, [(-900, 1), (-9.98, 2), (-8.5, 3), (-8, None), (-7, 4), (-10, 5), (-900, 6), (99, 7)],
         {-900: 6, -10: 5, -7: 4}),
        ({"aggregate": "mean"}, [(-9, 1), (-8.5, 3), (-8, 5), (-7.5, 9), (-7, 1), (-6, 1)],
         {-9: 2, -8: 7}),
        ({"cumulative": True}, [(-9, 100), (-8, 104), (-7, 109), (-5, 119), (-4, 122)],
         {-9: 4, -8: 5, -5: 3}),
        ({"absent": "hold"}, [(-9, 3), (-6, 5)], {-9: 3, -8: 3, -7: 3, -6: 5}),
    ],
)  # fmt: skip
def test_a_step_has_the_value_to_score_against_whatever_the_restarts(said, sent, wanted, tmp_path):
    readings = [("a", *each) for each in sent]
    store(tmp_path / "once", batch(readings), **said)
    store(tmp_path / "often", *(batch([each]) for each in readings), **said)
    assert values(tmp_path / "once") == values(tmp_path / "often") == wanted


@quick_on_both
def test_a_step_that_comes_again_has_one_row_in_any_batch_and_after_a_restart(place):
    def both(*sent):
        forecasts = [forecast("a", hour, [value, value]) for hour, value in sent]
        return batch([("a", *each) for each in sent], forecasts=forecasts)

    with writing(place) as writer:
        writer.write(both((-9, 1), (-9, 2), (-7, 3)), NOW)
        writer.write(both((-7, 4), (-8, 5), (-6, 6)), NOW)
    store(place, both((-6, 7), (-5, 8), (-5, 9)))
    assert values(place) == {-9: 2, -8: 5, -7: 4, -6: 7, -5: 9}
    with Archive(place) as archive:
        found = archive.published("forecasts").groupby("horizon")["q0.5"].agg(list)
    assert found.to_dict() == {1: [1, 5, 3, 6, 8], 2: [1, 5, 3, 6, 8]}


def test_a_forecast_without_chances_ends_the_overloads_of_one_in_the_same_batch(file):
    chances = {"capacity": 5, "probability": [0.9]}
    risky = [forecast(name, 0, [6], exceedance=chances) for name in "ab"]
    store(file, batch(forecasts=[*risky, forecast("a", 1, [1])]))
    with Archive(file) as archive:
        assert archive.rows(select(tables.overloads.c.series_id)) == [(2,)]


def test_a_load_replaces_its_period_but_not_what_came_after_it(place):
    live = batch([("a", hour, 1) for hour in (-9, -8, -7, -5)] + [("a", -6, 9)])
    store(place, live, batch(pieces=load([-8, -6], [2, 2], offset=4)))
    assert values(place) == {-9: 1, -8: 2, -6: 9, -5: 1}


def test_a_register_goes_on_from_piece_to_piece_and_into_live_readings(file):
    pieces = load(range(-9, -5), [10, 11, 13, 16], offset=0, most=2)
    store(file, *(batch(pieces=[p]) for p in pieces), batch([("a", -5, 20)]), cumulative=True)
    assert values(file) == {-9: 1, -8: 2, -7: 3, -6: 4}


def test_sources_that_share_a_key_keep_their_names_after_a_restart(file):
    store(file, batch([("a", -2, 1, "cpu,host=a")]), batch([("a", -2, 7, "mem,host=a")]))
    assert (values(file), values(file, "mem,host=a")) == ({-2: 1}, {-2: 7})


def test_the_first_forecast_at_each_lead_is_kept_and_no_revision(place):
    first, again = forecast("a", -9, [1, 2, 3, 4]), forecast("a", -9, [5, 6, 7, 8])
    revised, summed = forecast("a", -8, [0] * 4, revision=1), forecast("a", -9, [9, 9, 9, 9])
    batches = (
        batch(forecasts=[first, again]),
        batch(forecasts=[again, revised], reconciled=[summed]),
    )
    store(place, *batches, archive={"leads": ["90min", "1d"]})
    with Archive(place) as archive:
        own = archive.published("forecasts", reconciled=False)
        assert list(own)[:4] == ["series", "issued_at", "target_time", "horizon"]
        assert own[["horizon", "q0.05", "q0.5", "q0.75"]].to_numpy().tolist() == [
            [1, -3, 1, 2], [2, -2, 2, 3], [4, 0, 4, 5],
        ]  # fmt: skip
        assert archive.published("forecasts", ["a"], at(-7), at(-5))["q0.5"].tolist() == [9]
        assert archive.published("schedules", ["a", "\0"]).empty


def test_unreadable_messages_are_counted_and_the_rest_is_stored(place):
    bad = [b"\xff", b"{}", forecast("a\0", 0, [1]), forecast("a", 0, [1], target_times=[])]
    bad.append(forecast("a", 0, [1], target_times=["soon"]))
    good = [forecast(name, 0, [1]) for name in AWKWARD]
    pieces = [msgspec.structs.replace(each, series="a" * 9999) for each in load([-1], [1], 0)]
    with writing(place) as writer:
        writer.write(batch(pieces=pieces, forecasts=[*bad, *good]), NOW)
    assert writer.unreadable == {"forecasts": 5, "history": 1}
    with Archive(place) as archive:
        assert archive.names() == archive.published("forecasts").series.tolist() == sorted(AWKWARD)


def test_only_the_events_that_stand_are_kept(file):
    one, two = (read_event({"series": name, "kind": "exclude"}) for name in "ab")
    sent = [msgspec.to_builtins(each) for each in (one, two)]
    answers = [each | {"status": "accepted"} for each in (*sent, sent[0] | {"kind": "withdraw"})]
    store(file, batch(events=[*sent, *answers[:2]]), batch(events=answers[2:]))
    with Archive(file) as archive:
        assert archive.events() == [two]


@quick_on_both
def test_rows_and_offsets_are_stored_together_and_by_one_writer_only(place):
    def at_offset(offset):
        made = batch([("a", -offset, offset)])
        made.offsets = {("readings", 0): offset}
        return made

    with writing(place) as one, writing(place) as two:
        one.write(at_offset(1), NOW)
        with pytest.raises(Overtaken):
            two.write(at_offset(2), NOW)
        (broken := at_offset(3)).offsets["alerts", 0] = None  # which is the last to be written
        with pytest.raises(DatabaseError):
            one.write(broken, NOW)
    with writing(place) as again:
        assert (again.offsets, values(place)) == ({("readings", 0): 1}, {-1: 1})


def test_retention_needs_both_the_clock_and_the_readings(place):
    old = batch([("a", -100, 1), ("a", -90, 2)], schedules=[schedule("a", -4, [1])])
    store(place, old, archive={"retention": "2d"})
    assert len(values(place)) == 2
    store(place, batch([("a", -1, 3)]), archive={"retention": "2d"})
    with Archive(place) as archive:
        assert values(place) == {-1: 3} and not archive.rows(select(tables.schedules))
        assert archive.published("schedules").empty


def shape(place):
    with closing(Database(place)) as database, database.transaction() as connection:
        found = inspect(connection)
        return {
            name: (
                [(c["name"], str(c["type"]), c["nullable"]) for c in found.get_columns(name)],
                found.get_pk_constraint(name)["constrained_columns"],
                [(each["name"], each["column_names"]) for each in found.get_indexes(name)],
            )
            for name in found.get_table_names()
        }


@pytest.mark.parametrize("script", sorted(RELEASED.glob("*.sql")), ids=lambda path: path.stem)
def test_a_released_archive_opens_and_goes_on(script, request, tmp_path):
    (tmp_path / "new").mkdir()
    kind = script.stem.rpartition("-")[2]
    place, fresh = (new_place(kind, request, each) for each in (tmp_path, tmp_path / "new"))
    with closing(Database(place, True)) as database, database.transaction() as connection:
        for statement in script.read_text().split(";\n")[:-1]:
            connection.exec_driver_sql(statement)
    hour = (1_767_229_200_000 - TODAY) / 3.6e6  # the register stood at 104 then
    store(place, batch([("a", hour + 1, 109)]), cumulative=True)
    store(fresh, batch())
    assert values(place) == {hour - 1: 4, hour: 5} and shape(place) == shape(fresh)
    with Archive(place) as archive:
        assert archive.published("schedules")["q0.95"].tolist() == [5, 6]
        assert archive.events()[0].kind == "exclude"


def test_a_migration_is_whole_or_undone_and_a_newer_archive_is_refused(place, monkeypatch):
    def change(connection):
        connection.exec_driver_sql("ALTER TABLE foreband_series ADD COLUMN unit text")

    store(place, batch([("a", -1, 1)]))
    with monkeypatch.context() as later, pytest.raises(DatabaseError):
        later.setattr(tables, "MIGRATIONS", [*tables.MIGRATIONS, change, change])
        Archive(place)
    with monkeypatch.context() as later:
        later.setattr(tables, "MIGRATIONS", [*tables.MIGRATIONS, change])
        assert values(place) == {-1: 1} and shape(place)["foreband_series"][0][-1][0] == "unit"
    with pytest.raises(StateError, match="newer release"):
        Archive(place)


def test_a_wrong_place_is_named_without_its_password(file, postgres):
    with pytest.raises(DataError, match="there is no archive"):
        Archive(file)
    store(file, batch())
    with pytest.raises(StateError, match="prefix 'foreband', not 'other'"):
        store(file, batch(), prefix="other")
    for url in "postgresql://u:hunter2@x@", "postgresql:/u:hunter2@", "postgresql://u:hunter2@":
        with pytest.raises((SettingsError, DatabaseError)) as caught:
            Archive(f"{url}{postgres.address}/postgres")
        assert "hunter2" not in str(caught.value)

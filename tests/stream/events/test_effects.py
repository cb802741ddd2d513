"""What each kind of event does to forecasts, schedules and state."""

import json
import random
from itertools import pairwise

import numpy as np
import pytest

from foreband.schemas.errors import RecordError
from foreband.schemas.events import KINDS, Events, read_event
from foreband.schemas.messages import to_datetime
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY, HOUR, MINUTE
from foreband.stream.pipe import Pipe
from foreband.stream.state.file import StateFile
from foreband.stream.state.log import StateLog
from tests.stream.piping import NOW, START, WEEK, line, load, window_of

FIRST = 3 * WEEK
"""The hour at which most events begin."""
A, B = load(6 * WEEK), 0.5 * load(6 * WEEK + 5, seed=1)[5:]
HOURS = np.arange(len(A))


def event(kind, first=None, end=None, series="a", **more):
    hours = {"from": first, "to": end}
    times = {
        k: to_datetime(START + int(v * HOUR)).isoformat() for k, v in hours.items() if v is not None
    }
    return read_event({"series": series, "kind": kind} | times | more)


def sent(hours, **series):
    return [
        line(START + hour * HOUR, float(values[hour]), name)
        for hour in hours
        for name, values in series.items()
        if not np.isnan(values[hour])
    ]


def piped(*events, **said):
    pipe = Pipe(Settings(**said))
    pipe.shard.effects.declare(Events(events), NOW)
    return pipe


def by_hour(result, series="a"):
    """A series' rolling forecasts, by the hour of their origin."""
    own = (each for each in map(json.loads, result.forecasts) if each["series"] == series)
    return {
        int(np.datetime64(f["issued_at"][:-1], "ms").astype(int) - START) // HOUR: f for f in own
    }


def quality(forecasts, values, hours):
    """The mean absolute error, and the coverage of the 90% interval."""
    actual = np.array([values[hour + 1 : hour + 25] for hour in hours])
    median = np.array([forecasts[hour]["median"] for hour in hours])
    lower, upper = (
        np.array([forecasts[h]["intervals"][2][k] for h in hours]) for k in ("lower", "upper")
    )
    return np.abs(median - actual).mean(), ((lower <= actual) & (actual <= upper)).mean()


def during(first, end):
    return (first <= HOURS) & (end > HOURS)


@pytest.fixture(scope="module")
def clean():
    return by_hour(piped().feed(sent(HOURS, a=A), NOW))


@pytest.mark.parametrize("reads", [0.0, np.nan])
def test_an_outage_is_forecast_beforehand_and_leaves_no_trace(clean, reads):
    outage = event("outage", FIRST, FIRST + WEEK, note="cable joint")
    result = piped(outage, totals=True).feed(
        sent(HOURS, a=np.where(during(FIRST, FIRST + WEEK), reads, A)), NOW
    )
    forecasts, before = by_hour(result), by_hour(result)[FIRST - 11]
    assert before["median"] == clean[FIRST - 11]["median"][:10] + [0] * 14
    assert before["intervals"][3]["upper"][10:] == [0] * 14
    assert before["sum"]["median"] == pytest.approx(sum(before["median"]), rel=0.02)
    assert before["warnings"] == ["outage"]
    assert [(each["id"], each["note"]) for each in before["events"]] == [(outage.id, "cable joint")]
    assert "events" not in forecasts[FIRST - 25] and "events" not in forecasts[FIRST + WEEK]
    after = range(FIRST + WEEK, FIRST + 2 * WEEK)
    error, coverage = quality(forecasts, A, after)
    assert error < 1.15 * quality(clean, A, after)[0] and coverage > 0.85
    assert {forecasts[hour]["status"] for hour in after} == {"fallback"} and not result.alerts


def test_what_is_read_in_an_exclusion_changes_no_byte_and_forecasts_go_on_wider(clean):
    found, hidden = [], during(FIRST, FIRST + 60)
    for garbage in (1e9, A[::-1]):
        pipe = piped(event("exclude", FIRST, FIRST + 60))
        late = [line(START + (FIRST + 3) * HOUR, float(np.mean(garbage)))]
        readings = np.where(hidden, garbage, A)
        found.append(
            pipe.feed(
                [
                    *sent(range(FIRST + 70), a=readings),
                    *late,
                    *sent(range(FIRST + 70, FIRST + 99), a=A),
                ],
                NOW,
            )
        )
    assert found[0].forecasts == found[1].forecasts and not found[0].alerts
    forecasts = by_hour(found[0])
    assert [hour for hour, each in forecasts.items() if "excluded" in each.get("warnings", ())] == [
        *HOURS[hidden]
    ]
    first_step = [
        np.ptp([each[FIRST + 50]["intervals"][2][k][0] for k in ("lower", "upper")])
        for each in (forecasts, clean)
    ]
    assert first_step[0] > 1.5 * first_step[1]
    assert quality(forecasts, A, HOURS[hidden])[1] > 0.9


@pytest.mark.parametrize("sign", [1, -1])
def test_a_limit_caps_the_forecasts_and_hides_only_the_readings_at_it(sign):
    limit, cut = sign * 110, sign * np.where(during(FIRST, FIRST + WEEK), A.clip(max=110), A)
    pipe = piped(event("outage", FIRST, FIRST + WEEK, value=limit))
    result = pipe.feed(sent(range(FIRST + WEEK), a=cut), NOW)
    widest = by_hour(result)[FIRST]["intervals"][3]
    assert max(sign * np.array([widest["lower"], widest["upper"]]).ravel()) == 110
    window, is_below = sign * window_of(pipe.shard, "a"), A[FIRST : FIRST + WEEK] < 104
    np.testing.assert_array_equal(window[is_below], A[FIRST : FIRST + WEEK][is_below])
    assert window.max() > 120


def test_an_outage_that_does_not_happen_or_ends_within_a_step_gives_intervals_for_both():
    result = piped(event("outage", FIRST + 0.5, FIRST + 48)).feed(sent(range(FIRST + 9), a=A), NOW)
    before, belied = by_hour(result)[FIRST - 1], by_hour(result)[FIRST + 8]
    assert before["intervals"][3]["lower"][:2] == [0, 0]
    assert before["intervals"][3]["upper"][0] > A[FIRST] and before["intervals"][3]["upper"][1] == 0
    assert belied["warnings"] == ["unusual_reading", "outage"]
    assert (
        quality({0: belied}, A[FIRST + 8 :], [0])[1] > 0.9
        and belied["intervals"][0]["lower"][0] == 0
    )


def test_a_series_has_no_forecast_before_its_first_reading_outside_a_period():
    result = piped(event("exclude", None, 30)).feed(sent(range(40), a=A), NOW)
    assert result.forecasts == piped().feed(sent(range(30, 40), a=A), NOW).forecasts


def transferred():
    moved = during(FIRST, FIRST + WEEK)
    return {"a": A + B * moved, "b": B * ~moved}, event("transfer", FIRST, FIRST + WEEK, other="b")


def test_a_transfer_moves_one_series_onto_another_and_back(clean):
    series, transfer = transferred()
    result = piped(transfer).feed(sent(HOURS, **series), NOW)
    usual = quality(clean, A, range(FIRST + WEEK, FIRST + 2 * WEEK))[0]
    for name, values in series.items():
        forecasts = by_hour(result, name)
        assert forecasts[FIRST - 5]["warnings"] == ["transfer"]
        firsts = FIRST - 24, FIRST + WEEK - 24, FIRST + WEEK
        found = np.array([quality(forecasts, values, range(each, each + 48)) for each in firsts])
        assert found[:, 0].max() < 1.6 * usual and found[:, 1].mean() > 0.85
    assert not result.alerts


def test_schedules_allow_for_a_period_that_is_declared_after_the_last_reading():
    pipe, now = (
        piped(gate="10:00", horizon=48, totals=True, reissue_on_change=0.5),
        START + (FIRST + 9) * HOUR,
    )
    pipe.feed(sent(range(FIRST + 9), a=A, b=B, c=A), now)
    outage = event("outage", FIRST + 30, FIRST + 36, "c")
    pipe.shard.effects.declare(
        Events([event("transfer", FIRST + 36, FIRST + 99, other="b"), outage]), now
    )
    revised = [json.loads(each) for each in pipe.tick(now + MINUTE).messages]
    assert [(each["revision"], len(each["events"])) for each in revised] == [(1, 1)] * 3
    assert not pipe.tick(now + 2 * MINUTE).messages
    a, b, c = map(json.loads, pipe.tick(now + HOUR + 1).messages)
    day = slice(FIRST + 24, FIRST + 48)
    assert a["median"] == pytest.approx((A + B * (HOURS >= FIRST + 36))[day], abs=9)
    assert b["median"][12:] == [0] * 12 and c["intervals"][3]["upper"][6:12] == [0] * 6
    assert c["sum"]["median"] == pytest.approx(sum(c["median"]), rel=0.02)
    assert (c["warnings"], c["events"][0]["id"]) == (["outage"], outage.id)


def test_a_series_that_is_switched_off_is_not_silent_until_it_should_be_back():
    pipe, now = piped(event("outage", FIRST, FIRST + 24)), START + FIRST * HOUR
    pipe.feed(sent(range(FIRST), a=A), now)
    assert not pipe.tick(now + 25 * HOUR).alerts
    assert [alert.kind for alert in pipe.tick(now + 28 * HOUR).alerts] == ["silent"]


def test_a_period_that_is_declared_afterwards_takes_back_much_of_what_its_readings_taught(clean):
    wrong, errors = np.where(during(FIRST, FIRST + 48), np.roll(A, 12), A), []
    for events in ([], [event("exclude", FIRST, FIRST + 48)]):
        (pipe := piped()).feed(sent(range(FIRST + 48), a=wrong), NOW)
        pipe.shard.effects.declare(Events(events), NOW)
        forecasts = by_hour(pipe.feed(sent(range(FIRST + 48, FIRST + 120), a=A), NOW))
        errors.append(quality(forecasts, A, forecasts)[0] / quality(clean, A, forecasts)[0])
    assert errors[0] > 2 and errors[1] < 0.6 * errors[0]


@pytest.mark.parametrize("said", [{}, {"gate": "10:00", "horizon": 48}])
def test_a_renamed_series_goes_on_as_if_it_had_kept_its_name(said):
    kept = piped(**said).feed(sent(range(FIRST + 40), b=A), NOW)
    old = np.where(HOURS < FIRST + 2, A, np.nan)
    readings = sent(range(FIRST + 40), a=old, b=np.where(HOURS >= FIRST, A, np.nan))
    result = (pipe := piped(event("rename", FIRST, other="b"), **said)).feed(readings, NOW)
    assert [each.replace(b'"a"', b'"b"') for each in result.messages] == kept.messages
    assert [each.kind for each in result.dead_letters] == ["retired"] * 2
    assert pipe.shard.names == ["b"]


@pytest.mark.parametrize("said", [{}, {"cumulative": True}])
def test_a_rename_that_is_declared_late_keeps_the_new_names_readings(said):
    old, new = (A.cumsum(), A.cumsum() - A[:FIRST].sum()) if said else (A, A)
    (pipe := piped(**said)).feed(
        sent(range(FIRST), a=old) + sent(range(FIRST, FIRST + 30), b=new), NOW
    )
    pipe.shard.effects.declare(Events([event("rename", FIRST, other="b")]), NOW)
    result = pipe.feed(sent([FIRST + 30], b=new), NOW)
    assert [each["status"] for each in by_hour(result, "b").values()] == ["fallback"]
    expected = np.where((HOURS == FIRST) & bool(said), np.nan, A)[FIRST + 31 - WEEK : FIRST + 31]
    np.testing.assert_allclose(window_of(pipe.shard, "b"), expected)


def test_a_rename_does_not_overwrite_a_series_with_a_history_of_its_own(caplog):
    (pipe := piped()).feed(sent(range(FIRST), a=A, b=B), NOW)
    before = [pipe.shard.forecaster_of(name).dump(name) for name in "ab"]
    pipe.shard.effects.declare(Events([event("rename", other="b")]), NOW)
    assert [pipe.shard.forecaster_of(name).dump(name) for name in "ab"] == before
    assert "has a history of its own" in caplog.text


@pytest.mark.parametrize(("first", "more"), [(FIRST, {"value": 10}), (FIRST + 3, {})])
def test_a_new_series_starts_with_the_patterns_of_a_similar_one(first, more):
    new = np.where(HOURS >= FIRST, 10 * load(len(A), seed=5), np.nan)
    found = [
        by_hour(piped(*events).feed(sent(range(FIRST + 60), a=A, b=new), NOW), "b")
        for events in ([], [event("like", first, series="b", other="a", **more)])
    ]
    (alone, _), (helped, coverage) = (
        quality(each, new, range(first, FIRST + 48)) for each in found
    )
    assert helped < alone / 3 and coverage > 0.85
    assert len(found[1]) == 60 and found[1][first]["status"] == "warming_up"


def test_a_retired_series_gets_no_schedule_and_no_alert_and_may_come_back():
    pipe, now = piped(event("retire", FIRST), gate="10:00", horizon=48), START + FIRST * HOUR
    pipe.feed(sent(range(FIRST), a=A), now)
    result = pipe.tick(now + DAY)
    assert not (result.messages or result.alerts or pipe.shard.names)
    letters = pipe.feed(sent([FIRST - 5, FIRST + 5], a=A), now + DAY).dead_letters
    assert [each.kind for each in letters] == ["retired"] * 2 and "retirement" in letters[0].reason
    pipe.shard.effects.declare(Events(), now + DAY)
    assert len(pipe.feed(sent([FIRST + 6], a=A), now + DAY).forecasts) == 1


@pytest.mark.parametrize("first", [None, 200])
def test_a_reset_happens_once_however_often_its_table_is_read(tmp_path, first):
    forecasts = []
    for hours, events in (
        (range(200), []),
        *((h, [event("reset", first)]) for h in (range(200, 230), range(230, 260))),
    ):
        pipe = Pipe(Settings())
        with StateFile(tmp_path / "state", pipe.shard) as file:
            pipe.shard.effects.declare(Events(events), NOW)
            forecasts += pipe.feed(sent(hours, a=A), NOW).forecasts
            file.save()
    assert forecasts[200:] == piped().feed(sent(range(200, 260), a=A), NOW).forecasts


def test_neither_batches_nor_restores_change_what_events_do():
    series, transfer = transferred()
    series |= {
        "c": np.where(HOURS < FIRST + 20, A, np.nan),
        "d": np.where(HOURS >= FIRST + 20, A, np.nan),
    }
    events = [
        transfer,
        event("exclude", FIRST + 9, FIRST + 15),
        event("rename", FIRST + 20, series="c", other="d"),
    ]
    events += [
        event("outage", FIRST + 25, FIRST + 33, "d", value=95),
        event("reset", FIRST + 40, series="d"),
    ]
    readings, stored, forecasts = sent(range(FIRST + 50), **series), {}, []
    cuts = [0, *range(3 * (FIRST - 80), len(readings), 41), len(readings)]
    for first, end in pairwise(cuts):
        pipe = Pipe(Settings())
        (log := StateLog(pipe.shard)).restore({k: v for k, v in stored.items() if v})
        pipe.shard.effects.declare(Events(events), NOW)
        for reading in (
            [readings[first:end]] if not first else ([each] for each in readings[first:end])
        ):
            result, changes = pipe.feed(reading, NOW), pipe.shard.effects.take_changes()
            stored.update([*log.tombstones(changes.removed), *log.mark_done(changes.done)])
            log.require_snapshots(changes.changed)
            stored.update(log.changes(result.outputs[0]))
            forecasts += result.forecasts
    assert forecasts == piped(*events).feed(readings, NOW).forecasts


@pytest.mark.parametrize(
    "said",
    [
        {"gate": "20:00", "horizon": 30, "totals": True},
        {"step": "1d", "horizon": 3},
        {"aggregate": "mean", "absent": "zero", "min": 0},
    ],
)
def test_random_events_leave_every_forecast_finite_and_ordered(said):
    draw, pipe, events, count = random.Random(1), piped(**said), Events(), 0
    names, stride = "abcdef", 24 if "step" in said else 1
    for hour in range(0, 330, 6):
        now = START + (hour + 6) * stride * HOUR
        for kind in draw.choices(KINDS[:-1], [9, 9, 9, 1, 1, 1, 2], k=2):
            first = draw.choice([hour + draw.uniform(-60, 60), -2_800_000 / stride]) * stride
            end = draw.choice([None, first + draw.expovariate(0.05) * stride, 1_500_000])
            fields = {"other": draw.choice(names)} if kind in ("transfer", "rename", "like") else {}
            fields |= (
                {"value": draw.choice([None, 1e-9, 90, -5, 1e9])}
                if kind in ("outage", "like")
                else {}
            )
            try:
                events.add(
                    event(
                        kind,
                        first,
                        end if kind in KINDS[:3] else None,
                        draw.choice(names),
                        **fields,
                    )
                )
            except RecordError:
                continue
        for old in draw.sample(list(events), len(events) // 4):
            events.add(event("withdraw", series=old.series, id=old.id))
        pipe.shard.effects.declare(events, now)
        readings = [
            line(START + h * stride * HOUR, A[h] * (name != "f"), name)
            for h in range(hour, hour + 6)
            for name in names
            if draw.random() < 0.9
        ]
        for message in map(json.loads, pipe.feed(readings, now).messages + pipe.tick(now).messages):
            bounds = (
                [each["lower"] for each in message["intervals"][::-1]],
                [each["upper"] for each in message["intervals"]],
            )
            assert (np.diff([*bounds[0], message["median"], *bounds[1]], axis=0) >= 0).all(), (
                message
            )
            count += 1
    assert count > 500

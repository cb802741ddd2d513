"""Limits from a table, in forecasts, schedules, alerts and the journal."""

import json

import numpy as np
import pytest

from foreband.schemas.capacities import Capacities
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY, HOUR
from foreband.stream.core.detection.capacity import overloads
from foreband.stream.groups import Groups
from foreband.stream.pipe import Pipe
from foreband.stream.shard import Shard
from foreband.stream.state.log import StateLog
from tests.stream.piping import NOW, START, lines, load

VALUES = load(24 * 20)
LIVE = START + 20 * DAY


def pipe_with(table, **said):
    pipe = Pipe(Settings(**said))
    pipe.shard.groups.capacities.replace_with(Capacities.of(table))
    return pipe


def capacity_alerts(result):
    return [alert for alert in result.alerts if alert.kind == "capacity"]


def test_the_excess_is_the_median_of_the_tail_and_the_worst_comes_first():
    levels = np.array(Settings().levels)
    quantiles = np.array([[0.0, 1.0], [50, 60], [0, -2]])[..., None] + np.log(levels / (1 - levels))
    limits, times = np.full((2, 3, 2), [[[2.0]], [[-2.0]]]), np.tile([10, 20], (3, 1))
    found = overloads(quantiles, levels, times, limits, 0.2)
    assert [each[:4] for each in found] == [
        (1, "forward", 20, 2),
        (2, "reverse", 20, -2),
        (0, "forward", 20, 2),
    ]
    assert [each.probability for each in found] == pytest.approx([1, 0.5, 1 / (1 + np.e)], abs=1e-4)
    sizes = [58, np.log(3), np.log(1 + 2 * np.e) - 1]
    assert [each.excess for each in found] == pytest.approx(sizes, abs=1e-3)
    bounded = overloads(quantiles[2:], levels, times[2:], limits[:, 2:], 0.2, (-2.5, np.inf))
    assert bounded[0].excess == 0.5


def test_a_table_gives_what_a_group_would_and_reverse_flow_mirrors_it():
    plain = Pipe(Settings(horizon=3, capacity=118)).feed(lines(VALUES), NOW)
    listed = pipe_with({"a": 118}, horizon=3, capacity=5).feed(lines(VALUES), NOW)
    assert listed.forecasts == plain.forecasts and listed.alerts == plain.alerts
    mirrored = pipe_with({"a": {"reverse": 118}}, horizon=3).feed(lines(-VALUES), NOW)
    ours, theirs = ([json.loads(each) for each in r.forecasts[-100:]] for r in (plain, mirrored))
    assert "exceedance" not in theirs[0] and theirs[0]["reverse_exceedance"]["capacity"] == -118
    np.testing.assert_allclose(
        [each["exceedance"]["probability"] for each in ours],
        [each["reverse_exceedance"]["probability"] for each in theirs],
        atol=0.05,
    )
    forward, reverse = capacity_alerts(plain)[-1], capacity_alerts(mirrored)[-1]
    assert forward.time == reverse.time and forward.id != reverse.id
    assert (forward.evidence["direction"], reverse.evidence["direction"]) == ("forward", "reverse")
    assert reverse.evidence["excess"] == pytest.approx(forward.evidence["excess"], rel=0.1)


@pytest.mark.parametrize("usual", [None, 500])
def test_a_season_begins_at_local_midnight_within_a_forecast(usual):
    table = {"a": {"capacity": 10, "from": "01-21", "to": "03-31"}}
    pipe = pipe_with(table, horizon=3, capacity=usual, timezone="America/Sao_Paulo", totals=True)
    values = load(24 * 20 + 2)  # the last is of 22:00 on the local clock
    result = pipe.feed(lines(values) + lines(values, "b"), NOW)
    last = {each["series"]: each for each in map(json.loads, result.forecasts)}
    expected = {"capacity": 10, "probability": [0, 1, 1], "any": 1, "capacities": [usual, 10, 10]}
    assert last["a"]["exceedance"] == expected
    assert last["b"].get("exceedance", {}).get("capacity") == usual
    (alert,) = capacity_alerts(result)
    assert alert.evidence["target_time"] == "2024-01-21T03:00:00Z"


def test_a_schedule_has_the_chance_of_any_overload_and_warns_a_day_ahead():
    pipe = pipe_with({"a": {"capacity": 110, "min": 90}, "b": 500}, horizon=48, gate="10:00")
    pipe.feed([line for name in "abc" for line in lines(load(24 * 20 + 9), name)], LIVE + 9 * HOUR)
    result = pipe.tick(LIVE + 10 * HOUR)
    a, b, c = map(json.loads, result.messages)
    assert min(a["exceedance"]["any"], a["reverse_exceedance"]["any"]) > 0.99 and "peak" not in a
    assert b["exceedance"]["any"] == 0 and "exceedance" not in c
    alerts = {each.evidence["direction"]: each for each in capacity_alerts(result)}
    assert len(result.alerts) == len({each.id for each in alerts.values()}) == 2
    evidence = alerts["forward"].evidence
    assert evidence["day"] == a["day"] == evidence["target_time"][:10]
    medians = dict(zip(a["target_times"], a["median"], strict=True))
    for alert in alerts.values():
        beyond = abs(medians[alert.evidence["target_time"]] - alert.evidence["capacity"])
        assert beyond > 5 and alert.evidence["excess"] == pytest.approx(beyond, abs=0.5)


@pytest.mark.parametrize("usual", [None, 112])
def test_a_restore_ends_with_the_same_alerts_whatever_the_limits_are_by_then(usual):
    tables = [{"a": {"capacity": 10, "min": 5}}, {}, {"a": {"min": 400}}, {"b": 1}, {"a": 900}]
    tables = [Capacities.of(each) for each in tables]
    pipe = Pipe(settings := Settings(horizon=2, capacity=usual))
    log, stored, sent, states = StateLog(pipe.shard), {}, lines(VALUES), set()
    for n, batch in enumerate([sent[:-30], *([line] for line in sent[-30:])]):
        pipe.shard.groups.capacities.replace_with(tables[n // 2 % len(tables)])
        for output in pipe.feed(batch, NOW).outputs:
            stored |= dict(log.changes(output))
        shard = Shard(groups := Groups.of(settings))
        groups.capacities.replace_with(tables[(n // 2 + 1 + n % 3) % len(tables)])
        StateLog(shard).restore({key: value for key, value in stored.items() if value})
        ours, theirs = (each.forecaster_of("a").dump("a") for each in (pipe.shard, shard))
        assert ours == theirs
        states.add((ours["lookout"]["overload.warned"], ours["lookout"]["overload.warned_reverse"]))
    assert len(states) >= 3


def test_a_pipe_follows_the_file_and_keeps_the_last_good_limits(tmp_path, caplog):
    (path := tmp_path / "capacities.csv").write_text("series,capacity\na,100")
    pipe, found = Pipe(Settings(capacities=path)), []
    for line, content in zip(lines(VALUES), ["a,200", "a,200\na,300", "a,300"], strict=False):
        found += pipe.feed([line], NOW).forecasts
        path.write_text(content)
        pipe.follow_capacities()
        pipe.follow_capacities()
    assert [json.loads(each)["exceedance"]["capacity"] for each in found] == [100, 200, 200]
    assert "line 2: 'a' already has a limit" in caplog.text

"""`foreband load` and `foreband event`, on a worker with a model, a gate and two groups."""

import asyncio
import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from aiokafka import TopicPartition
from aiokafka.admin import RecordsToDelete

from foreband.arrays import NEVER
from foreband.loading import run as loading
from foreband.loading.replay import Replay
from foreband.stream.kafka.clients import read_registry
from foreband.stream.kafka.partitioners import murmur2
from foreband.training.data.history import History
from foreband.training.retraining.topic_history import read_history
from tests.commands import run
from tests.system.harness import Deployment, heat, label, reading, readings

SAID = {"gate": ["10:00"], "horizon": 40, "known": ["heat"], "capacity": 110}
SAID |= {"groups": {"pv": {"series": ["pv-*"], "gate": ["09:00"]}}}
SAID |= {"kafka": {"partitions": 2}}


@pytest.fixture(scope="module")
def service(kafka, tmp_path_factory):
    with Deployment(kafka, tmp_path_factory.mktemp("loading"), **SAID) as deployment:
        deployment.publish_model()
        deployment.worker().ready()
        yield deployment


def command(service, *arguments, fails=False):
    """Run a command with the workers' settings."""
    lines = (json.dumps({k: v}, separators=(", ", " = "))[1:-1] for k, v in service.said.items())
    (config := service.folder / "settings.toml").write_text("\n".join(lines))
    return run(*arguments, "--config", config, fails=fails)


def values(series, hours):
    """Readings for any name, with a spike that raises an alert."""
    wave = (json.loads(reading("x", hour)[2])["value"] for hour in hours)
    return [
        reading(series, hour, value=900 if hour == 200 else value)
        for hour, value in zip(hours, wave, strict=True)
    ]


def warmth(series, hours):
    return [heat(hour, series, covariates={"heat": hour % 7}) for hour in hours]


def table(*records):
    return pd.DataFrame([json.loads(value) for _, _, value in records])


def file_of(service, frame):
    frame.to_csv(file := service.folder / "history.csv", index=False)
    return file, "--series-column", "series"


def assert_same_state(service, one, other):
    """All that was learnt must agree, apart from the rounding of a model's batch."""
    shard = service.stored()
    ours, theirs = (shard.forecaster_of(name).dump(name) for name in (one, other))
    assert ours.keys() - {"periods"} == theirs.keys() - {"periods"}
    different = [
        (part, name)
        for part in ours.keys() - {"presence", "gates", "periods"}
        for name in ours[part]
        if ours[part][name] != theirs[part][name] and "overload" not in name
    ]
    assert not different


def assert_same_next(service, one, other, hours):
    service.feed(values(one, hours) + values(other, hours))
    ours, theirs = (service.messages("forecasts", name)[-len(hours) :] for name in (one, other))
    for each in (*ours, *theirs):
        del each["series"]
    assert ours == theirs
    return ours


def published(service, series):
    return [len(service.messages(name, series)) for name in ("forecasts", "schedules", "alerts")]


def test_history_after_live_readings_and_an_old_correction_end_as_if_in_order(service):
    service.publish(warmth("a-order", range(340)) + warmth("a", range(260, 340)))
    service.feed(values("a-order", range(280)) + values("a", range(260, 280)))
    before = published(service, "a")
    assert all(published(service, "a-order"))

    frame = table(*values("a", range(260)), *values("a-new", range(230)))
    frame["heat"] = [hour % 7 for count in (260, 230) for hour in range(count)]
    frame.loc[50:99, "value"] *= 2
    done = command(service, "load", *file_of(service, frame))
    assert "stored 490 readings, and replayed the history of 2 series" in done.stderr
    assert "queued" not in done.stderr

    with closing(sqlite3.connect(database := service.folder / "meters.db")) as link:
        table(*values("a", range(50, 100))).to_sql("meters", link, index=False)
    query = "--sql", "select * from meters", "--database", f"sqlite:///{database}"
    command(service, "load", *query, "--series-column", "series")
    assert published(service, "a") == before and published(service, "a-new") == [0, 0, 0]
    assert_same_state(service, "a", "a-order")
    assert assert_same_next(service, "a", "a-order", range(280, 300))[0]["status"] == "ok"
    assert not service.messages("dead-letters")


def test_readings_that_come_during_a_replay_are_forecast_and_learnt(service, monkeypatch):
    service.publish(warmth("b-order", range(300)) + warmth("b", range(300)))
    service.feed(values("b-order", range(210)) + values("b", range(206)))
    replay = Replay.run

    def with_live_readings(self, progress):
        service.feed(values("b", range(206, 210)))
        replay(self, progress)

    monkeypatch.setattr(Replay, "run", with_live_readings)
    registry = read_registry(service.settings)
    outcome = asyncio.run(loading.load(service.settings, registry, None, ["b"], loading.Options()))
    assert [*outcome.handed.values()] == ["b"] and not (outcome.is_queued or outcome.refused)
    assert len(service.messages("forecasts", "b")) == 210
    assert_same_state(service, "b", "b-order")


@pytest.mark.slow
def test_an_event_in_the_past_ends_as_if_it_had_been_known(service):
    names, period = ("pv-late", "pv-known", "pv-none"), ("--from", label(30), "--to", label(70))
    service.feed([record for name in names for record in values(name, range(2))])
    command(service, "event", "exclude", "pv-known", *period, "--no-replay")
    service.feed([record for name in names for record in values(name, range(2, 260))])
    identity = command(
        service, "event", "exclude", "pv-late", *period, "--note", "é"
    ).stdout.strip()
    assert_same_state(service, "pv-late", "pv-known")

    listed = command(service, "event", "list", "pv-late", "--json").stdout
    assert (json.loads(listed)["id"], json.loads(listed)["note"]) == (identity, "é")
    assert identity in command(service, "event", "list").stdout
    settings = service.settings.group("pv")
    history = History(asyncio.run(read_history(service.settings, settings, None, -NEVER)), settings)
    slots = history.time[[100 * 3, 50 * 3]] // 3_600_000
    assert history.forecaster().periods.covers(["pv-late"] * 2, slots).tolist() == [False, True]

    command(service, "event", "withdraw", identity)
    assert_same_state(service, "pv-late", "pv-none")


def test_a_renamed_series_takes_a_correction_from_before_its_rename(service):
    wrong = [reading("pv-old", hour, value=5) for hour in range(20, 40)]
    service.feed(values("pv-old", range(20)) + wrong + values("pv-old", range(40, 90)))
    command(service, "event", "rename", "pv-old", "pv-renamed")
    service.feed(values("pv-same", range(90)))
    command(service, "load", *file_of(service, table(*values("pv-renamed", range(20, 40)))))
    shard = service.stored()
    assert "pv-old" not in shard
    ours, theirs = (shard.forecaster_of(n).dump(n)["observer"] for n in ("pv-renamed", "pv-same"))
    assert ours == theirs


def test_refusals_name_their_cause_and_store_nothing(service):
    service.feed(values("c", range(3)))
    stored = len(service.records("history"))
    for words, cause in (
        (["event", "outage", "nobody"], "no worker has the series 'nobody'"),
        (["event", "outage", "c", "--to", label(0)], "reversed"),
        (["event", "withdraw", "abc"], "no event has the id"),
        (["load", "--series", "nobody"], "no history of 'nobody'"),
        (["load", "--series", "c", "--calibrator", "aci"], "the workers have calibrator"),
        (["load", *file_of(service, table(*readings("c", np.arange(9) / 4)))], "step"),
    ):
        assert cause in command(service, *words, fails=True).stderr
    assert len(service.records("history")) == stored


@pytest.mark.slow
def test_without_a_worker_it_is_queued_and_lost_history_stops_a_load(kafka, tmp_path):
    with Deployment(kafka, tmp_path) as service:
        source = file_of(service, table(*values("a", range(50))))
        assert "is queued" in command(service, "load", *source, "--wait", 0).stderr
        assert "is queued" in command(service, "event", "reset", "x", "--wait", 0).stderr
        service.worker().ready()
        service.feed(values("a", [50]) + values("b", range(50)))
        assert len(service.messages("forecasts", "a")) == 1

        place = TopicPartition(service.settings.topic("readings"), murmur2(b"b", 4))
        service.admin(lambda admin: admin.delete_records({place: RecordsToDelete(30)}))
        refusal = command(service, "load", "--series", "b", fails=True).stderr
        assert "retention has deleted history" in refusal
        source = file_of(service, table(*values("b", range(40, 50))))
        assert "retention" not in command(service, "load", *source, "--drop-earlier").stderr
        assert [seen(service, name) for name in "ab"] == [51, 10]


def seen(service, series):
    forecaster = service.stored().forecaster_of(series)
    window = forecaster.features.state.window.values[forecaster.series_index.rows[series]]
    return np.isfinite(window).sum()

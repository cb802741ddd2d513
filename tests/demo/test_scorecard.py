"""The demo ends with a scorecard, which is the same from the archive and embedded."""

import asyncio
import uuid
from dataclasses import replace

import pandas as pd
import pytest

from foreband.demo import data, run, services
from foreband.demo.subscriber import Subscriber
from foreband.local.server import choose_ports
from foreband.schemas import model_events as events

DAYS = 3


@pytest.fixture
def scenario(monkeypatch):
    """The water main, up to a few days into the replay, which is not paced."""
    monkeypatch.setattr(run, "_SECONDS_A_DAY", 0.01)
    whole = data.water_flow()
    readings = whole.table.readings
    early = readings[readings["time"] < whole.live_from + pd.Timedelta(days=DAYS)]
    return replace(whole, table=replace(whole.table, readings=early))


def scorecard(start, scenario, folder, **said):
    settings = scenario.settings.changed(port=choose_ports(0, 0)[0], **said)
    service, shown = start(scenario, settings, folder, Subscriber(scenario)), []

    def report(card):
        shown.append(card)
        asyncio.current_task().cancel()  # as Ctrl-C does

    asyncio.run(run._serve(service, scenario, settings, None, report))
    (card,) = shown
    return card


def test_the_embedded_demo_scores_two_leads_of_every_live_reading(scenario, tmp_path):
    scores = scorecard(services.embedded, scenario, tmp_path).scores
    ours = scores[scores["forecast"] == "foreband"]
    assert set(ours["series"].dropna()) == {"water-main", "faulty-meter"}
    targets = ours.query("by == 'lead'").set_index("lead_hours")["targets"].to_dict()
    assert targets == {1: 2 * 24 * DAYS, 24: 2 * 24 * DAYS}


@pytest.mark.slow
def test_the_archive_gives_the_same_scorecard(kafka, scenario, tmp_path):
    where = {"brokers": kafka.address, "prefix": f"t{uuid.uuid4().hex[:8]}"}
    archived = scorecard(services.on_servers, scenario, tmp_path, **where)
    embedded = scorecard(services.embedded, scenario, tmp_path)
    key = ["by", "series", "month", "lead_hours", "forecast"]
    found, wanted = (c.scores.sort_values(key, ignore_index=True) for c in (archived, embedded))
    pd.testing.assert_frame_equal(found, wanted)


def test_no_second_job_is_waited_for(scenario):
    subscriber = Subscriber(scenario)
    job = {"model": "default", "time": scenario.live_from, "cause": "drift", "reason": "drift"}
    subscriber.on_event(events.JobStarted(**job, job=1, after_version=1))
    assert subscriber.awaits_challenger and not subscriber.is_retraining_over
    subscriber.on_event(events.JobEnded(model="default", job=1, error="too few readings"))
    subscriber.on_event(events.JobStarted(**job, job=2, after_version=1))
    assert subscriber.is_retraining_over and not subscriber.awaits_challenger

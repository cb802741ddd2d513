"""The retraining loop on real Kafka and Triton."""

import asyncio
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from aiokafka import AIOKafkaProducer

from foreband.local.server import choose_ports
from tests import regimes
from tests.commands import run
from tests.system.harness import Deployment, Worker, label, reading, until

SERIES = ["a", "b", "c", "d"]
SHIFT = 42 * 24


class Loop(Deployment):
    def __enter__(self):
        self.table, self.hour = regimes.shifting(SERIES, SHIFT + 60 * 24, SHIFT), 0
        self.manifest = regimes.manifest(self.settings.group())
        return self

    def add_version(self, graph, **changes):
        manifest = regimes.manifest(self.settings.group(), **changes)
        return self.repository.publish(self.settings.model, graph, manifest)

    def retrainer(self, *flags, **retraining):
        port = choose_ports(0, 0)[0]
        arguments = ["retrainer", "--port", str(port), *flags]
        said = self.said | {"port": port} | ({"retraining": retraining} if retraining else {})
        self.workers.append(Worker(self.folder, said, None, arguments))
        return self.workers[-1]

    def advance(self, hours):
        span, self.hour = range(self.hour, self.hour + hours), self.hour + hours
        self.feed([reading(s, h, value=self.table[s].iloc[h]) for h in span for s in SERIES])

    def events(self, *kinds):
        found = (json.loads(each.value) for each in self.records("models") if each.value)
        return [event for event in found if event["type"] in kinds]

    def losses(self):
        """Those that no tombstone has deleted."""
        newest = {each.key: each.value for each in self.records("models") if b"/loss/" in each.key}
        return [json.loads(value) for value in newest.values() if value]

    def models(self, *arguments, fails=False):
        names = ("brokers", "prefix", "model", "repository")
        flags = [part for name in names for part in (f"--{name}", self.said[name])]
        return run("models", *arguments, *flags, fails=fails)

    def roles(self):
        return [line.split()[2] for line in self.models("list").stdout.splitlines()[1:]]


@pytest.fixture
def untrained(kafka, triton, tmp_path):
    said = {"triton": triton.address, "repository": str(triton.repository)}
    kafka_settings = {"session_timeout": "3s", "partitions": 2}
    with Loop(kafka, tmp_path, **said, kafka=kafka_settings) as deployment:
        yield deployment


@pytest.fixture
def loop(untrained):
    """Its first version is right for a random walk."""
    untrained.add_version(regimes.repeating(untrained.manifest, 1))
    return untrained


def runs(worker, champion, challenger=0):
    roles = {"champion": champion, "challenger": challenger}
    until(lambda: all(worker.metric("model_version", role=r) == v for r, v in roles.items()), 60)


def test_a_shift_leads_to_an_alert_a_job_a_shadow_run_a_promotion_and_a_lower_loss(loop):
    worker, retrainer = loop.worker(), loop.retrainer("--every", "never")
    loop.advance(SHIFT)
    assert [event["version"] for event in loop.events("adopted")] == [1]
    assert not loop.events("job_started")

    loop.advance(7 * 24)
    assert "drift" in {alert["kind"] for alert in loop.messages("alerts")}
    until(lambda: retrainer.logged("job_started"), 30)
    (ended,) = until(lambda: retrainer.logged("job_ended"))
    assert (ended["version"], ended["error"]) == (2, None)
    runs(worker, champion=1, challenger=2)
    shadow_from = loop.hour

    loop.advance(13 * 24)
    decision, *_ = until(lambda: loop.events("promoted", "rejected"), 60)
    assert (decision["type"], decision["version"]) == ("promoted", 2), decision
    until(lambda: worker.metric("model_version", role="champion") == 2, 60)
    promoted_at = loop.hour
    loop.advance(4 * 24)

    forecasts = loop.messages("forecasts")
    issued = Counter((each["series"], each["issued_at"]) for each in forecasts)
    assert issued == Counter((name, label(hour)) for name in SERIES for hour in range(loop.hour))
    before = [f for f in forecasts if label(shadow_from) <= f["issued_at"] < label(promoted_at)]
    after = [each for each in forecasts if each["issued_at"] >= label(promoted_at)]
    # The stale champion has given way by now, and the challenger is not published.
    assert {(each["status"], each["model_version"]) for each in before} == {("fallback", 0)}
    assert all("model_outperformed" in each["warnings"] for each in before)
    assert {(each["status"], each["model_version"]) for each in after} == {("ok", 2)}
    recent = [each for each in before if each["issued_at"] >= label(promoted_at - 4 * 24)]
    assert pinball(after, loop.table) < pinball(recent, loop.table)
    assert len(loop.events("job_started")) == 1
    assert retrainer.metric("gate_decisions_total", outcome="promoted") == 1
    retrainer.terminate()


@pytest.mark.slow
def test_a_service_with_no_model_trains_its_first(untrained):
    loop = untrained
    worker, retrainer = loop.worker(), loop.retrainer()
    loop.advance(15 * 24)
    assert {each["model_version"] for each in loop.messages("forecasts", "a")[:336]} == {0}
    (ended,) = until(lambda: retrainer.logged("job_ended"))
    assert (ended["version"], ended["error"]) == (1, None)
    runs(worker, champion=1)
    loop.advance(2 * 24)
    newest = loop.messages("forecasts", "a")[-1]
    assert (newest["status"], newest["model_version"]) == ("ok", 1)
    (started,) = loop.events("job_started")
    assert started["cause"] == "schedule" and 336 <= started["history_steps"] <= 360


def pinball(forecasts, table):
    values = {
        name: dict(zip(map(label, range(len(table))), table[name], strict=True)) for name in table
    }
    losses = []
    for forecast in forecasts:
        actual = np.array([values[forecast["series"]][time] for time in forecast["target_times"]])
        for interval in forecast["intervals"]:
            tail = (1 - interval["coverage"]) / 2
            for level, bound in ((tail, interval["lower"]), (1 - tail, interval["upper"])):
                losses.append(np.maximum(level * (actual - bound), (level - 1) * (actual - bound)))
    return np.mean(losses)


def test_a_customers_worse_version_is_rejected_and_only_a_person_can_make_it_champion(loop):
    worker = loop.worker()
    loop.advance(300)
    loop.add_version(regimes.repeating(loop.manifest, 48), data_to=label(320))
    runs(worker, champion=1, challenger=2)
    loop.advance(60)
    worker.kill()
    loop.add_version(b"not a graph")
    loop.add_version(regimes.repeating(loop.manifest, 1), timezone="Asia/Tokyo")
    worker, deciders = loop.worker(), [loop.retrainer(), loop.retrainer()]
    loop.advance(10)
    losses = loop.losses()
    assert min(loss["time"] for loss in losses) == label(321)
    # Across the crash, each forecast issued from the end of the training data counts once.
    assert sum(loss["pairs"] for loss in losses) == len(SERIES) * (49 * 6 - 15)

    loop.advance(13 * 24)
    until(lambda: any(decider.ready().logged("rejected") for decider in deciders), 60)
    runs(worker, champion=1)
    rejected = {event["version"]: event for event in loop.events("rejected")}
    assert "cannot be loaded" in rejected[3]["reason"]
    assert "timezone" in rejected[4]["reason"]
    assert rejected[2]["figures"]["challenger_loss"] > rejected[2]["figures"]["champion_loss"]
    assert sum(each.metric("gate_decisions_total", outcome="rejected") for each in deciders) == 1
    until(lambda: not loop.losses(), 30)
    for decider in deciders:
        decider.kill()
    assert 2 not in {forecast["model_version"] for forecast in loop.messages("forecasts")}

    assert "cannot be loaded" in loop.models("promote", 3, fails=True).stderr
    loop.models("promote", 2)
    runs(worker, champion=2, challenger=1)
    loop.advance(1)
    # It lost to the fallback too while in shadow, so as champion it gives way at once.
    assert "model_outperformed" in loop.messages("forecasts", "a")[-1]["warnings"]
    loop.models("rollback")
    runs(worker, champion=1)
    loop.advance(1)
    assert loop.messages("forecasts", "a")[-1]["model_version"] == 1
    assert loop.roles() == ["champion", "retired", "rejected", "rejected"]


@pytest.mark.slow
def test_an_approved_version_that_proves_worse_is_rolled_back_across_a_crash(loop):
    """Version 2 repeats the newest four values, which is right only while it is on trial."""
    hour = np.arange(len(loop.table))[:, None]
    loop.table = regimes.shifting(SERIES, len(hour), len(hour))
    loop.table += ((hour >= 300) & (hour < 388)) * 2 * (hour % 4 - 1.5)
    loop.said |= {"give_way": False, "compensation": False}  # or both would lean on the fallback
    worker, retrainer = loop.worker(), loop.retrainer(approval=True, share=1)
    loop.advance(320)
    loop.add_version(regimes.repeating(loop.manifest, 4))
    runs(worker, champion=1, challenger=2)
    loop.advance(80)
    until(lambda: retrainer.ready().metric("recommended_version") == 2, 60)
    assert "version 2 awaits approval" in loop.models("list").stdout
    assert not loop.events("promoted")

    loop.models("promote")
    runs(worker, champion=2, challenger=1)
    loop.add_version(regimes.repeating(loop.manifest, 48))
    loop.advance(40)
    worker.kill()
    worker = loop.worker()
    runs(worker, champion=2, challenger=1)  # version 3 waits
    loop.advance(60)
    until(lambda: retrainer.metric("gate_decisions_total", outcome="rolled_back") == 1, 60)
    runs(worker, champion=1, challenger=3)
    assert "is version 3, not 2" in loop.models("decline", 2, fails=True).stderr
    loop.models("decline")
    runs(worker, champion=1)
    assert loop.roles() == ["champion", "retired", "rejected"]
    assert "rolled back from version 2, whose loss" in loop.models("list").stdout
    assert retrainer.metric("recommended_version") == 0
    until(lambda: not loop.losses(), 30)
    issued = Counter((each["series"], each["issued_at"]) for each in loop.messages("forecasts"))
    assert issued == Counter((name, label(hour)) for name in SERIES for hour in range(loop.hour))


def drift(series, hour):
    about = {"id": f"{series}{hour}", "series": series, "group": "default", "time": label(hour)}
    alert = about | {"kind": "drift", "evidence": {"signal": "loss"}}
    return "alerts", series.encode(), json.dumps(alert).encode()


@pytest.mark.slow
def test_crashes_rivals_and_repeated_or_aborted_alerts_give_one_job_and_one_version(loop):
    loop.table[:600].to_csv(history := loop.folder / "history.csv")
    first = loop.retrainer("--history", str(history)).ready()

    async def abort(topic, key, value):
        async with loop.connection.started(AIOKafkaProducer, transactional_id=topic) as producer:
            await producer.begin_transaction()
            await producer.send_and_wait(loop.settings.topic(topic), value, key)
            await producer.abort_transaction()

    asyncio.run(abort(*drift("a", 550)))
    loop.publish([("alerts", b"a", b"junk"), ("models", b"a", b"junk"), drift("a", 400)])
    folder = loop.repository.path / loop.settings.model
    until((folder / ".job.lock").exists, 60)
    (child,) = (
        Path(f"/proc/{first.process.pid}/task/{first.process.pid}/children").read_text().split()
    )
    first.send(9)
    until(lambda: not Path(f"/proc/{child}/cwd").exists(), 30)
    assert loop.repository.versions(loop.settings.model) == [1]

    rivals = [loop.retrainer("--history", str(history)) for _ in range(2)]
    loop.publish([drift("a", 400)] * 2)
    until(lambda: any(rival.ready().logged("job_ended") for rival in rivals))
    for rival in rivals:
        until(lambda rival=rival: rival.metric("retraining_running") == 0, 30)
        assert rival.metric("drifted_series") == 0
    started = [each for each in loop.records("models") if b"job_started" in each.value]
    assert [json.loads(each.value)["time"] for each in started] == [label(400)]
    assert loop.repository.versions(loop.settings.model) == [1, 2]
    assert loop.repository.open(loop.settings.model, 2).manifest.data_to[:19] == label(400)[:19]

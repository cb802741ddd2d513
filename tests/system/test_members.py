"""An ensemble of every kind of member, on real Kafka and Triton."""

import json
from pathlib import Path

import pytest

from tests import regimes
from tests.commands import run
from tests.system.harness import label, reading, until
from tests.system.test_retraining import SERIES, Loop

SAMPLES = Path(__file__).parents[1] / "members" / "samples.py"


@pytest.fixture
def ensemble(kafka, triton, tmp_path):
    """Its model is poor, and so is the first version of its member in the repository."""
    member = f"member-{tmp_path.parent.name}-{tmp_path.name}"
    said = {
        "triton": triton.address,
        "repository": str(triton.repository),
        "members": [member, "column:vendor", f"{SAMPLES}:Yesterday", f"{SAMPLES}:Raises"],
        "kafka": {"session_timeout": "3s", "partitions": 2},
    }
    with Loop(kafka, tmp_path, **said) as loop:
        loop.member = member
        loop.add_version(regimes.repeating(loop.manifest, 48))
        loop.repository.publish(member, regimes.repeating(loop.manifest, 36), loop.manifest)
        yield loop


def runs(worker, member, champion, challenger=0):
    def version(role):
        return worker.metric("member_version", member=member, role=role)

    until(lambda: (version("champion"), version("challenger")) == (champion, challenger), 60)


def test_a_killed_worker_goes_on_as_an_unbroken_one_would(ensemble):
    vendor = [
        (
            "covariates",
            b"a",
            json.dumps(
                {"series": "a", "time": label(hour), "covariates": {"vendor": value + 0.1}}
            ).encode(),
        )
        for hour, value in enumerate(ensemble.table["a"][:260])
    ]
    sent = [reading(s, h, value=ensemble.table[s].iloc[h]) for h in range(250) for s in SERIES]
    worker = ensemble.worker().ready()
    runs(worker, ensemble.member, 1)
    ensemble.feed(vendor)
    ensemble.feed(sent[:800])
    for start in range(800, 900, 20):
        ensemble.feed(sent[start : start + 20])
    assert worker.metric("member_failures_total", member="samples.py:Raises")
    assert worker.logged("group default goes without member samples.py:Raises")
    worker.kill()
    ensemble.worker()
    ensemble.publish(sent[900:])
    ensemble.assert_unbroken(vendor + sent)
    last = ensemble.messages("forecasts", "a")[-1]
    assert last["weights"]["column:vendor"] > 0.8 and last["absent"] == ["samples.py:Raises"]
    assert "column:vendor" in ensemble.messages("forecasts", "b")[-1]["absent"]


@pytest.mark.slow
def test_a_member_is_shadowed_promoted_by_the_gate_and_rolled_back(ensemble):
    # A cycle of 17 hours, which only the new version knows.
    ensemble.table[:] = ensemble.table[:17].to_numpy()[
        [hour % 17 for hour in range(len(ensemble.table))]
    ]
    worker, member = ensemble.worker().ready(), ensemble.member
    ensemble.advance(250)
    better = regimes.manifest(ensemble.settings.group(), data_to=label(0))
    ensemble.repository.publish(member, regimes.repeating(better, 17), better)
    runs(worker, member, 1, challenger=2)
    ensemble.advance(120)
    retrainer = ensemble.retrainer()
    runs(worker, member, 2, challenger=1)  # on probation
    (promoted,) = ensemble.events("promoted")
    assert (promoted["model"], promoted["version"]) == (member, 2)
    retrainer.kill()
    ensemble.advance(1)
    assert ensemble.messages("forecasts", "b")[-1]["weights"][member] > 0.8
    names = ("brokers", "prefix", "repository")
    flags = [part for name in names for part in (f"--{name}", ensemble.said[name])]
    run("models", "rollback", "--model", member, *flags)
    runs(worker, member, 1)
    ensemble.advance(1)
    assert ensemble.messages("forecasts", "b")[-1]["weights"][member] < 0.5

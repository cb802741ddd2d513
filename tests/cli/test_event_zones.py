"""`foreband event` reads a local time in the zone that the workers have for its series."""

import pytest

from foreband.inference import Repository
from tests import models
from tests.commands import run
from tests.system.harness import Deployment

SETTINGS = """
[groups.pv]
series = ["pv-*"]
timezone = "Asia/Tokyo"
"""


@pytest.mark.slow
def test_the_zone_is_the_groups_or_else_the_models(kafka, tmp_path):
    topics, manifest = Deployment(kafka, tmp_path), models.manifest(timezone="Europe/Paris")
    Repository(tmp_path / "models").publish("default", models.graph(manifest), manifest)
    (config := tmp_path / "foreband.toml").write_text(SETTINGS)
    rows = [f"{name},outage,2099-01-05 12:00\n" for name in ("feeder", "pv-1")]
    (table := tmp_path / "events.csv").write_text("".join(["series,kind,from\n", *rows]))
    flags = ["--brokers", kafka.address, "--prefix", topics.settings.prefix, "--wait", 0]
    flags += ["--config", config, "--repository", tmp_path / "models"]

    run("event", "send", table, *flags)
    run("event", "outage", "other", "--from", "2099-01-05 12:00", *flags)
    hours = {each["series"]: each["from"][11:] for each in topics.messages("events")}
    assert hours == {"feeder": "11:00:00Z", "pv-1": "03:00:00Z", "other": "11:00:00Z"}

import json
import os
import signal
import time

import numpy as np
import pytest

from foreband.schemas.settings import load_settings
from foreband.stream.pipe import Pipe
from tests.commands import run
from tests.docs.desk import type_in
from tests.docs.shown import WEATHER
from tests.processes import start_python
from tests.system.harness import Deployment, until
from tests.weather.open_meteo import HOUR, seconds, value

SETTINGS = """
place = [50, 8]
known = ["temperature_2m"]
[weather.places]
"feeder-7" = [52.52, 13.41]
"""


@pytest.fixture
def config(tmp_path, server):
    server.clock = time  # the command runs in a process of its own
    (path := tmp_path / "foreband.toml").write_text(SETTINGS)
    return path


def test_it_polls_into_kafka_until_it_is_stopped(kafka, config, server, tmp_path):
    service = Deployment(kafka, tmp_path)
    where = "--brokers", kafka.address, "--prefix", service.settings.prefix
    server.key = "s3cret"
    said = {"FOREBAND_WEATHER__EVERY": "1s", "FOREBAND_WEATHER__API_KEY": server.key}
    arguments = ["-m", "foreband", "weather", "--config", str(config), *where]
    process = start_python(arguments, tmp_path / "log", os.environ | said)
    try:
        until(lambda: process.output().count("published weather") > 1 or not process.running)
        os.kill(process.pid, signal.SIGTERM)
        assert process.succeeds(), process.output()
    finally:
        process.stop(0)
    log = [json.loads(line)["message"] for line in process.output().splitlines()]
    assert "CC BY 4.0" in log[0] and "s3cret" not in process.output()
    sent = [(record.key, json.loads(record.value)) for record in service.records("covariates")]
    assert len({(key, each["time"]) for key, each in sent}) == len(sent) >= 100
    for key, each in sent:
        field, latitude = {b"default": ("group", 50), b"feeder-7": ("series", 52.52)}[key]
        assert (
            each[field] == key.decode() and 0 <= time.time() - seconds(each["available_at"]) < 600
        )
        assert each["covariates"] == {"temperature_2m": value("", latitude, seconds(each["time"]))}


def test_pipe_gives_each_series_the_printed_weather_of_its_place_once_it_is_available(config):
    began = int(time.time())
    printed = run("weather", "--config", config, "--once", "--stdout")
    assert "non-commercial" in printed.stderr
    pipe, hour = Pipe(load_settings(config)), began // HOUR + 1
    assert not pipe.feed(printed.stdout.encode().splitlines(), began * 1000).dead_letters
    cutoffs = np.array([time.time() + 1, time.time() + 1, began - 1], np.int64) * 1000
    store = pipe.shard.groups.stores["default"]
    own, other, early = store.as_of(["feeder-7", "other", "other"], np.full(3, hour), cutoffs, 24)
    for (found,), latitude in [(own, 52.52), (other, 50)]:
        assert found.tolist() == [value("", latitude, (hour + n) * HOUR) for n in range(24)]
    assert np.isnan(early).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--out", "weather.csv"), "--out needs --from"),
        (("--from", "2025-01-01"), "need --out"),
        (("--out", "weather.csv", "--from", "May"), "--from: write a date"),
        (("--place", "52.52"), "setting place: write a latitude and a longitude"),
    ],
)
def test_a_mistaken_flag_is_named(flags, message):
    assert message in run("weather", *flags, fails=True).stderr


@pytest.mark.slow
@pytest.mark.parametrize("line", WEATHER)
def test_the_manuals_commands_give_their_results(line, kafka, config, tmp_path):
    service = Deployment(kafka, tmp_path)
    once = line if "--once" in line or "--out" in line else f"{line} --once"
    type_in(once, tmp_path, brokers=kafka.address, prefix=service.settings.prefix)
    written = [path.read_text().splitlines() for path in tmp_path.glob("weather.*")]
    assert len(written[0] if written else service.records("covariates")) >= 50

"""The guide to going live, followed from top to bottom.

Its commands run as shown, but for their ports and dates. The history ends where last month began,
and the meters then send all that has happened since, so that there is a month to score.
"""

import io
import json
import re
import shlex
import time
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest

from foreband.archive import Archive
from foreband.local.server import choose_ports
from tests.docs.desk import environment, type_in
from tests.docs.shown import GOING_LIVE, ROOT, code_in
from tests.docs.test_on_servers import has_printed, is_ready
from tests.mqtt.site import Device
from tests.processes import start_python
from tests.required import program
from tests.system.harness import Deployment, reading, until
from tests.weather.open_meteo import HOUR, Server

HISTORY_DAYS = 42


def temperature(seconds):
    """Two waves whose periods are not whole days."""
    return np.round(10 + 6 * np.sin(seconds / HOUR / 13) + 3 * np.sin(seconds / HOUR / 5.3), 2)


def feeders(times):
    wave = 80 * np.sin(times.hour.to_numpy() / 24 * 2 * np.pi)
    usual = 470 + wave - 5 * temperature(times.as_unit("s").asi8)
    noise = np.random.default_rng(0).normal(0, 4, (2, len(times)))
    return pd.DataFrame({"feeder-7": usual + noise[0], "feeder-8": usual / 2 + noise[1]}, times)


class Operator:
    """Types the page's next command, which must be the one that the test expects."""

    def __init__(self, folder, changes, said, held):
        self.folder, self.changes, self.said, self.held = folder, changes, said, held
        shown = r"^    ((?:foreband|curl|mosquitto_\w+|python) .*)"
        self.lines = re.findall(shown, self.moved(GOING_LIVE.read_text()), re.M)
        self.started = []

    def moved(self, text):
        return re.sub("|".join(map(re.escape, self.changes)), lambda m: self.changes[m[0]], text)

    def _next(self, begins):
        line = self.lines.pop(0)
        assert line.startswith(begins), line
        return line

    def run(self, begins):
        return type_in(self._next(begins), self.folder, **self.said)

    def start(self, begins):
        name, *words = shlex.split(self._next(begins))
        arguments = words if name == "python" else ["-m", name, *words]
        log = self.folder / f"{len(self.started)}.log"
        process = start_python(arguments, log, environment(**self.said), name == "python")
        self.held.callback(lambda: print(process.output()[-2000:]))
        self.held.callback(process.stop, 0)
        self.started.append(process)
        return process


@pytest.mark.slow
def test_the_guide_leads_to_what_it_says(kafka, mosquitto, tmp_path):
    program("curl", package="curl")
    program("mosquitto_pub", package="mosquitto-clients")
    now = pd.Timestamp.now("Europe/Amsterdam")
    live_from = now.normalize().replace(day=1) - pd.DateOffset(months=1)
    first = live_from.tz_convert("UTC") - pd.Timedelta(days=HISTORY_DAYS)
    last = now.tz_convert("UTC").floor("h") - pd.Timedelta(hours=1)
    load = feeders(pd.date_range(first, last, freq="h", name="timestamp"))
    history, live = load[load.index < live_from], load[load.index >= live_from]
    history.to_csv(tmp_path / "load.csv")
    (live + np.random.default_rng(1).normal(0, 40, live.shape)).to_csv(tmp_path / "vendor.csv")
    (tmp_path / "examples").symlink_to(ROOT / "examples")

    page, api, bridge = choose_ports(0, 2)
    changes = {
        "2026-01-01": f"{first:%F}",
        "2026-02-03": f"{first + pd.Timedelta(days=20):%F}",
        "2026-02-04": f"{first + pd.Timedelta(days=21):%F}",
        "2026-03-01T12:00:00Z": f"{last:%FT%TZ}",
        "412.5": f"{live['feeder-7'].iloc[-1]:.1f}",
        ":6070/": f":{api}/",
        "mosquitto_pub": f"mosquitto_pub -p {mosquitto.port}",
        "mosquitto_sub": f"mosquitto_sub -p {mosquitto.port} -W 60",
        "mqtt_controller.py": f"mqtt_controller.py --port {mosquitto.port}",
    }
    with ExitStack() as held:
        weather = held.enter_context(Server(time))
        weather.value = lambda variable, latitude, at, lead: float(temperature(at))
        topics = Deployment(kafka, tmp_path, gate=["10:00"], horizon=48)
        said = {"brokers": kafka.address, "prefix": topics.settings.prefix, "port": page}
        said |= {"archive__port": api, "mqtt__port": bridge, "mqtt__server": mosquitto.address}
        said |= {"mqtt__root": "foreband"} | {f"weather__{k}": v for k, v in weather.urls.items()}
        operator = Operator(tmp_path, changes, said, held)

        (tmp_path / "foreband.toml").write_text(code_in("toml")["going-live-1"])
        (tmp_path / "capacities.csv").write_text(code_in("csv")["going-live-1"])
        (tmp_path / "events.csv").write_text(operator.moved(code_in("csv")["going-live-2"]))

        operator.run("foreband weather")
        assert "models" in operator.run("foreband train")

        worker, archiver = operator.start("foreband serve"), operator.start("foreband archive")
        feed = operator.start("foreband weather")
        until(lambda: is_ready(worker, page) and is_ready(archiver, api), 120)
        until(lambda: has_printed(feed, "published weather"), 60)

        # A series that a load creates is due no gate before the load, by the wall clock. One that
        # has had a reading gets the schedules of the month that is about to be sent.
        time_of = history.index[-1].isoformat()
        early = [reading(name, 0, time=time_of, value=v) for name, v in history.iloc[-1].items()]
        topics.feed(early)

        operator.run("foreband load")
        (event,) = operator.run("foreband event send").split()
        assert re.search(
            f"{event} +feeder-8 +exclude .* wrong clock", operator.run("foreband event")
        )
        assert len(topics.messages("forecasts")) == len(early)

        mqtt = operator.start("foreband mqtt")
        until(lambda: is_ready(mqtt, bridge), 60)
        readings = [
            (f"meters/{name}/power", json.dumps({"time": at.isoformat(), "value": value}))
            for (at, name), value in live.stack().items()
            if (at, name) != (last, "feeder-7")
        ]
        with Device(mosquitto) as meters:
            meters.send(readings)
        operator.run("mosquitto_pub")
        until(lambda: len(topics.records("readings")) == len(early) + live.size, 60)
        topics.settle()
        settled, forecasts = time.time() * 1000, topics.messages("forecasts", "feeder-7")[1:]
        assert len(forecasts) == len(live) and not topics.messages("dead-letters")
        for each in forecasts[0], forecasts[-1]:
            assert (each["status"], each["model"]) == ("ok", "default") and not each.get(
                "warnings"
            ), each

        with Device(mosquitto, topic := "foreband/forecasts/feeder-7") as watcher:
            until(lambda: forecasts[-1] in map(json.loads, watcher.payloads(topic)), 60)
        assert json.loads(operator.run("mosquitto_sub")) == forecasts[-1]
        upper = next(
            each["upper"] for each in forecasts[-1]["intervals"] if each["coverage"] == 0.9
        )
        controller = operator.start("python examples/")
        until(lambda: has_printed(controller, "shed" if max(upper[:4]) > 450 else "release"), 30)

        with Archive(tmp_path / "archive.db") as archive:
            until(lambda: archive.complete_until() > settled, 60)
            assert len(archive.readings()) == load.size
        schedule = pd.read_csv(io.StringIO(operator.run("curl")))
        *_, newest = schedules = topics.messages("schedules", "feeder-7")
        days = pd.date_range(f"{live_from:%F}", newest["day"])[1:]
        assert [each["day"] for each in schedules] == list(days.strftime("%F"))
        assert schedule["q0.5"].tolist() == newest["median"] and not schedule["stale"].any()
        overloads = json.loads(operator.run("curl"))
        assert {each["series"] for each in overloads["items"]} == {"feeder-7"}
        assert not overloads["stale"]

        printed = operator.run("foreband score")
        assert printed.count("Foreband beats vendor") == 2 and "against vendor" in printed
        assert printed.count("Foreband beats the best naive") == 2
        scores = pd.read_csv(tmp_path / "scores.csv").query("forecast == 'foreband'")
        assert set(scores["month"].dropna()) == {f"{live_from:%Y-%m}"}
        overall = scores.query("by == 'all'").set_index("kind")
        assert sorted(overall.index) == ["forecasts", "schedules"]
        assert overall["coverage"].between(0.8, 0.97).all()
        assert (overall["bias"].abs() < overall["MAE"] / 2).all()
        assert "feeder-8" in (tmp_path / "scores.html").read_text()

        assert not operator.lines
        assert all(each.running and "Traceback" not in each.output() for each in operator.started)

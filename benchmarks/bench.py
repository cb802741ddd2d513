"""Deployments under test, and what a forecast costs in each."""

import json
import os
import shutil
import sys
import tempfile
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import msgspec

from benchmarks import load
from benchmarks.fleet import SETTINGS, Fleet, Originals, Warm
from foreband.inference import Repository
from foreband.local import Kafka
from foreband.schemas.settings import Settings
from tests.system.harness import Deployment, until

BURST = 10_000


@dataclass
class Stack:
    """A deployment with topics of its own, and the fleet that reports to it."""

    service: Deployment
    fleet: Fleet
    servers: dict = field(default_factory=dict)
    """More processes to time, by name."""

    def work_off(self, count):
        return load.work_off(self.service, self.fleet, count)

    def timed(self, count):
        """Microseconds a forecast: on the clock, and of CPU in each process."""
        pids = {"worker": [worker.process.pid for worker in self.service.workers]}
        pids |= {name: [server.pid] for name, server in self.servers.items()}

        def clocks():
            return {name: sum(map(load.cpu_seconds, each)) for name, each in pids.items()}

        before, wall, after = clocks(), self.work_off(count), clocks()
        spent = {"wall": wall} | {name: after[name] - before[name] for name in pids}
        return {f"{name} us": 1e6 * seconds / count for name, seconds in spent.items()}

    def check_all_ok(self):
        """A figure counts only if the model served, fully warmed up, wherever it may be asked."""

        def made(name="forecasts_total", **labels):
            return sum(each.metric(name, **labels) for each in self.service.workers)

        until(lambda: made() == self.fleet.sent, 10)
        stuck = made("warnings_total", warning="stuck")
        assert stuck < self.fleet.sent / 20, "too many meters are stuck"
        assert made(status="ok") + stuck == self.fleet.sent, "some forecasts were not ok"


class Bench:
    """The real series, their model and their warm state. `keep` holds these between runs."""

    def __init__(self, data, setting, keep, series, runs, seconds):
        self.originals, self.series, self.runs = Originals(data, SETTINGS[setting]), series, runs
        self._setting, self.seconds = setting, seconds
        self._keep, self.repository = keep, Repository(keep / "models")
        if not self.repository.versions("default"):
            self.originals.train(self.repository)
        self._usual = {"model": "default", "kafka": {}, "silent_after": "1d"}
        self._usual |= SETTINGS[setting].settings | {"step": self.originals.settings.step}
        settings = Settings(**self._usual, repository=self.repository.path)
        self.warm = self.kept("warm", partial(self.originals.warm, self.repository, settings), Warm)

    def kept(self, name, make, kind=Any):
        if not (file := self._keep / name).exists():
            file.write_bytes(msgspec.msgpack.encode(make()))
        return msgspec.msgpack.decode(file.read_bytes(), type=kind)

    @contextmanager
    def part(self):
        """A fresh broker. It ends with the block, as does all that was deployed on it."""
        with ExitStack() as self.running:
            self._scratch = Path(self.running.enter_context(tempfile.TemporaryDirectory()))
            self.running.enter_context(redirect_stdout(sys.stderr))
            self.broker = self.running.enter_context(Kafka(self._scratch / "kafka"))
            yield

    def deploy(self, series=None, first_step=0, **said):
        """A stack with default settings, a copy of the model, and no workers."""
        said = self._usual | said
        folder = Path(tempfile.mkdtemp(dir=self._scratch))
        shutil.copytree(self.repository.path, folder / "models")
        service = self.running.enter_context(Deployment(self.broker, folder, **said))
        partitions = service.settings.kafka.partitions
        fleet = Fleet(self.originals, series or self.series, partitions, first_step)
        return Stack(service, fleet, {"broker": self.broker})

    def foreband(self, series=None, journals=False, **said):
        """A stack whose worker has restored the fleet. Without journals that is sooner done."""
        stack = self.deploy(series, **said)
        load.publish(stack.service, "state", stack.fleet.state(self.warm, journals))
        stack.service.worker().ready()
        return stack

    def compare(self, stacks):
        """Report and return the medians of several bursts, after one that is not counted.

        The stacks take turns, so that a machine whose speed changes treats them alike.
        """
        runs = {name: [] for name in stacks}
        for _ in range(1 + self.runs):
            for name, stack in stacks.items():
                runs[name].append(stack.timed(BURST))
        medians = {}
        for name, (_, *counted) in runs.items():
            medians[name] = {key: median(run[key] for run in counted) for key in counted[0]}
            rates = sorted(1e6 / run["worker us"] for run in counted)
            figures = {
                "forecasts a worker CPU second": median(rates),
                "slowest run": rates[0],
                "fastest run": rates[-1],
            }
            self.report(name, figures | medians[name])
        return medians

    def report(self, name, figures):
        line = {"setting": self._setting, "part": name, **figures, "load": os.getloadavg()[0]}
        rounded = {k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in line.items()}
        print(json.dumps(rounded), file=sys.__stdout__, flush=True)


def restore_figures(worker):
    held = worker.logged("restored")
    ends = [datetime.fromisoformat(entry["time"]).timestamp() for entry in held]
    start = min(end - entry["seconds"] for end, entry in zip(ends, held, strict=True))
    serving = datetime.fromisoformat(worker.logged("serving")[0]["time"]).timestamp()
    return {
        "series": sum(entry["series"] for entry in held),
        "seconds": max(ends) - start,
        "seconds to the first served": serving - start,
        "peak MB": load.megabytes(worker.process.pid, "VmHWM"),
    }

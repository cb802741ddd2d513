"""The figures in docs/performance.md: `python -m benchmarks.throughput DATA_FOLDER [PART ...]`.

Each part starts its own Kafka, and prints a line of JSON for each result.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from statistics import median

import msgspec

from benchmarks import load, per_message
from benchmarks.fleet import Fleet, Originals
from foreband.inference import Repository
from foreband.local import Kafka, Triton
from tests.system.harness import Deployment, until

CEILING = "import runpy; runpy.run_module('benchmarks.ceiling', run_name='__main__')"
PER_MESSAGE = "from benchmarks.per_message import serve; serve({!r})"
TELLING = """
import os
os.environ["NUMBA_DEBUG_CACHE"] = "1"
from foreband.cli.main import main
main()
"""
BURST = 10_000
WRITTEN = ("state", "forecasts")


class Bench:
    """The real series, their model and their warm state. `keep` holds these between runs."""

    def __init__(self, data, keep, series, runs):
        self.originals, self.series, self.runs = Originals(data), series, runs
        self._keep, self.repository = keep, Repository(keep / "models")
        if not self.repository.versions("default"):
            self.originals.train(self.repository)
        self.warm = self.kept("warm", lambda: self.originals.warm(self.repository))

    def kept(self, name, make):
        if not (file := self._keep / name).exists():
            file.write_bytes(msgspec.msgpack.encode(make()))
        return msgspec.msgpack.decode(file.read_bytes())

    @contextmanager
    def deployed(self, series=None, **said):
        """A broker of its own, a deployment with default settings and no workers, and a fleet."""
        usual = {"model": "default", "horizon": 24, "kafka": {}, "silent_after": "1d"}
        said = usual | {"repository": str(self._keep / "models")} | said
        with (
            tempfile.TemporaryDirectory() as scratch,
            Kafka(Path(scratch, "kafka")) as self.broker,
            redirect_stdout(sys.stderr),
            Deployment(self.broker, Path(scratch), **said) as service,
        ):
            partitions = service.settings.kafka.partitions
            yield service, Fleet(self.originals, series or self.series, partitions)

    def restored(self, service, fleet, journals=True):
        """A worker that has restored the whole fleet."""
        load.publish(service, "state", fleet.state(self.warm, journals))
        return service.worker().ready()

    def cost(self, service, fleet, burst=BURST, **others):
        """Medians of several bursts, after a small one. `others` are more processes to time."""
        load.work_off(service, fleet, burst // 5)
        pids = {"worker": [worker.process.pid for worker in service.workers]}
        pids |= {name: [server.pid] for name, server in ({"broker": self.broker} | others).items()}

        def clocks():
            return {name: sum(map(load.cpu_seconds, each)) for name, each in pids.items()}

        runs = []
        for _ in range(self.runs):
            before, wall, after = clocks(), load.work_off(service, fleet, burst), clocks()
            runs.append({"wall": wall} | {name: after[name] - before[name] for name in pids})
        rates = sorted(burst / run["worker"] for run in runs)
        return {
            "forecasts a worker CPU second": median(rates),
            "slowest run": rates[0],
            "fastest run": rates[-1],
            "forecasts a second": burst / median(run["wall"] for run in runs),
            **{f"{name} us": 1e6 * median(run[name] for run in runs) / burst for name in pids},
        }


def report(name, figures):
    line = {"part": name, **figures, "load average": os.getloadavg()[0]}
    rounded = {k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in line.items()}
    print(json.dumps(rounded), file=sys.__stdout__, flush=True)


def check_all_ok(service, fleet):
    """A figure counts only if the model served every reading, fully warmed up."""

    def made(**labels):
        return sum(worker.metric("forecasts_total", **labels) for worker in service.workers)

    until(lambda: made() == fleet.sent, 10)
    assert made(status="ok") == fleet.sent, "some forecasts were not ok"


def restore_figures(worker):
    held = worker.logged("restored")
    return {
        "series": sum(entry["series"] for entry in held),
        "seconds": sum(entry["seconds"] for entry in held),
        "peak MB": load.megabytes(worker.process.pid, "VmHWM"),
    }


def in_process(bench):
    with bench.deployed() as (service, fleet):
        worker = bench.restored(service, fleet)
        report("restore", restore_figures(worker))
        report("in process", cost := bench.cost(service, fleet))
        stages = ("decode", "observe", "inference", "issue", "commit")
        seconds = {s: worker.metric("stage_duration_seconds_sum", stage=s) for s in stages}
        report("stages, wall us", {s: 1e6 * spent / fleet.sent for s, spent in seconds.items()})
        half = round(cost["forecasts a second"] / 2)
        report("in process, half load", load.latencies(service, fleet, half, 10))
        report("in process, idle", load.latencies(service, fleet, 4, 10))
        check_all_ok(service, fleet)
    return half


def ceiling(bench, rate):
    with bench.deployed() as (service, fleet):
        service.worker(CEILING)
        report("ceiling", bench.cost(service, fleet, 3 * BURST))
        report("ceiling, at that load", load.latencies(service, fleet, rate, 10))
        report("ceiling, idle", load.latencies(service, fleet, 4, 10))


def against_ceiling(bench):
    ceiling(bench, in_process(bench))


def against_faust(bench):
    warm = bench.kept("per-message", lambda: per_message.warm(bench.originals))
    with bench.deployed() as (service, fleet):
        seeds = service.folder / "seeds"
        states = {name: warm[name.partition("/")[0]] for name in fleet.names}
        seeds.write_bytes(msgspec.msgpack.encode(states))
        load.publish(service, "readings", [])
        service.worker(PER_MESSAGE.format(str(seeds)))
        cost = bench.cost(service, fleet, BURST // 5)
        until(lambda: len(service.records("forecasts")) == fleet.sent, 30)
        changelog = load.stored_bytes(bench.broker, service, "workers-series-changelog")
        report("per message", cost | {"state bytes": changelog / fleet.sent})


def through_triton(bench):
    # A missed deadline would time the fallback.
    with Triton(bench.repository.path) as triton:
        said = {"triton": triton.address, "inference": {"deadline_seconds": 60}}
        with bench.deployed(**said) as (service, fleet):
            bench.restored(service, fleet, journals=False)
            report("through Triton", bench.cost(service, fleet, triton=triton))
            check_all_ok(service, fleet)


def two_workers(bench):
    with bench.deployed() as (service, fleet):
        bench.restored(service, fleet, journals=False)
        report("one worker", bench.cost(service, fleet))
        service.worker()
        until(lambda: all(w.metric("partitions") == 2 and w.is_ready() for w in service.workers))
        report("two workers", bench.cost(service, fleet))
        check_all_ok(service, fleet)


def at_scale(bench):
    """Every series reports at once. Restoring from snapshots alone keeps the set-up short."""
    with bench.deployed() as (service, fleet):
        worker = bench.restored(service, fleet, journals=False)
        pid, figures = worker.process.pid, restore_figures(worker)
        report("restore from snapshots", figures | {"MB": load.megabytes(pid)})
        load.forget_peak(pid)
        load.work_off(service, fleet, bench.series)
        memory = {"MB": load.megabytes(pid), "peak MB": load.megabytes(pid, "VmHWM")}
        report("after a burst", {"series": bench.series} | memory)
        report("at scale", {"series": bench.series} | bench.cost(service, fleet))
        check_all_ok(service, fleet)


def long_run(bench):
    """Each series goes through its journal's ring again and again, with compaction sped up."""
    size, hours = 500, 64
    with bench.deployed(size) as (service, fleet):
        pid = bench.restored(service, fleet).process.pid
        seeded = load.stored_bytes(bench.broker, service, "state")
        load.work_off(service, fleet, size * hours)
        state, forecasts = (load.stored_bytes(bench.broker, service, t) for t in WRITTEN)
        message = median(len(record.value) for record in service.records("forecasts"))
        written = {"state": (state - seeded) / fleet.sent, "forecasts": forecasts / fleet.sent}
        report("bytes a reading", written | {"forecast message": message})
        load.compact_eagerly(service)
        for _ in range(bench.runs):
            load.work_off(service, fleet, size * hours)
            time.sleep(load.COMPACTION_SECONDS)
            load.work_off(service, fleet, 4)  # only a write closes a segment
            time.sleep(load.COMPACTION_SECONDS)
            held = load.stored_bytes(bench.broker, service, "state") / 1e6
            figures = {"MB": load.megabytes(pid), "state topic MB": held}
            report("long run", {"hours": fleet.sent // size} | figures)


def offline(bench):
    def help_seconds():
        began = time.monotonic()
        program = Path(sys.executable).with_name("foreband")
        subprocess.run([program, "--help"], check=True, capture_output=True)
        return time.monotonic() - began

    rates = [bench.originals.replay_rate(bench.repository) for _ in range(bench.runs)]
    report("backtest", {"origins a CPU second": median(rates)})
    report("--help", {"seconds": median(help_seconds() for _ in range(3 * bench.runs))})


def restart(bench):
    """Numba says what it loads and what it compiles and saves, when asked to."""
    with bench.deployed(100) as (service, fleet):
        bench.restored(service, fleet)
        load.work_off(service, fleet, 100)
        service.workers[0].terminate()
        began = time.monotonic()
        worker = service.worker(TELLING).ready()
        figures = {"seconds to ready": time.monotonic() - began}
        load.work_off(service, fleet, 100)
        worker.terminate()
        said = worker.process.output()
        report("restart", figures | {w: said.count(f"data {w}") for w in ("loaded", "saved")})


PARTS = {
    "ceiling": against_ceiling,
    "faust": against_faust,
    "triton": through_triton,
    "two-workers": two_workers,
    "scale": at_scale,
    "long-run": long_run,
    "offline": offline,
    "restart": restart,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--series", type=int, default=10_000)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--keep", type=Path, help="a folder for the model and the warm state")
    given = parser.parse_intermixed_args()
    if unknown := set(given.parts) - PARTS.keys():
        parser.error(f"there is no part {min(unknown)!r}")
    os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])  # workers start in other folders
    with tempfile.TemporaryDirectory() as scratch:
        keep = (given.keep or Path(scratch)).absolute()
        bench = Bench(given.folder, keep, given.series, given.runs)
        for name in given.parts or PARTS:
            PARTS[name](bench)


if __name__ == "__main__":
    main()

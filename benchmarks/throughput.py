"""The figures in docs/performance.md: `python -m benchmarks.throughput DATA_FOLDER [PART ...]`.

Each part starts its own Kafka, and prints a line of JSON for each result.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import msgspec

from benchmarks import load, per_message
from benchmarks.bench import BURST, Bench, report, restore_figures
from foreband.local import Triton
from tests.system.harness import until

CEILING = "import runpy; runpy.run_module('benchmarks.ceiling', run_name='__main__')"
PER_MESSAGE = "from benchmarks.per_message import serve; serve({!r})"
TELLING = """
import os
os.environ["NUMBA_DEBUG_CACHE"] = "1"
from foreband.cli.main import main
main()
"""
STAGES = ("decode", "observe", "inference", "issue", "commit")
WRITTEN = ("state", "forecasts")


def ceiling(bench):
    stack = bench.deploy(burst=3 * BURST)
    stack.service.worker(CEILING)
    return stack


def faust(bench):
    stack = bench.deploy(burst=BURST // 5)
    warm = bench.kept("per-message", lambda: per_message.warm(bench.originals))
    states = {name: warm[name.partition("/")[0]] for name in stack.fleet.names}
    (seeds := stack.service.folder / "seeds").write_bytes(msgspec.msgpack.encode(states))
    load.publish(stack.service, "readings", [])
    stack.service.worker(PER_MESSAGE.format(str(seeds)))
    return stack


def through_triton(bench):
    triton = bench.running.enter_context(Triton(bench.repository.path))
    # A missed deadline would time the fallback.
    stack = bench.foreband(triton=triton.address, inference={"deadline_seconds": 60})
    stack.servers["triton"] = triton
    return stack


def side_by_side(bench):
    ours = {"in process": bench.foreband(), "through Triton": through_triton(bench)}
    usual = faust(bench)
    bench.compare(ours | {"per message": usual, "ceiling": ceiling(bench)})
    for stack in ours.values():
        stack.check_all_ok()
    until(lambda: len(usual.service.records("forecasts")) == usual.fleet.sent, 30)
    changelog = load.stored_bytes(bench.broker, usual.service, "workers-series-changelog")
    report("per message", {"state bytes": changelog / usual.fleet.sent})
    (worker,), sent = ours["in process"].service.workers, ours["in process"].fleet.sent
    seconds = {stage: worker.metric("stage_duration_seconds_sum", stage=stage) for stage in STAGES}
    report("stages, wall us", {stage: 1e6 * spent / sent for stage, spent in seconds.items()})


def latency(bench):
    """The first run of each is not counted: the broker's Java is still being compiled."""
    ours = bench.foreband()
    stacks = {"in process": ours, "ceiling": ceiling(bench)}
    ours.work_off(bench.series)
    full = 1e6 / median(ours.timed(BURST)["wall us"] for _ in range(bench.runs))
    for name, rate in {"half load": round(full / 2), "idle": 4}.items():
        runs = [
            [load.latencies(each.service, each.fleet, rate, 10) for each in stacks.values()]
            for _ in range(1 + bench.runs)
        ]
        for stack, (_, *counted) in zip(stacks, zip(*runs, strict=True), strict=True):
            figures = {key: median(run[key] for run in counted) for key in counted[0]}
            worst = max(run["p99 ms"] for run in counted)
            report(f"{stack}, {name}", figures | {"worst p99 ms": worst})
    ours.check_all_ok()


def restore(bench):
    """Journals are as long as they are in service."""
    service, runs = bench.foreband(journals=True).service, []
    for _ in range(bench.runs):
        runs.append(restore_figures(service.workers[-1]))
        service.workers[-1].terminate()
        if len(runs) < bench.runs:
            service.worker().ready()
    seconds = sorted(run["seconds"] for run in runs)
    figures = {key: median(run[key] for run in runs) for key in runs[0]}
    report("restore", figures | {"fastest run": seconds[0], "slowest run": seconds[-1]})


def two_workers(bench):
    one, two = bench.foreband(), bench.foreband()
    two.service.worker()
    until(lambda: all(w.metric("partitions") == 2 and w.is_ready() for w in two.service.workers))
    bench.compare({"one worker": one, "two workers": two})
    one.check_all_ok()
    two.check_all_ok()


def at_scale(bench):
    """A tenth of `--series`, as many, and ten times as many. First all of them report at once."""
    stacks = {}
    for size in (bench.series // 10, bench.series, 10 * bench.series):
        stack = stacks[f"{size} series"] = bench.foreband(size)
        pid = (worker := stack.service.workers[0]).process.pid
        report("restored from snapshots", restore_figures(worker) | {"MB": load.megabytes(pid)})
        load.forget_peak(pid)
        seconds = stack.work_off(max(size, BURST))
        memory = {"MB": load.megabytes(pid), "peak MB": load.megabytes(pid, "VmHWM")}
        report("after a burst", {"series": size, "seconds": seconds} | memory)
    bench.compare(stacks)
    for stack in stacks.values():
        stack.check_all_ok()


def long_run(bench):
    """Each series goes through its journal's ring again and again, with compaction sped up."""
    size, hours = 500, 64
    stack = bench.foreband(size, journals=True)
    service, fleet, pid = stack.service, stack.fleet, stack.service.workers[0].process.pid
    seeded = load.stored_bytes(bench.broker, service, "state")
    stack.work_off(size * hours)
    state, forecasts = (load.stored_bytes(bench.broker, service, topic) for topic in WRITTEN)
    message = median(len(record.value) for record in service.records("forecasts"))
    written = {"state": (state - seeded) / fleet.sent, "forecasts": forecasts / fleet.sent}
    report("bytes a reading", written | {"forecast message": message})
    load.compact_eagerly(service)
    for _ in range(bench.runs):
        stack.work_off(size * hours)
        time.sleep(load.COMPACTION_SECONDS)
        stack.work_off(4)  # only a write closes a segment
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
    stack = bench.foreband(100, journals=True)
    stack.work_off(100)
    stack.service.workers[0].terminate()
    began = time.monotonic()
    worker = stack.service.worker(TELLING).ready()
    figures = {"seconds to ready": time.monotonic() - began}
    stack.work_off(100)
    worker.terminate()
    said = worker.process.output()
    report("restart", figures | {word: said.count(f"data {word}") for word in ("loaded", "saved")})


PARTS = {
    "stacks": side_by_side,
    "latency": latency,
    "restore": restore,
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
            with bench.part():
                PARTS[name](bench)


if __name__ == "__main__":
    main()

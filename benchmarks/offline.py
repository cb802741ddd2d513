"""Peak memory and time of `backtest` and `train` on a fleet, by its size and the cores.

    python -m benchmarks.offline DATA [backtest] [train] [--series 200 1000] [--cores 2 1]

Each series is one hourly year of a PJM zone, from its own week on and with its own scale. Each
command runs as a user would run it, with `--out` and `--report` for the backtest. The first size
runs on each number of cores, and the others on the first number. Ratios are to the first row.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from benchmarks.tasks import AGAINST_PEERS

COMMANDS = ("backtest", "train")
HOURS, WEEK = 365 * 24, 7 * 24
SAMPLE_SECONDS = 0.1


def write_fleet(folder, count, path):
    """A wide Parquet file. Starts are whole weeks apart, so that weekdays fit the calendar."""
    table = AGAINST_PEERS["pjm"].load(folder)[0]
    zones = table.tidy().set_index("timestamp").asfreq("1h").ffill().dropna()
    weeks, scales = (len(zones) - HOURS) // WEEK, np.random.default_rng(0).uniform(0.5, 2, count)
    columns = {}
    for n, scale in enumerate(scales):
        week, zone = divmod(n, zones.shape[1])
        values = zones.iloc[week % weeks * WEEK :, zone].to_numpy()[:HOURS]
        columns[f"{zones.columns[zone]}-{week}"] = (scale * values).round(1)
    pd.DataFrame(columns, zones.index[:HOURS]).reset_index().to_parquet(path, index=False)


def resident_bytes(process):
    """Of a process and all its descendants."""
    total = 0
    with suppress(psutil.NoSuchProcess):
        for each in (process, *process.children(recursive=True)):
            total += each.memory_info().rss
    return total


def measure(words, cores, scratch):
    """One `foreband` command, held to so many cores."""
    allowed, log = sorted(os.sched_getaffinity(0))[:cores], scratch / "log"
    began, peak = time.monotonic(), 0
    with log.open("wb") as output:
        process = psutil.Popen(
            [sys.executable, "-m", "foreband", *map(str, words)],
            stdout=output,
            stderr=subprocess.STDOUT,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            peak = max(peak, resident_bytes(process))
            time.sleep(SAMPLE_SECONDS)
    _, status, usage = ended
    if status:
        sys.exit(log.read_text())
    return {
        # The kernel's own figure catches a peak between samples, but only of one process.
        "peak GB": max(peak, usage.ru_maxrss * 1024) / 1e9,
        "seconds": time.monotonic() - began,
        "CPU seconds": usage.ru_utime + usage.ru_stime,
    }


def words_of(command, file, model, scratch):
    words = [command, file, "--timezone", "America/New_York", "--country", "US", "--model", model]
    if command == "train":
        return [*words, "--repository", scratch / "models"]
    return [*words, "--out", scratch / "forecasts.parquet", "--report", scratch / "report.html"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("commands", nargs="*", metavar="COMMAND", help=", ".join(COMMANDS))
    parser.add_argument("--series", nargs="+", type=int, default=[200, 1000])
    parser.add_argument("--cores", nargs="+", type=int, default=[2, 1])
    parser.add_argument("--model", default="default", help="a recipe, or fallback for a backtest")
    given = parser.parse_args()
    if unknown := set(given.commands) - set(COMMANDS):
        parser.error(f"there is no command {min(unknown)}; choose from {', '.join(COMMANDS)}")
    if min(given.series) < 1 or not 1 <= min(given.cores) <= max(given.cores) <= len(
        os.sched_getaffinity(0)
    ):
        parser.error("give at least one series, and from one core to as many as there are")
    cases = [(given.series[0], cores) for cores in given.cores]
    cases += [(count, given.cores[0]) for count in given.series[1:]]

    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        for count in {1, *given.series}:
            write_fleet(given.folder, count, scratch / f"{count}.parquet")
        # So that no row pays for compiling the core.
        measure(words_of("backtest", scratch / "1.parquet", "fallback", scratch), 1, scratch)
        for command in given.commands or COMMANDS:
            rows = {}
            for count, cores in cases:
                words = words_of(command, scratch / f"{count}.parquet", given.model, scratch)
                rows[count, cores] = measure(words, cores, scratch)
                print(command, count, cores, rows[count, cores], file=sys.stderr, flush=True)
            table = pd.DataFrame(rows).T.rename_axis(["series", "cores"])
            table = table.join((table / table.iloc[0]).add_suffix(" ratio"))
            print(f"\n{command}\n{table.round(2).to_string()}", flush=True)


if __name__ == "__main__":
    main()

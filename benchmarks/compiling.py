"""Compare the compiling and the kernels of this checkout with those of another.

    python -m benchmarks.compiling DATA_FOLDER OTHER_CHECKOUT

Each checkout first answers one reading with an empty cache, and then again with the cache that this
left. Then a process of each forecasts the same real series. They take turns batch by batch, so that
a change in the machine's speed falls on both.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.fleet import SETTINGS, Originals

READING = '{"series": "a", "time": "2026-01-01T00:00Z", "value": 1}'
TIMED = Path(__file__).with_name("timed_kernels.py")
WARM_DAYS, TIMED_STEPS, COPIES = 9, 400, 3


def place(checkout, cache):
    """The arguments of `subprocess` that run a checkout's own code with its own cache."""
    own = {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": str(cache), "XDG_DATA_DIRS": str(cache)}
    return {"cwd": checkout, "env": os.environ | own | {"OMP_NUM_THREADS": "1"}, "text": True}


def start_seconds(where):
    """The CPU seconds that `foreband pipe` takes to answer one reading."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "foreband", "pipe"]
    subprocess.run(command, input=READING, check=True, capture_output=True, **where)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def kernel_seconds(places, originals, scratch):
    """For each place, the CPU seconds within each kernel, in all, and a series' bytes."""
    warm = WARM_DAYS * originals.day
    times, values = zip(*map(originals.at, range(-warm, TIMED_STEPS)), strict=True)
    np.savez(series := scratch / "series.npz", times=times, values=np.tile(values, COPIES))
    settings = originals.settings.model_dump_json(exclude_unset=True)
    command = [sys.executable, "-P", TIMED, series, settings]
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        children = [stack.enter_context(subprocess.Popen(command, **pipes, **at)) for at in places]
        totals, (wholes, sizes) = [Counter() for _ in places], np.zeros((2, len(places)))
        for step in range(len(times)):
            for n in np.roll(np.arange(len(places)), step):
                print(step, file=children[n].stdin, flush=True)
                seconds, whole, sizes[n] = json.loads(children[n].stdout.readline())
                totals[n].update(seconds if step >= warm else {})
                wholes[n] += whole * (step >= warm)
    return totals, wholes, sizes


def report(name, ours, theirs):
    figures = {"this": ours, "other": theirs, "this over other": ours / theirs}
    print(json.dumps({"what": name} | {k: round(v, 3) for k, v in figures.items()}))


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("other", type=Path)
    parser.add_argument("--keep", type=Path, help="a folder for the caches, to skip compiling")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        caches = (given.keep or Path(scratch)).absolute()
        places = (
            place(Path(__file__).parents[1], caches / "this"),
            place(given.other.absolute(), caches / "other"),
        )
        for start in ("first start", "second start"):
            report(f"{start}, CPU s", *map(start_seconds, places))
        for name, task in SETTINGS.items():
            originals = Originals(given.folder, task)
            (ours, theirs), wholes, sizes = kernel_seconds(places, originals, Path(scratch))
            for kernel, _ in ours.most_common(2):
                report(f"{name}, {kernel}, CPU s", ours[kernel], theirs[kernel])
            report(f"{name}, all kernels, CPU s", ours.total(), theirs.total())
            report(f"{name}, the whole core, CPU s", *wholes)
            report(f"{name}, state of a series, bytes", *sizes)


if __name__ == "__main__":
    main()

"""A user's folder, with a small simulated file under each name that the manual uses."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from tests.docs.shown import code_in
from tests.stream.piping import load


def load_table():
    times = pd.date_range("2024-12-08", "2025-01-05", freq="h", tz="UTC", name="timestamp")
    temperature = np.random.default_rng(1).normal(10, 4, len(times))
    return pd.DataFrame(
        {"demand": load(len(times)) - temperature, "temperature": temperature}, times
    )


def prices(names, times):
    steps = np.random.default_rng(len(names)).standard_t(5, (len(times), len(names) + 1))
    paths = 50 * np.exp(0.01 * (steps[:, 1:] + steps[:, :1]).cumsum(axis=0))
    return pd.DataFrame(paths, times.rename("timestamp"), names)


def lay_out(folder):
    for name in ("load.csv", "export.csv"):
        load_table().to_csv(folder / name)
    band = prices(["low"], pd.date_range("2005-01", periods=240, freq="MS"))
    band.assign(high=1.1 * band["low"] + np.arange(240) % 3).to_csv(folder / "months.csv")
    reading = {"series": "feeder-7", "time": "2026-03-01T12:00:00Z", "value": 412.5}
    (folder / "readings.jsonl").write_text(json.dumps(reading))
    (recipe,) = (text for text in code_in("toml").values() if text.startswith("# feeders.toml"))
    (folder / "feeders.toml").write_text(recipe)


def environment(**settings):
    """With this Python's `foreband` first on the path, and one thread for each process."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    said = {f"FOREBAND_{name.upper()}": str(value) for name, value in settings.items()}
    return os.environ | said | {"PATH": path, "OMP_NUM_THREADS": "1", "no_proxy": "*"}


def type_in(line, folder, **settings):
    """What a line prints. It must succeed, with no traceback and no library's warning."""
    done = subprocess.run(
        ["bash", "-o", "pipefail", "-c", line],
        cwd=folder,
        env=environment(**settings),
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr and "Warning" not in done.stderr, done.stderr
    return done.stdout

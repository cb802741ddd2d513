"""Schedules at three delays, totals and scenarios, on real load, homes and solar.

    python -m benchmarks.schedules DATA_FOLDER

Each table is made hourly. The default recipe is trained before the test period, once for schedules
and once for a rolling day. Coverage is of the 90% interval, and leaves out the steps at which both
the reading and the median are zero.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.tasks import Task
from foreband.evaluation.replay.run import replay
from foreband.evaluation.scoring.compared import actual_paths, exact_steps
from foreband.evaluation.scoring.outlooks import actual_totals, path_scores_of, path_sums
from foreband.inference import OnnxBackend, Repository
from foreband.schemas.step import HOUR
from foreband.stream.models.active import ActiveModels
from foreband.training.data.history import History
from foreband.training.recipes.assembly import find_recipe
from foreband.training.train import train

TASKS = {
    "load": Task(
        "load_pjm_10zones_hourly.csv.gz",
        "AEP COMED DOM",
        "2016-08-01 2017-08-01 2018-08-01",
        {"timezone": "America/New_York", "country": "US"},
    ),
    "homes": Task(
        "meters_nsw_10homes_30min.csv.gz",
        "meter_01 meter_02 meter_03 meter_04",
        "2012-07-01 2013-04-01 2014-03-01",
        {"min": 0},
    ),
    "solar": Task(
        "solar_wind_plants_10min.csv.gz",
        "pv_3 pv_4",
        "2020-01-01 2020-06-01 2021-01-01",
        {"timezone": "Europe/Paris", "min": 0},
    ),
}
DELAYS = (0, 24, 48)
LOWER, MEDIAN, UPPER = 1, 4, 7


def hourly(table):
    readings = table.readings.assign(time=table.readings["time"].dt.floor("h"))
    means = readings.groupby(["time", "series"], as_index=False)["value"].mean().dropna()
    return replace(table, readings=means, step="1h", offset="0s")


def coverage(quantiles, actual, series):
    """Over all series, and of the one that is furthest from 90%."""
    counted = np.isfinite(actual) & ((actual != 0) | (quantiles[..., MEDIAN] != 0))
    inside = counted & (quantiles[..., LOWER] <= actual) & (actual <= quantiles[..., UPPER])
    each = [inside[series == n].sum() / max(counted[series == n].sum(), 1) for n in set(series)]
    return f"{inside.sum() / counted.sum():.1%} ({max(each, key=lambda c: abs(c - 0.9)):.1%})"


def figures(history, model, test_from, delay=0):
    active = ActiveModels(history.settings, OnnxBackend(), model)
    run = replay(history, active, test_from, delay=delay * HOUR)
    actual = actual_paths(exact_steps(history.table, history.settings), run)[:, 1:]
    found = {"steps": coverage(run.quantiles, actual, run.series)}
    for name, total in actual_totals(run, actual).items():
        found[name] = coverage(run.extras[name], total, run.series)
    scores = path_scores_of(path_sums(run, actual))
    ratios = scores["whole paths"] / scores["step by step"]
    return found | {name.split()[0]: f"{ratio:.3f}" for name, ratio in ratios.items()}


def measure(task, folder):
    table, settings, (start, test_from, end) = task.load(folder)
    table = hourly(table)
    settings = settings.changed(totals=True, scenarios=50)
    for said, delays in (({"horizon": 24}, [0]), ({"horizon": 87, "gate": "10:00"}, DELAYS)):
        with tempfile.TemporaryDirectory() as scratch:
            earlier = History(table, settings.changed(**said), start, test_from)
            model = train(earlier, find_recipe("default"), Repository(scratch))
            for delay in delays:
                history = History(table, settings.changed(**said), start, end)
                name = f"schedule, {delay} h late" if "gate" in said else "rolling day"
                yield name, figures(history, model, test_from, delay)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    said = parser.parse_args()
    for name in said.tasks:
        rows = dict(measure(TASKS[name], said.folder))
        print(pd.DataFrame(rows).T.rename_axis(name).to_string(), flush=True)


if __name__ == "__main__":
    main()

"""What a table of limits costs, and how good the chance of any overload is.

    python -m benchmarks.congestion cost
    python -m benchmarks.congestion brier DATA_FOLDER [--models FOLDER]

Brier scores are summed over three limits for each series, which half, a fifth and a twentieth of
its peaks pass, and divided by those of the likeliest step's chance. With `--models`, the default
recipe is scored too, on the second half of each test period. It is trained into FOLDER/TASK, unless
that has a model already.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import schedules, tasks
from foreband.evaluation.replay.feed import Feed, gates_of
from foreband.evaluation.replay.run import Replay, replay_parts
from foreband.evaluation.scoring.compared import actual_paths, exact_steps
from foreband.evaluation.scoring.outlooks import actual_totals
from foreband.inference import OnnxBackend, Repository
from foreband.schemas.capacities import Capacities
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import DEFAULT_GROUP, Reading
from foreband.schemas.step import DAY, HOUR
from foreband.stream.core.detection.capacity import exceedance
from foreband.stream.groups import Groups
from foreband.stream.models.active import ActiveModels
from foreband.stream.shard import Shard
from foreband.training.data.history import History, as_milliseconds
from foreband.training.recipes.assembly import find_recipe
from foreband.training.train import train

SHARES = (0.5, 0.2, 0.05)
HOURLY = schedules.TASKS | {
    "wind": replace(schedules.TASKS["solar"], targets="eo_1 eo_3", settings={"min": 0})
}
TRAINED = {
    "pjm": tasks.AGAINST_PEERS["pjm"],
    "victoria": tasks.AGAINST_PEERS["victoria"],
    "solar": tasks.AGAINST_PEERS["solar"],
}


def cost(count=10_000, rounds=7):
    """The time of a step of `count` series, as the median ratio to that with one shared limit."""
    names, random = [f"feeder-{n}" for n in range(count)], np.random.default_rng(0)
    own = {name: 130 + n / count for n, name in enumerate(names)}
    winter = {"from": "11-01", "to": "03-31"}
    tables = {
        "one capacity": {},
        "a capacity each": own,
        "and a season": {s: [x, {"capacity": x + 9, **winter}] for s, x in own.items()},
        "and reverse flow": {
            s: [{"capacity": x, "reverse": x}, {"capacity": x + 9, **winter}]
            for s, x in own.items()
        },
    }
    tables = {name: Capacities.of(table) for name, table in tables.items()}
    shard = Shard(groups := Groups({DEFAULT_GROUP: ForecastSettings(capacity=130.5001)}))
    seconds, hour = {name: [] for name in tables}, 0
    for _ in range(1 + rounds):
        for name in random.permutation(list(tables)):
            groups.capacities.replace_with(tables[name])
            hour, values = hour + 1, random.normal(100, 5, count).tolist()
            readings = [Reading(s, hour * HOUR, x) for s, x in zip(names, values, strict=True)]
            began = time.process_time()
            shard.issue(shard.observe(readings, hour * HOUR), {})
            seconds[name].append(time.process_time() - began)
    seconds = pd.DataFrame(seconds)[1:]
    ratios = seconds.div(seconds["one capacity"], axis=0)
    return pd.DataFrame({"seconds": seconds.median(), "ratio": ratios.median()})


def brier(history, model, test_from):
    """Replay once for each of `SHARES`, with limits in a table."""
    readings, levels = history.table.readings, np.array(history.settings.levels)
    times = as_milliseconds(readings["time"])
    tested = readings[(times >= test_from) & (times <= history.time[-1])]
    peaks = tested.groupby(["series", tested["time"].dt.date])["value"].max().groupby("series")
    steps, sums = exact_steps(history.table, history.settings), {}
    for share in SHARES:
        limits, active = (
            peaks.quantile(1 - share),
            ActiveModels(history.settings, OnnxBackend(), model),
        )
        feed = Feed({DEFAULT_GROUP: history}, {DEFAULT_GROUP: active}, test_from)
        feed.shard.groups.capacities.replace_with(Capacities.of(limits))
        parts = [each for _, each in replay_parts(feed, test_from, gates=gates_of(history, 0))]
        parts = [each.published().columns for each in parts]
        names = feed.shard.forecasters[DEFAULT_GROUP].series_index.names
        run = Replay.of({key: np.concatenate([p[key] for p in parts]) for key in parts[0]}, names)
        peak = actual_totals(run, actual_paths(steps, run)[:, 1:])["peak"]
        limit = limits[names].to_numpy()[run.series]
        largest = (exceedance(run.quantiles, levels, limit[:, None]) * (run.leads > 0)).max(axis=1)
        by_peak = np.maximum(exceedance(run.extras["peak"], levels, limit), largest)
        chances = {"step": largest, "peak": by_peak, "any": run.extras["any"]}
        sums[share] = {
            name: ((chance - (peak > limit))[np.isfinite(peak)] ** 2).sum()
            for name, chance in chances.items()
        }
    sums = pd.DataFrame(sums)
    whole = sums.sum(axis=1) / sums.loc["step"].sum()
    return {"peak alone": whole["peak"], "any": whole["any"], **sums.loc["any"] / sums.loc["step"]}


def briers(folder, models):
    for name, task in HOURLY.items():
        table, settings, (_, test_from, end) = task.load(folder)
        table, settings = schedules.hourly(table), settings.changed(totals=True)
        for kind, said in (("rolling", {}), ("schedule", {"horizon": 39, "gate": "10:00"})):
            history = History(table, settings.changed(**said), test_from - 90 * DAY, end)
            yield f"{name}, {kind}", brier(history, None, test_from)
    for name, task in TRAINED.items() if models else ():
        table, settings, (start, test_from, end) = task.load(folder)
        if not (repository := Repository(models / name)).versions("default"):
            train(History(table, settings, start, test_from), find_recipe("default"), repository)
        model, middle = repository.open("default", 1), (test_from + end) // 2
        settings = settings.changed(totals=True).for_model(model.manifest)
        few = table.readings["series"].isin(task.targets.split()[:3])
        history = History(
            replace(table, readings=table.readings[few]), settings, middle - 45 * DAY, end
        )
        yield f"{name}, trained", brier(history, model, middle)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("what", choices=["cost", "brier"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--models", type=Path)
    said = parser.parse_args()
    if said.what == "cost":
        print(cost().round(3).to_string())
    elif said.folder is None:
        parser.error("brier needs DATA_FOLDER")
    else:
        for name, row in briers(said.folder, said.models):
            print(
                f"{name:18}", *(f"{key}: {x:.3f}" for key, x in row.items()), sep="  ", flush=True
            )


if __name__ == "__main__":
    main()

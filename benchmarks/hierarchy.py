"""The figures in docs/hierarchy.md: `python -m benchmarks.hierarchy DATA_FOLDER [CASE ...]`."""

import argparse
import time
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd

from benchmarks.tasks import AGAINST_PEERS, OTHERS, Task
from foreband.evaluation.backtest.hierarchy import HierarchyReplay, scores_by_series
from foreband.evaluation.replay.feed import Feed, gates_of
from foreband.inference import OnnxBackend, Repository
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import Hierarchy
from foreband.schemas.messages import DEFAULT_GROUP
from foreband.stream.core.base.gates import horizon_needed
from foreband.stream.encoding.reconciled import encode_reconciled
from foreband.stream.models.active import ActiveModels
from foreband.stream.reconciliation import Part, Reconciliation
from foreband.stream.reconciliation.parts import layout_of
from foreband.stream.reconciliation.setup import Trees
from foreband.training.data.history import History

KINDS = "exact", "lossy", "sum"


@dataclass(frozen=True)
class Case:
    task: Task
    groups: dict[str, str]
    """The leaves of each parent below the top."""
    unmetered: dict[str, str]
    """A column that a lossy parent carries, and the hierarchy does not name."""
    tuning: str
    report: str
    """Each is the start of the replay, the start of scoring, and the end."""


HOMES = [f"meter_{number:02}" for number in range(1, 11)]
CASES = {
    "pjm": Case(
        AGAINST_PEERS["pjm"],
        {"west": "COMED DAYTON DEOK", "east": "AEP DOM FE"},
        {"west": "EKPC", "east": "DUQ"},
        "2017-02-01 2017-03-15 2017-08-01",
        "2017-06-15 2017-08-01 2018-08-01",
    ),
    "homes": Case(
        OTHERS["households"],
        {"north": " ".join(HOMES[:4]), "south": " ".join(HOMES[4:8])},
        {"north": HOMES[8], "south": HOMES[9]},
        "2013-07-01 2013-08-01 2013-10-01",
        "2013-09-01 2013-10-01 2014-02-01",
    ),
    "solar": Case(
        AGAINST_PEERS["solar"],
        {"large": "pv_3 pv_1", "small": "pv_4"},
        {},
        "2020-06-01 2020-06-21 2020-07-21",
        "2020-08-01 2020-08-21 2020-10-21",
    ),
}


def load(case, folder, periods):
    """The leaves with two meters for each parent, `NAME-exact` and `NAME-lossy`."""
    targets = " ".join([*case.groups.values(), *case.unmetered.values()])
    table, settings, bounds = replace(case.task, targets=targets, periods=periods).load(folder)
    wide = table.readings.pivot(index="time", columns="series", values="value")

    def with_losses(load):
        # No-load, proportional and resistive losses, about 4% in all.
        mean = load.mean()
        return load + 0.01 * mean + 0.02 * load + 0.01 * load**2 / mean

    for name, leaves in case.groups.items():
        total = wide[f"{name}-exact"] = wide[leaves.split()].sum(axis=1, skipna=False)
        wide[f"{name}-lossy"] = with_losses(total + wide.get(case.unmetered.get(name), 0))
    for kind, metered in ("exact", pd.Series.copy), ("lossy", with_losses):
        below = wide[[f"{name}-{kind}" for name in case.groups]]
        wide[f"top-{kind}"] = metered(below.sum(axis=1, skipna=False))
    wide = wide.drop(columns=list(case.unmetered.values()))
    readings = wide.melt(ignore_index=False, var_name="series").reset_index().dropna()
    return replace(table, readings=readings.sort_values(["time", "series"])), settings, bounds


def hierarchy_of(case):
    """A copy of the tree for each kind of parent.

    They share a root that is a sum. It changes none of them, and lets one pass serve all three.
    """
    rows = []
    for kind in KINDS:
        rows.append(("all", f"{kind}/top-{kind}"))
        for group, leaves in case.groups.items():
            rows.append((f"{kind}/top-{kind}", f"{kind}/{group}-{kind}"))
            rows += [(f"{kind}/{group}-{kind}", f"{kind}/{leaf}") for leaf in leaves.split()]
    return Hierarchy((line, *row) for line, row in enumerate(rows, 1))


def accuracy(case, folder, periods, models, gate=None):
    table, settings, (start, keep_from, end) = load(case, folder, periods)
    history, hierarchy = History(table, settings, start, end), hierarchy_of(case)
    if gate:
        settings = history.settings.changed(gate=[gate], horizon=1008)
        history = History(table, settings.changed(horizon=horizon_needed(settings, 0)), start, end)
    columns = Trees(
        Hierarchy((0, "all", name) for name in set(history.series)), history.settings, 0
    )
    replay = HierarchyReplay(hierarchy, history.settings, keep_from)
    model = models and Repository(models).open("default", 1)
    active = ActiveModels(history.settings, OnnxBackend(), model)
    feed = Feed({DEFAULT_GROUP: history}, {DEFAULT_GROUP: active})
    for batch in feed.batches(lambda share: None, gates_of(history, 0)):
        output = feed.shard.forecast(batch, feed.answers(batch), replay=True)
        replay.add_parts(
            [
                msgspec.structs.replace(part, series=name)
                for part in columns.parts(feed.shard, output)
                for kind in KINDS
                if (name := f"{kind}/{part.series}") in hierarchy
            ]
        )
    run, steps = replay.finish(), history.steps()
    copies = pd.concat([steps.assign(series=f"{kind}/" + steps["series"]) for kind in KINDS])
    scores = scores_by_series(run, run.actuals(copies), history.settings).drop("all")
    scores["parents"] = [name.partition("/")[0] for name in scores.index]
    scores["level"] = [hierarchy.level_of(name) - 1 for name in scores.index]
    # A sum has no base forecast, so it is set against the forecast of a meter that reads the sum.
    for name in scores.index[scores["base loss"].isna() & (scores["parents"] == "sum")]:
        metered = scores.loc[name.replace("sum", "exact")]
        scores.loc[name, "base loss"] = metered["base loss"]
        scores.loc[name, "change"] = scores.loc[name, "loss"] / metered["base loss"] - 1
    scores["reconciled"] = scores["base loss"] * (1 + scores["change"])
    levels = scores.groupby(["parents", "level"])
    summary = {
        "change": levels["reconciled"].sum() / levels["base loss"].sum() - 1,
        "coverage": levels["coverage"].mean(),
        "worst change": levels["change"].max(),
        "least coverage": levels["coverage"].min(),
        "most coverage": levels["coverage"].max(),
    }
    return (100 * pd.DataFrame(summary)).round(2).assign(worst=levels["change"].idxmax())


def speed(count, steps=10):
    """Processor seconds and stored bytes for one step of a metered tree of three levels."""
    settings, random, feeders = ForecastSettings(), np.random.default_rng(0), count // 100
    rows = [(0, "top", f"feeder-{n}") for n in range(feeders)]
    rows += [(0, f"feeder-{n % feeders}", f"home-{n}") for n in range(count - feeders - 1)]
    reconciliation = Reconciliation(Hierarchy(rows), settings, 60_000)
    layout, shape = layout_of(settings), (settings.horizon, len(settings.levels))
    seconds, written = np.zeros(3), 0
    for slot in range(2 * steps):
        quantiles = np.sort(random.random((count, *shape))).round(5)
        parts = [
            Part(name, slot, layout, random.random(), False, each.tobytes(), 1.0, "ok", "m", 1)
            for name, each in zip(reconciliation.hierarchy.names, quantiles, strict=True)
        ]
        marks = [time.process_time()]
        reconciliation.take(parts, 0)
        (closed,) = reconciliation.close(None)
        marks.append(time.process_time())
        encode_reconciled(closed, settings)
        marks.append(time.process_time())
        changes = reconciliation.changes()
        marks.append(time.process_time())
        if slot >= steps:
            seconds += np.diff(marks)
            written += sum(len(key) + len(value or b"") for key, value in changes)
    times = dict(zip(("reconcile", "encode", "store"), seconds / steps, strict=True))
    return times | {"bytes a series": written / steps / count}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=[*CASES, "speed"])
    parser.add_argument("--tuning", action="store_true", help="the periods that set the defaults")
    parser.add_argument("--models", type=Path, help="a folder with a repository for each case")
    parser.add_argument("--gate", help="score the schedules of this gate, such as 10:00")
    given = parser.parse_args()
    for name in given.cases:
        if name == "speed":
            result = pd.DataFrame({count: speed(count) for count in (1000, 10_000)}).round(3)
        else:
            case, models = CASES[name], given.models and given.models / name
            periods = case.tuning if given.tuning else case.report
            result = accuracy(case, given.folder, periods, models, given.gate)
        print(name, result.to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()

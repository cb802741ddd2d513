"""The figures in docs/accuracy.md: `python -m benchmarks.accuracy DATA_FOLDER [TASK ...]`."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.tasks import AGAINST_PEERS, OTHERS, retraining_counts
from foreband.evaluation.backtest.run import run_backtest
from foreband.evaluation.replay.run import replay
from foreband.inference import OnnxBackend, Repository
from foreband.methods.scores import pinball, relative_loss
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.stream.core.base.grid import Grid
from foreband.stream.models.active import ActiveModels
from foreband.training.data.history import History
from foreband.training.default import default_recipe
from foreband.training.recipe import Recipe

TASKS = AGAINST_PEERS | OTHERS


class Scorer:
    """Loss on the peers' origins; coverage on every origin, leaving out readings on a limit."""

    def __init__(self, task, result, test_from, test_to):
        self.result, run = result, result.first
        first, last = Grid(result.settings).containing(np.array([test_from, test_to]))
        self.whole = run.slot <= last - result.settings.horizon
        self.strided = self.whole & ((run.slot - first) % task.stride == 0)

    def loss(self, quantiles):
        actual, series = self.result.actual[self.strided], self.result.first.series[self.strided]
        levels = np.array(self.result.settings.levels)
        return relative_loss(pinball(quantiles[self.strided], actual, levels), actual, series)

    def coverage(self, quantiles):
        actual, floor = self.result.actual, self.result.settings.min
        counted = (actual > (-np.inf if floor is None else floor)) & self.whole[:, None]
        inside = counted & (quantiles[..., 1] <= actual) & (actual <= quantiles[..., -2])
        month = pd.to_datetime(self.result.first.times[:, 0], unit="ms").month
        sums = (
            pd.DataFrame({"in": inside.sum(axis=1), "all": counted.sum(axis=1)})
            .groupby(month)
            .sum()
        )
        return {
            "coverage": inside.sum() / counted.sum(),
            "worst month": (sums["in"] / sums["all"]).min(),
        }


def measure(task, folder, recipe, calibrators, scratch):
    began = time.monotonic()
    table, settings, (train_from, test_from, test_to) = task.load(folder)
    result = run_backtest(
        table, settings, [recipe], train_from, test_from, test_to, repository=scratch, sharded=False
    )
    scorer, run = Scorer(task, result, test_from, test_to), result.first
    row = {"loss": scorer.loss(run.quantiles), "seconds": round(time.monotonic() - began)}
    if task.best_peer:
        row["to best peer"] = row["loss"] / task.best_peer
    row |= scorer.coverage(run.quantiles) | {"crossed": (np.diff(run.quantiles) < 0).sum()}
    row["to graph"] = row["loss"] / scorer.loss(run.stages["model"])
    row |= {name: scorer.loss(each) for name, each in (run.stages | result.naive).items()}

    for calibrator in ("split", "cqr", "aci", "pid") if calibrators else ():
        history = History(
            table, result.settings.changed(calibrator=calibrator), train_from, test_to
        )
        active = ActiveModels(
            history.settings, OnnxBackend(), Repository(scratch).open("default", 1)
        )
        quantiles = replay(history, active, test_from).quantiles
        row[calibrator] = scorer.loss(quantiles)
        row |= {f"{calibrator} {name}": share for name, share in scorer.coverage(quantiles).items()}
    return row


def measure_retraining(task, folder, recipe):
    table, settings, bounds = task.load(folder)
    result = run_backtest(
        table, settings, [recipe], *bounds, retraining=RetrainingSettings(), sharded=False
    )
    scorer, retrained = Scorer(task, result, *bounds[1:]), result.first.quantiles
    loss, once = scorer.loss(retrained), scorer.loss(result.naive["default, not retrained"])
    row = {"retrained": loss, "not retrained": once, "ratio": loss / once}
    return row | retraining_counts(result) | scorer.coverage(retrained)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=", ".join(TASKS))
    parser.add_argument("--calibrators", action="store_true", help="replay with the others too")
    parser.add_argument("--without-ssa", action="store_true", help="blank the network's SSA inputs")
    parser.add_argument("--retrain", action="store_true", help="score retraining instead")
    given = parser.parse_args()
    recipe = Recipe("default", partial(default_recipe.fit, ssa=not given.without_ssa))
    ratios = []
    for name in given.tasks or TASKS:
        if given.retrain:
            row = measure_retraining(TASKS[name], given.folder, recipe)
        else:
            with tempfile.TemporaryDirectory() as scratch:
                row = measure(TASKS[name], given.folder, recipe, given.calibrators, Path(scratch))
        print(f"{name}:", ", ".join(f"{key} {value:.4g}" for key, value in row.items()), flush=True)
        ratios += [row["to best peer"]] if "to best peer" in row else []
    if ratios:
        print(f"geometric mean to the best peer: {np.exp(np.mean(np.log(ratios))):.3f}")


if __name__ == "__main__":
    main()

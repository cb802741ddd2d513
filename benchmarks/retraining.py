"""What retraining gains on real change: `python -m benchmarks.retraining DATA_FOLDER [CASE ...]`.

Each figure is a loss over that of the model as trained once. `--ceiling DAYS` also scores the first
days of the change alone, and there tries a job each day, whose version serves at once.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.published import COVERAGES
from benchmarks.tasks import AGAINST_PEERS, retraining_counts
from foreband.evaluation.backtest.run import run_backtest
from foreband.evaluation.replay.feed import Feed
from foreband.evaluation.replay.run import replay_parts
from foreband.inference import OnnxBackend, Repository
from foreband.methods.scores import pinball
from foreband.schemas.messages import DEFAULT_GROUP
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.schemas.step import DAY
from foreband.stream.models.active import ActiveModels
from foreband.training.data.history import History
from foreband.training.retraining.job import retrain

_GERMANY = AGAINST_PEERS["price-germany"]
LAGO_DE = replace(_GERMANY, settings=_GERMANY.settings | {"coverages": COVERAGES})
CASES = {
    "france-2020": (AGAINST_PEERS["france-2020"], "2016-01-01 2020-01-01 2021-01-01", 0, 74),
    "second-year": (LAGO_DE, "2012-01-09 2016-01-03T23:00 2018-01-01", 364, 364),
    "young": (AGAINST_PEERS["victoria"], "2014-01-01 2014-03-01 2014-12-31", 0, 0),
}
"""A task, its periods, and the days of its test before the scores begin and before the change."""


def ceiling(history, first, scored_from, repository):
    """The quantiles from `scored_from` on, with a job at the start of each of those days."""
    days = list(range(scored_from, int(history.time[-1]), DAY))
    waiting, newest = days[::-1], [first]

    def select(active, forecaster, issued):
        dates = issued.observed.dates
        if (
            not waiting
            or forecaster.grid.label(issued.observed.origins.slot[-1:] + 1) < waiting[-1]
        ):
            return active
        waiting.pop()
        bounds = int(history.time[0]), int(dates.time[dates.origin[-1]]) + 1
        newest[0] = retrain(history.table, history.settings, bounds, newest[0], repository)
        # Under the first version's number, it keeps all that the series has learnt about that.
        return replace(active, champion=replace(newest[0], version=first.version))

    active = ActiveModels(history.settings, OnnxBackend(), first)
    feed = Feed({DEFAULT_GROUP: history}, {DEFAULT_GROUP: active})
    parts = replay_parts(feed, scored_from - DAY, selectors={DEFAULT_GROUP: select}, cuts=days)
    return np.concatenate([part.quantiles[part.times[:, 0] >= scored_from] for _, part in parts])


def measure(case, folder, ceiling_days, scratch):
    task, periods, *days = case
    table, settings, bounds = replace(task, periods=periods).load(folder)
    options = {"repository": scratch, "retraining": RetrainingSettings(), "sharded": False}
    result = run_backtest(table, settings, ["default"], *bounds, **options)
    scored_from, change = (bounds[1] + each * DAY for each in days)
    origins, levels = result.first.times[:, 0], np.array(result.settings.levels)

    def ratio(quantiles, chosen):
        runs = quantiles, result.naive["default, not retrained"][chosen]
        ours, once = (np.nanmean(pinball(q, result.actual[chosen], levels)) for q in runs)
        return ours / once

    scored = origins >= scored_from
    row = {"retrained": ratio(result.first.quantiles[scored], scored)} | retraining_counts(result)
    if ceiling_days:
        end, repository = change + ceiling_days * DAY, Repository(scratch)
        history, first = (
            History(table, result.settings, bounds[0], end),
            (origins >= change) & (origins < end),
        )
        row["retrained, first days"] = ratio(result.first.quantiles[first], first)
        best = ceiling(history, repository.open("default", 1), change, repository)
        row["ceiling, first days"] = ratio(best, first)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument(
        "--ceiling", type=int, metavar="DAYS", help="also refit daily, with no gate"
    )
    given = parser.parse_intermixed_args()
    for name in given.cases or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            row = measure(CASES[name], given.folder, given.ceiling, Path(scratch))
        print(f"{name}:", ", ".join(f"{key} {value:.4g}" for key, value in row.items()), flush=True)


if __name__ == "__main__":
    main()

"""The figures in docs/robustness.md: `python -m benchmarks.robustness DATA_FOLDER [SERIES ...]`.

Each real series is trained on once, and then replayed through events at random times and sizes:
as published, and with no online layers. Design on `--earlier`, which shares no series' test
period and no seed with the report.
"""

import argparse
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.events import EVENTS
from benchmarks.tasks import AGAINST_PEERS, OTHERS, PLANTS, Task
from foreband.evaluation.replay.run import replay
from foreband.inference import OnnxBackend, Repository
from foreband.methods.scores import pinball
from foreband.schemas.errors import DataError, ModelError
from foreband.schemas.step import DAY, milliseconds
from foreband.stream.core.base.grid import Grid
from foreband.stream.models.active import ActiveModels
from foreband.training.data.history import History, as_milliseconds
from foreband.training.recipes.assembly import find_recipe
from foreband.training.train import train

BARE = {"cleaning": False, "compensation": False, "calibrator": "none", "give_way": False}
WARM_UP, AFTERWARDS = 28 * DAY, 14 * DAY
RECOVERED = 1.5
"""Times the undisturbed run's loss on the same day."""


def _one(task, target, periods):
    return replace(task, targets=target, periods=periods)


def _plant(name, periods):
    return Task("solar_wind_plants_10min.csv.gz", name, periods, PLANTS)


def _price(market, known, periods):
    settings = {"horizon": 24, "known": tuple(known.split())}
    return Task(f"price_{market}_dayahead_hourly.csv.gz", "price", periods, settings)


_VICTORIA, _FRANCE, _PJM = (AGAINST_PEERS[name] for name in ("victoria", "france-2020", "pjm"))
_HOMES, _GERMANY = OTHERS["households"], AGAINST_PEERS["price-germany"]
_SPRING, _AUTUMN = "2020-01-01 2020-04-15 2020-08-01", "2020-04-01 2020-08-01 2021-01-01"
EARLIER = {
    "victoria": _one(_VICTORIA, "demand", "2012-01-01 2012-07-01 2012-12-01"),
    "pjm DUQ": _one(_PJM, "DUQ", "2015-01-01 2016-01-01 2016-07-01"),
    "home 1": _one(_HOMES, "meter_01", "2013-03-01 2013-06-15 2013-10-01"),
    "pv_3": _plant("pv_3", _SPRING),
    "eo_1": _plant("eo_1", _SPRING),
    "price DE": _one(_GERMANY, "price", "2014-01-01 2015-01-01 2015-07-01"),
}
REPORTED = {
    "victoria": _one(_VICTORIA, "demand", "2013-07-01 2014-03-01 2014-10-01"),
    "france": _one(_FRANCE, "consumption", "2020-07-01 2021-07-01 2022-07-01"),
    "gefcom": Task(
        "load_gefcom2014_hourly.csv.gz",
        "load",
        "2013-01-01 2014-01-01 2014-12-31",
        {"horizon": 24, "known": ("temperature",)},
    ),
    **{
        f"home {n}": _one(_HOMES, f"meter_{n:02}", "2013-06-01 2013-10-01 2014-02-15")
        for n in (2, 6, 9)
    },
    **{name: _plant(name, _AUTUMN) for name in ("pv_1", "pv_3", "pv_4", "eo_1", "eo_3", "eo_4")},
    "pv_2": _plant("pv_2", "2020-12-01 2020-12-29 2021-01-11"),
    "eo_2": _plant("eo_2", "2020-04-01 2020-08-01 2020-10-15"),
    "price BE": _price(
        "belgium", "generation_forecast load_forecast", "2014-01-01 2015-01-01 2016-01-01"
    ),
    "price PJM": _price(
        "pjm", "system_load_forecast comed_load_forecast", "2016-01-01 2017-01-01 2018-01-01"
    ),
}


class Scored(NamedTuple):
    """A line for each origin, with sums over its horizons."""

    issued_at: np.ndarray
    loss: np.ndarray
    inside: np.ndarray
    count: np.ndarray

    def between(self, start, end):
        chosen = (self.issued_at >= start) & (self.issued_at < end)
        return Scored(*(each[chosen] for each in self))

    @property
    def coverage(self):
        return self.inside.sum() / self.count.sum()

    def daily_loss(self, start):
        days = (self.issued_at - start) // DAY
        return np.bincount(days, self.loss, AFTERWARDS // DAY)


def score(table, truth, settings, model, start, keep_from, end):
    """Replay `table`, and score it against `truth`, which has a value for each of its readings."""
    history = History(table, settings, start, end)
    with closing(OnnxBackend()) as backend:
        run = replay(history, ActiveModels(history.settings, backend, model), keep_from)
    slots, _ = Grid(history.settings).snap(as_milliseconds(table.readings["time"]))
    targets = run.slot[:, None] + np.arange(1, settings.horizon + 1)
    actual = pd.Series(truth, slots).reindex(targets.ravel()).to_numpy().reshape(targets.shape)
    losses = pinball(run.quantiles, actual, np.array(settings.levels))
    inside = (run.quantiles[..., 1] <= actual) & (actual <= run.quantiles[..., -2])
    # A solar night that was forecast as such is too easy to cover. A miss there still counts.
    is_night = (actual == settings.min) & (run.quantiles[..., 4] == settings.min)
    counted = np.isfinite(actual) & ~is_night
    return Scored(
        run.times[:, 0],
        np.nansum(losses, axis=1),
        (inside & counted).sum(axis=1),
        counted.sum(axis=1),
    )


def fitted(table, settings, bounds, folder):
    """The model in `folder`, trained if need be. None if there is too little to train on."""
    try:
        return Repository(folder).open("default", 1)
    except ModelError:
        try:
            return train(
                History(table, settings, *bounds), find_recipe("default"), Repository(folder)
            )
        except DataError:
            return None


def cases(name, task, folder, models, seeds):
    """One row for the undisturbed test period, and then one for each event and seed."""
    table, settings, (train_from, test_from, test_to) = task.load(folder)
    model = fitted(table, settings, (train_from, test_from), models / name)
    times, values = as_milliseconds(table.readings["time"]), table.readings["value"].to_numpy(float)
    both = settings, settings.changed(**BARE)
    clean, bare = (
        score(table, values, each, model, test_from - WARM_UP, test_from, test_to) for each in both
    )
    yield _row(name, "none", clean, bare)

    step = milliseconds(table.step)
    for number, (event, disturb) in enumerate(EVENTS.items()):
        for seed in seeds if test_to - test_from > 2 * AFTERWARDS else ():
            random = np.random.default_rng([seed, number, *name.encode()])
            start = int(random.integers(test_from, test_to - AFTERWARDS)) // step * step
            if not (made := disturb(table, times, start, random)):
                continue
            bounds = start - WARM_UP, start, start + AFTERWARDS
            ours, theirs = (score(made.table, made.truth, each, model, *bounds) for each in both)
            week = [each.between(start, start + 7 * DAY) for each in (ours, theirs)]
            usual = made.gain * clean.between(*bounds[1:]).daily_loss(start)
            if all(each.count.sum() for each in week):
                days = (_days_to_recover(each.daily_loss(start), usual) for each in (ours, theirs))
                about = f"{made.about} at {pd.Timestamp(start, unit='ms'):%Y-%m-%d %H:%M}"
                yield (
                    _row(name, event, *week)
                    | dict(zip(("days", "bare days"), days, strict=True))
                    | {"about": about}
                )


def _row(name, event, ours, bare):
    return {
        "series": name,
        "event": event,
        "origins": len(ours.loss),
        "loss ÷ bare": ours.loss.sum() / bare.loss.sum(),
        "coverage": ours.coverage,
        "bare coverage": bare.coverage,
    }


def _days_to_recover(losses, usual):
    """Until the first of two days in a row with no more than `RECOVERED` times the usual loss."""
    good = losses <= RECOVERED * np.maximum(usual, usual.mean())
    return int(np.append(good[:-1] & good[1:], [False, True]).argmax())


def report(rows):
    undisturbed, events = rows[rows["event"] == "none"], rows[rows["event"] != "none"]
    print(
        undisturbed.drop(columns="event").dropna(axis=1).round(3).to_string(index=False), end="\n\n"
    )
    if events.empty:
        return
    summary = {
        "cases": ("coverage", "size"),
        "loss ÷ bare": ("loss ÷ bare", "median"),
        "coverage": ("coverage", "mean"),
        "worst twentieth": ("coverage", _worst_twentieth),
        "bare coverage": ("bare coverage", "mean"),
        "bare worst twentieth": ("bare coverage", _worst_twentieth),
        "days": ("days", "mean"),
        "bare days": ("bare days", "mean"),
    }
    both = pd.concat([events, events.assign(event="all")])
    print(both.groupby("event", sort=False).agg(**summary).round(3).to_string(), end="\n\n")
    for worst in (events.nsmallest(10, "coverage"), events.nlargest(5, "loss ÷ bare")):
        print(worst.drop(columns="origins").round(2).to_string(index=False), end="\n\n")


def _worst_twentieth(coverages):
    return coverages.nsmallest(max(round(len(coverages) / 20), 1)).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("series", nargs="*", help=", ".join(REPORTED))
    parser.add_argument(
        "--earlier", action="store_true", help="use the periods and seeds for design"
    )
    parser.add_argument("--seeds", type=int, default=2, help="of each event on each series")
    parser.add_argument("--models", type=Path, help="keep the models here, and use them again")
    given = parser.parse_args()
    tasks, first_seed = (EARLIER, 1000) if given.earlier else (REPORTED, 0)
    seeds = range(first_seed, first_seed + given.seeds)
    with tempfile.TemporaryDirectory() as scratch:
        models = (given.models or Path(scratch)) / ("earlier" if given.earlier else "reported")
        names = given.series or tasks
        rows = [
            row for name in names for row in cases(name, tasks[name], given.folder, models, seeds)
        ]
    report(pd.DataFrame(rows))


if __name__ == "__main__":
    main()

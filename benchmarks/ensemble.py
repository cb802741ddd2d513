"""The figures in docs/ensemble.md: `python -m benchmarks.ensemble DATA_FOLDER [SERIES ...]`.

Each real series has the default model, and is replayed with further members. They are a ridge
regression, and simulated vendors that are good, useless or broken. Design on `--earlier`.
"""

import argparse
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.linear_model import Ridge

from benchmarks.robustness import EARLIER, REPORTED, WARM_UP, fitted
from benchmarks.tasks import Task
from foreband.inference import OnnxBackend, Repository
from foreband.methods.scores import pinball
from foreband.schemas.step import DAY, HOUR, milliseconds
from foreband.stream.core.batches import ModelOutput
from foreband.stream.models.active import ActiveModels
from foreband.training.data.history import History, as_milliseconds
from foreband.training.recipes.assembly import find_recipe
from foreband.training.train import train

SPAIN = Task(
    "load_spain_hourly.csv.gz",
    "load",
    "2017-01-01 2018-01-01 2018-10-01",
    {"horizon": 24, "timezone": "Europe/Madrid", "country": "ES"},
)
KINDS = ("victoria", "france", "gefcom", "home 2", "pv_3", "eo_1", "price BE", "price PJM")
SERIES = {name: REPORTED[name] for name in KINDS} | {"spain": SPAIN}


class Replays:
    """One series' test period, which can be forecast with any members."""

    def __init__(self, task, folder, models):
        table, settings, (train_from, self.start, self.end) = task.load(folder)
        self.history = History(table, settings, self.start - WARM_UP, self.end)
        forecaster = self.history.forecaster()
        observed = forecaster.observe(self.history.readings(slice(None)))
        self.origins, dates = observed.origins, observed.dates
        ahead = np.arange(1, settings.horizon + 1)
        self.issued_at = dates.time[dates.origin]
        self.targets = dates.time[dates.origin[:, None] + ahead]
        self.actual = self.at_targets(table.readings["value"], table.readings["time"])

        bounds = train_from, self.start
        network = fitted(table, settings, bounds, models)
        if not (repository := Repository(models)).versions("ridge"):
            training = History(table, settings.changed(model="ridge"), *bounds)
            train(training, find_recipe(Ridge()), repository)
        with closing(OnnxBackend()) as backend:
            self.network, self.ridge = (
                ActiveModels(self.history.settings, backend, model).answer([observed])[0][0][0]
                for model in (network, repository.open("ridge", 1))
            )

    def at_targets(self, values, times):
        by_time = pd.Series(values.to_numpy(float), as_milliseconds(times))
        return by_time.reindex(self.targets.ravel()).to_numpy().reshape(self.targets.shape)

    def standardised(self, values):
        centre, scale = self.origins.centre[:, None, None], self.origins.scale[:, None, None]
        with np.errstate(over="ignore"):  # a window of zeros has next to no scale
            return np.float32((values - centre) / scale)

    def vendor(self, points):
        levels = len(self.history.settings.levels)
        return ModelOutput("vendor:0", self.standardised(points[..., None].repeat(levels, axis=2)))

    def forecasts(self, model=None, member=None):
        """[origins, horizon, levels] What is published with a `model` and a `member`."""
        names = (member.key.partition(":")[0],) if member else ()
        forecaster = self.history.with_members(names).forecaster()
        observed = forecaster.observe(self.history.readings(slice(None)))
        return forecaster.issue(observed, [each for each in (model, member) if each]).quantiles

    def _issued(self, quantiles, start=None, end=None):
        chosen = (self.issued_at >= (start or self.start)) & (self.issued_at < (end or self.end))
        return quantiles[chosen], self.actual[chosen]

    def loss(self, quantiles, *bounds):
        levels = np.array(self.history.settings.levels)
        return np.nansum(pinball(*self._issued(quantiles, *bounds), levels))

    def coverage(self, quantiles, *bounds):
        """Of the 90% interval."""
        quantiles, actual = self._issued(quantiles, *bounds)
        inside = (quantiles[..., 1] <= actual) & (actual <= quantiles[..., -2])
        return inside[~np.isnan(actual)].mean()

    def simulated(self, error):
        """A vendor with this mean absolute `error`, which lasts for some hours, at any horizon."""
        settings, random = self.history.settings, np.random.default_rng(0)
        steps = (self.targets - self.targets.min()) // milliseconds(settings.step)
        memory = 0.9 ** (milliseconds(settings.step) / HOUR)
        noise = lfilter([1], [1, -memory], random.normal(size=steps.max() + 1))
        noise *= error / np.abs(noise).mean()
        if settings.min is None:
            return self.actual + noise[steps]
        size = np.sqrt(self.actual / np.nanmean(self.actual))  # it makes no error on a solar night
        return np.maximum(self.actual + size * noise[steps], settings.min)


def measure(name, task, folder, models):
    """Losses over the best member's, for useless members over the loss without them."""
    runs = Replays(task, folder, models / name)
    network, loss = runs.network, runs.loss
    alone, fallback = runs.forecasts(network), runs.forecasts()

    def over_best(member, as_model=False):
        own = runs.forecasts(member) if as_model else runs.forecasts(None, member)
        return loss(runs.forecasts(network, member)) / min(map(loss, (alone, own, fallback)))

    error = np.nanmean(np.abs(alone[..., 4] - runs.actual)[runs.issued_at >= runs.start])
    row = {"fallback": loss(alone) / loss(fallback), "ridge": over_best(runs.ridge, as_model=True)}
    row["alike"] = over_best(runs.vendor(runs.simulated(error)))
    row["better"] = over_best(runs.vendor(runs.simulated(error / 3)))
    if name == "spain":
        frame = pd.read_csv(folder / task.file, parse_dates=["timestamp"])
        row["operator"] = over_best(
            runs.vendor(runs.at_targets(frame["operator_forecast"], frame["timestamp"]))
        )
    # One repeats another time of the year, and the other is a constant.
    useless = (
        np.roll(runs.actual, len(runs.actual) // 3, axis=0),
        np.full(runs.actual.shape, np.nanmean(runs.actual)),
    )
    row["useless"] = max(
        loss(runs.forecasts(network, runs.vendor(each))) for each in useless
    ) / loss(alone)

    # Each breaks after a third of the test, and is held against the forecasts without it.
    at = runs.start + (runs.end - runs.start) // 3 // DAY * DAY
    good, is_later = runs.simulated(0.7 * error), runs.issued_at >= at
    own = runs.origins.centre[:, None, None] + runs.origins.scale[:, None, None] * network.quantiles
    faults = {
        "small": (good / 1000, own / 1000),
        "frozen": (good[runs.targets >= at][0], own[is_later][0]),
    }
    for fault, (points, quantiles) in faults.items():
        vendor = runs.vendor(np.where(runs.targets >= at, points, good))
        broken = runs.standardised(np.where(is_later[:, None, None], quantiles, own))
        for who, found, expected in (
            ("vendor", runs.forecasts(network, vendor), alone),
            ("model", runs.forecasts(network._replace(quantiles=broken)), fallback),
        ):
            for period, bounds in (("day 1", (at, at + DAY)), ("from day 3", (at + 2 * DAY,))):
                row[f"{who} {fault}, {period}"] = loss(found, *bounds) / loss(expected, *bounds)
            row[f"{who} {fault}, day 1, coverage"] = runs.coverage(found, at, at + DAY)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("series", nargs="*", help=", ".join(SERIES))
    parser.add_argument("--earlier", action="store_true", help="use the periods for design")
    parser.add_argument("--models", type=Path, help="keep the models here, and use them again")
    given = parser.parse_args()
    tasks = EARLIER if given.earlier else SERIES
    with tempfile.TemporaryDirectory() as scratch:
        rows = {
            name: measure(name, tasks[name], given.folder, given.models or Path(scratch))
            for name in given.series or tasks
        }
    print(pd.DataFrame(rows).round(3).to_string())


if __name__ == "__main__":
    main()

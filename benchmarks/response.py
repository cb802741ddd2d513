"""What the response model gains and costs: `python -m benchmarks.response DATA_FOLDER [PART ...]`.

Each part trains the default recipe with and without it. `wind` scores the wind farms on the stretch
before their test, as they are and with something wrong, and times a forecast. `fleet` trains on
made-up homes that share a real temperature.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.operational import WIND, WIND_DAYS, WINDS, table_of, wind_farms
from foreband.evaluation.replay.run import replay
from foreband.inference import OnnxBackend, Repository
from foreband.methods.scores import pinball
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import DEFAULT_GROUP, Reading
from foreband.schemas.step import DAY, HOUR
from foreband.stream.groups import Groups
from foreband.stream.models.active import ActiveModels, answer_batches
from foreband.stream.shard import Shard
from foreband.stream.state.log import StateLog
from foreband.tables import ReadOptions, from_frame
from foreband.training.data.examples import values_at
from foreband.training.data.history import History, as_milliseconds
from foreband.training.default import default_recipe
from foreband.training.recipe import Recipe
from foreband.training.train import train

RECIPES = {
    "with": Recipe("default", default_recipe.fit),
    "without": Recipe("default", lambda e, *rest: default_recipe.fit(replace(e, met=None), *rest)),
}


def trained(history, scratch):
    models = {}
    for label, recipe in RECIPES.items():
        began = time.process_time()
        version = train(history, recipe, Repository(scratch / label))
        print(f"training {label}: {time.process_time() - began:.0f} CPU seconds", flush=True)
        models[label] = ActiveModels(history.settings, OnnxBackend(), version)
    return models


def report(label, history, models, test_from):
    """Print the published forecasts' loss with the response model over that without."""
    steps, losses = history.steps(), []
    for active in models.values():
        run = replay(history, active, test_from)
        numbers = steps["series"].map({name: n for n, name in enumerate(run.names)}).to_numpy()
        targets = run.slot[:, None] + 1 + np.arange(history.settings.horizon)
        actual = values_at(numbers, steps["slot"], steps["value"], run.series, targets)
        losses.append(np.nanmean(pinball(run.quantiles, actual, np.array(history.settings.levels))))
    print(f"{label}: {losses[0]:.4g} / {losses[1]:.4g} = {losses[0] / losses[1]:.3f}", flush=True)


def wind(folder, scratch):
    frame = wind_farms(folder)
    times = as_milliseconds(frame["timestamp"])
    end, is_test = times.max() - WIND_DAYS * DAY, times >= times.max() - 2 * WIND_DAYS * DAY
    test_from = int(times[is_test].min())
    models = trained(History(table_of(frame, WIND), WIND, end=test_from), scratch)
    situations = {
        "as it is": frame,
        "farms that it has not met": frame.assign(series="new " + frame["series"]),
        "a tenth of the power": frame.assign(value=frame["value"] / 10),
        "one covariate missing": frame.assign(u100=frame["u100"].mask(is_test)),
        "all covariates missing": frame.assign(**{k: frame[k].mask(is_test) for k in WINDS}),
    }
    for label, each in situations.items():
        history = History(table_of(each, WIND), WIND, test_from - 60 * DAY, end)
        report(label, history, models, test_from)
    cost(History(table_of(frame, WIND), WIND, test_from, test_from + 9 * DAY), models)


def cost(history, models, size=1000):
    """Print the CPU time of a worker's step, up to its messages and state records."""
    values, shards, seconds = history.value[::4], {}, {label: [] for label in models}
    covariates = history.table.covariates.query("series == 'farm_1'").assign(series=None)
    shared = History(replace(history.table, covariates=covariates), history.settings)
    for label in models:
        stores = {DEFAULT_GROUP: shared.covariate_store()}
        settings = {DEFAULT_GROUP: history.settings.changed(stale_after=None, give_way=False)}
        shards[label] = (shard := Shard(Groups(settings, stores=stores))), StateLog(shard)
    for step, value in enumerate(values.tolist()):
        at = int(history.time[0]) + step * HOUR
        readings = [Reading(f"farm_{n}", at, value * (1 - n / 1e4)) for n in range(size)]
        for label, (shard, log) in shards.items():
            began = time.process_time()
            batch = shard.observe(readings, at + HOUR)
            (answers,), _ = answer_batches({DEFAULT_GROUP: models[label]}, [batch])
            list(log.changes(shard.issue(batch, answers)))
            seconds[label].append(time.process_time() - began)
    ours, theirs = (1e6 * np.mean(each[-72:]) / size for each in seconds.values())
    print(f"microseconds for a forecast: {ours:.0f} / {theirs:.0f} = {ours / theirs:.3f}")


def fleet(folder, scratch, size=10_000, days=28):
    real = pd.read_csv(folder / "load_gefcom2014_hourly.csv.gz", index_col=0, parse_dates=True)
    real, random = real["2014-04-15":][: 24 * (days + 14)], np.random.default_rng(0)
    warmth, hours = real[["temperature"]].to_numpy(), real.index.hour.to_numpy()[:, None]
    heating, cooling = random.exponential(0.05, (2, size)) * (random.random((2, size)) < 0.6)
    use = 1 + 0.4 * np.cos(2 * np.pi * (hours - random.normal(18, 2, size)) / 24)
    use += heating * (random.normal(55, 3, size) - warmth).clip(0)
    use += cooling * (warmth - random.normal(65, 3, size)).clip(0)
    use *= random.lognormal(0, 1, size) * random.lognormal(0, 0.1, use.shape)
    frame = pd.DataFrame(use, real.index).add_prefix("home ").join(real["temperature"])
    settings = ForecastSettings(horizon=24, known=("temperature",))
    options, test_from = ReadOptions(known=settings.known), real.index[24 * days].value // 10**6
    models = trained(History(from_frame(frame, options), settings, end=test_from), scratch)
    some = from_frame(frame.iloc[:, -101:], options)
    report("a hundred of the homes", History(some, settings), models, test_from)


def main():
    parts = {"wind": wind, "fleet": fleet}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    given = parser.parse_args()
    for name in given.parts or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](given.folder, Path(scratch))


if __name__ == "__main__":
    main()

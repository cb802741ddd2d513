"""What a user would write in place of Foreband: a Faust agent, a Table and River's SNARIMAX.

It is given the cheap choices: at least once, no input checks, no drift tests, a small model, a
short window of errors, one sort for the quantiles, target times made once for all series, and
pickle for the changelog.
"""

import pickle
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path

import faust
import msgspec
import numpy as np
from faust.serializers import codecs
from river import time_series

from foreband.schemas.settings import load_settings
from foreband.schemas.step import Step

ERRORS = 48
COVERAGES = (0.5, 0.8, 0.9, 0.95)
LEVELS = np.array([0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975])
RANKS = np.rint(LEVELS * (ERRORS - 1)).astype(int)


class Series:
    def __init__(self, horizon, day):
        self.model = time_series.SNARIMAX(p=2, d=0, q=1, m=day, sd=1)
        self.seen = 0
        self.issued = np.zeros((horizon, horizon), np.float32)
        """A ring of paths."""
        self.errors = np.zeros((horizon, ERRORS), np.float32)

    def step(self, value):
        """Quantiles [levels, horizon], once a day has been seen."""
        horizon = len(self.issued)
        ahead = np.arange(horizon)
        self.errors[:, self.seen % ERRORS] = (
            value - self.issued[(self.seen - ahead) % horizon, ahead]
        )
        self.model.learn_one(value)
        self.seen += 1
        if self.seen <= self.model.m:
            return None
        path = self.issued[self.seen % horizon] = np.array(self.model.forecast(horizon))
        return path + np.sort(self.errors)[:, RANKS].T


class Pickle(codecs.Codec):
    def _dumps(self, series):
        return pickle.dumps(series)

    def _loads(self, stored):
        return pickle.loads(stored)


@lru_cache
def target_times(issued_at, step, horizon):
    origin = datetime.fromisoformat(issued_at)
    times = [origin + timedelta(milliseconds=h * step) for h in range(1, horizon + 1)]
    return msgspec.Raw(msgspec.json.encode(times))


def message(reading, quantiles, step):
    issued_at, by_level = reading["time"], quantiles.round(3).tolist()
    return {
        "schema_version": 1,
        "series": reading["series"],
        "issued_at": issued_at,
        "step": step.iso,
        "status": "ok",
        "model": "snarimax",
        "model_version": 1,
        "target_times": target_times(issued_at, step.milliseconds, len(by_level[4])),
        "median": by_level[4],
        "intervals": [
            {"coverage": coverage, "lower": by_level[4 - k], "upper": by_level[4 + k]}
            for k, coverage in enumerate(COVERAGES, 1)
        ],
    }


def warm(originals):
    """Each original's pickled state at step 0."""
    horizon = originals.settings.horizon
    states = [Series(horizon, originals.day) for _ in originals.names]
    for step in range(-(originals.day + horizon + ERRORS), 0):
        for state, value in zip(states, originals.at(step)[1], strict=True):
            state.step(value)
    return dict(zip(originals.names, map(pickle.dumps, states), strict=True))


def serve(seeds):
    """`seeds` is a file of each series' pickled state, which this benchmark has just written."""
    settings = load_settings()
    step = Step.parse(settings.step)
    stored = msgspec.msgpack.decode(Path(seeds).read_bytes())
    warmed = {series: pickle.loads(state) for series, state in stored.items()}
    codecs.register("series", Pickle())
    app = faust.App(
        settings.topic("workers"),
        broker=f"kafka://{settings.brokers}",
        topic_partitions=settings.kafka.partitions,
        broker_commit_interval=0.5,
        web_bind=settings.host,
        web_port=settings.port,
    )
    raw = {"key_serializer": "raw", "value_serializer": "raw"}
    readings, forecasts = (app.topic(settings.topic(n), **raw) for n in ("readings", "forecasts"))
    table = app.Table("series", value_type=bytes)
    table.value_serializer = "series"

    @app.agent(readings)
    async def forecast(stream):
        async for key, value in stream.items():
            reading = msgspec.json.decode(value)
            name = reading["series"]
            series = table.get(name) or warmed.pop(name)
            quantiles = series.step(reading["value"])
            table[name] = series
            await forecasts.send(
                key=key, value=msgspec.json.encode(message(reading, quantiles, step))
            )

    faust.Worker(app, loglevel="warning", quiet=True).execute_from_commandline()

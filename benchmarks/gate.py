"""The gate's figures in docs/retraining.md: `python -m benchmarks.gate DATA_FOLDER`.

With no folder, it prints the table behind `sequential.efficacy`.
"""

import sys
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.stream.models.registry import LOOKS, PROBATION_LOOKS, looks
from foreband.training.retraining import gate, sequential

SIGNIFICANCE = RetrainingSettings().significance
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95], np.float32)
MARKETS = ("belgium", "germany", "pjm")
WEEK, TRAINING, RUNS = 168, 10_000, 10_000


def schedule(horizon):
    return looks(RetrainingSettings(), ForecastSettings(step="1h", horizon=horizon))


def contests(differences, horizon, significance=SIGNIFICANCE):
    """For each row of hourly differences: is it promoted, and after how many steps does it end?"""
    promoted, ended = np.zeros(len(differences), bool), np.zeros(len(differences), int)
    for groups, steps in zip(LOOKS, schedule(horizon), strict=True):
        rows = np.flatnonzero(ended == 0)
        p = sequential.p_value(differences[rows, :steps], groups)
        promoted[rows] = p < sequential.efficacy(significance)
        hopeless = (p >= sequential.futility(significance, groups)) | (groups == LOOKS[-1])
        ended[rows[promoted[rows] | hopeless]] = steps
    return promoted, ended


def updates(champion, update, horizon):
    """For each row of hourly losses: is the update promoted?"""
    promoted = np.zeros(len(champion), bool)
    for groups, steps in zip(LOOKS, schedule(horizon)[: gate.UPDATE_LOOKS], strict=False):
        old, new = champion[:, :steps], update[:, :steps]
        p = sequential.p_value(new - old, groups)
        promoted |= gate.is_no_worse(new.mean(axis=1), old.mean(axis=1), p)
    return promoted


def probations(previous, champion, horizon):
    """For each row of hourly losses: is the champion rolled back, and after how many steps?"""
    differences = (1 + gate.ROLLBACK_MARGIN) * previous - champion
    return contests(differences, horizon, gate.ROLLBACK_SIGNIFICANCE)


def overlapping(shocks, horizon):
    """Each shock lasts for a whole horizon."""
    sums = np.cumsum(shocks, axis=1)
    return (sums[:, horizon:] - sums[:, :-horizon]) / horizon**0.5


def simulated(horizon, runs=RUNS):
    random, steps = np.random.default_rng(horizon), schedule(horizon)[-1]
    shape = runs, steps + horizon
    yield "normal shocks", overlapping(random.normal(size=shape), horizon)
    yield "Student's t(3) shocks", overlapping(random.standard_t(3, shape), horizon)
    volatility = np.exp(random.normal(size=(runs, shape[1] // 72 + 1)) / 2).repeat(72, axis=1)
    shocks = random.normal(size=shape) * volatility[:, : shape[1]]
    yield "changing volatility", overlapping(shocks, horizon)
    for memory in (0.8, 0.95):
        shocks = random.normal(size=(runs, steps + 200))
        yield f"AR(1), {memory}", signal.lfilter([1], [1, -memory], shocks)[:, 200:]


def losses(values, horizon):
    """By target time, as the workers sum them, for pairs of forecasts of two kinds."""
    windows = sliding_window_view(values[-3 * TRAINING :].astype(np.float32), WEEK + horizon)
    centred = windows - windows[:, :WEEK].mean(axis=1, keepdims=True)
    scale = np.abs(centred[:, :WEEK]).mean(axis=1, keepdims=True)
    past, future = np.split(centred / scale, [WEEK], axis=1)
    random = np.random.default_rng(0)

    def ridge(rows):
        """With random features, so that two fits differ as two networks do."""
        weights, bias = random.normal(size=(WEEK, 100)) / 13, random.normal(size=100)
        features = np.c_[past, np.tanh(past @ weights + bias)].astype(np.float32)
        known = features[rows]
        gram = known.T @ known + 100 * np.eye(known.shape[1], dtype=np.float32)
        return features @ np.linalg.solve(gram, known.T @ future[rows].clip(-6, 6))

    def loss(forecast):
        earlier, errors = np.split(future - forecast, [TRAINING])
        misses = (errors - np.quantile(earlier, level, axis=0) for level in LEVELS)
        pinball = sum(np.maximum(q * e, (q - 1) * e) for q, e in zip(LEVELS, misses, strict=True))
        pinball, count = pinball * scale[TRAINING:], len(errors) - horizon
        sums = sum(pinball[horizon - 1 - ahead :, ahead][:count] for ahead in range(horizon))
        return sums / scale[TRAINING + horizon :, 0]

    spans = slice(8000), slice(TRAINING), slice(5000, TRAINING)
    old, longer, recent = (loss(ridge(rows)) for rows in spans)
    hour = np.arange(horizon) % 24
    yesterday, usual = past[:, hour - 24], past.reshape(-1, 7, 24).mean(axis=1)[:, hour]
    return {"refitted": [(old, longer), (old, recent)], "naive": [(loss(yesterday), loss(usual))]}


def with_gain(pairs, horizon, gain):
    """The old losses and the new. Each of a pair follows the other, with `gain` less mean loss."""
    scaled = (
        np.stack([old, new * (1 - gain) * old.mean() / new.mean()])
        for pair in pairs
        for old, new in permutations(pair)
    )
    steps = schedule(horizon)[-1]
    return np.hstack([sliding_window_view(each, steps, axis=1)[:, ::53] for each in scaled])


def cases(folder):
    files = (folder / f"price_{market}_dayahead_hourly.csv.gz" for market in MARKETS)
    prices = [pd.read_csv(file)["price"].to_numpy() for file in files]
    for horizon in (1, 24, 96):
        for name, differences in simulated(horizon):
            yield name, horizon, differences, None
        markets = [losses(values, horizon) for values in prices]
        for kind in ("naive", "refitted"):
            pairs = [pair for market in markets for pair in market[kind]]
            gains = (0, -0.5, -0.2, -0.1, -0.05, 0.01, 0.02, 0.05, 0.1, 0.2)
            for gain in gains if (kind, horizon) == ("refitted", 24) else gains[:1]:
                old, new = with_gain(pairs, horizon, gain)
                yield f"prices, {kind}, gain {gain:.0%}", horizon, new - old, (old, new)


def least_p_values(runs, seed=0, size=48):
    """Over all looks, in the worst case allowed for: shocks that last a group of many steps."""
    shocks = np.random.default_rng(seed).standard_normal((runs, size * (LOOKS[-1] + 1)), np.float32)
    noise = overlapping(shocks, size)
    return np.min([sequential.p_value(noise[:, : size * n], n) for n in LOOKS], axis=0)


def main(folder=None):
    if folder is None:
        least = np.concatenate([least_p_values(2000, seed) for seed in range(200)])
        for significance in (0.001, 0.01, 0.025, 0.05, 0.1, 0.2, 0.35, 0.5):
            print(f"{significance}: {significance / np.quantile(least, significance):.2f}")
        return
    for name, horizon, differences, both in cases(Path(folder)):
        promoted, steps = contests(differences, horizon)
        figures = f"{promoted.mean():6.1%} promoted, {steps.mean() / 24:4.1f} days"
        if both:
            rolled_back, steps = probations(*both, horizon)
            soon = rolled_back & (steps <= schedule(horizon)[PROBATION_LOOKS - 1])
            figures += (
                f"; as an update {updates(*both, horizon).mean():6.1%}; {rolled_back.mean():6.1%} "
                f"rolled back, {soon.mean():6.1%} at the first looks, {steps.mean() / 24:4.1f} days"
            )
        print(f"horizon {horizon:2}, {name:28} {figures}, {len(steps)} runs")


if __name__ == "__main__":
    main(*sys.argv[1:])

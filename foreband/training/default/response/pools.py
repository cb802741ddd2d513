"""Each series' own units, and its pool: the like series with which it shares a curve."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans

from foreband.arrays import Floats, Integers, Singles
from foreband.training.data.examples import Examples
from foreband.training.default.response.curve import POOLS

_MOST_CHANGE = 4.0
"""The factor by which a series' spread must have changed for a refit to take it as a new series."""


class Units(NamedTuple):
    """The `SeriesUnits` of every series, by its number. The pool is 0 until it has been chosen."""

    pool: Integers
    level: Floats
    spread: Floats


def units_of(examples: Examples) -> Units:
    """Return the units of each series, or NaN for one that has no example.

    They come from the windows, so a few examples of a series are enough. The spread covers both
    the changes within a window and those between windows. A series that was met before keeps its
    units, since the curves were learnt in those.
    """
    frame = pd.DataFrame({"centre": examples.centre, "scale": examples.scale})
    levels = frame.groupby(examples.series)["centre"].transform("median")
    usual = frame.assign(swing=(frame["centre"] - levels).abs()).groupby(examples.series).median()
    centre, scale, swing = usual.reindex(range(len(examples.names))).to_numpy().T
    units = np.c_[np.zeros(len(centre)), centre, np.hypot(scale, 1.5 * swing)]
    for own, name in zip(units, examples.names, strict=True):
        met = (examples.met or {}).get(name)
        if met and met.spread / _MOST_CHANGE < own[2] < met.spread * _MOST_CHANGE:
            own[:] = met
    return Units(units[:, 0].astype(np.int64), units[:, 1], units[:, 2])


def cluster(series: Integers, signals: Singles, values: Floats, seed: int) -> Integers:
    """Return the pool of each row's series, from `signals` [rows, signals] and `values` [rows].

    In a small fleet each series has a pool of its own. A larger one is divided by k-means, on each
    series' covariances with the signals and with their squares.
    """
    numbers, line = np.unique(series, return_inverse=True)
    if len(numbers) <= POOLS:
        return line + 1
    columns = pd.DataFrame(np.c_[signals, signals**2])
    columns = (columns - columns.groupby(line).transform("mean")) / (columns.std() + 1e-6)
    covariances = columns.mul(values, axis=0).groupby(line).mean()
    with warnings.catch_warnings(action="ignore"):  # copies of a series give fewer clusters
        labels = KMeans(POOLS, random_state=seed).fit_predict(covariances)
    return np.asarray(labels[line] + 1, np.int64)


def best(series: Integers, errors: Floats) -> Integers:
    """Return for each row the column of `errors` [rows, curves] that is least for its series.

    A series' mean error does not count, since the window sets its level.
    """
    frame = pd.DataFrame(errors)
    sizes = (frame - frame.groupby(series).transform("mean")).abs()
    return np.asarray(sizes.groupby(series).transform("mean").to_numpy().argmin(axis=1))

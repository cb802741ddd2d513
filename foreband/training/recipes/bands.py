"""Bands: groups of neighbouring horizons that share one fit."""

from itertools import pairwise

import numpy as np

from foreband.arrays import Integers
from foreband.training.recipes.task import Task

_LEAST_OUTCOMES = 8
"""The fewest known outcomes that a band needs to be fitted or scored by itself."""


def bands(horizon: int, most: int) -> list[range]:
    """Split the horizons, counted from 0, into at most `most` consecutive ranges.

    The ranges widen geometrically, because forecasts for distant targets are more alike. If there
    are several, the first holds the first horizon alone.

    >>> bands(24, 4)
    [range(0, 1), range(1, 3), range(3, 8), range(8, 24)]
    """
    count = min(most, horizon)
    ends = np.maximum(np.geomspace(1, horizon, count).round(), np.arange(1, count + 1))
    return [range(*pair) for pair in pairwise([0, *ends[:-1].astype(int).tolist(), horizon])]


def observed(task: Task, rows: Integers, band: range) -> range:
    """Return `band`, or all horizons if `rows` have too few known outcomes within it."""
    outcomes = task.examples.outcomes[rows]
    return (
        band
        if np.isfinite(outcomes[:, band]).sum() >= _LEAST_OUTCOMES
        else range(outcomes.shape[1])
    )

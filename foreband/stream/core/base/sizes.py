"""The lengths of history, seasons and buffers that the core derives from the settings."""

import math
from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from foreband.arrays import Integers
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import DAY, Step, milliseconds
from foreband.stream.core.base import ledger

LONGEST_WINDOW = 2016
"""The most steps in a window: a week of five-minute steps. Finer steps see less than a week."""


class Sizes(NamedTuple):
    """The lengths and switches that compiled code needs. Lengths are in steps unless stated.

    There are two seasons. For steps under a day they are the day and the week. Longer steps have no
    short season (its period is one step), and the long one is the week or the year.
    """

    horizon: int
    """The number of targets in a forecast."""
    window: int
    """The length of the history that is kept, and that a model sees."""
    short: int
    """The period of the short season."""
    long: int
    """The period of the long season."""
    tick: int
    """One step on the seasonal clock: its milliseconds if it is under a day, and otherwise 1."""
    short_period: int
    """The period of the short season, on the seasonal clock."""
    long_period: int
    """The period of the long season, on the seasonal clock."""
    cycle: int
    """The period of the shortest season that is longer than a step, and at least 2."""
    memory: int
    """The time constant of slow moving averages: 60 short seasons, and at least 250 steps."""
    stuck: int
    """The number of consecutive flat readings from which a meter counts as stuck."""
    fine: bool
    """True if the step is a day or less."""
    cleaning: bool
    """True if outliers, stuck meters and faulty covariate values are looked for."""
    ssa_span: int
    """The number of newest values that singular spectrum analysis (SSA) reads."""
    ssa_lag: int
    """The length of SSA's lagged vectors, known as its window length or embedding dimension."""
    ssa_rank: int
    """The number of eigenvectors that SSA tracks."""
    rings: Integers
    """[horizon, 3] The layout of a ledger's entries; see `ledger.rings`."""
    vectors: Integers
    """[vectors, 2] The places of each two known covariates that are a vector's components."""

    @classmethod
    def of(cls, settings: ForecastSettings) -> "Sizes":
        """Derive the sizes from the settings.

        >>> sizes = Sizes.of(ForecastSettings(step="30min"))
        >>> sizes.short, sizes.long, sizes.window
        (48, 336, 336)
        """
        step = Step.parse(settings.step)
        if step.unit == "s":
            tick, short_period, long_period = step.milliseconds, DAY, 7 * DAY
        else:
            tick, short_period, long_period = 1, 1, _steps_in_long_season(step)
        short, long = round(short_period / tick), round(long_period / tick)
        least = 48 if step.unit == "mo" else 96
        window = min(long * math.ceil(least / long), LONGEST_WINDOW)
        ssa_lag = min(48, window // 3)
        return cls(
            horizon=settings.horizon,
            window=window,
            short=short,
            long=long,
            tick=tick,
            short_period=short_period,
            long_period=long_period,
            cycle=short if short > 1 else max(long, 2),
            memory=max(60 * short, 250),
            stuck=max(milliseconds(settings.stuck_after) // step.milliseconds, 6),
            fine=step.milliseconds <= DAY,
            cleaning=settings.cleaning,
            ssa_span=min(window, 336),
            ssa_lag=ssa_lag,
            ssa_rank=min(8, ssa_lag // 3),
            rings=ledger.rings(settings.horizon, short),
            vectors=_vectors(settings.known),
        )


def _vectors(names: Sequence[str]) -> Integers:
    """Return the places of each two names that differ only in a u against a v, as the wind's do.

    >>> _vectors(["u10", "u100", "v10", "v100", "humidity"]).tolist()
    [[0, 2], [1, 3]]
    """
    pairs = [
        (i, j)
        for (i, u), (j, v) in permutations(enumerate(name.lower() for name in names), 2)
        if any(u == f"{v[:k]}u{v[k + 1 :]}" for k, letter in enumerate(v) if letter == "v")
    ]
    return np.array(pairs, np.int64).reshape(-1, 2)


def _steps_in_long_season(step: Step) -> int:
    """Return the steps in a week for daily steps, or in a year for longer ones."""
    if step.unit == "bd":
        return 5
    if step.unit == "mo":
        return max(12 // step.count, 1)
    return 7 if step.count == 1 else max(round(365 / step.count), 1)

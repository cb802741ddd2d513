"""How much history the core keeps, and which seasons it looks for, at a given step."""

import math
from typing import NamedTuple

from foreband.arrays import Integers
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import DAY, Step, milliseconds
from foreband.stream.core.base import ledger

LONGEST_WINDOW = 2016
"""A week of five-minute steps. Finer steps see less than a week."""


class Sizes(NamedTuple):
    """Lengths, in steps unless said otherwise.

    There are two seasons. For steps under a day they are the day and the week. Longer steps have
    no short season (its period is one step), and the long one is the week or the year.
    """

    horizon: int
    window: int
    short: int
    long: int
    tick: int
    """One step on the seasonal clock, which counts milliseconds for steps under a day."""
    short_period: int
    long_period: int
    """The two periods on the seasonal clock."""
    cycle: int
    """The shortest period that is longer than a step."""
    memory: int
    """How far back slow averages reach."""
    stuck: int
    """How long a series must stay flat to count as stuck."""
    fine: bool
    """The step is a day at most."""
    cleaning: bool
    """Not a length: outliers and stuck meters are looked for."""
    ssa_span: int
    ssa_lag: int
    ssa_rank: int
    rings: Integers
    """Not a length: see `ledger.rings`."""

    @classmethod
    def of(cls, settings: ForecastSettings) -> "Sizes":
        """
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
        )


def _steps_in_long_season(step: Step) -> int:
    if step.unit == "bd":
        return 5
    if step.unit == "mo":
        return max(12 // step.count, 1)
    return 7 if step.count == 1 else max(round(365 / step.count), 1)

"""Recalibrates the steps of a schedule from the coverage of earlier schedules.

Rolling forecasts are calibrated for each horizon, pooled over all times of day. In a schedule, a
given horizon always falls at the same time of day, where errors may be larger or smaller than that
average. Quantile tracking (see `level_offsets`) corrects the difference, with offsets that vary
over the day.
"""

import math
from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Integers, Singles
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.tracking import Outcome, decaying_rate, track
from foreband.stream.core.paths import level_offsets, marginals
from foreband.stream.core.paths.plan import Plan
from foreband.stream.core.paths.sorting import sort

KNOTS = 9
"""The number of evenly spaced times of day that have offsets. Those between are interpolated."""
FIRST_RATE, LAST_RATE = 0.02, 0.005
"""The learning rate for a series' first schedule, and the floor to which it decays."""
INITIAL_WIDENING = 0.1
"""The initial offset, as a share of each level's log-odds. It widens a new series' intervals."""


class Recalibration(NamedTuple):
    """The learnt calibration of each series' schedules at one gate."""

    offsets: Floats
    """[series, knots, levels] The offset to each level's log-odds. Rolling forecasts have 0
    knots."""
    updates: Integers
    """[series] The number of schedules that have been learnt from."""


def initial(odds: Floats, is_schedule: bool) -> Recalibration:
    """Return the state of one new series, given the log-odds [levels] of the levels."""
    offsets = np.tile(INITIAL_WIDENING * odds, (1, KNOTS * is_schedule, 1))
    return Recalibration(offsets, np.zeros(1, np.int64))


@routine
def _position(step: int, steps: int) -> float:
    """Return the position of a step's midpoint among the knots, from 0 to `KNOTS` - 1."""
    return (step + 0.5) / steps * (KNOTS - 1)


@routine
def apply(offsets: Floats, plan: Plan, quantiles: Floats, out: Floats) -> None:
    """Write the recalibrated `quantiles` to `out`, within the plan's limits.

    Both are [steps, levels], and `offsets` [knots, levels] belongs to their series.
    """
    for h in range(len(quantiles)):
        position = _position(h, len(quantiles))
        knot = int(position)
        for k in range(len(plan.odds)):
            before, after = offsets[knot, k], offsets[knot + 1, k]
            at = plan.odds[k] + before + (position - knot) * (after - before)
            value = marginals.value_at(quantiles[h], plan.odds, at)
            out[h, k] = clamp(value, plan.minimum, plan.maximum)
        sort(out[h])  # rounding may have swapped neighbouring levels


@routine
def learn(state: Recalibration, row: int, plan: Plan, quantiles: Singles, readings: Floats) -> None:
    """Update a series' offsets in place from one schedule whose day has passed.

    `quantiles` [steps, levels] are the published ones, and `readings` [steps] are in the same
    units, with NaN where missing. Each step's update is shared between its two nearest knots.
    """
    steps, learnt = len(readings), False
    rate = decaying_rate(FIRST_RATE, LAST_RATE, state.updates[row])
    rate /= max(steps / (KNOTS - 1), 1.0)
    for h in range(steps):
        # A reading that equals the median, as on a solar night, would overstate the coverage.
        if math.isnan(readings[h]) or readings[h] == quantiles[h, len(plan.levels) // 2]:
            continue
        position, learnt = _position(h, steps), True
        knot = int(position)
        outcome = Outcome(readings[h], -np.inf, np.inf, 0.0)
        for k in (knot, knot + 1):
            share = 1 - abs(position - k)
            track(
                state.offsets[row, k], plan.gains, rate * share, plan.levels, quantiles[h], outcome
            )
    for knot in range(KNOTS):
        level_offsets.confine(state.offsets[row, knot], plan.odds)
    state.updates[row] += learnt

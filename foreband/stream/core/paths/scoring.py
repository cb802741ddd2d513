"""Updates the copula and the calibration from a forecast whose last target has passed."""

import math

import numpy as np

from foreband.arrays import Floats
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.paths import (
    any_overload,
    copula,
    marginals,
    pending,
    recalibration,
    totals,
)
from foreband.stream.core.paths.plan import Plan, Scratch
from foreband.stream.core.paths.state import State

MAX_MISSING_SHARE = 0.1
"""The largest share of its readings that a forecast may lack and still calibrate the totals."""
_MAX_LOG_ODDS = 7.0
"""The limit on the size of a reading's log-odds, which is about one reading in a thousand. It
bounds the influence of a spike."""


@routine
def score(
    state: State, row: int, place: int, plan: Plan, scratch: Scratch, outcomes: Floats
) -> bool:
    """Learn from the pending forecast at `place`, and free that place.

    This updates the series' copula, the calibration of its totals and, for a schedule, that of its
    steps. Returns whether the forecast had all its readings. If so, `outcomes` [2] holds their sum
    and peak.
    """
    kept = state.pending
    steps = kept.steps[row, place]
    quantiles, readings = kept.quantiles[row, place], kept.readings[row, place, :steps]
    kept.steps[row, place] = 0
    standard, scores = scratch.steps[0, :steps], scratch.steps[1, :steps]
    missing = 0
    for h in range(steps):
        missing += math.isnan(readings[h])
        standard[h] = pending.standardise(kept, row, place, readings[h])
        odds = marginals.odds_at(quantiles[h], plan.odds, standard[h])
        scores[h] = odds if math.isnan(odds) else clamp(odds, -_MAX_LOG_ODDS, _MAX_LOG_ODDS)
    if plan.calibrate and plan.is_schedule:
        recalibration.learn(state.recalibration, row, plan, quantiles, standard)
    if missing <= MAX_MISSING_SHARE * steps:
        _add_up(kept, row, place, plan, scores, outcomes)
        any_overload.note(state.peaks, row, outcomes[totals.PEAK])
        for total in range(2 if plan.calibrate and steps > 1 else 0):
            bounds = kept.totals[row, place, total]
            totals.learn(state.totals, row, total, plan, bounds, outcomes[total])
    for h in range(steps):
        scores[h] = marginals.normal_of_odds(scores[h])
    copula.learn(state.copula.moments[row], scores, standard)
    return missing == 0


@routine
def _add_up(
    kept: pending.Pending, row: int, place: int, plan: Plan, odds: Floats, outcomes: Floats
) -> None:
    """Write the sum and the peak of a forecast's readings to `outcomes` [2].

    A missing reading is imputed at the level at which the previous one fell, whose log-odds are in
    `odds` [steps]. Imputing the median would pull the totals to the middle, and so narrow their
    intervals.
    """
    outcomes[totals.SUM], outcomes[totals.PEAK], last = 0.0, -np.inf, 0.0
    for h in range(len(odds)):
        value = kept.readings[row, place, h]
        if math.isnan(value):
            standard = marginals.value_at(kept.quantiles[row, place, h], plan.odds, last)
            value = kept.centre[row, place] + kept.scale[row, place] * standard
            value = clamp(value, plan.minimum, plan.maximum)
        elif not math.isnan(odds[h]):
            last = odds[h]
        outcomes[totals.SUM] += value
        outcomes[totals.PEAK] = max(outcomes[totals.PEAK], value)

"""A long-term seasonal pattern that outlasts a shutdown, and a test for a return to it.

The seasons follow a change within days, and so forget what came before. This pattern has a value
for each phase of the long season, and is exponentially smoothed with clipped errors: a reading can
move it by no more than the usual difference between the two. So it keeps up with the weather, but
takes months to accept an idle plant.

A return is detected with a one-sided CUSUM (Page, 1954) of a heuristic score, which compares the
pattern's error with that of a forecast from recent days.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.features.seasons import long_phases, phase

_FAR_RATIO = 4.0
"""The ratio from which one error counts as far larger than another. It also caps what one reading
can add to the CUSUM.
"""
_LEAST_THRESHOLD = 24.0
"""The threshold of both `Regime.away` and the CUSUM, unless a cycle has more steps than this."""


class Regime(NamedTuple):
    """The long-term pattern of each series, and the evidence that it has left it or returned."""

    pattern: Floats
    """[series, phases] The value at each phase of the long season, in series units, or NaN."""
    difference: Floats
    """[series] The usual difference: a moving average of readings' distance from the pattern."""
    compared: Floats
    """[series] The number of readings that have been compared with the pattern."""
    away: Floats
    """[series] A decayed count of readings that the pattern forecast far worse than recent days
    did, minus those that it forecast better. A high count means that the series has left it.
    """
    evidence: Floats
    """[series] The CUSUM of how much better the pattern forecasts than recent days do, in usual
    differences.
    """


def initial(sizes: Sizes) -> Regime:
    """Return the state of one series with no pattern."""
    return Regime(np.full((1, long_phases(sizes)), np.nan), *(np.zeros(1) for _ in range(4)))


@routine
def expected(state: Regime, row: int, sizes: Sizes, clock: int) -> float:
    """Return the pattern's value at a seasonal clock, or NaN if that phase has not been seen."""
    return float(state.pattern[row, phase(clock, sizes.long_period, state.pattern.shape[1])])


@routine
def learn(state: Regime, row: int, sizes: Sizes, clock: int, value: float, least: float) -> None:
    """Update the pattern and the usual difference with a trusted reading.

    `least` is the floor of the usual difference, in the series' units. Errors are clipped only once
    half a window of readings has been compared.
    """
    at = phase(clock, sizes.long_period, state.pattern.shape[1])
    difference = value - state.pattern[row, at]
    if np.isnan(difference):
        state.pattern[row, at] = value
        return
    state.compared[row] += 1
    usual = max(state.difference[row], least)
    reach = 2 * usual if state.compared[row] > sizes.window / 2 else np.inf
    rate = 1 / min(state.compared[row], 4 * sizes.window)
    # Near-exact matches are left out, or a solar park's nights would shrink the limit for its days.
    if abs(difference) > least:
        usual += rate * (min(abs(difference), reach) - usual)
    state.difference[row] = usual
    visits = sizes.long / state.pattern.shape[1]
    state.pattern[row, at] += 0.5 / visits * clamp(difference, -reach, reach)


@routine
def has_returned(
    state: Regime, row: int, sizes: Sizes, clock: int, value: float, recent_error: float
) -> bool:
    """Add a reading to the CUSUM, and return whether the series is back on its long-term pattern.

    `recent_error` is the absolute error of the best forecast from recent days on this reading. The
    CUSUM starts only after the series has been away from the pattern for long enough.
    """
    error, usual = abs(value - expected(state, row, sizes, clock)), state.difference[row]
    if not (np.isfinite(error) and usual > 0):
        return False
    worse, better = error > _FAR_RATIO * max(recent_error, usual), error + 2 * usual < recent_error
    state.away[row] = max(state.away[row] * (1 - 0.5 / sizes.window) + worse - better, 0.0)
    threshold = max(sizes.cycle, _LEAST_THRESHOLD)
    if state.away[row] < threshold * (state.evidence[row] == 0):
        return False
    gain = min((recent_error - 2 * error) / usual - 1, _FAR_RATIO)
    if error > max(_FAR_RATIO * usual, recent_error / _FAR_RATIO):
        gain = min(
            gain, -_FAR_RATIO
        )  # beating a bad forecast is no evidence while the error is large
    state.evidence[row] = max(state.evidence[row] + gain, 0.0)
    return bool(state.evidence[row] >= threshold)


@routine
def move(state: Regime, row: int, offset: float, gain: float) -> None:
    """Convert the pattern of a series `x` into that of `offset + gain * x`. NaN erases it."""
    state.difference[row] *= gain
    for at in range(state.pattern.shape[1]):
        state.pattern[row, at] = offset + gain * state.pattern[row, at]

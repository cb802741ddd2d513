"""The textbook calibrators, each of which moves an interval's two bounds out by one margin.

- `split`: the conformal quantile of recent absolute errors, about the median.
- `cqr`: the conformal quantile of how far readings lay outside the model's own interval
  (Romano, Patterson and Candès, 2019).
- `aci`: the same, at a miss rate that adapts to recent coverage (Gibbs and Candès, 2021).
- `pid`: a quantile tracker plus a saturating integrator (Angelopoulos, Candès and Tibshirani,
  2023). Error compensation stands in for its scorecaster.

Where a method calls for an infinite bound, it gets the largest score in its window.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Integers, Singles
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.tracking import Outcome
from foreband.stream.core.correction.calibration import missed

NONE, TRACKER, SPLIT, CQR, ACI, PID = range(6)
METHODS = {"none": NONE, "tracker": TRACKER, "split": SPLIT, "cqr": CQR, "aci": ACI, "pid": PID}

SCORES = 250
"""The number of recent conformity scores that each interval keeps."""
_ACI_RATE = 0.005
_PID_RATE, _PID_GAIN = 0.01, 0.2
"""The gains of the tracker and of the integrator, in widths of the reference interval."""


class Conformal(NamedTuple):
    """The state of a textbook calibrator. Its arrays are empty with any other method."""

    scored: Integers
    """[series, horizon] The number of forecasts that have been scored."""
    scores: Singles
    """[series, horizon, intervals, SCORES] The newest scores, ascending."""
    turns: np.ndarray
    """The value of `scored % SCORES` when each of those came, which tells the oldest."""
    excess: Singles
    """[series, horizon, intervals] The sum of the misses beyond the target."""


def initial(method: int, horizon: int, intervals: int) -> Conformal:
    """Return the state of one new series."""
    horizon = horizon if method >= SPLIT else 0
    shape = (1, horizon, intervals, 0 if method == PID else SCORES)
    return Conformal(
        scored=np.zeros((1, horizon), np.int64),
        scores=np.zeros(shape, np.float32),
        turns=np.zeros(shape, np.uint8),
        excess=np.zeros(shape[:3], np.float32),
    )


@routine
def adjust(
    state: Conformal, row: int, h: int, method: int, levels: Floats, width: float, quantiles: Floats
) -> None:
    """Recalibrate `quantiles` [levels] in place. They may cross afterwards."""
    count, middle = state.scored[row, h], len(levels) // 2
    if count < 10:
        return
    for lower in range(middle):
        upper, excess = len(levels) - 1 - lower, state.excess[row, h, lower]
        if method == PID:
            integral = np.tan(clamp(excess * np.log(count) / count, -1.5, 1.5))
            margin = width * (_PID_RATE * excess + _PID_GAIN * integral)
        else:
            miss_rate = 2 * levels[lower] - (_ACI_RATE * excess if method == ACI else 0.0)
            held = min(count, SCORES)
            rank = int(clamp(np.ceil((held + 1) * (1 - miss_rate)), 1.0, 1.0 * held))
            margin = state.scores[row, h, lower, rank - 1]
        if method == SPLIT:
            quantiles[lower] = quantiles[upper] = quantiles[middle]
        quantiles[lower] -= margin
        quantiles[upper] += margin


@routine
def learn(
    state: Conformal,
    row: int,
    h: int,
    method: int,
    levels: Floats,
    base: Floats,
    issued: Floats,
    outcome: Outcome,
) -> None:
    """Learn from the outcome of the quantiles `base`, which were recalibrated into `issued`."""
    middle, value = len(levels) // 2, outcome.value
    for lower in range(middle):
        state.excess[row, h, lower] += missed(issued, lower, outcome) - 2 * levels[lower]
        if method != PID:
            low = middle if method == SPLIT else lower
            score = max(base[low] - value, value - base[len(levels) - 1 - low])
            scores, turns = state.scores[row, h, lower], state.turns[row, h, lower]
            _replace_oldest(scores, turns, state.scored[row, h], score)
    state.scored[row, h] += 1


@routine
def _replace_oldest(scores: Singles, turns: np.ndarray, count: int, score: float) -> None:
    turn, last = count % SCORES, min(count, SCORES - 1)
    hole = last
    for place in range(last):
        if turns[place] == turn:
            hole = place
    while hole > 0 and scores[hole - 1] > score:
        scores[hole], turns[hole] = scores[hole - 1], turns[hole - 1]
        hole -= 1
    while hole < last and scores[hole + 1] < score:
        scores[hole], turns[hole] = scores[hole + 1], turns[hole + 1]
        hole += 1
    scores[hole], turns[hole] = score, turn

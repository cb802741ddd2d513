"""What has earned its place: pinball losses with and without calibration, and against the fallback.

Compensation keeps the same kind of record for each horizon, beside its regression.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp

_WITH, _WITHOUT, _READINGS = range(3)
_HARMLESS, _MOST_HARM = 0.005, 0.025
"""Shares of the loss, between which calibration fades out."""
_LUCKY_READINGS = 6.0
"""A wide interval looks wasteful until its first miss, so a short record proves little."""
_MOST_RATIO = 1.2
"""A model gives way once its loss is this many times the fallback's, and serves again at 1."""
_INDEPENDENT = 10
"""Horizons of readings that it takes, since forecasts within one share their errors."""


class Skill(NamedTuple):
    calibration: Floats
    """[series, horizon, 3] Fading sums of the loss with it and without it, and of readings."""


def initial(horizon: int) -> Skill:
    return Skill(np.zeros((1, horizon, 3)))


@routine
def pinball(quantiles: Floats, levels: Floats, outcome: float, low: float, high: float) -> float:
    """The mean loss of `quantiles` [levels], once they are held between `low` and `high`."""
    loss = 0.0
    for q in range(len(levels)):
        miss = outcome - clamp(quantiles[q], low, high)
        loss += max(levels[q] * miss, (levels[q] - 1) * miss)
    return loss / len(levels)


@routine
def record(sums: Floats, loss: float, loss_without: float, memory: float) -> None:
    kept = 1 - 1 / memory
    sums[_WITH] = kept * sums[_WITH] + loss
    sums[_WITHOUT] = kept * sums[_WITHOUT] + loss_without
    sums[_READINGS] = kept * sums[_READINGS] + 1


@routine
def forget(state: Skill, row: int) -> None:
    for j in range(3):
        for h in range(state.calibration.shape[1]):
            state.calibration[row, h, j] = 0.0


@routine
def calibration_weight(state: Skill, row: int, h: int) -> float:
    """1 while calibration does no harm, and 0 once it clearly does."""
    sums = state.calibration[row, h]
    if not sums[_WITHOUT] > 0:
        return 1.0
    harm = sums[_WITH] / sums[_WITHOUT] - 1 - (_LUCKY_READINGS / sums[_READINGS]) ** 2
    return clamp((_MOST_HARM - harm) / (_MOST_HARM - _HARMLESS), 0.0, 1.0)

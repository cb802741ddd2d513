"""Sets aside a member that has broken down, faster than its weights could fall.

This is Page's (1954) cumulative sum test, on the member's errors in units of its usual error. Each
reading adds the amount by which the error exceeds an allowance. The allowance grows when the
fallback errs more than usual too, so a hard day is not blamed on the member. As the evidence
mounts, the member's confidence falls to 0. Its weights are kept, for when it recovers.

On a series as noisy as a home or a wind farm, a frozen forecast errs only about twice as much as a
sound one, which would take weeks to prove. So a member whose forecasts have stopped moving, while
the fallback's go on, gets a smaller allowance, and is not cleared by a spell of good luck.
"""

import numpy as np

from foreband.arrays import Flags, Singles
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.ensemble.state import Member

_ALLOWANCE, _FROZEN_ALLOWANCE = 2.0, 1.0
"""The error that adds no evidence, in usual errors, on a day when the fallback's is as usual."""
_EASIEST = 0.8
"""The share of the allowance that is left on a reading that the fallback finds easy."""
_FROZEN = 0.05
"""The share of the fallback's movement below which a member's forecasts count as frozen."""
_FROZEN_RELIEF = 0.1
"""The most evidence that an hour can take away while they are."""
_SUSPECT, _BROKEN, _MOST = 10.0, 20.0, 40.0
"""The evidence at which confidence starts to fall, at which it is 0, and at which it is capped."""
_MEMORY_DAYS = 14
"""The time constant of a member's usual error."""
_LEAST_ERROR = 1e-3
"""In deviations of the window."""
_SETTLING = 24
"""The number of readings that it takes to know a member's usual error, if they span a day."""


@routine
def confidence(evidence: float) -> float:
    """Return 1 for a member that works, falling to 0 for one that has broken down."""
    return clamp((_BROKEN - evidence) / (_BROKEN - _SUSPECT), 0.0, 1.0)


def is_suspect(evidence: Singles) -> Flags:
    """Return where the `evidence` has begun to lower a member's confidence."""
    return evidence > _SUSPECT


@routine
def note_movement(state: Member, line: int, k: int, median: float, scale: float, day: int) -> None:
    """Take member `k`'s next `median` for one step ahead, in the series' units."""
    if not np.isnan(state.median[line, k]):
        change = min(abs(median - state.median[line, k]) / scale, 1.0)
        state.movement[line, k] += (change - state.movement[line, k]) / max(day / 8, 2.0)
    state.median[line, k] = median


@routine
def weigh(
    state: Member, line: int, k: int, error: float, fallback_error: float, age: int, day: int
) -> None:
    """Update the evidence against member `k` from one reading, of which there are `day` a day.

    Each of the two errors is divided by its own usual size. `age` is in readings.
    """
    hardness = max(fallback_error, _EASIEST)
    if state.movement[line, k] < _FROZEN * state.movement[line, 0]:
        excess = max(error - _FROZEN_ALLOWANCE * hardness, -_FROZEN_RELIEF)
    else:
        excess = error - _ALLOWANCE * hardness
    evidence = state.evidence[line, k] + min(excess, _BROKEN) / max(day / 24, 1.0)
    state.evidence[line, k] = clamp(evidence, 0.0, _MOST) if age >= max(_SETTLING, day) else 0.0


@routine
def usual_rate(evidence: float, scored: float, day: float) -> float:
    """Return the rate of a member's moving averages, after `scored` forecasts, `day` a day.

    The errors of a member that has broken down count for little, or they would soon be usual.
    """
    return max(confidence(evidence), 0.01) / min(scored + 2, max(_MEMORY_DAYS * day, 60.0))


@routine
def moved(usual: float, value: float, rate: float) -> float:
    """Return a moving average of errors or widths after one more, which counts for ten at most."""
    return max(usual + rate * (min(value, 10 * usual) - usual), _LEAST_ERROR)

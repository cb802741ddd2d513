"""Sets aside a member that has broken down, faster than its weights could fall.

This is Page's (1954) cumulative sum test, on the member's errors in units of its usual error. Each
reading adds the amount by which the error exceeds an allowance. The allowance grows when the
fallback errs more than usual too, so a hard day is not blamed on the member. As the evidence
mounts, the member's confidence falls to 0. Its weights are kept, for when it recovers.
"""

from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp

_ALLOWANCE = 2.0
"""The error that adds no evidence, in usual errors, on a day when the fallback's is as usual."""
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


@routine
def weigh(evidence: float, error: float, fallback_error: float, updates: int, day: int) -> float:
    """Return the evidence after one more reading. Each error is divided by its own usual size."""
    if updates < max(_SETTLING, day):
        return 0.0
    excess = min(error - _ALLOWANCE * max(fallback_error, 0.5), _BROKEN)
    return clamp(evidence + excess / max(day / 24, 1.0), 0.0, _MOST)


@routine
def usual_error(usual: float, error: float, evidence: float, scored: float, day: float) -> float:
    """Return a member's moving average of errors, after one more of `scored`, `day` a day.

    The errors of a member that has broken down count for little, or they would soon be usual.
    """
    rate = 1 / min(scored + 2, max(_MEMORY_DAYS * day, 60.0))
    rate *= max(confidence(evidence), 0.01)
    return max(usual + rate * (min(error, 10 * usual) - usual), _LEAST_ERROR)

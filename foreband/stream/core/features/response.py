"""A series' linear response to its known covariates, learnt by online ridge regression.

The series and the covariates are both seasonally differenced over one cycle, which removes their
daily shapes. The series is in its window's standardised units, so the slopes outlast a change of
its level or unit.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import routine
from foreband.stream.core.base import ridge
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes

_RELATIVE_PENALTY = 0.01
"""The ridge penalty as a share of a covariate's sum of squares, which makes it free of units."""
_LEAST_PENALTY = 1e-60
"""The absolute penalty, which avoids dividing by zero for a covariate that has never changed."""
_LARGEST_EFFECT = 100.0
"""The largest effect that one covariate may have, in standardised units."""


class Response(NamedTuple):
    """The regression of each series on its known covariates."""

    products: Floats
    """[series, products] The sums of the normal equations; see `ridge.learn`."""
    slopes: Floats
    """[series, known] The standardised change of the series for one unit of each covariate."""


def initial(known: int) -> Response:
    """Return the state of one series, with all slopes at zero."""
    return Response(np.zeros((1, ridge.product_count(known))), np.zeros((1, known)))


@routine
def learn(
    state: Response, row: int, sizes: Sizes, window: Singles, covariates: Singles, changes: Floats
) -> None:
    """Update the slopes from the change over the last cycle, if both its ends were observed.

    `window` [2, window] and `covariates` [covariates, 2, window + horizon] are one origin's model
    inputs. `changes` [known] is work space. Large changes of the series get less weight.
    """
    now, before = sizes.window - 1, sizes.window - 1 - period(sizes, sizes.cycle)
    if before < 0 or not (window[1, now] and window[1, before]):
        return
    for j in range(len(changes)):
        is_given = covariates[j, 1, now] and covariates[j, 1, before]
        changes[j] = np.float64(covariates[j, 0, now]) - covariates[j, 0, before] if is_given else 0
    rise = window[0, now] - window[0, before]
    ridge.learn(
        state.products[row],
        state.slopes[row],
        changes,
        rise,
        1 / (1 + abs(rise)),
        2 / sizes.memory,
        _LEAST_PENALTY,
        _RELATIVE_PENALTY,
    )


@routine
def effect(
    state: Response, row: int, sizes: Sizes, covariates: Singles, filled: Floats, out: Floats
) -> None:
    """Write the covariates' summed effect at each step to `out` [window + horizon], standardised.

    Each covariate is centred on its mean over the window. A missing value is taken to repeat that
    of a cycle before. `filled` is work space of the same shape as `out`.
    """
    cycle = period(sizes, sizes.cycle)
    for place in range(len(out)):
        out[place] = 0.0
    for j in range(state.slopes.shape[1]):
        values, mask = covariates[j, 0], covariates[j, 1]
        total = count = 0.0
        for place in range(sizes.window):
            total += values[place]
            count += mask[place]
        if not count:
            continue
        mean = total / count
        for place in range(len(out)):
            earlier = filled[place - cycle] if place >= cycle else 0.0
            filled[place] = values[place] - mean if mask[place] else earlier
            out[place] += clamp(
                state.slopes[row, j] * filled[place], -_LARGEST_EFFECT, _LARGEST_EFFECT
            )


@routine
def period(sizes: Sizes, steps: int) -> int:
    """Return a season's length `steps`, or 1 if the window is too short to hold it."""
    return steps if steps <= sizes.window else 1

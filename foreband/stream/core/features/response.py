"""A series' response to its known covariates: a slope on each, learnt online.

Both sides are taken as changes over a cycle, which leaves out their daily shapes. The series is in
its window's standardised units, so the slopes outlast a change of its level or unit.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.stream.core.base import ridge
from foreband.stream.core.base.jit import clamp, routine
from foreband.stream.core.base.sizes import Sizes

_RELATIVE_PENALTY = 0.01
_LEAST_PENALTY = 1e-60
"""For a covariate that has never changed."""
_FAR = 100.0
"""In deviations of the window."""


class Response(NamedTuple):
    products: Floats
    """[series, products] See `ridge.learn`."""
    slopes: Floats
    """[series, known]"""


def initial(known: int) -> Response:
    return Response(np.zeros((1, ridge.product_count(known))), np.zeros((1, known)))


@routine
def learn(
    state: Response, row: int, sizes: Sizes, window: Singles, covariates: Singles, changes: Floats
) -> None:
    """Learn from the newest step of the model inputs of those names. `changes` [known] is room."""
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
    """Write what the covariates add at each step to `out` [window + horizon], of mean 0 so far.

    A missing value is taken to repeat that of a cycle before. `filled` is room like `out`.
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
            out[place] += clamp(state.slopes[row, j] * filled[place], -_FAR, _FAR)


@routine
def period(sizes: Sizes, steps: int) -> int:
    """A season's `steps`, or 1 if the window does not hold it."""
    return steps if steps <= sizes.window else 1

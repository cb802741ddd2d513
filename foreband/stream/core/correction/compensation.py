"""Online error compensation: predict the model's next error from its recent ones.

Each series and horizon has a ridge regression with forgetting. Errors are measured in widths of
the model's own interval, so one regression serves calm nights and lively days alike. The
regression is weighed by the pinball loss that it has lately saved, so it fades out where it does
not help.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import routine
from foreband.stream.core.base import ledger, ridge
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.features.seasons import short_phases

SIGNALS = 5
"""The number of regressors: the newest one-step error, the newest error at this horizon, its moving
average, the recent error at the target's time of day, and the gap to the fallback's median."""
CLIP, _ROBUST = 2.0, 0.5
"""The limit on a signal, and the miss at which an example counts half, in widths."""
_RIDGE, _OVERLAP = 3.0, 0.3
"""The ridge penalty, and its growth for each forecast that overlaps."""
_AVERAGE_RATE, _PHASE_RATE = 2.0, 0.15
"""The rates of the moving average for each cycle, and of a time of day's error for each visit."""


class Compensation(NamedTuple):
    """The signals and the regression of each series and horizon. Errors are in widths."""

    newest: Singles
    average: Singles
    """[series, horizon] The newest error, and the moving average of the errors."""
    by_phase: Singles
    """[series, phases] The moving average of the errors at each time of day."""
    products: Singles
    """[series, horizon, products] See `ridge.learn`."""
    weights: Singles
    """[series, horizon, SIGNALS] The regression's coefficients."""
    record: Singles
    """[series, horizon, 2] Moving averages of the loss that it saved, and of its shifts' size."""


def initial(sizes: Sizes, enabled: bool) -> Compensation:
    """Return the state of one new series, whose arrays are empty unless it is `enabled`."""

    def zeros(*shape: int) -> Singles:
        return np.zeros((1, *shape) if enabled else (1, *(0 for _ in shape)), np.float32)

    horizon = sizes.horizon
    return Compensation(
        newest=zeros(horizon),
        average=zeros(horizon),
        by_phase=zeros(short_phases(sizes)),
        products=zeros(horizon, ridge.product_count(SIGNALS)),
        weights=zeros(horizon, SIGNALS),
        record=zeros(horizon, 2),
    )


@routine
def predict(
    state: Compensation, row: int, h: int, phase: int, disagreement: float, signals: Floats
) -> float:
    """Return the shift at horizon index `h`, in widths: the expected error, times its trust.

    `signals` [SIGNALS + 1] is filled with the regressors, and then the whole expected error.
    """
    signals[0] = state.newest[row, 0]
    signals[1] = state.newest[row, h]
    signals[2] = state.average[row, h]
    signals[3] = state.by_phase[row, phase]
    signals[4] = clamp(disagreement, -CLIP, CLIP)
    expected = 0.0
    for j in range(SIGNALS):
        expected += state.weights[row, h, j] * signals[j]
    signals[SIGNALS] = expected
    gained, staked = state.record[row, h, 0], state.record[row, h, 1]
    # A record of overlapping forecasts is easily good by chance, so longer horizons need more.
    prior = 0.5 - 0.04 * min(h, ledger.DEPTH)
    return expected * clamp(prior + 12 * gained / (staked + 1e-6), 0.0, 1.0)


@routine
def learn(
    state: Compensation,
    row: int,
    h: int,
    sizes: Sizes,
    signals: Floats,
    error: float,
    weight: float,
    gain: float,
) -> None:
    """Learn that the forecast which came with `signals` was off by `error` widths.

    Adding all of the expected error would have cut its pinball loss by `gain` widths.
    """
    stride = sizes.rings[h, ledger.STRIDE]
    error = clamp(error, -CLIP, CLIP)
    state.newest[row, h] = error
    state.average[row, h] += min(_AVERAGE_RATE * stride / sizes.cycle, 1) * (
        error - state.average[row, h]
    )

    rate = min(1.5 * stride / sizes.memory, 0.1)
    state.record[row, h, 0] += rate * (weight * gain - state.record[row, h, 0])
    state.record[row, h, 1] += rate * (weight * abs(signals[SIGNALS]) - state.record[row, h, 1])

    # Weighting by the inverse of the miss turns least squares towards the median, which is what
    # pinball loss asks for.
    weight /= 1 + abs(error - signals[SIGNALS]) / _ROBUST
    # Overlapping forecasts share their errors, so each tells less, and the prior counts for more.
    penalty = _RIDGE * (1 + _OVERLAP * ledger.overlapping(sizes.rings, h))
    products, weights = state.products[row, h], state.weights[row, h]
    ridge.learn(products, weights, signals, error, weight, rate, penalty, 0.0)


@routine
def learn_phase(state: Compensation, row: int, phase: int, error: float) -> None:
    """Learn the mean error, over all horizons, of the forecasts for one reading."""
    state.by_phase[row, phase] += _PHASE_RATE * (
        clamp(error, -CLIP, CLIP) - state.by_phase[row, phase]
    )

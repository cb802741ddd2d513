"""The *response forecast*: the covariates' curves plus a forecast of what they leave unexplained.

That residual is expected to be its mean at the same time of day in the window, corrected by a small
ridge regression on its latest values, and on any covariate that is itself a forecast of the series.
The blend has no part in it. So when the weather leaves its usual range, this forecast stays right,
while the blend takes the change for a new level.

`regression` weighs it against the corrected blend by their recent errors. It uses that module's
bands, examples and error unit.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import routine
from foreband.stream.core.base import halves, ridge
from foreband.stream.core.base.halves import Halves
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.features import fallback
from foreband.stream.core.features.seasons import short_phases

SIGNALS = 5
"""The number of regressors; see `signals.write_residuals`."""
BASE, _FORECAST, _IS_THERE = range(SIGNALS, SIGNALS + 3)
"""The further columns of an example: the forecast before and after its regression, each minus the
blend, and 1 if the example is to be learnt from.
"""
_OWN, _RIVAL, _SCORED = range(3)
"""The columns of `Residuals.error`."""
_MOST_ERROR, _HALF_WEIGHT_ERROR = 8.0, 0.5
"""The limit of an error, and the one at which an example's weight is halved, in error units."""
_BLEND_LAG = 0.03
"""The share by which the corrected blend's error is taken to grow, for each error unit by which the
covariates' effect differs from that on earlier days. Recent errors cannot tell, if that is rare.
"""


class Residuals(NamedTuple):
    """The regression and errors of each series. The arrays are empty without known covariates."""

    products: Singles
    """[series, bands, products] The sums of the normal equations; see `ridge.learn`."""
    weights: Singles
    """[series, bands, SIGNALS] The coefficients."""
    error: Floats
    """[series, bands, 3] Moving averages that start from 0: of the absolute errors of this forecast
    and of the corrected blend, in the series' units, and of 1.
    """
    hardness: Singles
    """[series, phases] This forecast's error at each time of day, as a multiple of its mean."""
    pending: Halves
    """[series, examples, SIGNALS + 3] The examples that wait for their readings, in error units."""


def initial(sizes: Sizes, bands: int, examples: int, known: int) -> Residuals:
    """Return the state of one new series that has `known` known covariates."""
    bands, examples, phases = (
        count * bool(known) for count in (bands, examples, short_phases(sizes))
    )
    return Residuals(
        products=np.zeros((1, bands, ridge.product_count(SIGNALS)), np.float32),
        weights=np.zeros((1, bands, SIGNALS), np.float32),
        error=np.zeros((1, bands, 3)),
        hardness=np.ones((1, phases), np.float32),
        pending=np.zeros((1, examples, _IS_THERE + 1), np.uint16),
    )


def new_example() -> Floats:
    """Return room for one example, unpacked."""
    return np.ones(_IS_THERE + 1)


@routine
def keep(state: Residuals, row: int, place: int, example: Floats, is_there: bool) -> None:
    """Store the `example` that `predict` completed, or that there is none, until its reading."""
    pending = state.pending[row, place]
    halves.put(example, 0.0, pending)
    pending[_IS_THERE] = halves.pack(1.0)
    # Without one, `example` is left over from another origin of the batch.
    for k in range(0 if is_there else len(pending)):
        pending[k] = 0


@routine
def learn(
    state: Residuals,
    row: int,
    sizes: Sizes,
    band: int,
    place: int,
    clock: int,
    outcome: float,
    rival: float,
    unit: float,
    penalty: float,
    example: Floats,
) -> None:
    """Learn from the example at `place`, unpacking it into `example`.

    The reading `outcome` and the corrected blend `rival` are given minus the blend, in error units.
    `unit` is that unit in the series' units.
    """
    halves.get(state.pending[row, place], 0.0, example)
    if not example[_IS_THERE]:
        return
    error, missed = state.error[row, band], min(abs(outcome - example[_FORECAST]), _MOST_ERROR)
    seen = (unit * missed, unit * min(abs(outcome - rival), _MOST_ERROR), 1.0)
    for k in range(len(seen)):
        error[k] += 3 / sizes.memory * (seen[k] - error[k])
    if error[_OWN] > 0:
        surprise, share = seen[_OWN] * error[_SCORED] / error[_OWN], 1 / state.error.shape[1]
        fallback.learn_hardness(state.hardness[row], sizes, clock, surprise, share)
    ridge.learn(
        state.products[row, band],
        state.weights[row, band],
        example,
        clamp(outcome - example[BASE], -_MOST_ERROR, _MOST_ERROR),
        1 / (1 + missed / _HALF_WEIGHT_ERROR),
        1 / sizes.memory,
        penalty,
        0.0,
    )


@routine
def predict(
    state: Residuals,
    row: int,
    sizes: Sizes,
    band_position: float,
    clock: int,
    departure: float,
    example: Floats,
) -> tuple[float, float, float]:
    """Return the forecast minus the blend, its weight from 0 to 1, and its expected absolute error.

    The forecast is in error units, and is also written to `example`, which must come with its
    signals and `BASE`. The error is in the series' units. `departure` is the target's, from
    `response.departure`, in error units.
    """
    forecast, own, rival, scored = example[BASE], 0.0, 0.0, 0.0
    for band in range(int(band_position), min(int(band_position) + 2, state.weights.shape[1])):
        share, error = 1 - abs(band_position - band), state.error[row, band]
        for j in range(SIGNALS):
            forecast += share * state.weights[row, band, j] * example[j]
        own, rival = own + share * error[_OWN], rival + share * error[_RIVAL]
        scored += share * error[_SCORED]
    example[_FORECAST] = forecast
    if scored * sizes.memory < sizes.window or rival == 0:  # a third of a window has been scored
        return forecast, 0.0, 0.0
    weight = 1 / (1 + (own / (rival * (1 + _BLEND_LAG * abs(departure)))) ** 8)
    return forecast, weight, own / scored * fallback.hardness_at(state.hardness[row], sizes, clock)


@routine
def move(state: Residuals, row: int, gain: float) -> None:
    """Convert the errors of a series `x` into those of `gain * x`."""
    for band in range(state.error.shape[1]):
        state.error[row, band, _OWN] *= gain
        state.error[row, band, _RIVAL] *= gain


@routine
def forget(state: Residuals, row: int) -> None:
    """Discard the errors, so that the forecast has no weight until it has been scored again."""
    for band in range(state.error.shape[1]):
        for k in range(state.error.shape[2]):
            state.error[row, band, k] = 0.0

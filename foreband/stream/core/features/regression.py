"""The fallback's last stage: an online ridge regression that predicts the blend's error.

Its regressors, called `signals`, come from earlier days, holidays and known covariates, much as in
the LEAR model (Lago et al., 2021). It is updated with every reading.

Horizons are pooled in *bands* that grow threefold, each with its own weights. An origin gives one
training example for each band, so the state stays small. A band's correction is applied only as far
as it has lately lowered the error. Signals and errors are measured in an *error unit*, which is a
little more than the blend's expected absolute error at that target.

With known covariates, the result is averaged with the response forecast of `residuals`.
"""

import math
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Floats, Integers, Singles
from foreband.jit import routine
from foreband.stream.core.base import halves, ledger, ridge
from foreband.stream.core.base.halves import Halves
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.features import residuals, response, seasons, signals
from foreband.stream.core.features.origins import TARGET_FEATURES, Origins

_BLEND, _SPREAD = map(TARGET_FEATURES.index, ("fallback", "spread"))
_HOLIDAY_PRIOR = 0.7
"""The prior weight of the first signal: how far a holiday resembles a Sunday, from 0 to 1."""
_GROWTH = 3
"""The ratio of each band's upper edge to the one before."""
_PENALTY, _OVERLAP = 1.0, 0.3
"""The ridge penalty, and the share of it that is added for each step that a band reaches ahead, up
to `ledger.DEPTH` steps.
"""
_MOST_ERROR, _HALF_WEIGHT_ERROR = 8.0, 0.5
"""The limit of an error, and the residual that halves an example's weight, in error units."""
_BEFORE, _AFTER, _CORRECTION, _AFTER_APPLIED = range(4)
"""The columns of `Regression.record`. Each is a moving average of an absolute value: the error
without the correction, the error with all of it, the correction itself, and the error with the part
of it that was applied.
"""


class Regression(NamedTuple):
    """The weights of each series' bands, and the examples that wait for their readings."""

    response: response.Response
    """The curves of the known covariates, from which the covariate signals are made."""
    residuals: residuals.Residuals
    products: Singles
    """[series, bands, products] The sums of the normal equations; see `ridge.learn`."""
    weights: Singles
    """[series, bands, signals] The coefficients. The first is relative to `_HOLIDAY_PRIOR`."""
    record: Singles
    """[series, bands, 4] The recent performance of each band, in error units."""
    origin: Integers
    """[series, examples] The origin of each waiting example, or `NEVER`. Each band has a ring as
    long as its upper edge, and the rings lie end to end.
    """
    units: Floats
    """[series, examples, 2] The blend and the error unit of each example, in the series' units."""
    pending: Halves
    """[series, examples, signals + 2] The signals, the predicted error, and the part of that which
    was applied, all in error units.
    """


class Scratch(NamedTuple):
    """The layout of the bands, and work arrays for routines that cannot allocate."""

    edges: Integers
    """[bands + 1] Band `b` holds the horizon indices from `edges[b]` up to `edges[b + 1] - 1`."""
    band_position: Floats
    """[horizon] Each horizon as a fractional band number, for interpolating between two bands."""
    example: Floats
    """[signals + 2] A line of `Regression.pending`, unpacked."""
    shared: signals.Scratch


def initial(sizes: Sizes, known: int) -> Regression:
    """Return the state of one new series that has `known` known covariates."""
    edges, count = _edges(sizes.horizon), signals.count(known)
    bands, examples = len(edges) - 1, int(edges.sum())
    return Regression(
        response=response.initial(sizes, known),
        residuals=residuals.initial(sizes, bands, examples, known),
        products=np.zeros((1, bands, ridge.product_count(count)), np.float32),
        weights=np.zeros((1, bands, count), np.float32),
        record=np.zeros((1, bands, 4), np.float32),
        origin=np.full((1, examples), NEVER),
        units=np.zeros((1, examples, 2)),
        pending=np.zeros((1, examples, count + 2), np.uint16),
    )


def new_scratch(sizes: Sizes, curves: int) -> Scratch:
    """Return the layout of the bands and new work arrays, which all series of a batch can share."""
    edges = _edges(sizes.horizon)
    middles = np.log((edges[:-1] + 1 + edges[1:]) / 2)
    band_position = np.interp(
        np.log(np.arange(sizes.horizon) + 1), middles, np.arange(len(middles))
    )
    example = np.empty(signals.count(curves) + 2)
    return Scratch(edges, band_position, example, signals.new_scratch(sizes, curves))


def _edges(horizon: int) -> Integers:
    """Return the edges of the bands: powers of three, less any that is too close to the horizon.

    >>> _edges(24).tolist(), _edges(96).tolist()
    ([0, 1, 3, 9, 24], [0, 1, 3, 9, 27, 96])
    """
    powers = (_GROWTH**k for k in range(math.ceil(math.log(horizon, _GROWTH))))
    return np.array([0, *(edge for edge in powers if 1.3 * edge < horizon), horizon], np.int64)


@routine
def learn(
    state: Regression, row: int, sizes: Sizes, slot: int, clock: int, value: float, scratch: Scratch
) -> None:
    """Update each band's weights and record from the waiting examples whose target is `slot`.

    `value` is the reading at that slot, in the series' units, and `clock` its seasonal clock.
    """
    first, count = 0, state.weights.shape[2]
    for band in range(len(scratch.edges) - 1):
        start, end = scratch.edges[band], scratch.edges[band + 1]
        # Overlapping forecasts share their errors, so each tells less.
        penalty = _PENALTY * (1 + _OVERLAP * min(end, ledger.DEPTH))
        for h in range(start, end):
            origin = slot - h - 1
            place = first + origin % end
            if state.origin[row, place] != origin or _sampled_horizon(origin, start, end) != h:
                continue
            example, record = scratch.example, state.record[row, band]
            halves.get(state.pending[row, place], 0.0, example)
            blend, unit = state.units[row, place, 0], state.units[row, place, 1]
            error = clamp((value - blend) / unit, -_MOST_ERROR, _MOST_ERROR)
            expected = example[-2]
            seen = (error, error - expected, expected, error - example[-1])
            for k in range(len(seen)):
                record[k] += 2 / sizes.memory * (abs(seen[k]) - record[k])
            leverage = 0.0
            for j in range(count):
                leverage += example[j] ** 2 / count
            # As in iteratively reweighted least squares, weighting by the inverse residual moves
            # the fit from the mean towards the median. Extreme signals count less too.
            importance = 1 / (1 + abs(error - expected) / _HALF_WEIGHT_ERROR) / (1 + 0.1 * leverage)
            ridge.learn(
                state.products[row, band],
                state.weights[row, band],
                example,
                error - _HOLIDAY_PRIOR * example[0],
                importance,
                1 / sizes.memory,
                penalty,
                0.0,
            )
            if state.response.heights.shape[1]:
                residuals.learn(
                    state.residuals,
                    row,
                    sizes,
                    band,
                    place,
                    clock,
                    (value - blend) / unit,
                    example[-1],
                    unit,
                    penalty,
                    scratch.shared.residuals,
                )
        first += end


@routine
def move(state: Regression, row: int, gain: float) -> None:
    """Convert what is kept in the units of a series `x` to those of `gain * x`."""
    response.move(state.response, row, gain)
    residuals.move(state.residuals, row, gain)


@routine
def forget(state: Regression, row: int) -> None:
    """Discard the weights, curves and waiting examples, after the series has changed its pattern.

    Other days may be the ones to go by under the new pattern.
    """
    response.forget(state.response, row)
    residuals.forget(state.residuals, row)
    for band in range(state.weights.shape[1]):
        for k in range(state.record.shape[2]):
            state.record[row, band, k] = 0.0
        for j in range(state.weights.shape[2]):
            state.weights[row, band, j] = 0.0
        for k in range(state.products.shape[2]):
            state.products[row, band, k] = 0.0
    for place in range(state.origin.shape[1]):
        state.origin[row, place] = NEVER


@routine
def forecast(
    state: Regression,
    profile: seasons.Seasons,
    sizes: Sizes,
    origins: Origins,
    n: int,
    clocks: Integers,
    covariates: Singles,
    events: Floats,
    scratch: Scratch,
) -> None:
    """Write the fallback forecast to `origins.fallback[n]`, and keep an example for each band.

    `clocks` starts with the seasonal clocks of the targets, and `covariates`
    [covariates, 2, window + horizon] is the origin's line of that model input. The covariates'
    curves are updated here too. `events` is from `recurrences.write_sizes`. An origin that is not
    ready, or is stuck, gets the blend unchanged.
    """
    row, slot, targets, out = (
        origins.row[n],
        origins.slot[n],
        origins.targets[n],
        origins.fallback[n],
    )
    usual = 0.0
    for h in range(sizes.horizon):
        out[h, 0], out[h, 1] = targets[h, _BLEND], targets[h, _SPREAD]
        usual += targets[h, _SPREAD] / sizes.horizon
    if not origins.ready[n] or origins.stuck[n]:
        return
    shared, first, scale = scratch.shared, 0, origins.scale[n]
    summary = signals.summarise(state.response, sizes, origins, n, covariates, events, shared)
    inputs, given = shared.response.inputs, shared.response.given
    has_curves = len(inputs) > 0
    for band in range(len(scratch.edges) - 1):
        start, end = scratch.edges[band], scratch.edges[band + 1]
        for h in range(start, end):
            unit = targets[h, _SPREAD] + 0.3 * usual + 1e-3
            signals.write(profile, sizes, origins, n, h, clocks[h], summary, shared)
            position = scratch.band_position[h]
            is_complete = not has_curves or given[sizes.window + h] == len(inputs)
            forecast = weight = error = 0.0
            if has_curves and is_complete:
                signals.write_residuals(origins, n, h, sizes.window + h, summary, unit, shared)
                departure = shared.signals[signals.DEPARTURE] / unit
                forecast, weight, error = residuals.predict(
                    state.residuals, row, sizes, position, clocks[h], departure, shared.residuals
                )
            signals.limit(shared.signals, unit)
            expected, applied, narrowing = _predict(state, row, position, shared.signals)
            out[h, 0] += unit * (applied + weight * (forecast - applied))
            # What was gained with the covariates says nothing about a forecast without them.
            if is_complete:
                out[h, 1] *= (1 - weight) * narrowing
                out[h, 1] += weight * min(error / scale, 1e3)
            if h == _sampled_horizon(slot, start, end):
                place = first + slot % end
                example, state.origin[row, place] = state.pending[row, place], slot
                halves.put(shared.signals, 0.0, example)
                example[-2], example[-1] = halves.pack(expected), halves.pack(applied)
                state.units[row, place, 0] = origins.centre[n] + scale * targets[h, _BLEND]
                state.units[row, place, 1] = scale * unit
                if has_curves:
                    residuals.keep(state.residuals, row, place, shared.residuals, is_complete)
        first += end


@routine
def _sampled_horizon(origin: int, start: int, end: int) -> int:
    """Return the horizon index, from `start` to `end - 1`, at which an origin gives its example.

    It is drawn by a multiplicative hash, so that it does not follow the time of day.
    """
    return start + (origin % 1_000_003 * 2_654_435_761 >> 8) % (end - start)


@routine
def _predict(
    state: Regression, row: int, band_position: float, example: Floats
) -> tuple[float, float, float]:
    """Return the predicted error of the blend, the part of it to apply, and a factor on the spread.

    The first two are in error units. The factor is the recent ratio of the error with the
    correction to that without. Each is interpolated between the two bands around `band_position`.
    """
    expected = applied = narrowing = 0.0
    for band in range(int(band_position), min(int(band_position) + 2, state.weights.shape[1])):
        share, record = 1 - abs(band_position - band), state.record[row, band]
        own = _HOLIDAY_PRIOR * example[0]
        for j in range(len(example)):
            own += state.weights[row, band, j] * example[j]
        gain = (record[_BEFORE] - record[_AFTER]) / (record[_CORRECTION] + 1e-6)
        expected += share * own
        applied += share * own * clamp(0.3 + 6 * gain, 0.0, 1.0)
        # A record starts from zero, so the constant holds this near 1 while it is young.
        narrowing += share * (record[_AFTER_APPLIED] + 0.05) / (record[_BEFORE] + 0.05)
    return expected, applied, narrowing

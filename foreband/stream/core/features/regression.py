"""The fallback's last stage: an online ridge regression that predicts the blend's error.

Its regressors, called signals, come from earlier days, holidays and known covariates, much as in
the LEAR model (Lago et al., 2021). It is updated with every reading.

Horizons are pooled in *bands* that grow threefold, each with its own weights. An origin gives one
training example for each band, so the state stays small. A band's correction is applied only as far
as it has lately lowered the error. Signals and errors are measured in an *error unit*, which is a
little more than the blend's expected absolute error at that target.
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
from foreband.stream.core.features import response, seasons
from foreband.stream.core.features.origins import TARGET_FEATURES, Origins
from foreband.stream.core.features.response import period

_BLEND, _PROFILE, _ANCHORED, _CLEAR_SKY, _SPREAD = map(
    TARGET_FEATURES.index, ("fallback", "profile", "anchored", "clear_sky", "spread")
)
_MONDAY, _HOLIDAY, _AFTER_HOLIDAY = map(
    TARGET_FEATURES.index, ("weekday_0", "holiday", "holiday_yesterday")
)
_OWN_SIGNALS, _COVARIATE_SIGNALS = 14, 6
"""The numbers of signals from the series and its calendar, and from known covariates."""
_HOLIDAY_PRIOR = 0.7
"""The prior weight of the first signal: how far a holiday resembles a Sunday, from 0 to 1."""
_GROWTH = 3
"""The ratio of each band's upper edge to the one before."""
_PENALTY, _OVERLAP = 1.0, 0.3
"""The ridge penalty, and the share of it that is added for each step that a band reaches ahead, up
to `ledger.DEPTH` steps.
"""
_MOST_SIGNAL, _MOST_ERROR, _HALF_WEIGHT_ERROR = 12.0, 8.0, 0.5
"""The limits of a signal and of an error, and the residual at which an example's weight is halved.
All are in error units.
"""
_BEFORE, _AFTER, _CORRECTION, _AFTER_APPLIED = range(4)
"""The columns of `Regression.record`. Each is a moving average of an absolute value: the error
without the correction, the error with all of it, the correction itself, and the error with the part
of it that was applied.
"""


class Regression(NamedTuple):
    """The weights of each series' bands, and the examples that wait for their readings."""

    response: response.Response
    """The slopes on the known covariates, from which the covariate signals are made."""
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
    signals: Floats
    """[signals] The signals of the target being forecast."""
    example: Floats
    """[signals + 2] A line of `Regression.pending`, unpacked."""
    changes: Floats
    """[known] Work space for `response.learn`."""
    effect: Floats
    """[window + horizon] The covariates' effect at each step, from `response.effect`."""
    filled: Floats
    """[window + horizon] Work space for `response.effect`."""


def initial(sizes: Sizes, known: int) -> Regression:
    """Return the state of one new series that has `known` known covariates."""
    edges, signals = _edges(sizes.horizon), _signal_count(known)
    bands, examples = len(edges) - 1, int(edges.sum())
    return Regression(
        response=response.initial(known),
        products=np.zeros((1, bands, ridge.product_count(signals)), np.float32),
        weights=np.zeros((1, bands, signals), np.float32),
        record=np.zeros((1, bands, 4), np.float32),
        origin=np.full((1, examples), NEVER),
        units=np.zeros((1, examples, 2)),
        pending=np.zeros((1, examples, signals + 2), np.uint16),
    )


def new_scratch(sizes: Sizes, known: int) -> Scratch:
    """Return the layout of the bands and new work arrays, which all series of a batch can share."""
    edges, length = _edges(sizes.horizon), sizes.window + sizes.horizon
    middles = np.log((edges[:-1] + 1 + edges[1:]) / 2)
    band_position = np.interp(
        np.log(np.arange(sizes.horizon) + 1), middles, np.arange(len(middles))
    )
    signals = _signal_count(known)
    return Scratch(
        edges, band_position, *map(np.empty, (signals, signals + 2, known, length, length))
    )


def _edges(horizon: int) -> Integers:
    """Return the edges of the bands: powers of three, less any that is too close to the horizon.

    >>> _edges(24).tolist(), _edges(96).tolist()
    ([0, 1, 3, 9, 24], [0, 1, 3, 9, 27, 96])
    """
    powers = (_GROWTH**k for k in range(math.ceil(math.log(horizon, _GROWTH))))
    return np.array([0, *(edge for edge in powers if 1.3 * edge < horizon), horizon], np.int64)


def _signal_count(known: int) -> int:
    return _OWN_SIGNALS + _COVARIATE_SIGNALS * bool(known)


@routine
def learn(
    state: Regression, row: int, sizes: Sizes, slot: int, value: float, scratch: Scratch
) -> None:
    """Update each band's weights and record from the waiting examples whose target is `slot`.

    `value` is the reading at that slot, in the series' units.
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
        first += end


@routine
def forget(state: Regression, row: int) -> None:
    """Discard the weights and waiting examples, after the series has changed its pattern.

    Other days may be the ones to go by under the new pattern. The covariate slopes are kept.
    """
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
    scratch: Scratch,
) -> None:
    """Write the corrected blend to `origins.fallback[n]`, and keep an example for each band.

    `clocks` starts with the seasonal clocks of the targets, and `covariates`
    [covariates, 2, window + horizon] is the origin's line of that model input. The covariate slopes
    are updated here too. An origin that is not ready, or is stuck, gets the blend unchanged.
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
    if len(scratch.changes):
        if not np.isnan(origins.outcome[n]):
            response.learn(
                state.response, row, sizes, origins.window[n], covariates, scratch.changes
            )
        response.effect(state.response, row, sizes, covariates, scratch.filled, scratch.effect)

    signals, first, scale, values = scratch.signals, 0, origins.scale[n], origins.window[n, 0]
    level = _mean(values, sizes.window - period(sizes, sizes.cycle), sizes.window, 1)
    for band in range(len(scratch.edges) - 1):
        start, end = scratch.edges[band], scratch.edges[band + 1]
        for h in range(start, end):
            unit = targets[h, _SPREAD] + 0.3 * usual + 1e-3
            to_sunday = 0.0
            if targets[h, _HOLIDAY] or targets[h, _AFTER_HOLIDAY] or targets[0, _HOLIDAY]:
                to_sunday = _to_sunday(profile, row, sizes, targets[h], clocks[h]) / scale
            _write_signals(sizes, values, targets, h, level, to_sunday, scratch)
            for j in range(len(signals)):
                signals[j] = clamp(signals[j] / unit, -_MOST_SIGNAL, _MOST_SIGNAL)
            expected, applied, narrowing = _predict(state, row, scratch.band_position[h], signals)
            out[h, 0] += unit * applied
            # What was gained with the covariates says nothing about a forecast without them.
            if _is_complete(covariates, len(scratch.changes), sizes.window + h):
                out[h, 1] *= narrowing
            if h == _sampled_horizon(slot, start, end):
                place = first + slot % end
                example, state.origin[row, place] = state.pending[row, place], slot
                halves.put(signals, 0.0, example)
                example[-2], example[-1] = halves.pack(expected), halves.pack(applied)
                state.units[row, place, 0] = origins.centre[n] + scale * targets[h, _BLEND]
                state.units[row, place, 1] = scale * unit
        first += end


@routine
def _sampled_horizon(origin: int, start: int, end: int) -> int:
    """Return the horizon index, from `start` to `end - 1`, at which an origin gives its example.

    It is drawn by a multiplicative hash, so that it does not follow the time of day.
    """
    return start + (origin % 1_000_003 * 2_654_435_761 >> 8) % (end - start)


@routine
def _predict(
    state: Regression, row: int, band_position: float, signals: Floats
) -> tuple[float, float, float]:
    """Return the predicted error of the blend, the part of it to apply, and a factor on the spread.

    The first two are in error units. The factor is the recent ratio of the error with the
    correction to that without. Each is interpolated between the two bands around `band_position`.
    """
    expected = applied = narrowing = 0.0
    for band in range(int(band_position), min(int(band_position) + 2, state.weights.shape[1])):
        share, record = 1 - abs(band_position - band), state.record[row, band]
        own = _HOLIDAY_PRIOR * signals[0]
        for j in range(len(signals)):
            own += state.weights[row, band, j] * signals[j]
        gain = (record[_BEFORE] - record[_AFTER]) / (record[_CORRECTION] + 1e-6)
        expected += share * own
        applied += share * own * clamp(0.3 + 6 * gain, 0.0, 1.0)
        # A record starts from zero, so the constant holds this near 1 while it is young.
        narrowing += share * (record[_AFTER_APPLIED] + 0.05) / (record[_BEFORE] + 0.05)
    return expected, applied, narrowing


@routine
def _write_signals(
    sizes: Sizes,
    values: Singles,
    targets: Singles,
    h: int,
    level: float,
    to_sunday: float,
    scratch: Scratch,
) -> None:
    """Write the signals for horizon index `h` to `scratch.signals`, in standardised units.

    `values` is the window, and `level` the mean of its last cycle. The *lag* is the newest step of
    the window that is a whole number of cycles before the target. The signals are:

    - 0 to 2: `to_sunday`, if the target is on a holiday, if it is on the day after one, and if the
      first target is on one.
    - 3, 4, 6: the last value, the profile and the clear-sky forecast, each minus the blend.
    - 5: the last value's distance from the profile.
    - 7, 9, 10: the value at the lag, the newest value at the target's phase of the long season, and
      the window's mean at its phase of the cycle, each minus the blend.
    - 8, 11: the last value minus the one as far before it as the lag is before the target, and
      minus the mean of earlier values at its phase.
    - 12: the newest change in one step, minus the same change a cycle earlier.
    - 13: `level`.
    - 14 to 19: similar differences of the covariates' effect, if there are known covariates.
    """
    signals, target, now = scratch.signals, targets[h], sizes.window - 1
    cycle, long = period(sizes, sizes.cycle), period(sizes, sizes.long)
    back = (h // cycle + 1) * cycle
    lag, origin_lag = now + h + 1 - back, now - back if back <= now else now
    blend, last, yesterday = target[_BLEND], values[now], max(now - cycle, 1)
    signals[0] = to_sunday * target[_HOLIDAY]
    signals[1] = to_sunday * target[_AFTER_HOLIDAY]
    signals[2] = to_sunday * targets[0, _HOLIDAY]
    signals[3] = last - blend
    signals[4] = target[_PROFILE] - blend
    signals[5] = target[_ANCHORED] - target[_PROFILE]
    signals[6] = target[_CLEAR_SKY] - blend
    signals[7] = values[lag] - blend
    signals[8] = last - values[origin_lag]
    signals[9] = values[now + 1 + h % long - long] - blend
    signals[10] = _mean(values, lag % cycle, now + 1, cycle) - blend
    signals[11] = last - _mean(values, now % cycle, now, cycle)
    signals[12] = last - values[now - 1] - values[yesterday] + values[yesterday - 1]
    signals[13] = level
    if len(signals) > _OWN_SIGNALS:
        effect, ahead, recent = scratch.effect, now + 1 + h, max(cycle // 6, 2)
        signals[14] = effect[ahead] - effect[lag]
        signals[15] = effect[ahead] - _mean(effect, lag % cycle, now + 1, cycle)
        signals[16] = effect[ahead] - effect[now]
        signals[17] = effect[now] - effect[origin_lag]
        signals[18] = effect[now] - _mean(effect, now % cycle, now, cycle)
        # Buildings take hours to follow the weather.
        signals[19] = _mean(effect, ahead - recent, ahead, 1) - _mean(effect, lag - recent, lag, 1)


@routine
def _mean(values: np.ndarray, start: int, end: int, step: int) -> float:
    """Return the mean of every `step`th value from `start` (at least 0) to `end`, or 0 if none."""
    total, count = 0.0, 0
    for place in range(max(start, 0), end, step):
        total, count = total + values[place], count + 1
    return total / max(count, 1)


@routine
def _to_sunday(
    profile: seasons.Seasons, row: int, sizes: Sizes, target: Singles, clock: int
) -> float:
    """Return the profile on Sunday minus that on the target's day, at the same time of day.

    It is in the series' units, and is 0 unless the target falls on Monday to Friday of a seven-day
    season.
    """
    if sizes.long_period == 7 * sizes.short_period:
        for weekday in range(5):
            if target[_MONDAY + weekday]:
                sunday = clock + (6 - weekday) * sizes.short_period
                own = seasons.profile(profile, row, sizes, clock)
                return seasons.profile(profile, row, sizes, sunday) - own
    return 0.0


@routine
def _is_complete(covariates: Singles, known: int, place: int) -> bool:
    """Return whether every known covariate has a value at `place` of the covariate input."""
    given = 0.0
    for j in range(known):
        given += covariates[j, 1, place]
    return given == known

"""The fallback's last stage: an online regression of the blend's error.

It reads earlier days, holidays and known covariates, much as the LEAR model does (Lago et al.,
2021), and is refitted with every reading. Horizons are pooled in bands that grow threefold. Each
origin gives one example for each band, so state stays small. A band counts as far as it has lately
lowered the error.
"""

import math
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Floats, Integers, Singles
from foreband.stream.core.base import halves, ledger, ridge
from foreband.stream.core.base.halves import Halves
from foreband.stream.core.base.jit import clamp, routine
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
_HOLIDAY_PRIOR = 0.7
"""How far a holiday is like a Sunday, until the series shows otherwise."""
_GROWTH = 3
_PENALTY, _OVERLAP = 1.0, 0.3
_MOST_SIGNAL, _MOST_ERROR, _ROBUST = 12.0, 8.0, 0.5
"""In units of the blend's expected error."""
_BEFORE, _AFTER, _STAKED, _AS_WEIGHED = range(4)
"""A band's record: running means of the error without the regression and with all of it, of the
regression's size, and of the error as it was published."""


class Regression(NamedTuple):
    response: response.Response
    products: Singles
    """[series, bands, products] See `ridge.learn`."""
    weights: Singles
    """[series, bands, signals]"""
    record: Singles
    """[series, bands, 4]"""
    origin: Integers
    """[series, examples] A ring for each band, end to end, of the examples that await a reading."""
    units: Floats
    """[series, examples, 2] The blend and its expected error, in the series' units."""
    pending: Halves
    """[series, examples, signals + 2] The signals, the expected error, and that as weighed."""


class Room(NamedTuple):
    """The bands, and room to work in."""

    edges: Integers
    """[bands + 1] A band holds the horizon indices from its edge up to the next."""
    between: Floats
    """[horizon] Each horizon's place among the bands' middles, for interpolation."""
    signals: Floats
    example: Floats
    changes: Floats
    effect: Floats
    filled: Floats


def initial(sizes: Sizes, known: int) -> Regression:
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


def room(sizes: Sizes, known: int) -> Room:
    edges, length = _edges(sizes.horizon), sizes.window + sizes.horizon
    middles = np.log((edges[:-1] + 1 + edges[1:]) / 2)
    between = np.interp(np.log(np.arange(sizes.horizon) + 1), middles, np.arange(len(middles)))
    signals = _signal_count(known)
    return Room(edges, between, *map(np.empty, (signals, signals + 2, known, length, length)))


def _edges(horizon: int) -> Integers:
    """
    >>> _edges(24).tolist(), _edges(96).tolist()
    ([0, 1, 3, 9, 24], [0, 1, 3, 9, 27, 96])
    """
    powers = (_GROWTH**k for k in range(math.ceil(math.log(horizon, _GROWTH))))
    return np.array([0, *(edge for edge in powers if 1.3 * edge < horizon), horizon], np.int64)


def _signal_count(known: int) -> int:
    return _OWN_SIGNALS + _COVARIATE_SIGNALS * bool(known)


@routine
def learn(state: Regression, row: int, sizes: Sizes, slot: int, value: float, room: Room) -> None:
    """Learn from the examples whose target is `slot`."""
    first, count = 0, state.weights.shape[2]
    for band in range(len(room.edges) - 1):
        start, end = room.edges[band], room.edges[band + 1]
        # Overlapping forecasts share their errors, so each tells less.
        penalty = _PENALTY * (1 + _OVERLAP * min(end, ledger.DEPTH))
        for h in range(start, end):
            origin = slot - h - 1
            place = first + origin % end
            if state.origin[row, place] != origin or _drawn(origin, start, end) != h:
                continue
            example, record = room.example, state.record[row, band]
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
            # Weighting by the inverse of the miss turns least squares towards the median.
            importance = 1 / (1 + abs(error - expected) / _ROBUST) / (1 + 0.1 * leverage)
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
    """The series has another pattern now, for which other days may be the ones to go by."""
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
    room: Room,
) -> None:
    """Write `origins.fallback[n]` for the targets at `clocks`, and keep an example for each band.

    `covariates` is the origin's line of that model input.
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
    if len(room.changes):
        if not np.isnan(origins.outcome[n]):
            response.learn(state.response, row, sizes, origins.window[n], covariates, room.changes)
        response.effect(state.response, row, sizes, covariates, room.filled, room.effect)

    signals, first, scale, values = room.signals, 0, origins.scale[n], origins.window[n, 0]
    level = _mean(values, sizes.window - period(sizes, sizes.cycle), sizes.window, 1)
    for band in range(len(room.edges) - 1):
        start, end = room.edges[band], room.edges[band + 1]
        for h in range(start, end):
            unit = targets[h, _SPREAD] + 0.3 * usual + 1e-3
            to_sunday = 0.0
            if targets[h, _HOLIDAY] or targets[h, _AFTER_HOLIDAY] or targets[0, _HOLIDAY]:
                to_sunday = _to_sunday(profile, row, sizes, targets[h], clocks[h]) / scale
            _describe(sizes, values, targets, h, level, to_sunday, room)
            for j in range(len(signals)):
                signals[j] = clamp(signals[j] / unit, -_MOST_SIGNAL, _MOST_SIGNAL)
            expected, weighed, narrowing = _predict(state, row, room.between[h], signals)
            out[h, 0] += unit * weighed
            # What was gained with the covariates says nothing about a forecast without them.
            if _is_complete(covariates, len(room.changes), sizes.window + h):
                out[h, 1] *= narrowing
            if h == _drawn(slot, start, end):
                place = first + slot % end
                example, state.origin[row, place] = state.pending[row, place], slot
                halves.put(signals, 0.0, example)
                example[-2], example[-1] = halves.pack(expected), halves.pack(weighed)
                state.units[row, place, 0] = origins.centre[n] + scale * targets[h, _BLEND]
                state.units[row, place, 1] = scale * unit
        first += end


@routine
def _drawn(origin: int, start: int, end: int) -> int:
    """The horizon index of an origin's example. A hash keeps it from following the time of day."""
    return start + (origin % 1_000_003 * 2_654_435_761 >> 8) % (end - start)


@routine
def _predict(
    state: Regression, row: int, between: float, signals: Floats
) -> tuple[float, float, float]:
    """The blend's expected error; that as far as it is trusted; and the share of error left."""
    expected = weighed = narrowing = 0.0
    for band in range(int(between), min(int(between) + 2, state.weights.shape[1])):
        share, record = 1 - abs(between - band), state.record[row, band]
        own = _HOLIDAY_PRIOR * signals[0]
        for j in range(len(signals)):
            own += state.weights[row, band, j] * signals[j]
        gain = (record[_BEFORE] - record[_AFTER]) / (record[_STAKED] + 1e-6)
        expected += share * own
        weighed += share * own * clamp(0.3 + 6 * gain, 0.0, 1.0)
        # A record starts from zero, so the constant holds this near 1 while it is young.
        narrowing += share * (record[_AS_WEIGHED] + 0.05) / (record[_BEFORE] + 0.05)
    return expected, weighed, narrowing


@routine
def _describe(
    sizes: Sizes,
    values: Singles,
    targets: Singles,
    h: int,
    level: float,
    to_sunday: float,
    room: Room,
) -> None:
    """Write the signals for horizon index `h` to `room.signals`, in standardised units.

    `values` is the window, and `level` the mean of its last cycle.
    """
    signals, target, now = room.signals, targets[h], sizes.window - 1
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
        effect, ahead, recent = room.effect, now + 1 + h, max(cycle // 6, 2)
        signals[14] = effect[ahead] - effect[lag]
        signals[15] = effect[ahead] - _mean(effect, lag % cycle, now + 1, cycle)
        signals[16] = effect[ahead] - effect[now]
        signals[17] = effect[now] - effect[origin_lag]
        signals[18] = effect[now] - _mean(effect, now % cycle, now, cycle)
        # Buildings take hours to follow the weather.
        signals[19] = _mean(effect, ahead - recent, ahead, 1) - _mean(effect, lag - recent, lag, 1)


@routine
def _mean(values: np.ndarray, start: int, end: int, step: int) -> float:
    total, count = 0.0, 0
    for place in range(max(start, 0), end, step):
        total, count = total + values[place], count + 1
    return total / max(count, 1)


@routine
def _to_sunday(
    profile: seasons.Seasons, row: int, sizes: Sizes, target: Singles, clock: int
) -> float:
    """How a Sunday differs from a target's own day, if that is a working day."""
    if sizes.long_period == 7 * sizes.short_period:
        for weekday in range(5):
            if target[_MONDAY + weekday]:
                sunday = clock + (6 - weekday) * sizes.short_period
                own = seasons.profile(profile, row, sizes, clock)
                return seasons.profile(profile, row, sizes, sunday) - own
    return 0.0


@routine
def _is_complete(covariates: Singles, known: int, place: int) -> bool:
    given = 0.0
    for j in range(known):
        given += covariates[j, 1, place]
    return given == known

"""The forecast that needs no training: simple experts, weighted by their recent errors.

`regression` then corrects their blend.
"""

import math
from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.stream.core.base import halves, ledger
from foreband.stream.core.base.jit import clamp, kernel, routine
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.features.seasons import phase, short_phases

LAST, DRIFT, PROFILE, ANCHORED, SSA, BLEND = range(6)
"""The last value; the same with the window's slope; the seasonal profile; the profile moved to
pass through the last value; the SSA forecast. The blend is recorded and scored beside them."""
PATHS = BLEND + 1

_FIRST_SPREAD = 0.2
"""Of the value: the expected error before any has been seen."""
_TRUSTED = 3
"""Errors at one horizon from which its spread rests on them."""
_RETRUSTED = 200
"""What a guess at the errors counts for, in errors."""


class Fallback(NamedTuple):
    ledger: ledger.Ledger
    """An entry's anchor is the blend, and the experts follow."""
    error: Floats
    """[series, horizon, PATHS] Mean absolute error, in the series' units."""
    scored: Singles
    """[series, horizon]"""
    hardness: Singles
    """[series, phases] The blend's error at each time of day, relative to its mean."""


def initial(sizes: Sizes) -> Fallback:
    return Fallback(
        ledger=ledger.initial(sizes.rings, ledger.FIRST_HALF + BLEND),
        error=np.zeros((1, sizes.horizon, PATHS)),
        scored=np.zeros((1, sizes.horizon), np.float32),
        hardness=np.ones((1, short_phases(sizes)), np.float32),
    )


def quantile_shape(levels: Floats) -> Floats:
    """Quantiles [levels] of a logistic error whose mean absolute value is 1."""
    return np.log(levels / (1 - levels)) / math.log(4)


def quantiles(median: Singles, spread: Singles, levels: Floats) -> Singles:
    """[origins, horizon, levels] From the blend and its expected absolute error."""
    shape = quantile_shape(levels).astype(np.float32)
    out = np.empty((*median.shape, len(levels)), np.float32)
    _spread_out(median.flatten(), spread.flatten(), shape, out.reshape(-1, len(levels)))
    return out


@kernel
def _spread_out(median: Singles, spread: Singles, shape: Singles, out: Singles) -> None:
    for n in range(len(out)):
        for q in range(len(shape)):
            out[n, q] = median[n] + spread[n] * shape[q]


@routine
def learn(
    fallback: Fallback,
    row: int,
    sizes: Sizes,
    slot: int,
    clock: int,
    value: float,
    bound: float,
    since: int,
) -> None:
    """Score the paths issued for `slot` from slot `since` on. No error counts above `bound`."""
    missed = usual = 0.0
    for h in range(min(sizes.horizon, slot - since)):
        index, place = ledger.due(fallback.ledger, sizes.rings, row, slot, h)
        if index < 0:
            continue
        entry, stride = fallback.ledger.halves[row, index], sizes.rings[h, ledger.STRIDE]
        centre, scale = fallback.ledger.centre[row, place], fallback.ledger.scale[row, place]
        fallback.scored[row, h] += 1
        # A young series forgets faster, since its first errors say little about the experts.
        rate = max(5 / (fallback.scored[row, h] + 4), 4 * stride / sizes.memory)
        miss = value - centre - scale * ledger.anchor(entry)
        for path in range(PATHS):
            apart = halves.unpack(entry[ledger.FIRST_HALF + path]) if path < BLEND else 0.0
            error = min(abs(miss - scale * apart), bound)
            mean = min(fallback.error[row, h, path], bound)
            fallback.error[row, h, path] = mean + min(rate, 1.0) * (error - mean)
        missed += error
        usual += fallback.error[row, h, BLEND]
    if usual > 0 and sizes.short > 1:
        phases = fallback.hardness.shape[1]
        at = phase(clock, sizes.short_period, phases)
        surprise = min(missed / usual, 6.0) - fallback.hardness[row, at]
        fallback.hardness[row, at] += 0.08 * phases / sizes.short * surprise


@routine
def move(fallback: Fallback, row: int, offset: float, gain: float) -> None:
    """Turn what was learnt about `x` into the same about `offset + gain * x`."""
    for h in range(fallback.error.shape[1]):
        fallback.ledger.centre[row, h] = offset + gain * fallback.ledger.centre[row, h]
        fallback.ledger.scale[row, h] *= gain
        for path in range(PATHS):
            fallback.error[row, h, path] *= gain


@routine
def forget(fallback: Fallback, row: int) -> None:
    for h in range(fallback.error.shape[1]):
        fallback.scored[row, h] = 0
        for path in range(PATHS):
            fallback.error[row, h, path] = 0.0
    for at in range(fallback.hardness.shape[1]):
        fallback.hardness[row, at] = 1


@routine
def trust_profile(fallback: Fallback, row: int, error: float) -> None:
    """The seasons have been replaced, and are expected to be off by `error`. Learn fast again."""
    for h in range(fallback.error.shape[1]):
        fallback.scored[row, h] = min(fallback.scored[row, h], _RETRUSTED)
        for path in range(PATHS):
            fallback.error[row, h, path] = error * (1 if path in (PROFILE, BLEND) else 3)
    for at in range(fallback.hardness.shape[1]):
        fallback.hardness[row, at] = 1


@routine
def blend(fallback: Fallback, row: int, paths: Floats, has_seasons: bool) -> None:
    """Fill in the BLEND column of `paths` [horizon, PATHS] from the experts' columns."""
    for h in range(len(paths)):
        judged = _judged_at(fallback, row, h)
        if judged < 0:
            # An expert that is good a few steps ahead, such as the drift, may be wild further on.
            paths[h, BLEND] = paths[h - 1, BLEND] if h else paths[h, LAST]
            if has_seasons:
                paths[h, BLEND] = paths[h, PROFILE]
            continue
        errors = fallback.error[row, judged]
        best = errors[0]
        for expert in range(BLEND):
            best = min(best, errors[expert])
        total = departure = 0.0
        for expert in range(BLEND):
            # A high power lets a clear winner take all, and averages those that are close.
            weight = (best / errors[expert]) ** 8 if errors[expert] > best else 1.0
            total += weight
            departure += weight * (paths[h, expert] - paths[h, LAST])
        paths[h, BLEND] = paths[h, LAST] + departure / total


@routine
def spread(
    fallback: Fallback, row: int, sizes: Sizes, clocks: np.ndarray, guess: float, out: Floats
) -> None:
    """Write the blend's expected absolute error at the target `clocks` to `out` [horizon].

    `guess` is the size of the series, for the first few readings.
    """
    error, known_at = _FIRST_SPREAD * guess, 1
    for h in range(sizes.horizon):
        judged = _judged_at(fallback, row, h)
        if judged >= 0:
            error, known_at = fallback.error[row, judged, BLEND], h + 1
        out[h] = error * np.sqrt((h + 1) / known_at) * hardness_at(fallback, row, sizes, clocks[h])


@routine
def hardness_at(fallback: Fallback, row: int, sizes: Sizes, clock: int) -> float:
    at = phase(clock, sizes.short_period, fallback.hardness.shape[1])
    return clamp(fallback.hardness[row, at], 0.02, 6.0)


@routine
def _judged_at(fallback: Fallback, row: int, h: int) -> int:
    """The first horizon from `h` on at which the experts' errors are known, or -1.

    A series whose readings come in batches is only ever scored at the distance between those.
    """
    for judged in range(h, fallback.scored.shape[1]):
        if fallback.scored[row, judged] >= _TRUSTED:
            return judged
    return -1


@routine
def record(
    fallback: Fallback,
    row: int,
    sizes: Sizes,
    slot: int,
    paths: Floats,
    centre: float,
    scale: float,
) -> None:
    ledger.open_origin(fallback.ledger, row, slot, centre, scale)
    for h in range(len(paths)):
        index = ledger.entry_of(sizes.rings, slot, h)
        if index >= 0:
            entry = fallback.ledger.halves[row, index]
            anchor = ledger.set_anchor(entry, (paths[h, BLEND] - centre) / scale)
            for expert in range(BLEND):
                apart = (paths[h, expert] - centre) / scale - anchor
                entry[ledger.FIRST_HALF + expert] = halves.pack(apart)

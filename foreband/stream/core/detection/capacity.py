"""Computes the chance and the size of an overload in each direction, and decides when to warn.

`limits` are always [2, forecasts, steps], in the series' units, with NaN where there is none. The
upper limits come first, and the lower ones, on reverse flow, second.
"""

import math
from typing import Literal, NamedTuple, get_args

import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.jit import kernel

Direction = Literal["forward", "reverse"]
DIRECTIONS: tuple[Direction, ...] = get_args(Direction)
UNRECORDED = -1
"""Stands in place of a series' standing alerts where the journal need not record them."""
_UNBOUNDED = -math.inf, math.inf


class Standing(NamedTuple):
    """The state of each series' capacity alerts."""

    warned: Flags
    warned_reverse: Flags
    """[series] True while an alert stands in that direction."""


class Risks(NamedTuple):
    """The limits of some forecasts, and the chance of passing each."""

    limits: Floats
    chances: Floats
    """[2, forecasts, steps] The chance is 0 where there is no limit."""


class Overload(NamedTuple):
    """The step at which one forecast is likeliest to pass its limit in one direction."""

    forecast: int
    """The index of the forecast."""
    direction: Direction
    time: int
    """The target time, in milliseconds since 1970."""
    capacity: float
    """The limit at that time. A reverse overload is a reading below it."""
    probability: float
    excess: float
    """The median distance beyond the limit if it is passed, in the series' units."""


def initial() -> Standing:
    """Return the state of one new series, which has no alert."""
    return Standing(*np.zeros((2, 1), bool))


def exceedance(
    quantiles: Floats, levels: Floats, capacity: Floats | float, reverse: bool = False
) -> Floats:
    """Return the probability [origins, horizon] of a reading above `capacity`, to four decimals.

    `quantiles` is [origins, horizon, levels], and `capacity` is one number or [origins, horizon].
    The distribution function is interpolated linearly in log-odds between two quantiles, and
    extrapolated likewise beyond the outermost, which gives it logistic tails. A capacity of NaN is
    never exceeded. With `reverse`, it is the probability of a reading below `capacity`.

    >>> exceedance(np.array([[[80.0, 100.0, 120.0]]]), np.array([0.1, 0.5, 0.9]), 120.0)
    array([[0.1]])
    """
    limits = np.broadcast_to(np.asarray(capacity, np.float64), quantiles.shape[:-1]).flatten()
    lines = np.require(quantiles, np.float64, ["C", "W"]).reshape(-1, len(levels))
    _exceed(lines, np.log(levels / (1 - levels)), reverse, limits)
    return limits.reshape(quantiles.shape[:-1]).round(4)


@kernel
def _exceed(quantiles: Floats, odds: Floats, reverse: bool, limits: Floats) -> None:
    """Replace each of `limits` [steps] by the chance of passing it, given [steps, levels]."""
    for n in range(len(limits)):
        limit, k = limits[n], 0
        # A reading that equals the limit passes it in neither direction.
        while k < len(odds) - 2 and (
            quantiles[n, k + 1] < limit if reverse else quantiles[n, k + 1] <= limit
        ):
            k += 1
        low, high = quantiles[n, k], quantiles[n, k + 1]
        if high > low and not math.isnan(limit):
            below = odds[k] + (limit - low) / (high - low) * (odds[k + 1] - odds[k])
            limits[n] = 1 / (1 + math.exp(-below if reverse else below))
        else:
            limits[n] = 1.0 if (limit > low if reverse else limit < low) else 0.0


def risks_of(
    quantiles: Floats, levels: Floats, limits: Floats, bounds: tuple[float, float] = _UNBOUNDED
) -> Risks:
    """Return the chances that forecasts [forecasts, steps, levels] pass their `limits`.

    `bounds` are the settings `min` and `max`, beyond which no reading can lie.
    """
    chances = np.zeros(limits.shape)
    for k in range(len(DIRECTIONS)):
        if not np.isnan(limits[k]).all():
            is_reachable = limits[k] > bounds[0] if k else limits[k] < bounds[1]
            chances[k] = exceedance(quantiles, levels, limits[k], k == 1) * is_reachable
    return Risks(limits, chances)


def overloads(
    quantiles: Floats,
    levels: Floats,
    times: Integers,
    limits: Floats,
    threshold: float,
    bounds: tuple[float, float] = _UNBOUNDED,
) -> list[Overload]:
    """Return the overloads whose chance reaches `threshold`, the likeliest and then largest first.

    A forecast has at most one in each direction. `times` [forecasts, steps] are the target times,
    and the other arguments are as in `risks_of`.

    >>> quantiles, levels = np.array([[[1.0, 2, 3], [8, 10, 12]]]), np.array([0.25, 0.5, 0.75])
    >>> limits = np.array([[[10.0, 10.0]], [[np.nan, np.nan]]])
    >>> overloads(quantiles, levels, np.array([[0, 1]]), limits, 0.2)
    [Overload(forecast=0, direction='forward', time=1, capacity=10.0, probability=0.5, excess=2.0)]
    """
    found, chances = [], risks_of(quantiles, levels, limits, bounds).chances
    for k, direction in enumerate(DIRECTIONS):
        highest = chances[k].max(axis=1, initial=0)
        lines = np.flatnonzero((highest >= threshold) & (highest > 0))
        upward, limit, bound = _upward(k, quantiles[lines], limits[:, lines], bounds)
        likely = np.minimum(_at_level(upward, levels, 1 - highest[lines] / 2), bound)
        # Several steps may be all but certain, and then the largest excess is the one that matters.
        excess = np.where(chances[k, lines] == highest[lines, None], likely - limit, -np.inf)
        for n, own in zip(lines.tolist(), excess, strict=True):
            step, size = own.argmax(), float(f"{max(own.max(), 0):.4g}")
            when, capacity = int(times[n, step]), float(limits[k, n, step])
            found.append(Overload(n, direction, when, capacity, float(highest[n]), size))
    return sorted(found, key=lambda each: (-each.probability, -each.excess))


def _upward(
    k: int, quantiles: Floats, limits: Floats, bounds: tuple[float, float]
) -> tuple[Floats, Floats, float]:
    """Return the quantiles, limits and bound of direction `k`, mirrored if it is the reverse."""
    return (
        (-quantiles[..., ::-1], -limits[1], -bounds[0]) if k else (quantiles, limits[0], bounds[1])
    )


def _at_level(quantiles: Floats, levels: Floats, level: Floats) -> Floats:
    """Return the quantiles [forecasts, steps] at each forecast's `level`, as `exceedance` would."""
    odds, at = np.log(levels / (1 - levels)), np.log(level / (1 - level))
    left, lines = (odds.searchsorted(at) - 1).clip(0, len(odds) - 2), np.arange(len(at))
    low, high = quantiles[lines, :, left], quantiles[lines, :, left + 1]
    return np.asarray(low + (high - low) * ((at - odds[left]) / np.diff(odds)[left])[:, None])


@kernel
def warn(
    state: Standing,
    rows: Integers,
    chances: Floats,
    threshold: float,
    standing: Integers,
    raised: Flags,
) -> None:
    """Set `raised` [2, origins] where a series should raise a capacity alert, and update `state`.

    `chances` [2, origins] is each forecast's highest in each direction. An alert is raised when it
    reaches `threshold`, and cleared once it falls below half of that. This hysteresis keeps the
    alert from flapping.

    `standing` [origins] gets the alerts that then stand, with a bit for each direction. Where it is
    not `UNRECORDED` to begin with, it is from the journal, and overrules the chances.
    """
    for n in range(len(rows)):
        bits = 0
        for k in range(2):
            warned = state.warned_reverse if k else state.warned
            stands = chances[k, n] >= (threshold / 2 if warned[rows[n]] else threshold)
            if standing[n] != UNRECORDED:
                stands = standing[n] >> k & 1 == 1
            raised[k, n] = stands and not warned[rows[n]]
            warned[rows[n]] = stands
            bits |= int(stands) << k
        standing[n] = bits

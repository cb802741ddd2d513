"""A series' response to its known covariates, as a sum of curves that are learnt online.

Each *input* has one curve. The inputs are the known covariates, and the length of each vector among
them, such as the wind speed. A curve is piecewise linear, with evenly spaced knots over the range
that its input has shown, so it may bend or level off. Its heights are in the series' units.

The heights are learnt by a Kalman filter, whose prior favours few and gentle bends. They drift as a
random walk, so what was learnt about winter is kept through the summer. Each curve has a covariance
matrix of its own (a *decoupled* filter), so the state grows only in proportion to the inputs.

The series and the curves are both compared with their means at the same time on earlier days. That
removes the level and the daily shape, which the curves therefore need not explain.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import routine, vector_routine
from foreband.stream.core.base.numeric import clamp, copy_into
from foreband.stream.core.base.sizes import Sizes

_KNOTS = 9
"""The number of knots in a curve."""
_LOW, _HIGH, _FIRST_KNOT, _SPACING = range(4)
"""The columns of `Response.ranges`: the input's decaying minimum and maximum, the place of the
first knot, and the distance between knots. The knots follow the range now and then.
"""
_SLOPE, _BEND = 0.6, 0.45
"""The prior standard deviations of a curve's slope, and of its change at each knot, in deviations
of the window for each distance between knots.
"""
_DRIFT, _MOVE = 0.02, 0.01
"""The share of the prior that is added to a curve's covariance in `Sizes.memory` steps, and when
its knots move by the distance between two.
"""
_COMPONENT_PRIOR = 0.1
"""The factor on the prior for a vector's component, which usually matters less than its length."""
_RANGE_MEMORY = 4
"""The time constant of an input's range, as a multiple of `Sizes.memory`."""
_REACH = 3.0
"""How far a curve goes on straight beyond its knots, in ranges. From there on it is level."""
_EARLIER_CYCLES = 6
"""The most earlier cycles with which a reading is compared."""
_INDEPENDENT_ERRORS = 6
"""About how many independent errors a cycle holds, however many readings it has."""
_LEAST_NOISE, _MOST_NOISE = 0.01, 3.0
"""The floor of the mean error, and the mean error from which the curves are discarded as being in
another unit than the series. Both are in deviations of the window.
"""
_NEAR = 1.0
"""The mean distance within which a covariate is a forecast of the series, in window deviations."""
_LARGEST_EFFECT = 100.0
"""The largest effect of the covariates, in deviations of the window."""


def _prior() -> Singles:
    """Return the prior covariance [_KNOTS, _KNOTS] of a curve's heights."""
    knots = np.arange(_KNOTS)
    line, bends = _SLOPE * (knots - knots.mean()), _BEND / 2 * abs(knots[:, None] - knots[1:-1])
    bends = bends - bends.mean(axis=0)  # a constant has no effect, and would only cost precision
    return np.asarray(np.outer(line, line) + bends @ bends.T, np.float32)


_PRIOR = _prior()


class Response(NamedTuple):
    """The curves of each series."""

    ranges: Floats
    """[series, inputs, 4] The columns `_LOW` to `_SPACING`, in the input's units. The range is NaN
    until the input has had a value, and the spacing is 0 until it has varied.
    """
    heights: Floats
    """[series, inputs, _KNOTS] The curve at each knot, in the series' units."""
    covariance: Singles
    """[series, inputs, _KNOTS, _KNOTS] The heights' covariance, in squared window deviations."""
    noise: Floats
    """[series] The curves' mean absolute error, in deviations of the window."""
    departure: Floats
    """[series] The `departure` of the step after the newest origin, in the series' units."""


class Scratch(NamedTuple):
    """The inputs of one origin, work arrays, and the result of `evaluate`."""

    priors: Floats
    """[inputs] The factor on each curve's prior."""
    inputs: Singles
    """[inputs, 2, window + horizon] The values and their masks, as in the model input."""
    given: Singles
    """[window + horizon] The number of inputs that have a value at each step."""
    means: Floats
    """[cycle, 2] Work space for `impute`."""
    signals: Floats
    gains: Floats
    """[inputs, _KNOTS] The newest reading's weight on each height, and its covariance with that."""
    bends: Singles
    """[_KNOTS - 1] Work space for `_add_curve`."""
    effect: Floats
    """[window + horizon] The sum of the curves minus that at the origin, in window deviations."""


def initial(sizes: Sizes, known: int) -> Response:
    """Return the state of one series with `known` known covariates, whose curves are flat."""
    inputs = known + len(sizes.vectors)
    return Response(
        ranges=np.tile([np.nan, np.nan, 0.0, 0.0], (1, inputs, 1)),
        heights=np.zeros((1, inputs, _KNOTS)),
        covariance=np.zeros((1, inputs, _KNOTS, _KNOTS), np.float32),
        noise=np.ones(1),
        departure=np.zeros(1),
    )


def straight(sizes: Sizes, slopes: Floats) -> Response:
    """Return the state of one series whose curves are lines, with these `slopes` [known].

    Any knots hold a line exactly. They move to the inputs' ranges at the next origin.
    """
    state = initial(sizes, len(slopes))
    state.heights[0, : len(slopes)] = np.outer(slopes, np.arange(_KNOTS))
    state.ranges[0, : len(slopes), _SPACING] = slopes != 0
    return state


def new_scratch(sizes: Sizes, inputs: int) -> Scratch:
    """Return new work arrays for so many curves."""
    priors, length = np.ones(inputs), sizes.window + sizes.horizon
    priors[sizes.vectors] = _COMPONENT_PRIOR
    values = np.empty((inputs, 2, length), np.float32)
    given, means = np.empty(length, np.float32), np.empty((period(sizes, sizes.cycle), 2))
    signals, gains = np.empty((2, inputs, _KNOTS))
    bends = np.empty(_KNOTS - 1, np.float32)
    return Scratch(priors, values, given, means, signals, gains, bends, np.empty(length))


@routine
def evaluate(
    state: Response, row: int, sizes: Sizes, scale: float, covariates: Singles, scratch: Scratch
) -> None:
    """Write an origin's inputs and their effect to `scratch`, and let the knots follow the inputs.

    `scale` is the window's deviation, and `covariates` [covariates, 2, window + horizon] is the
    model input. A missing value is taken to repeat that of a cycle before, or else to lie in the
    middle of its range.
    """
    _write_inputs(sizes, covariates, scratch.inputs)
    for j in range(len(scratch.inputs)):
        _follow_range(state, row, j, sizes, scratch)
    effect, cycle = scratch.effect, period(sizes, sizes.cycle)
    for place in range(len(effect)):
        effect[place] = scratch.given[place] = 0.0
    for j in range(len(scratch.inputs)):
        inputs, given = scratch.inputs[j, 0], scratch.inputs[j, 1]
        for place in range(len(effect)):
            scratch.given[place] += given[place]
        first, spacing = state.ranges[row, j, _FIRST_KNOT], state.ranges[row, j, _SPACING]
        if spacing == 0:
            continue
        for place in range(len(effect) if _has_zero(given) else 0):
            if not given[place]:
                middle = first + _KNOTS // 2 * spacing
                inputs[place] = inputs[place - cycle] if place >= cycle else middle
        _add_curve(state.heights[row, j], scale, first, spacing, inputs, scratch)
    now = effect[sizes.window - 1]
    for place in range(len(effect)):
        effect[place] = clamp(effect[place] - now, -_LARGEST_EFFECT, _LARGEST_EFFECT)
    state.departure[row] = scale * departure(sizes, effect, sizes.window)


@routine
def departure(sizes: Sizes, effect: Floats, place: int) -> float:
    """Return the `effect` at `place` minus its mean at the same phase of the window's cycles."""
    total, count, cycle = 0.0, 0, period(sizes, sizes.cycle)
    for earlier in range(place % cycle, sizes.window, cycle):
        total, count = total + effect[earlier], count + 1
    return float(effect[place] - total / count)


@routine
def explains(departure: float, change: float) -> bool:
    """Return whether the covariates' `departure` accounts for over half of a series' `change`."""
    return bool(departure / change > 0.5)


@routine
def impute(sizes: Sizes, values: Singles, scratch: Scratch) -> None:
    """Estimate the effect from the series itself, at the steps where every input is missing.

    `values` [window + horizon] holds the standardised window, followed by a forecast that needs no
    covariates. The effect is regressed on those, each less its mean at the same phase of the cycle.
    """
    cycle, effect, given = period(sizes, sizes.cycle), scratch.effect, scratch.given
    if not _has_zero(given):
        return
    joint = own = 0.0
    for at in range(cycle):
        value = usual = count = 0.0
        for place in range(at, sizes.window, cycle):
            if given[place]:
                value, usual, count = value + values[place], usual + effect[place], count + 1
                joint, own = joint + values[place] * effect[place], own + values[place] ** 2
        scratch.means[at, 0], scratch.means[at, 1] = value / count, usual / count
        if count:
            joint, own = joint - value * usual / count, own - value**2 / count
    slope = clamp(joint / max(own, 1e-9), 0.0, 1.0)
    for place in range(len(effect)):
        if not given[place]:
            value, usual = scratch.means[place % cycle]
            if not np.isnan(value):
                effect[place] = usual + slope * (values[place] - value)


@vector_routine
def nearest(sizes: Sizes, values: Singles, centre: float, scale: float, scratch: Scratch) -> int:
    """Return the covariate nearest to the series over the last cycle, or -1 if none was near.

    Such a one is a forecast of the series. `values` is standardised by `centre` and `scale`.
    """
    cycle = period(sizes, sizes.cycle)
    first = sizes.window - cycle
    recent, best, least = values[first:], -1, _NEAR * cycle * scale
    for j in range(len(scratch.inputs) - len(sizes.vectors)):
        distance, inputs = 0.0, scratch.inputs[j, 0, first:]
        for at in range(cycle):
            distance += abs(centre + scale * recent[at] - inputs[at])
        if distance < least:
            best, least = j, distance
    return best


@routine
def move(state: Response, row: int, gain: float) -> None:
    """Convert the curves of a series `x` into those of `gain * x`."""
    for j in range(state.heights.shape[1]):
        for knot in range(_KNOTS):
            state.heights[row, j, knot] *= gain


@routine
def forget(state: Response, row: int) -> None:
    """Discard the curves. The inputs' ranges are kept."""
    state.noise[row], state.departure[row] = 1.0, 0.0
    for j in range(state.heights.shape[1]):
        state.ranges[row, j, _SPACING] = 0.0


@routine
def period(sizes: Sizes, steps: int) -> int:
    """Return a season's length `steps`, or 1 if the window is too short to hold it."""
    return steps if steps <= sizes.window else 1


@routine
def _write_inputs(sizes: Sizes, covariates: Singles, out: Singles) -> None:
    """Write the known covariates to `out`, followed by the length of each vector."""
    known = len(out) - len(sizes.vectors)
    for j in range(known):
        copy_into(covariates[j, 0], out[j, 0])
        copy_into(covariates[j, 1], out[j, 1])
    for k in range(len(sizes.vectors)):
        u, v = covariates[sizes.vectors[k, 0]], covariates[sizes.vectors[k, 1]]
        for place in range(out.shape[2]):
            square = np.float64(u[0, place]) ** 2 + np.float64(v[0, place]) ** 2
            out[known + k, 0, place] = np.sqrt(square)
            out[known + k, 1, place] = u[1, place] * v[1, place]


@routine
def _follow_range(state: Response, row: int, j: int, sizes: Sizes, scratch: Scratch) -> None:
    """Update input `j`'s range, and move the knots along the curve if they no longer span it."""
    ranges, heights, rate = state.ranges[row, j], state.heights[row, j], 1 / sizes.memory
    for place in range(0 if np.isnan(ranges[_LOW]) else sizes.window - 1, sizes.window):
        if scratch.inputs[j, 1, place]:
            value = np.float64(scratch.inputs[j, 0, place])
            low = ranges[_LOW] + rate / _RANGE_MEMORY * (value - ranges[_LOW])
            high = ranges[_HIGH] + rate / _RANGE_MEMORY * (value - ranges[_HIGH])
            ranges[_LOW] = low if low < value else value
            ranges[_HIGH] = high if high > value else value
    low, spacing = ranges[_LOW], (ranges[_HIGH] - ranges[_LOW]) / (_KNOTS - 1)
    if not spacing > 0:
        return
    first, was = ranges[_FIRST_KNOT], ranges[_SPACING]
    moved = max(abs(low - first), abs(ranges[_HIGH] - first - (_KNOTS - 1) * was)) / spacing
    if was and moved < 0.5:
        return
    before, covariance = scratch.gains[j], state.covariance[row, j]
    copy_into(heights, before)
    added = scratch.priors[j] * (_MOVE * min(moved, _KNOTS) if was else 1.0)
    for a in range(_KNOTS):
        heights[a] = 0.0
        if was:
            knot, share = _locate((low + a * spacing - first) / was, np.inf)
            heights[a] = before[knot] + share * (before[knot + 1] - before[knot])
        for b in range(_KNOTS):
            covariance[a, b] = (covariance[a, b] if was else 0.0) + added * _PRIOR[a, b]
    ranges[_FIRST_KNOT], ranges[_SPACING] = low, spacing


@routine
def _has_zero(values: Singles) -> bool:
    found = False
    for place in range(len(values)):
        found |= values[place] == 0
    return found


@vector_routine
def _add_curve(
    heights: Floats, scale: float, first: float, spacing: float, inputs: Singles, scratch: Scratch
) -> None:
    """Add a curve at each of `inputs` to `scratch.effect`, over `scale` and up to a constant.

    A sum over the bends needs no look-up, so the loop runs on vector instructions.
    """
    bends, effect, before = scratch.bends, scratch.effect, 0.0
    for knot in range(_KNOTS - 1):
        slope = clamp(
            (heights[knot + 1] - heights[knot]) / scale, -_LARGEST_EFFECT, _LARGEST_EFFECT
        )
        bends[knot], before = slope - before, slope
    start, per_knot = np.float32(first), np.float32(min(1 / spacing, 1e38))
    low, high = np.float32(-_REACH * (_KNOTS - 1)), np.float32((1 + _REACH) * (_KNOTS - 1))
    for place in range(len(effect)):
        position = (inputs[place] - start) * per_knot
        position = position if position > low else low
        position = position if position < high else high
        height = bends[0] * position
        for knot in range(1, _KNOTS - 1):
            height += bends[knot] * (position if position > np.float32(knot) else np.float32(knot))
        effect[place] += height


@routine
def _locate(position: float, reach: float) -> tuple[int, float]:
    """Return the knot that begins the segment for `position`, and the share of the way to the next.

    `position` counts knots. Beyond them the end segments go on, for up to `reach` ranges.
    """
    knot = int(clamp(position, 0.0, _KNOTS - 2.0))
    return knot, clamp(position - knot, -reach * (_KNOTS - 1), 1 + reach * (_KNOTS - 1))


@vector_routine
def learn(
    state: Response,
    row: int,
    sizes: Sizes,
    values: Singles,
    observed: Singles,
    scale: float,
    scratch: Scratch,
) -> None:
    """Update the curves with the newest reading, by one step of the Kalman filter.

    `values` starts with the window, standardised by `scale`, and `observed` is its mask. `evaluate`
    must have filled `scratch` for the same origin.
    """
    error = _compare(state, row, sizes, values, observed, scratch)
    if np.isnan(error):
        return
    signals, gains, variance = scratch.signals, scratch.gains, 0.0
    heights, covariance = state.heights[row], state.covariance[row]
    for j in range(len(signals)):
        for a in range(_KNOTS):
            gain = 0.0
            for b in range(_KNOTS):
                gain += covariance[j, a, b] * signals[j, b]
            gains[j, a] = gain
            variance += gain * signals[j, a]
            error -= heights[j, a] * signals[j, a] / scale
    state.noise[row] += (min(abs(error), 3 * _MOST_NOISE) - state.noise[row]) / sizes.window
    # A large error counts as noisier, which moves the fit from the mean towards the median.
    noise, overlap = state.noise[row] + _LEAST_NOISE, max(sizes.cycle / _INDEPENDENT_ERRORS, 1)
    weight = 1 / (variance + overlap * noise * (noise + abs(error)))
    for j in range(len(signals)):
        drift = scratch.priors[j] * _DRIFT / sizes.memory
        for a in range(_KNOTS):
            heights[j, a] += scale * gains[j, a] * weight * error
            for b in range(_KNOTS):
                covariance[j, a, b] += drift * _PRIOR[a, b] - gains[j, a] * gains[j, b] * weight
    if noise > _MOST_NOISE:
        forget(state, row)


@routine
def _compare(
    state: Response, row: int, sizes: Sizes, values: Singles, observed: Singles, scratch: Scratch
) -> float:
    """Return the newest value less its mean on earlier cycles, or NaN if none can be compared.

    The same difference of each knot's share in its curve is written to `scratch.signals`. An input
    that is missing now is left out, and so is a cycle that lacks the reading or another input.
    """
    now, cycle, inputs = sizes.window - 1, period(sizes, sizes.cycle), scratch.inputs
    for j in range(len(inputs)):
        for knot in range(_KNOTS):
            scratch.signals[j, knot] = 0.0
    difference = count = 0.0
    # The newest step comes last, and weighs as much as all the earlier ones.
    for place in range(now - min(now // cycle, _EARLIER_CYCLES) * cycle, now + 1, cycle):
        is_whole = observed[place] > 0
        for j in range(len(inputs)):
            is_whole &= inputs[j, 1, place] >= inputs[j, 1, now]
        if not is_whole:
            continue
        weight = count if place == now else -1.0
        difference, count = difference + weight * values[place], count + (place < now)
        for j in range(len(inputs)):
            first, spacing = state.ranges[row, j, _FIRST_KNOT], state.ranges[row, j, _SPACING]
            if spacing and inputs[j, 1, now]:
                knot, share = _locate((inputs[j, 0, place] - first) / spacing, _REACH)
                scratch.signals[j, knot] += weight * (1 - share)
                scratch.signals[j, knot + 1] += weight * share
    if not (count and observed[now]):
        return np.nan
    for j in range(len(inputs)):
        for knot in range(_KNOTS):
            scratch.signals[j, knot] /= count
    return difference / count

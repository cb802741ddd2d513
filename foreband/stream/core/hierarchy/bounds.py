"""Puts intervals around the reconciled medians, and calibrates them online.

A node's base intervals are moved towards its reconciled median, and narrowed by as much as
reconciliation has reduced its error, which is a heuristic. Each bound is then stretched by a factor
whose logarithm is learnt by quantile tracking (see `base.tracking`). All horizons
of a node share these parameters.
"""

import numpy as np

from foreband.arrays import Flags, Floats
from foreband.quantiles import reference_level
from foreband.stream.core.base.tracking import track_each
from foreband.stream.core.hierarchy.projection import divide
from foreband.stream.core.hierarchy.state import Due, Records

_MEMORY = 30
"""The time constant of the moving averages, in spans."""
_PRIOR = 1
"""The number of scored spans after which the narrowing has half its effect, on a log scale."""
_SUM_RATE = 0.1
_METERED_RATE = 0.05
"""The learning rate of the log stretch in one span, for a sum and for a node with readings."""
_DEAD_BAND = 0.15
"""The dead band of the log stretch for a node with readings, whose stretch also decays to zero. Its
base forecast is calibrated already, so a second calibration would mostly add noise."""
_FOLLOW_RATE = 1.0
"""The learning rate, in one span, of the share of the median's shift that the bounds follow."""
_LOG_STRETCH_RANGE = (-2.0, 2.0)
"""The range of the log stretch. Limiting it lets a bound recover soon from a long one-sided run."""


def width_of(quantiles: Floats, levels: Floats) -> Floats:
    """Return the width of the interval nearest to 90%, from `quantiles` [..., levels]."""
    index = reference_level(levels)
    return quantiles[..., -1 - index] - quantiles[..., index]


def learn(
    state: Records,
    due: Due,
    actual: Floats,
    parts_error: Floats,
    sums: Flags,
    levels: Floats,
    limits: tuple[Floats, Floats],
    span: int,
) -> None:
    """Update each node's calibration in `state` from the forecasts for the slot just read.

    `actual` [nodes] holds the readings, with NaN where unknown. `parts_error` [nodes, origins] is
    the base forecast's absolute error, or for a sum the total of those of the series that make it
    up. `limits` holds the lowest and highest allowed values, each [nodes, 1]. `span` is in steps.
    """
    valid = due.valid & ~np.isnan(actual)[:, None]
    weight = valid / np.maximum(valid.sum(axis=1, keepdims=True), 1)
    scored, middle = valid.any(axis=1), len(levels) // 2
    actual = np.nan_to_num(actual)[:, None]
    median, width = due.quantiles[..., middle], width_of(due.quantiles, levels)
    state["scored"] += scored
    rate = scored / state["scored"].clip(1, _MEMORY * span)
    state["width"] += rate * ((weight * width).sum(axis=1) - state["width"])
    usual = state["width"][:, None]

    # Each error is weighted by its inverse, so that a spike cannot outweigh weeks of readings.
    bounded = divide(weight, usual + parts_error)
    centre = due.base + _follow(state, sums) * (median - due.base)
    errors = np.stack([np.abs(actual - centre), parts_error], axis=2)
    state["errors"] += rate[:, None] * ((bounded[..., None] * errors).sum(axis=1) - state["errors"])

    # This is the pinball loss's negative gradient, set to zero where a limit holds the bound.
    low, high = (limit[..., None] for limit in limits)
    free = (due.quantiles > low) & (due.quantiles < high)
    slope = (levels - (actual[..., None] < due.quantiles)) * free * weight[..., None]
    slope[..., middle] = 0
    shift = divide(median - due.base, usual).clip(-1, 1)
    state["follow"] += _FOLLOW_RATE / span * (slope.sum(axis=2) * shift).sum(axis=1)
    state["follow"] = state["follow"].clip(0, 1)

    # Intervals with almost no width, as on a solar night, say nothing about the others.
    relevance = divide(width, 0.1 * usual).clip(0, 1)
    rates = np.where(sums, _SUM_RATE, _METERED_RATE)[:, None] / span * weight * relevance
    outward = np.sign(levels - 0.5) / np.sqrt(levels * (1 - levels))
    kept = 1 - (scored & ~sums)[:, None] / (_MEMORY * span)
    stretch = np.ascontiguousarray(kept * state["stretch"])
    issued, outcomes = np.ascontiguousarray(due.quantiles), np.hstack([actual, *limits])
    track_each(stretch, outward, np.ascontiguousarray(rates), levels, issued, outcomes)
    state["stretch"] = stretch.clip(*_LOG_STRETCH_RANGE)


def around(state: Records, median: Floats, base: Floats, sums: Flags, span: int) -> Floats:
    """Return calibrated quantiles [nodes, horizon, levels] around the reconciled `median`.

    `median` is [nodes, horizon], and `base` has the shape of the result. The quantiles may cross,
    and their middle one may differ from `median`, until they are passed to `ordered`.

    The `base` of a sum is the total of its children's quantiles, which is right only if their
    errors are perfectly correlated. So every interval is narrowed by the ratio of the node's error
    after reconciliation to its `parts_error` (see `learn`).
    """
    centre = base[..., base.shape[2] // 2]
    own, parts = state["errors"].T
    ratio = np.where(parts > 0, divide(own, parts), 1).clip(1e-3, 1)
    narrowing = ratio ** (state["scored"] / (state["scored"] + _PRIOR * span))
    ignored = state["stretch"].clip(-_DEAD_BAND, _DEAD_BAND) * ~sums[:, None]
    scale = narrowing[:, None] * np.exp(state["stretch"] - ignored)
    moved = centre + _follow(state, sums) * (median - centre)
    return np.asarray(moved[..., None] + scale[:, None] * (base - centre[..., None]))


def ordered(quantiles: Floats, median: Floats) -> Floats:
    """Return a copy of `quantiles` [nodes, horizon, levels] with `median` as its middle level.

    A bound that crosses its inner neighbour is moved outward to meet it.
    """
    middle = quantiles.shape[2] // 2
    quantiles = quantiles.copy()
    quantiles[..., middle] = median
    for k in range(1, middle + 1):
        lower, upper = quantiles[..., middle - k], quantiles[..., middle + k]
        np.minimum(lower, quantiles[..., middle - k + 1], out=lower)
        np.maximum(upper, quantiles[..., middle + k - 1], out=upper)
    return quantiles


def _follow(state: Records, sums: Flags) -> Floats:
    """Return the share [nodes, 1] of the median's shift by which the bounds move. A sum's is 1."""
    return np.where(sums, 1, state["follow"])[:, None]

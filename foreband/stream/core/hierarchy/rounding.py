"""Limits and rounds the reconciled medians in such a way that they still add up."""

import numpy as np

from foreband.arrays import Flags, Floats
from foreband.stream.core.hierarchy.projection import Projected
from foreband.stream.core.hierarchy.tree import Tree

_DIGITS = 5
"""The number of digits kept below the first digit of a series' resolution, as in base forecasts."""
_SIGNIFICANT = 14
"""The number of significant digits of a sum that survive floating-point addition."""


def decimals_of(resolution: Floats) -> Floats:
    """Return the number of decimal places to publish, which is negative for a large resolution."""
    return np.asarray(_DIGITS - np.floor(np.log10(resolution.clip(1e-60, 1e60))))


def rounded(values: Floats, decimals: Floats) -> Floats:
    """Round `values` to `decimals` places, which may be negative and may differ by element."""
    # Negative powers of ten are inexact in binary, so only positive ones are used.
    up, down = 10.0 ** np.maximum(decimals, 0), 10.0 ** np.maximum(-decimals, 0)
    return np.asarray(np.rint(values * up / down) * down / up + 0.0)


def settle(
    tree: Tree, projected: Projected, sums: Flags, decimals: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Return the medians and the remainders to publish, each [nodes, horizon].

    `decimals` and the limits `low` and `high` are [nodes, 1]. Each parent is recomputed from its
    children's rounded medians, and keeps as many decimals as the finest series at or below it. If a
    limit clips a metered parent, its remainder absorbs the difference.
    """
    median = rounded(projected.median, decimals).clip(low, high)
    remainder = np.where(sums[:, None], 0, rounded(projected.remainder, decimals))
    size = tree.accumulated(np.abs(median).max(axis=1, keepdims=True))
    finest = np.minimum(
        tree.accumulated(decimals, np.maximum), decimals_of(size) + _SIGNIFICANT - _DIGITS - 1
    )
    for generation in tree.upward:
        parents, total = generation.parents, generation.total(median)
        whole = rounded(total + remainder[parents], finest[parents])
        median[parents] = np.where(
            sums[parents, None], whole, whole.clip(low[parents], high[parents])
        )
        remainder[parents] = rounded(median[parents] - total, finest[parents])
    return median, remainder

"""Limits and rounds the reconciled medians in such a way that they still add up."""

import numpy as np

from foreband.arrays import Flags, Floats
from foreband.stream.core.base.rounding import DIGITS, rounded
from foreband.stream.core.hierarchy.projection import Projected
from foreband.stream.core.hierarchy.tree import Tree

_SIGNIFICANT = 14
"""The number of significant digits of a sum that survive floating-point addition."""


def settle(
    tree: Tree, projected: Projected, sums: Flags, resolution: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Return the medians and the remainders to publish, each [nodes, horizon].

    `resolution` is [nodes, 1], and the limits `low` and `high` are that or [nodes, horizon]. Each
    parent is recomputed from its children's rounded medians, and keeps as many decimals as the
    finest series at or below it. If a limit clips a metered parent, its remainder absorbs that.
    """
    median = rounded(projected.median, resolution).clip(low, high)
    remainder = np.where(sums[:, None], 0, rounded(projected.remainder, resolution))
    size = tree.accumulated(np.abs(median).max(axis=1, keepdims=True))
    finest = np.maximum(
        tree.accumulated(resolution, np.minimum), size * 10.0 ** (DIGITS + 1 - _SIGNIFICANT)
    )
    for generation in tree.upward:
        parents, total = generation.parents, generation.total(median)
        whole = rounded(total + remainder[parents], finest[parents])
        median[parents] = np.where(
            sums[parents, None], whole, whole.clip(low[parents], high[parents])
        )
        remainder[parents] = rounded(median[parents] - total, finest[parents])
    return median, remainder

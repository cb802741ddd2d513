"""Reconciles the medians of a tree, in one pass up and one pass down.

Going up, each parent's base forecast is averaged with the bottom-up forecast from its children.
Going down, the difference is shared among the children in proportion to their variances.

With weights from the variances alone and no remainder, this is MinT (minimum trace) reconciliation
with a diagonal covariance, also known as weighted least squares (Wickramasuriya, Athanasopoulos and
Hyndman, 2019). It takes linear time, and inverts no matrix. The remainder and the learnt weights in
`Links` are heuristic extensions.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats
from foreband.stream.core.hierarchy.tree import Tree


class Links(NamedTuple):
    """The relation between each parent and the total of its children. Every array is [nodes, 1]."""

    gain: Floats
    constant: Floats
    """The bottom-up forecast of the parent is `gain * total + constant`, in the series' units."""
    noise: Floats
    """The variance of the parent's readings about that line, or infinity until it has been
    fitted."""
    trust: Floats
    """The learnt weight of the bottom-up forecast against the parent's base forecast, from 0 to
    1."""
    confidence: Floats
    """The weight of `trust` against the inverse-variance weight, from 0 to 1."""
    lean: Floats
    """The share of the parent's remaining weight that is also given to the bottom-up forecast."""


class Projected(NamedTuple):
    """The result of `project`. Every array is [nodes, horizon], in the series' units."""

    median: Floats
    remainder: Floats
    """A parent's reconciled median less the total of its children's, or 0 for a leaf."""
    bottom_up: Floats
    """The forecast of a parent from its children alone. A leaf has its base forecast."""


def project(tree: Tree, base: Floats, variance: Floats, links: Links) -> Projected:
    """Reconcile the medians `base`, whose errors have `variance`. Both are [nodes, horizon]."""
    median, variance, bottom_up = base.copy(), variance.copy(), base.copy()
    share, remainder = np.zeros_like(base), np.zeros_like(base)
    for generation in tree.upward:
        parents = generation.parents
        gain, constant, noise, trust, confidence, lean = (each[parents] for each in links)
        bottom_up[parents] = gain * generation.total(median) + constant
        own, theirs = variance[parents], gain**2 * generation.total(variance) + noise
        weight = confidence * trust + (1 - confidence) * divide(own, own + theirs)
        weight += lean * (1 - weight)
        median[parents] = (1 - weight) * base[parents] + weight * bottom_up[parents]
        variance[parents] = (1 - weight) ** 2 * own + weight**2 * np.where(weight > 0, theirs, 0)
        share[parents] = divide(gain, theirs)
    for generation in tree.downward:
        children, parents = generation.children, generation.parents
        above = tree.parent[children]
        median[children] += variance[children] * share[above] * (median[above] - bottom_up[above])
        remainder[parents] = median[parents] - generation.total(median)
    return Projected(median, remainder, bottom_up)


def divide(numerator: Floats, denominator: Floats) -> Floats:
    """Return the quotient, or 0 where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.inf)

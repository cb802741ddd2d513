"""Mutual information in nats, estimated from counts on a grid, and the coefficient built on it."""

import numpy as np
from scipy.special import xlogy
from scipy.stats import rankdata

from foreband.arrays import Floats, Integers

_CLUMPS = 4
"""The number of candidate positions for each cut that a grid may have."""


def equal_bins(values: Floats, count: int) -> Integers:
    """Return each value's index among `count` bins of equal frequency along the first axis.

    Equal values share a bin.
    """
    return _bins(rankdata(values, "min", axis=0), count)


def mutual_information(columns: Integers, other: Integers, bins: int) -> Floats:
    """Return the mutual information [columns] of each column with `other`, in nats.

    `columns` [rows, columns] and `other` [rows] hold indices of bins, all below `bins`.
    """
    count = columns.shape[1]
    cells = (np.arange(count) * bins + columns) * bins + other[:, None]
    joint = np.bincount(cells.ravel(), minlength=count * bins**2).reshape(count, bins, bins)
    return _entropy(joint.sum(1)) + _entropy(joint.sum(2)) - _entropy(joint.reshape(count, -1))


def maximal_information(first: Floats, second: Floats) -> float:
    """Return the maximal information coefficient (Reshef et al. 2011) of two arrays [rows].

    It is the highest normalised mutual information over grids of at most rows ** 0.6 cells, and
    lies between 0 and 1. As in the authors' later estimator MICe, the axis with more bins is cut
    into equal counts, and the cuts of the other are found by dynamic programming.
    """
    cells = max(len(first) ** 0.6, 4)
    ranks = rankdata(first, "min"), rankdata(second, "min")
    return max(
        _best_cuts(free, _bins(fixed, bins), bins, min(int(cells / bins), bins))
        for free, fixed in (ranks, ranks[::-1])
        for bins in range(2, int(cells / 2) + 1)
    )


def _best_cuts(ranks: Integers, fixed: Integers, bins: int, most: int) -> float:
    """Return the highest normalised information between `fixed` and a binning of `ranks`.

    `fixed` holds indices below `bins`, and `ranks` is cut into 2 to `most` parts.
    """
    clumps = _CLUMPS * most
    counts = np.bincount(_bins(ranks, clumps) * bins + fixed, minlength=clumps * bins)
    before = np.vstack([np.zeros(bins), counts.reshape(clumps, bins).cumsum(axis=0)])
    between = (before - before[:, None]).clip(min=0)
    sizes = between.sum(axis=2)
    # cost[i, j] is what a part made of clumps i to j adds to the conditional entropy.
    cost = (xlogy(sizes, sizes) - xlogy(between, between).sum(axis=2)) / len(ranks)
    cost[np.tri(clumps + 1, k=-1, dtype=bool)] = np.inf
    least, best = cost[0], 0.0
    for parts in range(2, most + 1):
        least = (least[:, None] + cost).min(axis=0)
        best = max(best, (cost[0, -1] - least[-1]) / np.log(parts))
    return best


def _bins(ranks: Integers, count: int) -> Integers:
    return np.asarray((ranks - 1) * count // len(ranks), np.int64)


def _entropy(counts: Integers) -> Floats:
    shares = counts / counts.sum(axis=-1, keepdims=True)
    return np.asarray(-xlogy(shares, shares).sum(axis=-1))

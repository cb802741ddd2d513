"""Kleinberg's two-state model of bursts in counts. It sees the whole sample at once."""

import numpy as np
import pandas as pd

from foreband.arrays import Floats
from foreband.tables.base.cells import Mask

_NEARLY_ALL = 0.9999


def share_gains(hits: Floats, totals: Floats, ratio: float) -> tuple[Floats, Floats]:
    """What the burst state saves in each period, and the usual hits, each [tags, periods].

    `hits` of the `totals` [periods] records have a tag. In a burst its share is `ratio` times its
    share of the whole sample.
    """
    share = hits.sum(axis=1, keepdims=True) / totals.sum()
    usual, raised = np.minimum(share, _NEARLY_ALL), np.minimum(ratio * share, _NEARLY_ALL)
    gains = hits * np.log(raised / usual) + (totals - hits) * np.log((1 - raised) / (1 - usual))
    return gains, share * totals


def rate_gains(counts: Floats, ratio: float) -> tuple[Floats, Floats]:
    """The same for Poisson counts, whose mean is `ratio` times the usual one in a burst."""
    usual = np.broadcast_to(counts.mean(axis=1, keepdims=True), counts.shape)
    return counts * np.log(ratio) - usual * (ratio - 1), usual


def cheapest_path(gains: Floats, entry: float) -> Mask:
    """[tags, periods] The burst state, by Viterbi. Entering costs `entry`, and leaving nothing.

    >>> cheapest_path(np.array([[-1, 2, -1, 2, -3, 1.0]]), 2.5).astype(int)
    array([[0, 1, 1, 1, 0, 0]])
    """
    # Only the burst state's lead over the other matters, so one number stands for both costs.
    leads, lead = np.empty(gains.T.shape), np.full(len(gains), -entry)
    for period, gain in enumerate(gains.T):
        leads[period] = lead = lead.clip(-entry, 0) + gain
    path, bursting = np.empty(leads.shape, bool), np.zeros(len(gains), bool)
    for period in reversed(range(len(leads))):
        # Ties go to the usual state, which keeps periods with no records off the ends of a burst.
        stays = np.where(bursting, leads[period] > -entry, leads[period] > 0)
        path[period] = bursting = stays
    return path.T


def find_bursts(hits: Floats, gains: Floats, usual: Floats, cost: float) -> pd.DataFrame:
    """A row for each burst: its `row` of the arrays, its `first` and `last` period, and sums."""
    path = cheapest_path(gains, cost * np.log(hits.shape[1]))
    edges = np.diff(path.astype(np.int8), axis=1, prepend=0, append=0)
    (row, first), (_, end) = np.nonzero(edges == 1), np.nonzero(edges == -1)
    found = {"row": row, "first": first, "last": end - 1}
    for name, values in {"strength": gains, "records": hits, "expected": usual}.items():
        sums = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
        found[name] = sums[row, end] - sums[row, first]
    return pd.DataFrame(found).astype({"records": int})

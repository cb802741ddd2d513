"""Kleinberg's (2002) two-state model of bursts in counts.

Each period is in the usual state or the burst state. A period's gain is the log-likelihood of its
count in the burst state less that in the usual state, in nats. The states are chosen from the whole
sample at once, so this is not an online method.
"""

import numpy as np
import pandas as pd

from foreband.arrays import Floats
from foreband.tables.base.cells import Mask

_NEARLY_ALL = 0.9999
"""The cap on a tag's share of the records, which keeps the logarithms finite."""


def share_gains(hits: Floats, totals: Floats, ratio: float) -> tuple[Floats, Floats]:
    """Return the gains and the expected hits of binomial counts, each as [tags, periods].

    `hits` [tags, periods] counts the records that have each tag, and `totals` [periods] counts all
    records. In a burst, a tag's share is `ratio` times its share of the whole sample.
    """
    share = hits.sum(axis=1, keepdims=True) / totals.sum()
    usual, raised = np.minimum(share, _NEARLY_ALL), np.minimum(ratio * share, _NEARLY_ALL)
    gains = hits * np.log(raised / usual) + (totals - hits) * np.log((1 - raised) / (1 - usual))
    return gains, share * totals


def rate_gains(counts: Floats, ratio: float) -> tuple[Floats, Floats]:
    """Return the gains and the expected values of Poisson `counts`, each as [rows, periods].

    In a burst, the mean is `ratio` times the row's mean over the whole sample.
    """
    usual = np.broadcast_to(counts.mean(axis=1, keepdims=True), counts.shape)
    return counts * np.log(ratio) - usual * (ratio - 1), usual


def viterbi_path(gains: Floats, entry: float) -> Mask:
    """Return a mask [tags, periods] of the burst state, found by the Viterbi algorithm.

    The path maximises the sum of the `gains` in its bursts, less `entry` for each burst that it
    starts. Leaving a burst costs nothing.

    >>> viterbi_path(np.array([[-1, 2, -1, 2, -3, 1.0]]), 2.5).astype(int)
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
    """Return a row for each burst, given three arrays [rows, periods].

    Starting a burst costs `cost` * ln(periods). The columns are `row`, which is the burst's row of
    the arrays, and its `first` and `last` period. `strength`, `records` and `expected` are the sums
    of `gains`, `hits` and `usual` over those periods.
    """
    path = viterbi_path(gains, cost * np.log(hits.shape[1]))
    edges = np.diff(path.astype(np.int8), axis=1, prepend=0, append=0)
    (row, first), (_, end) = np.nonzero(edges == 1), np.nonzero(edges == -1)
    found = {"row": row, "first": first, "last": end - 1}
    for name, values in {"strength": gains, "records": hits, "expected": usual}.items():
        sums = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
        found[name] = sums[row, end] - sums[row, first]
    return pd.DataFrame(found).astype({"records": int})

"""Which tags meet more often than chance would have it, on occasions of every size."""

import heapq

import numpy as np
import pandas as pd
from scipy import sparse

from foreband.analysis.tagging import Times
from foreband.stream.core.compiled import Floats
from foreband.tables.cells import Integers

_MOST_PAIRS = 500_000
_LEAST_TOGETHER = 2
_ROUNDS = 500


def occasions_of(times: Times, within: np.timedelta64) -> Integers:
    """Number the occasion of each of the ascending `times`. An occasion is shorter than `within`.

    The fullest stretch is taken first, and so on, so that no edge of a calendar week parts alerts
    that are an hour apart. Tags play no part, so the choice cannot favour a pair.

    >>> occasions_of(np.array([0, 6, 7, 8, 20], "datetime64[D]"), np.timedelta64(7, "D"))
    array([0, 1, 1, 1, 2])
    """
    distinct, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    before, ends = np.append(0, counts.cumsum()), np.searchsorted(distinct, distinct + within)
    waiting = [(int(before[at] - before[end]), at, int(end)) for at, end in enumerate(ends)]
    heapq.heapify(waiting)
    taken, opens = np.zeros(len(distinct), bool), np.zeros(len(distinct), bool)
    while waiting:
        _, start, end = heapq.heappop(waiting)
        if taken[start]:
            continue
        if free := int(taken[start:end].argmax()):
            heapq.heappush(
                waiting, (int(before[start] - before[start + free]), start, start + free)
            )
        else:
            taken[start:end] = opens[start] = True
    return np.asarray(opens.cumsum()[which] - 1)


def pair_tests(present: sparse.csr_array) -> pd.DataFrame:
    """The pairs that meet at least twice, from the ones in `present` [occasions, tags].

    The columns are `tag` and `other` (places), `together`, `expected`, `p`, and `q`: Benjamini and
    Hochberg's false-discovery rate among all possible pairs. Chance keeps each tag's frequency and
    each occasion's size, so meeting when every tag is there counts for nothing. With more than
    a thousand tags, each keeps only its least likely partners.
    """
    count = present.shape[1]
    sizes, size_of = np.unique(present.sum(axis=1), return_inverse=True)
    frequencies, kind_of = np.unique(present.sum(axis=0), return_inverse=True)
    alike = np.bincount(kind_of)
    chance = _chances(sizes, np.bincount(size_of), frequencies, alike)
    variance = np.maximum((chance * (1 - chance)) @ alike, 1e-12)[:, None]
    by_tag, order = present.T.tocsr(), np.argsort(kind_of, kind="stable")
    rank = np.argsort(order)
    found = [np.empty((0, 5))]
    for tag in order:  # each pair is tested on the occasions of its rarer tag
        own = by_tag.indices[by_tag.indptr[tag] : by_tag.indptr[tag + 1]]
        together = np.bincount(present[own].indices, minlength=count)
        others = np.flatnonzero((together >= _LEAST_TOGETHER) & (rank > rank[tag]))
        if not len(others):
            continue
        kinds, kind = np.unique(kind_of[others], return_inverse=True)
        theirs, mine = chance[size_of[own]][:, kinds], chance[size_of[own], kind_of[tag], None]
        # Hájek's correction: this tag has taken one of the occasion's places.
        given = theirs * (1 - (1 - mine) * (1 - theirs) / variance[size_of[own]]).clip(0, 1)
        met = together[others]
        p = tails(given, int(met.max()))[kind, met]
        lines = np.column_stack([np.full(len(p), tag), others, met, given.sum(axis=0)[kind], p])
        found.append(lines[np.argsort(p, kind="stable")[: max(2 * _MOST_PAIRS // count, 20)]])
    pairs = pd.DataFrame(
        np.concatenate(found), columns=["tag", "other", "together", "expected", "p"]
    )
    pairs = pairs.astype({"tag": int, "other": int, "together": int})
    pairs = pairs.sort_values(["p", "tag", "other"], ignore_index=True)
    raised = pairs["p"] * (count * (count - 1) / 2) / (pairs.index + 1)
    return pairs.assign(q=raised[::-1].cummin().clip(upper=1))


def tails(chances: Floats, most: int) -> Floats:
    """[columns, most + 1] The exact chance of at least so many of the events [events, columns].

    >>> tails(np.array([[0.5], [0.5], [1.0]]), 3).tolist()
    [[1.0, 1.0, 0.75, 0.25]]
    """
    at_least = np.zeros((chances.shape[1], most + 1))
    at_least[:, 0] = 1
    for chance in chances[:, :, None]:
        at_least[:, 1:] += chance * (at_least[:, :-1] - at_least[:, 1:])
    return at_least


def _chances(sizes: Integers, occasions: Integers, frequencies: Integers, tags: Integers) -> Floats:
    """[sizes, frequencies] The chance that a tag is at an occasion, which gives both their totals.

    This is the bipartite configuration model: the odds are a factor of the occasion times one of
    the tag. There are so many `occasions` of each size, and so many `tags` of each frequency.
    """
    pull = frequencies / frequencies.sum()
    room = sizes[:, None].astype(float)
    for _ in range(_ROUNDS):
        room = (sizes / ((pull / (1 + room * pull)) @ tags))[:, None]
        pull = frequencies / (occasions @ (room / (1 + room * pull)))
    return np.asarray(room * pull / (1 + room * pull))

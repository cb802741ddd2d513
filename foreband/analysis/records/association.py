"""Which tags meet more often than chance would have it, on occasions of every size."""

import heapq

import numpy as np
import pandas as pd
from scipy import sparse

from foreband.analysis.records.tagging import Period, Times
from foreband.arrays import Floats
from foreband.tables.base.cells import Integers

_MOST_PAIRS = 500_000
_LEAST_TOGETHER = 2
_ROUNDS = 500


def occasions_of(times: Times, within: Period) -> Integers:
    """Number the occasion of each of the ascending `times`. An occasion is shorter than `within`.

    The fullest stretch is taken first, and so on, so that no edge of a calendar week parts alerts
    that are an hour apart. Tags play no part, so the choice cannot favour a pair.

    >>> occasions_of(np.array([0, 6, 7, 8, 20], "datetime64[D]"), Period.parse("7d", ""))
    array([0, 1, 1, 1, 2])
    """
    distinct, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    before, ends = np.append(0, counts.cumsum()), np.searchsorted(distinct, within.after(distinct))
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
    chance, size_of, kind_of = _chances(present)
    variance = np.maximum((chance * (1 - chance)) @ np.bincount(kind_of), 1e-12)[:, None]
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


def met_at(members: sparse.csr_array) -> Integers:
    """The occasions with half of the `members` [tags, occasions], and with at least two."""
    return np.flatnonzero(members.sum(axis=0) >= max(2, members.shape[0] / 2))


def grown(present: sparse.csr_array, clusters: list[Integers], level: float) -> list[Integers]:
    """Each cluster, with the tags that come to its meetings more often than chance explains.

    Among thousands of tags few pairs stand out, but a group's meetings are a far sharper sign than
    one member's occasions. `level` bounds the chance of any false addition. A later cluster is
    taken in whole if most of it comes, and is otherwise left alone.
    """
    if not clusters:
        return []
    chance, size_of, kind_of = _chances(present)
    by_tag, free = present.T.tocsr(), np.ones(present.shape[1], bool)
    free[np.concatenate(clusters)] = False
    waiting, done = clusters, []
    while waiting:
        members, *waiting = waiting
        met = met_at(by_tag[members])
        came = present[met].sum(axis=0)
        p = tails(chance[size_of[met]], int(came.max()))[kind_of, came]
        joins = p * len(p) * len(clusters) <= level
        taken = [each for each in waiting if joins[each].mean() > 0.5]
        waiting = [each for each in waiting if joins[each].mean() <= 0.5]
        done.append(np.sort(np.concatenate([members, np.flatnonzero(joins & free), *taken])))
        free &= ~joins
    return done


def _chances(present: sparse.csr_array) -> tuple[Floats, Integers, Integers]:
    """The chance that a tag is at an occasion, such that both have their totals on average.

    This is the bipartite configuration model: the odds are a factor of the occasion times one of
    the tag. Returns [sizes, frequencies], each occasion's row in that, and each tag's column.
    """
    sizes, size_of = np.unique(present.sum(axis=1), return_inverse=True)
    frequencies, kind_of = np.unique(present.sum(axis=0), return_inverse=True)
    occasions, tags = np.bincount(size_of), np.bincount(kind_of)
    pull = frequencies / frequencies.sum()
    room = sizes[:, None].astype(float)
    for _ in range(_ROUNDS):
        room = (sizes / ((pull / (1 + room * pull)) @ tags))[:, None]
        pull = frequencies / (occasions @ (room / (1 + room * pull)))
    return room * pull / (1 + room * pull), size_of, kind_of

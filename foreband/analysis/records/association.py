"""Significance tests of whether tags occur together more often than by chance.

An occasion is one record, or a group of records that are close in time. Two tags meet when both are
present on an occasion. `present` is always a sparse matrix [occasions, tags], with a one where a
tag is present.

The null model is the bipartite configuration model (Saracco et al. 2015). On average it keeps each
tag's frequency and each occasion's number of tags, so neither a common tag nor a crowded occasion
is evidence of a link.
"""

import heapq

import numpy as np
import pandas as pd
from scipy import sparse

from foreband.analysis.records.tagging import Period, Times
from foreband.arrays import Floats
from foreband.tables.base.cells import Integers

_MOST_PAIRS = 500_000
"""A rough bound on the number of pairs that are kept, which limits the memory."""
_LEAST_TOGETHER = 2
"""The number of times that two tags must meet before the pair is tested."""
_ITERATIONS = 500
"""The number of fixed-point iterations that fit the null model."""


def occasions_of(times: Times, within: Period) -> Integers:
    """Group the ascending `times` into occasions, and return the occasion number of each.

    An occasion is shorter than `within`. The grouping is a greedy heuristic: it takes the stretch
    with the most records first, then the fullest of what is left, and so on. Fixed calendar weeks
    would separate alerts that are an hour apart on a Sunday night. Tags play no part, so the
    grouping cannot favour a pair.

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
    """Test each pair of tags that meets at least twice, and return a row for each, by p-value.

    The columns are:

    - `tag` and `other`: the two tags, as columns of `present`.
    - `together`: the number of occasions on which they meet.
    - `expected`: the mean of that number under the null model.
    - `p`: the probability of at least so many meetings under the null model.
    - `q`: the false-discovery rate (Benjamini and Hochberg 1995) among all possible pairs.

    With more than a thousand tags, each tag keeps only the partners with the smallest p-values.
    """
    count = present.shape[1]
    chance, size_of, frequency_of = _chances(present)
    variance = np.maximum((chance * (1 - chance)) @ np.bincount(frequency_of), 1e-12)[:, None]
    by_tag, order = present.T.tocsr(), np.argsort(frequency_of, kind="stable")
    rank = np.argsort(order)
    found = [np.empty((0, 5))]
    for tag in order:  # each pair is tested on the occasions of its rarer tag
        own = by_tag.indices[by_tag.indptr[tag] : by_tag.indptr[tag + 1]]
        together = np.bincount(present[own].indices, minlength=count)
        others = np.flatnonzero((together >= _LEAST_TOGETHER) & (rank > rank[tag]))
        if not len(others):
            continue
        kinds, kind = np.unique(frequency_of[others], return_inverse=True)
        theirs, mine = chance[size_of[own]][:, kinds], chance[size_of[own], frequency_of[tag], None]
        # Hájek's correction for a sample of fixed size: this tag fills one of the occasion's
        # places, which makes every other tag a little less likely.
        given = theirs * (1 - (1 - mine) * (1 - theirs) / variance[size_of[own]]).clip(0, 1)
        met = together[others]
        p = poisson_binomial_tails(given, int(met.max()))[kind, met]
        lines = np.column_stack([np.full(len(p), tag), others, met, given.sum(axis=0)[kind], p])
        found.append(lines[np.argsort(p, kind="stable")[: max(2 * _MOST_PAIRS // count, 20)]])
    pairs = pd.DataFrame(
        np.concatenate(found), columns=["tag", "other", "together", "expected", "p"]
    )
    pairs = pairs.astype({"tag": int, "other": int, "together": int})
    pairs = pairs.sort_values(["p", "tag", "other"], ignore_index=True)
    raised = pairs["p"] * (count * (count - 1) / 2) / (pairs.index + 1)
    return pairs.assign(q=raised[::-1].cummin().clip(upper=1))


def poisson_binomial_tails(chances: Floats, most: int) -> Floats:
    """Return the exact probability that at least k of some independent events occur.

    Each column of `chances` [events, columns] holds the probabilities of one set of events. The
    result is [columns, most + 1], for k from 0 to `most`.

    >>> poisson_binomial_tails(np.array([[0.5], [0.5], [1.0]]), 3).tolist()
    [[1.0, 1.0, 0.75, 0.25]]
    """
    at_least = np.zeros((chances.shape[1], most + 1))
    at_least[:, 0] = 1
    for chance in chances[:, :, None]:
        at_least[:, 1:] += chance * (at_least[:, :-1] - at_least[:, 1:])
    return at_least


def meetings(members: sparse.csr_array) -> Integers:
    """Return the occasions on which a cluster meets: half of its tags are present, and two or more.

    `members` [tags, occasions] has a row for each tag of the cluster.
    """
    return np.flatnonzero(members.sum(axis=0) >= max(2, members.shape[0] / 2))


def grow_clusters(
    present: sparse.csr_array, clusters: list[Integers], level: float
) -> list[Integers]:
    """Return the clusters, each with the tags that attend its meetings more often than by chance.

    This is a heuristic. Among thousands of tags few pairs are significant by themselves, but
    presence at a whole cluster's meetings is much stronger evidence than presence beside one
    member. `level` bounds the probability of any false addition, by Bonferroni's correction.

    A cluster is an array of columns of `present`. Clusters grow in the order given. A later cluster
    is merged in whole if most of its tags pass the test, and otherwise loses none.
    """
    if not clusters:
        return []
    chance, size_of, frequency_of = _chances(present)
    by_tag, free = present.T.tocsr(), np.ones(present.shape[1], bool)
    free[np.concatenate(clusters)] = False
    waiting, done = clusters, []
    while waiting:
        members, *waiting = waiting
        met = meetings(by_tag[members])
        came = present[met].sum(axis=0)
        p = poisson_binomial_tails(chance[size_of[met]], int(came.max()))[frequency_of, came]
        joins = p * len(p) * len(clusters) <= level
        taken = [each for each in waiting if joins[each].mean() > 0.5]
        waiting = [each for each in waiting if joins[each].mean() <= 0.5]
        done.append(np.sort(np.concatenate([members, np.flatnonzero(joins & free), *taken])))
        free &= ~joins
    return done


def _chances(present: sparse.csr_array) -> tuple[Floats, Integers, Integers]:
    """Fit the null model, and return the probability that a tag is present on an occasion.

    The odds are a factor of the occasion times a factor of the tag. Occasions of one size share a
    factor, and so do tags of one frequency. So the results are a table of probabilities
    [distinct sizes, distinct frequencies], each occasion's row in it, and each tag's column.
    """
    sizes, size_of = np.unique(present.sum(axis=1), return_inverse=True)
    frequencies, frequency_of = np.unique(present.sum(axis=0), return_inverse=True)
    occasions, tags = np.bincount(size_of), np.bincount(frequency_of)
    tag_odds = frequencies / frequencies.sum()
    occasion_odds = sizes[:, None].astype(float)
    for _ in range(_ITERATIONS):
        occasion_odds = (sizes / ((tag_odds / (1 + occasion_odds * tag_odds)) @ tags))[:, None]
        tag_odds = frequencies / (occasions @ (occasion_odds / (1 + occasion_odds * tag_odds)))
    return occasion_odds * tag_odds / (1 + occasion_odds * tag_odds), size_of, frequency_of

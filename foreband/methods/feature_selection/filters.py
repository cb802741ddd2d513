"""Filter selectors, which score each column by a statistic and fit no model.

Each keeps at most `most` columns, or all that pass if that is None. "Above chance" is as
`Candidates.against_decoys` defines it.
"""

import numpy as np
from scipy.stats import rankdata

from foreband.arrays import Floats
from foreband.methods.feature_selection.candidates import Candidates, Selection, standardise
from foreband.methods.feature_selection.information import (
    equal_bins,
    maximal_information,
    mutual_information,
)


def pearson(candidates: Candidates, most: int | None = None, threshold: float = 0.1) -> Selection:
    """Keep the columns whose absolute correlation exceeds `threshold` and 3 standard errors."""
    scores = _correlation(candidates.values, candidates.target)
    least = max(threshold, 3 / len(candidates.target) ** 0.5)
    return Selection.of(candidates.names, scores, scores > least, most)


def mic(candidates: Candidates, most: int | None = None) -> Selection:
    """Keep the columns whose maximal information coefficient (MIC) is above chance.

    MIC (Reshef et al. 2011) detects nonlinear relations as well as linear ones.
    """
    scores, passed = candidates.against_decoys(
        lambda values: np.array([maximal_information(x, candidates.target) for x in values.T])
    )
    return Selection.of(candidates.names, scores, passed, most)


def mrmr(candidates: Candidates, most: int | None = 15) -> Selection:
    """Select by minimum redundancy and maximum relevance (Peng, Long and Ding 2005).

    Only columns whose mutual information with the target is above chance are kept. Each greedy pick
    maximises that information less its mean mutual information with the earlier picks. The
    difference is its score, so the scores need not fall with the rank.
    """
    bins = int(np.clip(len(candidates.target) ** (1 / 3), 2, 12))
    target, columns = equal_bins(candidates.target, bins), equal_bins(candidates.values, bins)
    relevance, passed = candidates.against_decoys(
        lambda values: mutual_information(equal_bins(values, bins), target, bins)
    )
    scores, redundancy = relevance.copy(), np.zeros_like(relevance)
    left, order = np.ones(len(scores), bool), np.empty(len(scores), np.int64)
    for place in range(len(order)):
        scores[left] = (relevance - redundancy / max(place, 1))[left]
        eligible = left & passed if (left & passed).any() else left
        order[place] = pick = np.argmax(np.where(eligible, scores, -np.inf))
        left[pick] = False
        redundancy += mutual_information(columns, columns[:, pick], bins)
    kept = order[: max(passed.sum(), 1)][:most]
    return Selection(candidates.names, scores, np.argsort(order) + 1, kept, bool(passed.any()))


def grey_grades(values: Floats, target: Floats, resolution: float = 0.5) -> Floats:
    """Return Deng's grey relational grade of each column with the target, as [columns].

    `values` [rows, columns] and `target` [rows] must be on one scale. A grade is at most 1, and is
    higher the closer a column stays to the target. `resolution` is the distinguishing coefficient.
    """
    distance = abs(values - target[:, None])
    margin = max(resolution * distance.max(), 1e-12)
    return np.asarray(((distance.min() + margin) / (distance + margin)).mean(axis=0))


def grey_relational(
    candidates: Candidates, most: int | None = None, resolution: float = 0.5
) -> Selection:
    """Keep the columns whose grey relational grade is above chance.

    A column that is negatively correlated with the target is negated first.
    """
    target = candidates.target
    scores, passed = candidates.against_decoys(
        lambda values: grey_grades(values * np.sign(target @ values), target, resolution)
    )
    # A constant column would get a higher grade than noise, although it is just as useless.
    scores = scores * candidates.values.any(axis=0)
    return Selection.of(candidates.names, scores, passed & (scores > 0), most)


def lag_screening(
    candidates: Candidates, most: int | None = None, threshold: float = 0.5
) -> Selection:
    """Keep each driver's best column, if its correlation with the target exceeds `threshold`.

    The score is the larger of the absolute Pearson and Spearman correlations, after Fu et al.
    (2021).
    """
    values, target = candidates.values, candidates.target
    scores = np.maximum(
        _correlation(values, target),
        _correlation(standardise(rankdata(values, axis=0)), standardise(rankdata(target))),
    )
    order = np.argsort(-scores, kind="stable")
    _, first = np.unique(np.array(candidates.drivers)[order], return_index=True)
    best_lag = np.isin(np.arange(len(scores)), order[first])
    return Selection.of(candidates.names, scores, best_lag & (scores > threshold), most)


def _correlation(values: Floats, target: Floats) -> Floats:
    return np.asarray(abs(target @ values) / len(target))

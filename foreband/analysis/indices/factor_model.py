"""Factor analysis by principal components: tests of adequacy, extraction and rotation.

`correlation` is always the indicators' correlation matrix, [indicators, indicators]. A loading is
the correlation of an indicator with a factor.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import chi2

from foreband.inference.decomposers.method import Floats


def kmo(correlation: Floats) -> tuple[float, Floats]:
    """Return the Kaiser-Meyer-Olkin measure of sampling adequacy, overall and for each indicator.

    The measure (Kaiser and Rice 1974) lies between 0 and 1. It is high when the partial
    correlations are small beside the plain ones, which is the sign of common factors.
    """
    inverse = np.linalg.inv(correlation)
    partial = inverse / np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal()))
    plain, unique = (((each - np.eye(len(each))) ** 2).sum(0) for each in (correlation, partial))
    with np.errstate(invalid="ignore"):
        return float(plain.sum() / (plain + unique).sum()), plain / (plain + unique)


def bartlett(correlation: Floats, rows: int) -> tuple[float, int, float]:
    """Return the chi-squared, degrees of freedom and p-value of Bartlett's test of sphericity.

    The null hypothesis is that the indicators are uncorrelated. `rows` is the size of the sample.
    """
    count = len(correlation)
    statistic = -(rows - 1 - (2 * count + 5) / 6) * np.linalg.slogdet(correlation).logabsdet
    freedom = count * (count - 1) // 2
    return float(statistic), freedom, float(chi2.sf(statistic, freedom))


def components(correlation: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues, greatest first, and the loadings [indicators, components]."""
    values, vectors = np.linalg.eigh(correlation)
    return values[::-1], (vectors * np.sqrt(values))[:, ::-1]


def varimax(loadings: Floats, normalize: bool) -> Floats:
    """Return `loadings` [indicators, factors] after a varimax rotation (Kaiser 1958).

    The rotation makes each factor load strongly on few indicators, so that it is easier to
    interpret. `normalize` applies Kaiser's normalisation, which gives every indicator the same
    weight in the criterion.

    Each pair of factors is rotated in turn by its exact best angle, as Kaiser did, because the
    usual iteration by SVD can stall on balanced loadings.
    """
    lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
    lengths = np.where(normalize & (lengths > 1e-12), lengths, 1.0)
    rotated = loadings / lengths
    for _ in range(1000):
        largest = 0.0
        for first, second in zip(*np.triu_indices(rotated.shape[1], 1), strict=True):
            points = rotated[:, first] + 1j * rotated[:, second]
            angle = np.angle((points**4).mean() - (points**2).mean() ** 2) / 4
            points *= np.exp(-1j * angle)
            rotated[:, first], rotated[:, second] = points.real, points.imag
            largest = max(largest, abs(angle))
        if largest < 1e-10:
            break
    return rotated * lengths


def anchored(loadings: Floats, anchors: Sequence[int]) -> tuple[Floats, list[int]]:
    """Fix the order and the signs of the factors, which a rotation leaves arbitrary.

    Each factor gets one indicator as its anchor, and is signed so that it rises with that
    indicator. `anchors` are rows of `loadings` [indicators, factors] that the user chose, and the
    factors that best match them come first. The rest follow by the variance that they explain, and
    each takes the free indicator that loads most on it.

    Returns the new loadings, and the row of each factor's anchor.
    """
    size, rows = np.abs(loadings), list(anchors)
    order = linear_sum_assignment(size[rows], maximize=True)[1].tolist()
    for factor in np.argsort(-(size**2).sum(axis=0), kind="stable"):
        if factor not in order:
            order.append(factor)
            strongest = np.argsort(-size[:, factor].round(9), kind="stable")
            rows.append(next(int(row) for row in strongest if row not in rows))
    return loadings[:, order] * np.where(loadings[rows, order] < 0, -1, 1), rows

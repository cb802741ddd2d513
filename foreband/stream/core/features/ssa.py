"""Online singular spectrum analysis, or SSA (Golyandina and Zhigljavsky, 2013).

Batch SSA takes the leading eigenvectors of the lag covariance matrix of a window. Here they are
found by subspace tracking: each reading moves a stored basis towards them by one step of orthogonal
iteration (Golub and Van Loan, Matrix Computations). The window changes little from one reading to
the next, so the basis keeps up, and no SVD is ever taken.

`values` is always the newest `Sizes.ssa_span` values, centred and scaled to about unit size. `lag`
and `rank` are `Sizes.ssa_lag` and `Sizes.ssa_rank`.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import routine, vector_routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes

_EIGENVALUE_SHIFT = 1e-4
"""A shift added to every eigenvalue, so that a direction with no signal stays where it was."""


class Ssa(NamedTuple):
    """The tracked signal subspace of each series."""

    basis: Floats
    """[series, rank, lag] Orthonormal estimates of the leading eigenvectors, strongest first."""


def initial(sizes: Sizes) -> Ssa:
    """Return the starting basis of one series: the slowest cosines of the DCT-II."""
    order = np.arange(sizes.ssa_rank)[:, None]
    cosines = np.cos(np.pi * order * (np.arange(sizes.ssa_lag) + 0.5) / sizes.ssa_lag)
    return Ssa(basis=(cosines / np.linalg.norm(cosines, axis=1, keepdims=True))[None])


@vector_routine
def update(ssa: Ssa, row: int, values: Floats, covariance: Floats, scratch: Floats) -> None:
    """Move the basis by one step of orthogonal iteration on `values` [span], in place.

    Each vector is multiplied by the lag covariance, and then made orthonormal to the stronger ones
    by modified Gram-Schmidt. `covariance` [lag, lag] and `scratch` (at least [lag]) are work space.
    """
    rank, lag = ssa.basis.shape[1:]
    weight = 1 / (len(values) - lag + 1)
    _sum_lagged_products(values, covariance)
    for k in range(rank):
        vector = ssa.basis[row, k]
        _multiply(covariance, vector, scratch)
        for j in range(lag):
            vector[j] = _EIGENVALUE_SHIFT * vector[j] + weight * scratch[j]
        for _ in range(2):  # one pass loses orthogonality when the eigenvalues differ widely
            for stronger in range(k):
                _add(vector, -_dot(vector, ssa.basis[row, stronger]), ssa.basis[row, stronger])
        shrink = 1 / np.sqrt(_dot(vector, vector))
        for j in range(lag):
            vector[j] *= shrink


@vector_routine
def decompose(ssa: Ssa, row: int, values: Floats, parts: Singles, signal: Floats) -> None:
    """Split the newest `lag` values into trend, seasonal and noise, written to `parts` [3, lag].

    Only the newest lagged vector is projected onto the basis, with no diagonal averaging, so no
    part rests on a reading after the origin. The start of `signal` receives that projection [lag],
    which is trend plus seasonal.
    """
    rank, lag = ssa.basis.shape[1:]
    newest = values[len(values) - lag :]
    for j in range(lag):
        signal[j] = parts[0, j] = 0.0
    for k in range(rank):
        vector = ssa.basis[row, k]
        weight = _dot(vector, newest)
        trend_weight = weight * _trend_share(vector)
        for j in range(lag):
            signal[j] += weight * vector[j]
            parts[0, j] += trend_weight * vector[j]
    for j in range(lag):
        parts[1, j] = signal[j] - parts[0, j]
        parts[2, j] = newest[j] - signal[j]


@vector_routine
def extend(ssa: Ssa, row: int, path: Floats, reach: float, scratch: Floats) -> None:
    """Continue the signal in `path[:lag]` to the end of `path`, by SSA's recurrent forecast.

    The basis implies a linear recurrence that gives each value from the `lag - 1` before it. That
    may be unstable, so values are clipped to within `reach` of zero. `scratch` (at least [lag - 1])
    is work space.
    """
    rank, lag = ssa.basis.shape[1:]
    recurrence = scratch[: lag - 1]
    for j in range(lag - 1):
        recurrence[j] = 0.0
    verticality = 0.0
    for k in range(rank):
        last = ssa.basis[row, k, lag - 1]
        verticality += last * last
        _add(recurrence, last, ssa.basis[row, k])
    gain = 1 / max(1 - verticality, 0.01)
    for target in range(lag, len(path)):
        path[target] = clamp(
            gain * _dot(recurrence, path[target - lag + 1 : target]), -reach, reach
        )


@vector_routine
def _sum_lagged_products(values: Floats, out: Floats) -> None:
    """Write X X' to `out` [lag, lag], where the columns of X are the lagged vectors of `values`."""
    lag = len(out)
    count = len(values) - lag + 1
    for j in range(lag):
        out[0, j] = out[j, 0] = _dot(values[:count], values[j : j + count])
    # Each sum is the one before it on its diagonal, with one product dropped and one added.
    late = values[count:]
    for i in range(lag - 1):
        above, below, dropped, taken = out[i], out[i + 1, 1:], values[i], late[i]
        for j in range(lag - 1):
            below[j] = above[j] - dropped * values[j] + taken * late[j]


@vector_routine
def _multiply(matrix: Floats, vector: Floats, out: Floats) -> None:
    """Write `matrix @ vector` to the start of `out`. The matrix must have at least four rows.

    Four rows are summed at once, since a single one is too short to repay the set-up of a loop.
    """
    count = len(matrix)
    for start in range(0, count, 4):
        i = min(start, count - 4)
        four = matrix[i : i + 4]
        first = second = third = fourth = 0.0
        for j in range(len(vector)):
            first += four[0, j] * vector[j]
            second += four[1, j] * vector[j]
            third += four[2, j] * vector[j]
            fourth += four[3, j] * vector[j]
        out[i], out[i + 1], out[i + 2], out[i + 3] = first, second, third, fourth


@routine
def _trend_share(vector: Floats) -> float:
    """Return the share of a unit vector that is trend: 1 if nearly straight, 0 if oscillating.

    This rises with the share of its energy that a fitted line explains. It does so gradually, so
    that rounding cannot flip a component from one part to the other.
    """
    lag = len(vector)
    constant = slope = 0.0
    for j in range(lag):
        constant += vector[j]
        slope += vector[j] * (j - (lag - 1) / 2)
    straight = constant**2 / lag + slope**2 * 12 / (lag**3 - lag)
    return clamp((straight - 0.65) / 0.25, 0.0, 1.0)


@vector_routine
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@vector_routine
def _add(target: Floats, weight: float, source: Floats) -> None:
    """Add `weight` times the start of `source` to `target`, in place."""
    for j in range(len(target)):
        target[j] += weight * source[j]

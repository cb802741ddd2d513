"""Online ridge regression (Hoerl and Kennard, 1970) with exponential forgetting.

The state is the weights and the sums of the normal equations. Each example updates the sums, and
one Gauss-Seidel sweep then moves the weights towards the solution, so no matrix is inverted. The
regressors are called signals.
"""

import numpy as np

from foreband.jit import routine


def product_count(signals: int) -> int:
    """Return the length of the `products` array that `learn` needs for so many signals."""
    return signals * (signals + 3) // 2


@routine
def learn(
    products: np.ndarray,
    weights: np.ndarray,
    signals: np.ndarray,
    target: float,
    importance: float,
    rate: float,
    penalty: float,
    relative_penalty: float,
) -> None:
    """Add one example to `products`, and move `weights` towards the ridge solution, both in place.

    - `products` [product_count(signals)] is the upper triangle of X'X, row by row, with the element
      of X'y after each row.
    - `weights` [signals] are the coefficients. There is no intercept.
    - `signals` and `target` are the example, and `importance` is its weight. Elements of `signals`
      beyond the number of weights are ignored.
    - `rate` is the share of each sum that is forgotten with each example.
    - The L2 penalty on a weight is `penalty`, plus `relative_penalty` times its signal's sum of
      squares. The second part does not depend on the signal's unit.
    """
    count, start = len(weights), 0
    for j in range(count):
        sums, weighted = products[start - j :], importance * signals[j]
        sums[count] += weighted * target - rate * sums[count]
        unexplained, earlier = np.float64(sums[count]), j
        for k in range(j):
            unexplained -= products[earlier] * weights[k]
            earlier += count - k
        for k in range(j, count):
            sums[k] += weighted * signals[k] - rate * sums[k]
            unexplained -= sums[k] * weights[k]
        own_penalty = penalty + relative_penalty * sums[j]
        # The sums change slowly, so one Gauss-Seidel sweep for each example keeps up with them.
        weights[j] += (unexplained - own_penalty * weights[j]) / (sums[j] + own_penalty)
        start += count + 1 - j

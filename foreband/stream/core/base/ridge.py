"""Online ridge regression with forgetting, in plain arrays."""

import numpy as np

from foreband.stream.core.base.jit import routine


def product_count(signals: int) -> int:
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
    """Add one example, and move `weights` [signals] towards the ridge solution.

    `products` holds sums, for each signal in turn, of it times itself, times the later signals and
    times the target. They lose the share `rate` with each example. A weight's penalty is `penalty`,
    plus `relative_penalty` times its signal's sum of squares.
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
        # One Gauss-Seidel sweep an example keeps up with sums that change this slowly.
        weights[j] += (unexplained - own_penalty * weights[j]) / (sums[j] + own_penalty)
        start += count + 1 - j

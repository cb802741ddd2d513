"""Returns whose volatility clusters, and prices made of them."""

import numpy as np
from scipy.signal import lfilter

from tests.training.recipes.signals import table


def garch(random, rows, shock=0.15, memory=0.8):
    """Normal returns of unit variance, and the deviation that each was drawn with."""
    returns, variances = random.normal(size=rows), np.ones(rows + 1)
    for row in range(rows):
        returns[row] *= variances[row] ** 0.5
        variances[row + 1] = (
            1 - shock - memory + shock * returns[row] ** 2 + memory * variances[row]
        )
    return returns, variances[:-1] ** 0.5


def momentum(random, rows):
    """A price that keeps most of its last change, with GARCH shocks."""
    return table(load=1000 + lfilter([1], [1, -0.8], garch(random, rows)[0]).cumsum())

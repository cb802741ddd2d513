"""The augmented Dickey-Fuller test (Dickey and Fuller 1979) of whether a series has a unit root."""

import warnings

import numpy as np
from statsmodels.tsa.stattools import adfuller

from foreband.arrays import Floats


def has_unit_root(history: Floats) -> bool:
    """Return True unless the test rejects a unit root in `history` [steps] at the 5% level.

    A history that is constant, or has fewer than 20 values, is not tested and gives False.
    """
    if len(history) < 20 or not np.ptp(history):
        return False
    # statsmodels warns of a new type of result, which unpacks in the same way.
    with warnings.catch_warnings(action="ignore"):
        _, p_value, *_ = adfuller((history - history.mean()) / history.std())
    return bool(p_value > 0.05)

"""Shrinking a network's forecast towards the anchor when validation shows little skill."""

import numpy as np

from foreband.arrays import Singles

_BLOCKS = 8
"""The number of blocks of time from which the slope's standard error is estimated."""


def shrinkage(forecast: Singles, actual: Singles) -> float:
    """Return a factor from 0 to 1 by which to multiply the forecast changes.

    `forecast` and `actual` are changes from the anchor, [rows, horizon] in time order, and `actual`
    may hold NaN. The factor is a heuristic: the regression slope of the actual on the forecast,
    reduced so that it reaches zero when that slope is within two standard errors of zero.

    Neighbouring rows share their targets, so the best of many validation checks is often best by
    chance. For the same reason, the standard error is estimated between blocks of time.
    """
    known = np.isfinite(actual)
    products, squares = (
        np.array([block.sum() for block in np.array_split(np.where(known, each, 0), _BLOCKS)])
        for each in (forecast * actual, forecast**2)
    )
    if products.sum() <= 0:
        return 0.0
    slope = products.sum() / squares.sum()
    error = (products - slope * squares).std(ddof=1) * _BLOCKS**0.5 / squares.sum()
    return float(np.clip(slope - (2 * error) ** 2 / slope, 0, 1))

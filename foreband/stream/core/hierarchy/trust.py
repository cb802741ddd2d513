"""Learns the weight of the bottom-up forecast against a metered parent's own forecast.

Inverse-variance weights overrate the children, because their errors are correlated. So the weight
is found as in forecast combination by regression: the parent's error is regressed on the difference
between the two forecasts. The fit minimises absolute deviations, by an online form of iteratively
reweighted least squares.
"""

import numpy as np

from foreband.arrays import Floats
from foreband.stream.core.hierarchy.projection import divide
from foreband.stream.core.hierarchy.state import Due, Records

_MEMORY = 30
"""The time constant of the regression, in spans."""
_PRIOR = 2
"""The number of scored spans after which the learnt weight counts as much as the variances' one."""
_FLOOR = 0.1
"""A floor on the residuals in the reweighting, as a share of the mean interval width."""


def learn(state: Records, due: Due, actual: Floats, span: int) -> None:
    """Update the regression in `state` from the forecasts for the slot just read.

    `actual` [nodes] holds the readings, with NaN where unknown. `span` is in steps.
    """
    valid = due.valid & ~np.isnan(actual)[:, None]
    error, difference = np.where(valid, actual[:, None] - due.base, 0), due.bottom_up - due.base
    residual = np.abs(error - fitted(state, span)[0][:, None] * difference)
    # Weights of one over the residual turn least squares into least absolute deviations, which
    # is what a median minimises.
    weight = divide(valid * difference, np.maximum(residual, _FLOOR * state["width"][:, None]))
    sides = np.stack([weight * difference, weight * error], axis=2).sum(axis=1)
    scored = np.asarray(valid.any(axis=1))
    state["comparisons"] += scored
    state["normal"] += sides - (scored / (_MEMORY * span))[:, None] * state["normal"]


def fitted(state: Records, span: int) -> tuple[Floats, Floats]:
    """Return the `trust` and `confidence` of `Links`, each [nodes]."""
    trust = divide(state["normal"][:, 1], state["normal"][:, 0]).clip(0, 1)
    return trust, state["comparisons"] / (state["comparisons"] + _PRIOR * span)

"""Predicts a metered parent's remainder: the losses and load that its children do not meter.

The remainder is the parent's reading less the total of its children's. It is regressed on that
total by exponentially weighted least squares.
"""

import numpy as np

from foreband.arrays import Flags, Floats
from foreband.stream.core.hierarchy.projection import divide
from foreband.stream.core.hierarchy.state import Records

_MEMORY = 7
"""The time constant of the regression, in seasonal cycles."""
_MIN_READINGS = 12
"""The number of readings that the regression needs before it is used."""
_SLOPE_RANGE = (-0.5, 2.0)
"""The range of the slope. Beyond it, the children explain too little of the parent for their total
to be scaled up to it."""


def learn(
    state: Records, parent: Floats, children: Floats, known: Flags, estimated: Flags, cycle: int
) -> None:
    """Update the regression in `state` with each parent's reading and its children's total.

    All arrays are [nodes]. `known` marks the usable pairs, and `estimated` marks totals in which a
    forecast replaces a reading. `cycle` is the seasonal period in steps.
    """
    # An estimated total adds noise to what may be an exact relation, so it is used only after a
    # whole cycle without a complete one.
    state["estimates"] = np.where(estimated, state["estimates"] + 1, 0)
    known = known & (~estimated | (state["estimates"] > cycle))
    state["readings"] += known
    rate = (known / state["readings"].clip(1, max(_MEMORY * cycle, 4 * _MIN_READINGS)))[:, None]
    pair = np.stack([children, parent - children], axis=1)
    deviation = np.where(known[:, None], pair - state["means"], 0)
    state["means"] += rate * deviation
    products = deviation[:, [0, 0, 1]] * deviation[:, [0, 1, 1]]
    state["moments"] = (1 - rate) * (state["moments"] + rate * products)


def fitted(state: Records) -> tuple[Floats, Floats, Floats]:
    """Return the `gain`, `constant` and `noise` of `Links`, each [nodes]."""
    (children, remainder), (spread, product, square) = state["means"].T, state["moments"].T
    slope = divide(product, spread).clip(*_SLOPE_RANGE)
    noise = np.maximum(square - 2 * slope * product + slope**2 * spread, 0)
    noise[state["readings"] < _MIN_READINGS] = np.inf
    return 1 + slope, remainder - slope * children, noise

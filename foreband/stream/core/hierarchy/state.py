"""The learnt state of each node, and the past forecasts that are waiting to be scored."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from foreband.arrays import NEVER, Flags, Floats, Integers

Records = NDArray[Any]
"""A numpy structured array, whose fields are read by name."""

_IN_FLIGHT = 6
"""The most origins that wait to be scored. The errors of neighbouring origins overlap so much that
more would add little."""


def fresh(nodes: int, levels: int) -> Records:
    """Return the state [nodes] of a tree that has learnt nothing, in which every field is zero."""
    fields: list[Any] = [
        # A checksum of the series that made up the node when the other fields were learnt.
        ("members", "<i8"),
        # The slot at which `members` last changed, or by which the node's own forecast will have
        # recovered from another node's outage or transfer. Forecasts from before it are not scored.
        ("since", "<i8"),
        # For remainder.py: the number of consecutive estimated totals; the number of readings; the
        # means of the children's total and of the remainder, in the series' units; and the total's
        # variance, their covariance and the remainder's variance.
        ("estimates", "<i8"),
        ("readings", "<f8"),
        ("means", "<f8", 2),
        ("moments", "<f8", 3),
        # For trust.py: the number of scored slots, and the two sides of the regression's normal
        # equation, the second of which divided by the first is the weight.
        ("comparisons", "<f8"),
        ("normal", "<f8", 2),
        # For bounds.py: the number of scored slots; the mean relative errors after and before
        # reconciliation; the mean width of the reference interval, in the series' units; the share
        # of the median's shift that the bounds follow; and each level's log stretch.
        ("scored", "<f8"),
        ("errors", "<f8", 2),
        ("width", "<f8"),
        ("follow", "<f8"),
        ("stretch", "<f8", levels),
    ]
    return np.zeros(nodes, fields)


class Due(NamedTuple):
    """The forecasts that earlier origins made for one slot, in the series' units.

    Arrays are [nodes, origins] unless they say otherwise.
    """

    valid: Flags
    """True where there is a forecast to score. Elsewhere the other fields are 0."""
    base: Floats
    bottom_up: Floats
    """The base median, and the bottom-up forecast from the node's children."""
    quantiles: Floats
    """[nodes, origins, levels] The reconciled quantiles."""


class Ring:
    """A ring buffer that keeps every few origins' forecasts until their last target is read."""

    def __init__(self, nodes: int, horizon: int, levels: int, cycle: int) -> None:
        self._horizon = horizon
        self._stride = math.ceil(horizon / _IN_FLIGHT)
        # A stride that is coprime with the cycle samples every time of day in turn.
        while math.gcd(self._stride, cycle) > 1:
            self._stride += 1
        fields: list[Any] = [("slot", "<i8"), ("lines", "<f8", (horizon, 2 + levels))]
        self.entries: Records = np.zeros((nodes, math.ceil(horizon / self._stride)), fields)
        """[nodes, places] Each entry has its origin's `slot`, and `lines` [horizon, 2 + levels]
        with the base median, the bottom-up forecast and the reconciled quantiles."""
        self.entries["slot"] = NEVER

    def place_of(self, slot: int) -> int | None:
        """Return the index at which the origin `slot` is kept, or None if it is skipped."""
        return None if slot % self._stride else slot // self._stride % int(self.entries.shape[1])

    def record(self, slot: int, base: Floats, bottom_up: Floats, quantiles: Floats) -> None:
        """Keep the forecasts of the origin `slot`, unless it is one that is skipped.

        `base` and `bottom_up` are [nodes, horizon], and `quantiles` is [nodes, horizon, levels]. A
        node whose `base` is NaN will not be scored.
        """
        if (place := self.place_of(slot)) is not None:
            self.entries["slot"][:, place] = slot
            self.entries["lines"][:, place] = np.dstack([base, bottom_up, quantiles])

    def due(self, slot: int, since: Integers) -> Due:
        """Return the kept forecasts whose target is `slot`, from origins at or after `since`.

        `since` [nodes] is a slot for each node.
        """
        lead = slot - self.entries["slot"]
        nodes, places = np.indices(lead.shape, sparse=True)
        lines = self.entries["lines"][nodes, places, lead.clip(1, self._horizon) - 1]
        valid = (lead >= 1) & (lead <= self._horizon) & ~np.isnan(lines[..., 0])
        valid &= self.entries["slot"] >= since[:, None]
        lines[~valid] = 0
        return Due(valid, lines[..., 0], lines[..., 1], lines[..., 2:])

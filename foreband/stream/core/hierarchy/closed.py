"""The reconciled forecasts of one tree at one origin, with all that their messages need."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.schemas.messages import Event, Status


class ClosedGate(NamedTuple):
    """What the schedules of a tree have beside a forecast. See `Schedule`."""

    time: int
    """The moment of the gate, in milliseconds since 1970."""
    day: date
    is_late: bool
    issued: Integers
    """[nodes] The slot of each node's newest reading. A sum has the oldest of its members'."""


class Closed(NamedTuple):
    """An origin or a gate that is no longer waiting for any series, and has been reconciled.

    Fields are [nodes] unless they say otherwise, and the root comes first. Values are in the
    series' units.
    """

    names: Sequence[str]
    levels: Integers
    """Each node's depth in the tree, which is 0 for the root. These are not quantile levels."""
    parents: Integers
    """The index of each node's parent, or -1 for the root."""
    slot: int
    """The slot of the origin, which all nodes share. For a gate, it is the last slot before the
    day, and the horizon is the length of that day."""
    base: Floats
    """[nodes, horizon, levels] The base quantiles, or NaN if the node issued none at this
    origin."""
    quantiles: Floats
    """[nodes, horizon, levels] The reconciled quantiles, or NaN if the node is not `published`."""
    remainder: Floats
    """[nodes, horizon] A metered parent's median less its children's, or NaN for other nodes."""
    reading: Floats
    """The reading at the origin, or NaN if there is none, as for a sum."""
    missing: Integers
    """The number of series at or below each node that had not reported this origin."""
    status: Sequence[Status]
    models: Sequence[tuple[str, int]]
    """The name and version of the model that made each base forecast."""
    warnings: Sequence[int]
    """The bit mask of each node's warnings, as in `Issued.warnings`."""
    events: Mapping[int, list[Event]]
    """The events that each node's forecast allows for, if there are any."""
    gate: ClosedGate | None = None

    @property
    def published(self) -> Flags:
        """[nodes] True for the nodes that have a reconciled forecast.

        A leaf that has never reported has none. Nor has a sum that includes it, which would be too
        low. An expired leaf has none either, but its sums go on without it.
        """
        return np.asarray(~np.isnan(self.quantiles[:, 0, 0]))

"""Buffers the base forecasts of one tree until their origin closes.

Times are wall-clock milliseconds since 1970.
"""

import heapq
from typing import get_args

import msgspec
import numpy as np

from foreband.arrays import NEVER, Flags
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import SUM
from foreband.schemas.messages import Status
from foreband.stream.core.hierarchy.closed import Closed
from foreband.stream.core.hierarchy.reconciler import Reconciled, Reconciler, Reports
from foreband.stream.core.hierarchy.tree import Tree
from foreband.stream.reconciliation.parts import Part

_STATUSES: tuple[Status, ...] = get_args(Status)
"""The statuses of a forecast, from the worst to the best."""


class Arrival(msgspec.Struct, array_like=True, gc=False):
    """A part, with the wall-clock time at which it was received. It is stored as a record."""

    part: Part
    time: int
    root: str
    """The root of the tree to which the part was sent."""


class Join:
    """A stream join of one tree's parts by origin, which feeds the tree's `Reconciler`.

    Origins close in order. Each uses only parts of its own slot or earlier, however far ahead some
    series are.
    """

    def __init__(self, tree: Tree, settings: ForecastSettings) -> None:
        self.tree = tree
        self.reconciler = Reconciler(tree, settings)
        self.closed = NEVER
        """The newest slot that has closed."""
        self.given_up: Flags = np.zeros(len(tree), bool)
        """[nodes] True for a parent that had never reported when an origin closed. It is treated as
        the sum of its children, and is not waited for, until it reports."""
        self.reported = np.full(len(tree), NEVER)
        """[nodes] The newest slot that each node has reported, or `NEVER`."""
        self._heard_at = np.full(len(tree), NEVER)
        self._newest: dict[int, Arrival] = {}
        """Each node's newest part whose slot is at most `closed`."""
        self._waiting: dict[int, dict[int, Arrival]] = {}
        """The parts of the origins that are still open, by slot and then by node."""
        self._opened_at: dict[int, int] = {}
        self._slots: list[int] = []
        """The keys of `_waiting`, as a heap."""
        self._shape = settings.horizon, len(settings.levels)
        nothing = np.full(self._shape, np.nan, "<f8").tobytes()
        self._unheard = Part("", NEVER, 0, None, False, nothing, 0.0, "ok", SUM, 0)

    @property
    def oldest(self) -> int | None:
        """The next slot to close, or None if no origin is open."""
        return self._slots[0] if self._slots else None

    @property
    def is_served(self) -> bool:
        """True if this join has a part of a closed origin that was sent to the tree's current
        root.
        """
        return any(arrival.root == self.tree.names[0] for arrival in self._newest.values())

    def take(self, arrival: Arrival) -> Arrival | None:
        """Add a part, and return the one that this makes unnecessary, if any.

        That is `arrival` itself if it is a duplicate, or is both late and older than its node's
        newest. A late part that is newer replaces that one, and may stand in at later origins.
        """
        node, slot, obsolete = self.tree.index[arrival.part.series], arrival.part.slot, None
        if slot <= self.closed:
            obsolete = self._newest.get(node)
            if obsolete and obsolete.part.slot >= slot:
                return arrival
            self._newest[node] = arrival
        else:
            if slot not in self._waiting:
                self._waiting[slot], self._opened_at[slot] = {}, arrival.time
                heapq.heappush(self._slots, slot)
            if node in self._waiting[slot]:
                return arrival
            self._waiting[slot][node] = arrival
            self._opened_at[slot] = min(self._opened_at[slot], arrival.time)
        if slot > self.reported[node]:
            self.reported[node], self._heard_at[node] = slot, arrival.time
        return obsolete

    def deadline_start(self) -> int | None:
        """Return the time from which the oldest origin's deadline runs, or None if it is complete.

        The deadline restarts whenever a lagging series reports a newer slot, so a series that is
        catching up is waited for. An origin must be open.
        """
        slot = self._slots[0]
        lagging = (self.reported < slot) & ~(self.given_up & (self.reported == NEVER))
        if not lagging.any():
            return None
        return max(self._opened_at[slot], int(self._heard_at[lagging].max()))

    def close(self) -> tuple[Closed, list[Arrival]]:
        """Reconcile the oldest open origin. Return it, and the parts that it has made
        unnecessary.
        """
        slot = self.closed = heapq.heappop(self._slots)
        arrived = self._waiting.pop(slot)
        del self._opened_at[slot]
        obsolete = [self._newest[node] for node in arrived if node in self._newest]
        self._newest |= arrived
        self.given_up = ~self.tree.leaf & (self.reported == NEVER)

        parts = [self._unheard] * len(self.tree)
        for node, arrival in self._newest.items():
            parts[node] = arrival.part
        slots = np.array([part.slot for part in parts])
        fresh, quantiles = slots == slot, b"".join([part.quantiles for part in parts])
        reports = Reports(
            heard=slots != NEVER,
            age=slot - slots,
            quantiles=np.frombuffer(quantiles, "<f8").reshape(len(parts), *self._shape),
            resolution=np.array([part.resolution for part in parts]),
            reading=np.where(fresh, np.array([part.reading for part in parts], float), np.nan),
            is_suspect=np.array([part.is_suspect for part in parts]),
        )
        result = self.reconciler.step(slot, reports)
        closed = Closed(
            names=self.tree.names,
            levels=self.tree.level,
            parents=self.tree.parent,
            slot=slot,
            base=np.where(fresh[:, None, None], reports.quantiles, np.nan),
            quantiles=result.quantiles,
            remainder=result.remainder,
            reading=reports.reading,
            missing=result.missing,
            status=self._statuses(parts, reports.heard, result),
            models=[(part.model, part.version) for part in parts],
            warnings=[part.warnings for part in parts],
        )
        return closed, obsolete

    def _statuses(self, parts: list[Part], heard: Flags, result: Reconciled) -> list[Status]:
        """Return each node's status. A sum has its worst child's.

        A node with a missing series at or below it is `fallback` at best.
        """
        ranks = np.array([_STATUSES.index(part.status) for part in parts])
        ranks = self.tree.summed(ranks, ~heard, np.minimum)
        ranks[(result.missing > 0) & (ranks == _STATUSES.index("ok"))] = _STATUSES.index("fallback")
        ranks[~result.warm] = _STATUSES.index("warming_up")
        return [_STATUSES[rank] for rank in ranks.tolist()]

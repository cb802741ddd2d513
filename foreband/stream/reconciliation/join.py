"""Buffers the base forecasts of one tree until their origin closes.

Times are wall-clock milliseconds since 1970.
"""

import heapq
from typing import get_args

import msgspec
import numpy as np

from foreband.arrays import NEVER, Flags, Integers
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import SUM
from foreband.schemas.messages import Status
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.hierarchy.closed import Closed
from foreband.stream.core.hierarchy.reconciler import Reconciled, Reconciler, Reports
from foreband.stream.core.hierarchy.tree import Tree
from foreband.stream.reconciliation.deadline import NEAR_STEPS, Deadline
from foreband.stream.reconciliation.parts import Part

_STATUSES: tuple[Status, ...] = get_args(Status)
"""The statuses of a forecast, from the worst to the best."""
_QUORUM = 3
"""The number of parts with which one series confirms a jump in time."""


class Arrival(msgspec.Struct, array_like=True, gc=False):
    """A part, with the wall-clock time at which it was received. It is stored as a record."""

    part: Part
    time: int
    root: str
    """The root of the tree to which the part was sent."""


class Join:
    """A stream join of one tree's parts by origin, which feeds the tree's `Reconciler`.

    Origins close in order. Each uses only parts of its own slot or earlier, however far ahead some
    series are. `lifetimes` [nodes] are the milliseconds for which a node's forecast may stand in.
    """

    def __init__(
        self, tree: Tree, settings: ForecastSettings, deadline_ms: int, lifetimes: Integers
    ) -> None:
        self.tree = tree
        self.reconciler = Reconciler(tree, settings)
        self.closed = NEVER
        """The newest slot that has closed."""
        self.given_up: Flags = np.zeros(len(tree), bool)
        """[nodes] True for a parent that had never reported when an origin closed. It is treated as
        the sum of its children, and is not waited for, until it reports."""
        self._grid, self._lifetimes = Grid(settings), lifetimes
        self.deadline = Deadline(tree.leaf, self._grid, deadline_ms)
        self.due_at = -NEVER
        """The deadline of the oldest open origin, as of the last `plan`."""
        self.is_complete = False
        """True if that origin need not wait for its deadline."""
        self.held: Integers = np.zeros(len(tree), np.int64)
        """[nodes] The number of each node's parts whose origin is open."""
        self._newest: dict[int, Arrival] = {}
        """Each node's newest part whose slot is at most `closed`."""
        self._waiting: dict[int, dict[int, Arrival]] = {}
        """The parts of the origins that are still open, by slot and then by node."""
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

    def take(self, arrival: Arrival) -> list[Arrival] | None:
        """Add a part, and return those that this makes unnecessary. Call `plan` after a batch.

        It returns None if the part is a duplicate, or is both late and older than its node's
        newest. A late part that is newer replaces that one, and may stand in at later origins.
        """
        node, slot, obsolete = self.tree.index[arrival.part.series], arrival.part.slot, []
        if slot <= self.closed:
            if newest := self._newest.get(node):
                if newest.part.slot >= slot:
                    return None
                obsolete.append(newest)
            self._newest[node] = arrival
        else:
            if slot not in self._waiting:
                self._waiting[slot] = {}
                heapq.heappush(self._slots, slot)
            if node in self._waiting[slot]:
                return None
            self._waiting[slot][node] = arrival
            self.held[node] += 1
        if slot < self.deadline.reported[node]:
            obsolete += self._retract(node, slot)
        self.deadline.note(node, slot, arrival.time)
        return obsolete

    def plan(self) -> None:
        """Bring `due_at` and `is_complete` up to date."""
        if (slot := self.oldest) is None:
            self.due_at, self.is_complete = -NEVER, False
            return
        # The median, since a series with a fast clock may have opened the origin long ago.
        times = sorted(arrival.time for arrival in self._waiting[slot].values())
        is_jump = NEVER < self.closed < slot - NEAR_STEPS and bool(self.held.max() < _QUORUM)
        self.due_at, self.is_complete = self.deadline.of(
            slot, times[len(times) // 2], self.lagging(), is_jump
        )

    def set_back(self, now: int) -> None:
        """Date at `now` the parts that arrived later, by a clock that has since been set back."""
        for parts in (self._newest, *self._waiting.values()):
            for arrival in parts.values():
                arrival.time = min(arrival.time, now)
        self.deadline.set_back(now)
        self.plan()

    @property
    def latest(self) -> int:
        """The latest time at which any part that is held arrived, or `NEVER`."""
        held = (self._newest, *self._waiting.values())
        return max((each.time for parts in held for each in parts.values()), default=NEVER)

    def lagging(self) -> Flags:
        """[nodes] Return True for each node that the oldest open origin waits for."""
        reported = self.deadline.reported
        lagging = (reported < self._slots[0]) & ~(self.given_up & (reported == NEVER))
        return np.asarray(lagging & ~self._expired(reported, self.closed))

    def close(self) -> tuple[Closed, list[Arrival]]:
        """Reconcile the oldest open origin. Return it, and the parts that it has made
        unnecessary.
        """
        slot = self.closed = heapq.heappop(self._slots)
        arrived = self._waiting.pop(slot)
        self.held[list(arrived)] -= 1
        obsolete = [self._newest[node] for node in arrived if node in self._newest]
        self._newest |= arrived
        self.given_up = ~self.tree.leaf & (self.deadline.reported == NEVER)
        self.plan()

        parts = [self._unheard] * len(self.tree)
        for node, arrival in self._newest.items():
            parts[node] = arrival.part
        slots = np.array([part.slot for part in parts])
        expired = self._expired(slots, slot)
        for node in np.flatnonzero(expired).tolist():
            parts[node], slots[node] = self._unheard, NEVER
        fresh, quantiles = slots == slot, b"".join([part.quantiles for part in parts])
        reports = Reports(
            heard=slots != NEVER,
            expired=expired,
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

    def _retract(self, node: int, slot: int) -> list[Arrival]:
        """Remove and return a node's parts beyond `slot`.

        A series goes back in time only when it has found that a jump of its clock was wrong.
        """
        later = [parts for each, parts in self._waiting.items() if each > slot and node in parts]
        retracted = [parts.pop(node) for parts in later]
        self.held[node] -= len(retracted)
        self._waiting = {each: parts for each, parts in self._waiting.items() if parts}
        self._slots = sorted(self._waiting)
        return retracted

    def _expired(self, slots: Integers, slot: int) -> Flags:
        """[nodes] Return True where a part from `slots` [nodes] has outlived its node at `slot`.

        Age is measured between slots, so that a backlog gives what live readings would have.
        """
        expired = (slots != NEVER) & (slots < slot)
        if expired.any():
            ages = self._grid.start(np.array([slot])) - self._grid.start(slots[expired])
            expired[expired.copy()] = ages > self._lifetimes[expired]
        return np.asarray(expired)

    def _statuses(self, parts: list[Part], heard: Flags, result: Reconciled) -> list[Status]:
        """Return each node's status. A sum has its worst child's.

        A node with a missing series at or below it is `fallback` at best.
        """
        ranks = np.array([_STATUSES.index(part.status) for part in parts])
        ranks = self.tree.summed(ranks, ~heard, np.minimum)
        ranks[(result.missing > 0) & (ranks == _STATUSES.index("ok"))] = _STATUSES.index("fallback")
        ranks[~result.warm] = _STATUSES.index("warming_up")
        return [_STATUSES[rank] for rank in ranks.tolist()]

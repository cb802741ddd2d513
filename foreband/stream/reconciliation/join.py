"""Buffers the base forecasts of one tree until their origin closes, and likewise its schedules.

Times are wall-clock milliseconds since 1970.
"""

import heapq
from collections.abc import Iterator
from typing import get_args

import msgspec
import numpy as np
from msgspec.structs import replace

from foreband.arrays import NEVER, Flags, Floats, Integers
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import SUM
from foreband.schemas.messages import Status
from foreband.schemas.step import DAY, MINUTE
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.hierarchy.closed import Closed, ClosedGate
from foreband.stream.core.hierarchy.overlay import Disturbed
from foreband.stream.core.hierarchy.reconciler import Reconciled, Reconciler, Reports
from foreband.stream.core.hierarchy.tree import Tree
from foreband.stream.reconciliation.deadline import NEAR_STEPS, Deadline
from foreband.stream.reconciliation.parts import Part, Scheduled
from foreband.stream.reconciliation.reasons import reasons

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

    A gate closes between the origins that all its schedules have seen and the later ones. So it
    uses nothing that was learnt after it, whatever the order in which the series report.
    """

    def __init__(
        self, tree: Tree, settings: ForecastSettings, deadline_ms: int, lifetimes: Integers
    ) -> None:
        self.tree = tree
        self.reconciler = Reconciler(tree, settings)
        self.closed = NEVER
        """The newest slot that has closed."""
        self.closed_gate = NEVER
        """The time of the newest gate that has closed."""
        self.given_up: Flags = np.zeros(len(tree), bool)
        """[nodes] True for a parent that had never reported when an origin closed. It is treated as
        the sum of its children, and is not waited for, until it reports."""
        self._grid, self._lifetimes, self._wait_ms = Grid(settings), lifetimes, deadline_ms
        self.deadline = Deadline(tree.leaf, self._grid, deadline_ms)
        self.due_at = -NEVER
        """The deadline of the next origin or gate to close, as of the last `plan`."""
        self.is_complete = False
        """True if that need not wait for its deadline."""
        self.next_gate: int | None = None
        """Its time, if it is a gate."""
        self.held: Integers = np.zeros(len(tree), np.int64)
        """[nodes] The number of each node's parts whose origin is open."""
        self._newest: dict[int, Arrival] = {}
        """Each node's newest part whose slot is at most `closed`."""
        self._waiting: dict[int, dict[int, Arrival]] = {}
        """The parts of the origins that are still open, by slot and then by node."""
        self._slots: list[int] = []
        """The keys of `_waiting`, as a heap."""
        self._schedules: dict[int, dict[int, Arrival]] = {}
        """The parts of the gates that are still open, by time and then by node."""
        self.scheduled = 0
        """The number of those parts."""
        self._ends: Integers = np.full(len(tree), -NEVER)
        """[nodes] The slot from which each node is retired, as its newest part has it."""
        self._shape = settings.horizon, len(settings.levels)
        nothing = np.full(self._shape, np.nan, "<f8").tobytes()
        self._unheard = Part("", NEVER, 0, None, False, nothing, 0.0, "ok", SUM, 0)

    @property
    def oldest(self) -> int | None:
        """The next slot to close, or None if no origin is open."""
        return self._slots[0] if self._slots else None

    @property
    def size(self) -> int:
        """The number of parts whose origin or gate is open."""
        return int(self.held.sum()) + self.scheduled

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
        if gate := arrival.part.gate:
            parts = self._schedules.setdefault(gate.time, {})
            # A worker whose clock has been set back issues a schedule again, and that one counts.
            self.scheduled += node not in parts
            parts[node] = arrival
            return []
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
        self._ends[node] = -NEVER if arrival.part.end is None else arrival.part.end
        return obsolete

    def is_over(self, gate: Scheduled, now: int) -> bool:
        """Return whether a gate has closed, or the origins have reached its day."""
        if self.closed_gate > now + DAY:  # it closed by a clock that has since been set back
            self.closed_gate = NEVER
        return gate.time <= self.closed_gate or gate.first <= self.closed

    def retire(self, series: str) -> Arrival | None:
        """End a series after its newest part, and return that as it must now be stored, if any."""
        node = self.tree.index[series]
        slot = int(self.deadline.reported[node])
        if arrival := self._waiting.get(slot, self._newest).get(node):
            arrival.part, self._ends[node] = replace(arrival.part, end=slot + 1), slot + 1
        return arrival

    def plan(self) -> None:
        """Bring `due_at`, `is_complete` and `next_gate` up to date."""
        self.due_at, self.is_complete, self.next_gate = -NEVER, False, None
        if (slot := self.oldest) is not None:
            # The median, since a series with a fast clock may have opened the origin long ago.
            times = sorted(arrival.time for arrival in self._waiting[slot].values())
            is_jump = NEVER < self.closed < slot - NEAR_STEPS and bool(self.held.max() < _QUORUM)
            self.due_at, self.is_complete = self.deadline.of(
                slot, times[len(times) // 2], self.lagging(), is_jump
            )
        if not self._schedules:
            return
        parts = self._schedules[time := min(self._schedules)].values()
        lagging, newest = self._lagging_at(time), max(each.time for each in parts)
        due_at = self.deadline.of_gate(time, newest, lagging)
        # A gate that one worker's fast clock has opened must not hold up the origins before it.
        is_early = lagging.any() and time > newest + self._wait_ms
        seen = self._slot_at(time) - 1 if is_early else min(each.part.slot for each in parts)
        if slot is not None and slot <= min(seen, self._slot_at(time)):
            self.due_at = min(self.due_at, due_at)
        else:
            self.due_at, self.is_complete, self.next_gate = due_at, not lagging.any(), time

    def set_back(self, now: int) -> None:
        """Date at `now` the parts that arrived later, by a clock that has since been set back."""
        for arrival in self._arrivals():
            arrival.time = min(arrival.time, now)
        self.deadline.set_back(now)
        self.plan()

    @property
    def latest(self) -> int:
        """The latest time at which any part that is held arrived, or `NEVER`."""
        return max((each.time for each in self._arrivals()), default=NEVER)

    def lagging(self) -> Flags:
        """[nodes] Return True for each node that the next origin or gate to close waits for."""
        if self.next_gate is not None:
            return self._lagging_at(self.next_gate)
        slot = self._slots[0]
        return np.asarray((self.deadline.reported < slot) & self._is_expected(slot))

    def close(self, now: int) -> tuple[Closed, list[Arrival]]:
        """Reconcile the next origin or gate. Return it, and the parts that are now unnecessary."""
        if self.next_gate is not None:
            return self._close_gate(self.next_gate, now)
        slot = self.closed = heapq.heappop(self._slots)
        arrived = self._waiting.pop(slot)
        self.held[list(arrived)] -= 1
        obsolete = [self._newest[node] for node in arrived if node in self._newest]
        self._newest |= arrived
        self.given_up = ~self.tree.leaf & (self.deadline.reported == NEVER)
        self.plan()
        parts, expired, retired = self._newest_parts(slot)
        ages = np.array([slot - part.slot for part in parts])
        return self._reconciled(slot, parts, ages, expired, retired, None), obsolete

    def _close_gate(self, time: int, now: int) -> tuple[Closed, list[Arrival]]:
        """Reconcile a gate's schedules. A node that sent none has its newest rolling forecast."""
        self.closed_gate, arrived = time, self._schedules.pop(time)
        self.scheduled -= len(arrived)
        self.plan()
        parts, expired, retired = self._newest_parts(self.closed, self._ends <= self._slot_at(time))
        gates = [gate for _, each in sorted(arrived.items()) if (gate := each.part.gate)]
        is_late = now > time + MINUTE or any(each.is_late for each in gates)
        gate = replace(gates[0], is_late=is_late)
        ages = np.array([max(gate.first - 1 - part.slot, 1) for part in parts])
        for node, arrival in arrived.items():
            parts[node], ages[node], expired[node], retired[node] = arrival.part, 0, False, False
        closed = self._reconciled(gate.first - 1, parts, ages, expired, retired, gate)
        return closed, list(arrived.values())

    def _newest_parts(
        self, slot: int, ended: Flags | None = None
    ) -> tuple[list[Part], Flags, Flags]:
        """Return each node's newest part as of `slot`, with `Reports.expired` and `retired`.

        `ended` [nodes] marks any nodes that are retired although that part does not say so.
        """
        parts = [self._unheard] * len(self.tree)
        for node, arrival in self._newest.items():
            parts[node] = arrival.part
        retired = np.array([part.end is not None and part.end <= slot for part in parts])
        if ended is not None:
            retired |= ended
        expired = retired | self._expired(np.array([part.slot for part in parts]), slot)
        for node in np.flatnonzero(expired).tolist():
            parts[node] = self._unheard
        return parts, expired, retired

    def _reconciled(
        self,
        slot: int,
        parts: list[Part],
        ages: Integers,
        expired: Flags,
        retired: Flags,
        gate: Scheduled | None,
    ) -> Closed:
        """Reconcile one part of each node, for the targets after `slot`. See `Reports`."""

        def decoded(quantiles: list[bytes]) -> Floats:
            return np.frombuffer(b"".join(quantiles), "<f8").reshape(len(parts), *self._shape)

        slots = np.array([part.slot for part in parts])
        heard, base = slots != NEVER, decoded([part.quantiles for part in parts])
        fresh, undisturbed = heard & (ages == 0), base
        disturbed = {
            node: Disturbed(own.periods, part.slot, base[node], own.is_hidden, own.is_belied)
            for node, part in enumerate(parts)
            if (own := part.declared)
        }
        if disturbed:
            undisturbed = decoded(
                [p.declared.undisturbed if p.declared else p.quantiles for p in parts]
            )
        reports = Reports(
            heard=heard,
            expired=expired,
            retired=retired,
            age=ages,
            quantiles=undisturbed,
            resolution=np.array([part.resolution for part in parts]),
            reading=np.where(fresh, np.array([part.reading for part in parts], float), np.nan),
            is_suspect=np.array([part.is_suspect for part in parts]),
            disturbed=disturbed,
        )
        if gate:
            result, steps = self.reconciler.schedule(slot, reports, self.closed), gate.steps
            issued = self.tree.summed(np.where(heard, slots, -NEVER), ~heard, np.minimum)
            closed_gate = ClosedGate(gate.time, gate.day, gate.is_late, issued)
        else:
            result, steps, closed_gate = self.reconciler.step(slot, reports), self._shape[0], None
        warnings, events = reasons(self.tree, parts, NEVER if gate else slot, slot + 1 + steps)
        return Closed(
            names=self.tree.names,
            levels=self.tree.level,
            parents=self.tree.parent,
            slot=slot,
            base=np.where(fresh[:, None, None], base, np.nan)[:, :steps],
            quantiles=result.quantiles[:, :steps],
            remainder=result.remainder[:, :steps],
            reading=reports.reading,
            missing=result.missing,
            status=self._statuses(parts, heard, result),
            models=[(part.model, part.version) for part in parts],
            warnings=warnings,
            events=events,
            gate=closed_gate,
        )

    def _arrivals(self) -> Iterator[Arrival]:
        for parts in (self._newest, *self._waiting.values(), *self._schedules.values()):
            yield from parts.values()

    def _is_expected(self, slot: int) -> Flags:
        """[nodes] Return False for each node that has been given up, has expired or is retired."""
        reported = self.deadline.reported
        is_gone = self._expired(reported, self.closed) | (self._ends <= slot)
        return np.asarray(~(self.given_up & (reported == NEVER)) & ~is_gone)

    def _lagging_at(self, time: int) -> Flags:
        """[nodes] Return True for each node that the open gate at `time` waits for."""
        lagging = self._is_expected(self._slot_at(time)) & ~self.deadline.passed(time)
        lagging[list(self._schedules[time])] = False
        return np.asarray(lagging)

    def _slot_at(self, time: int) -> int:
        return int(self._grid.labelling(np.array([time]))[0])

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

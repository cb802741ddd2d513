"""The `Reconciliation` stage, which takes parts and returns reconciled origins and gates.

It does no I/O and reads no clock. Times are wall-clock milliseconds since 1970.
"""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import repeat

import numpy as np

from foreband.arrays import NEVER
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import Hierarchy
from foreband.schemas.step import HOUR, MINUTE
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.hierarchy.closed import Closed
from foreband.stream.core.hierarchy.tree import Tree
from foreband.stream.core.silence import lifetime_of
from foreband.stream.reconciliation.deadline import NEAR_STEPS
from foreband.stream.reconciliation.join import Arrival, Join
from foreband.stream.reconciliation.parts import Part, layout_of
from foreband.stream.reconciliation.store import Store
from foreband.stream.state.log import Change

_PART_OVERHEAD = 900
"""The bytes of memory that a waiting part takes beside its quantiles."""
_FREE_ORIGINS = 2
"""A tree may always hold this many origins' parts, as it could not work with fewer."""
_RESTORE_MS = 5 * MINUTE
"""The time that another worker is allowed for a restore, while deadlines pass in a backlog."""
_TICKS_MS = 2000
"""The time after a deadline within which a healthy worker has closed the origin."""


class Reconciliation:
    """The reconciliation of every tree whose parts it is given.

    Pass parts to `take`, collect the results from `close`, and store the records from `changes`. As
    long as no deadline passes and there is room, the result does not depend on the order in which
    different series report, on how the parts are cut into batches, or on a restore in between.

    What is said of origins here holds for gates too.

    `lifetimes` gives the `lifetime_of` any series whose group differs from `settings` in that.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        settings: ForecastSettings,
        deadline_ms: int,
        lifetimes: Mapping[str, int] | None = None,
    ) -> None:
        self.hierarchy = hierarchy
        self.settings = settings
        self.deadline_ms = deadline_ms
        self.most_bytes = 2**26
        """The memory for the parts of open origins. Beyond it, origins close before their deadline.
        """
        self.dropped: Counter[str] = Counter()
        """The number of discarded parts, by cause: `unknown_series`, `wrong_shape`, `repeated`, or
        `over_limit` for those that there was no room to keep or to wait for."""
        self.late = 0
        """The number of parts that came after their origin had closed."""
        self._layout = layout_of(settings)
        self._size = 8 * settings.horizon * len(settings.levels)
        self._joins: dict[str, Join] = {}
        self._store, self._grid = Store(settings), Grid(settings)
        self._lifetimes = lifetimes or {}
        self._held = 0
        """The number of parts whose origin is open."""
        self._now = self._latest = NEVER
        """The time of the last `take`, and the latest time at which any part has arrived."""
        self._marks = NEVER, NEVER
        """Two times of arrival, `_RESTORE_MS` apart or more. The earlier is the backlog's clock."""
        self._unanswered: dict[Join, tuple[int, int]] = {}
        """The times of the first and the last part that a tree has got since it last published."""

    def __len__(self) -> int:
        """Return the number of keys in the state topic, as of the last `changes` or `restore`."""
        return len(self._store)

    def take(self, parts: Iterable[Part], now: int, written: Iterable[int] | None = None) -> None:
        """Buffer parts that were received at `now`. Unusable ones are counted in `dropped`.

        `written` gives the time when each was sent. A part from a backlog is dated by that.
        """
        if now < self._latest - HOUR:  # or open origins would wait for the clock to catch up
            self._set_back(now)
        touched, self._now = set(), now
        for part, sent in zip(parts, written or repeat(now), strict=False):
            if part.series not in self.hierarchy:
                self.dropped["unknown_series"] += 1
                continue
            join, time = self._join_of(part.series), min(now, sent + _RESTORE_MS)
            touched.add(join)
            if part.is_notice:
                if last := join.retire(part.series):
                    self._store.keep(last)
                continue
            self._latest = max(self._latest, time)
            self._unanswered[join] = self._unanswered.get(join, (time,))[0], time
            if time >= self._marks[1] + _RESTORE_MS:
                self._marks = self._marks[1], time
            if cause := self._take(join, Arrival(part, time, join.tree.names[0])):
                self.dropped[cause] += 1
        for join in touched:
            join.plan()

    @property
    def held_bytes(self) -> int:
        """The memory that the parts of open origins take."""
        return self._held * (self._size + _PART_OVERHEAD)

    @property
    def is_full(self) -> bool:
        """True if `close` must make room before more parts are taken."""
        return any(map(self._is_crowded, self._joins.values()))

    @property
    def has_complete(self) -> bool:
        """True if an origin can be closed without looking at the wall clock."""
        return self.is_due(None)

    def is_due(self, now: int | None) -> bool:
        """Return whether `close(now)` would close any origin."""
        return any(self._is_due(j, now) or self._is_crowded(j) for j in self._joins.values())

    def overdue(self, now: int) -> int:
        """Return the number of trees that should have published by `now`, and have not.

        Such a tree has an origin open past its deadline, or has been getting parts for two steps
        and a deadline without publishing. This reads a few numbers for each tree and changes
        nothing, so any thread may call it.
        """
        patience, count = 2 * self._grid.step.milliseconds + self.deadline_ms + _TICKS_MS, 0
        for join in list(self._joins.values()):
            first, last = self._unanswered.get(join, (now, now))
            count += now > join.due_at + _TICKS_MS or first < now - patience < last
        return count

    def close(self, now: int | None, most: int | None = None) -> list[Closed]:
        """Reconcile and return the origins that are ready, oldest first.

        An origin is ready if it is complete or past its deadline. Pass None as `now` while the
        missing parts may still be in a backlog. Deadlines then pass by the times of the parts that
        have been taken, and later than they would have live. After those, origins close until the
        waiting parts fit in `most_bytes`, in the trees that hold the most. With `most`, it stops
        after the origin that brings the number of forecasts to at least that many.
        """
        results = self._close(lambda join: self._is_due(join, now), most, now)
        room = math.inf if most is None else most - sum(len(each.names) for each in results)
        while room > 0 and (crowded := list(filter(self._is_crowded, self._joins.values()))):
            join = max(crowded, key=lambda each: (each.size, each.tree.names[0]))
            self.dropped += Counter(over_limit=int(join.lagging().sum()))
            results.append(self._close_next(join, now))
            room -= len(join.tree)
        return results

    def close_all(self, before: int = -NEVER) -> list[Closed]:
        """Reconcile and return every open origin before the slot `before`, ignoring deadlines.

        A gate closes as soon as no origin has to close before it.
        """

        def is_due(join: Join) -> bool:
            return join.next_gate is not None or (join.oldest is not None and join.oldest < before)

        return self._close(is_due, None, None)

    def replay(self, parts: Collection[Part]) -> list[Closed]:
        """Take parts from a history, in order of time, and return the origins that they close.

        A history has no clock, so a series is missing once another has reported a later step. All
        schedules of a gate must come at once.
        """
        newest = max(part.slot for part in parts)
        if gates := [part.gate.time for part in parts if part.gate]:
            self.take(parts, now=max(gates))
            return self.close_all(before=newest + 1)
        self.take(
            parts, int(self._grid.start(np.array([newest]))[0]) if newest > NEVER else self._now
        )
        return self.close_all(before=newest)

    def unheard(self) -> list[str]:
        """Return the leaves that have never reported, in the order of the hierarchy's file.

        Only trees that have closed an origin in this instance are considered.
        """
        names = (
            join.tree.names[node]
            for join in self._joins.values()
            if join.is_served
            for node in np.flatnonzero(join.tree.leaf & (join.deadline.reported == NEVER)).tolist()
        )
        return sorted(names, key=self.hierarchy.line_of)

    def changes(self) -> list[Change]:
        """Return the records and tombstones that store every change since the last call."""
        return self._store.changes()

    def records(self) -> list[tuple[bytes, bytes]]:
        """Return the whole state as keys and values, which `restore` can load by themselves."""
        return self._store.records()

    def restore(self, records: Mapping[bytes, bytes]) -> None:
        """Load the state from the newest value of each key. Raises `StateError` if one is
        damaged.
        """
        self._store.restore(records, self.hierarchy, self._join_of)
        self._held = sum(join.size for join in self._joins.values())
        for join in self._joins.values():
            self._latest = max(self._latest, join.latest)
            join.plan()

    def _set_back(self, now: int) -> None:
        self._latest, self._marks = now, (NEVER, NEVER)
        self._unanswered.clear()
        for join in self._joins.values():
            join.set_back(now)

    def _take(self, join: Join, arrival: Arrival) -> str | None:
        """Add a part to its join and to the store, or return the cause for dropping it."""
        part = arrival.part
        if not self._fits(part):
            return "wrong_shape"
        # A fast clock gets only half of the room, so that it never forces an origin to close.
        is_tight = 2 * self.held_bytes > self.most_bytes
        if part.gate:
            if join.is_over(part.gate, self._now):
                self.late += 1
                return None
            if is_tight and part.gate.time > self._now + HOUR:
                return "over_limit"
        elif is_tight and join.deadline.is_early(part.slot, arrival.time, NEAR_STEPS):
            return "over_limit"
        node = join.tree.index[part.series]
        held = int(join.held[node]) + join.scheduled
        if (obsolete := join.take(arrival)) is None:
            return "repeated"
        self._held += int(join.held[node]) + join.scheduled - held
        self.late += part.slot <= join.closed and not part.gate
        self._store.keep(arrival)
        for each in obsolete:
            self._store.drop(each)
        return None

    def _fits(self, part: Part) -> bool:
        """Return whether a part was made under the same layout, and has only finite numbers."""
        arrays = [part.quantiles, part.declared.undisturbed] if part.declared else [part.quantiles]
        return (
            part.layout == self._layout + bool(part.gate)
            and (not part.gate or 0 < part.gate.steps <= self.settings.horizon)
            and math.isfinite(part.resolution + (part.reading or 0))
            and all(
                len(each) == self._size and np.isfinite(np.frombuffer(each, "<f8")).all()
                for each in arrays
            )
        )

    def _join_of(self, series: str) -> Join:
        root = self.hierarchy.root_of(series)
        if root not in self._joins:
            tree, usual = Tree(self.hierarchy, root), lifetime_of(self.settings)
            lifetimes = np.array([self._lifetimes.get(name, usual) for name in tree.names])
            self._joins[root] = Join(tree, self.settings, self.deadline_ms, lifetimes)
        return self._joins[root]

    def _is_due(self, join: Join, now: int | None) -> bool:
        return join.is_complete or (self._marks[0] if now is None else now) >= join.due_at

    def _is_crowded(self, join: Join) -> bool:
        """Return whether a tree must close its oldest origin to make room."""
        if self.held_bytes <= self.most_bytes:
            return False
        if join.size <= (_FREE_ORIGINS + bool(join.scheduled)) * len(join.tree):
            return False
        if join.next_gate is not None:
            return join.next_gate <= self._now
        return join.oldest is not None and not join.deadline.is_early(join.oldest, self._now, 0)

    def _close(
        self, is_due: Callable[[Join], bool], most: int | None, now: int | None
    ) -> list[Closed]:
        def place(join: Join) -> tuple[int, bool, str]:
            is_gate = join.next_gate is not None
            slot = join.closed if is_gate or join.oldest is None else join.oldest
            return slot, is_gate, join.tree.names[0]

        queue = sorted(map(place, filter(is_due, self._joins.values())))
        results, count = [], 0
        while queue:
            join = self._joins[heapq.heappop(queue)[-1]]
            results.append(self._close_next(join, now))
            count += len(join.tree)
            if most is not None and count >= most:
                break
            if is_due(join):
                heapq.heappush(queue, place(join))
        return results

    def _close_next(self, join: Join, now: int | None) -> Closed:
        held = join.size
        closed, obsolete = join.close(self._now if now is None else now)
        self._held += join.size - held
        for arrival in obsolete:
            self._store.drop(arrival)
        (self._store.closed_gate if closed.gate else self._store.closed)(join)
        self._unanswered.pop(join, None)
        return closed

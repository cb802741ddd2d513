"""Decides how long an origin waits for the series of its tree that have not reached it.

Closing an origin makes every earlier part late. So the wait must allow for a series that is behind
for a good reason, and must not follow one whose clock is wrong. Times are wall-clock milliseconds
since 1970.
"""

import numpy as np

from foreband.arrays import NEVER, Flags, Integers
from foreband.schemas.step import MINUTE
from foreband.stream.core.base.grid import Grid

NEAR_STEPS = 3
"""The most steps by which two slots, or a slot and a clock, may differ and still agree."""


class Deadline:
    """The progress of each node of a tree, and the deadlines that follow from it.

    `leaf` [nodes] marks the leaves. `wait_ms` is the wait for a node that has gone quiet.
    """

    def __init__(self, leaf: Flags, grid: Grid, wait_ms: int) -> None:
        self.reported: Integers = np.full(len(leaf), NEVER)
        """[nodes] The newest slot that each node has reported, or `NEVER`."""
        self._heard_at = np.full(len(leaf), NEVER)
        self._marks: dict[int, tuple[int, int]] = {}
        """The slot and the time from which each node's pace is being measured."""
        self._is_gaining = np.ones(len(leaf), bool)
        """[nodes] False for a node that has lately advanced no faster than the clock."""
        self._leaf, self._grid, self._wait_ms = leaf, grid, wait_ms
        self._step_ms = grid.step.milliseconds
        self._near_ms = NEAR_STEPS * self._step_ms

    def note(self, node: int, slot: int, time: int) -> None:
        """Record that a node reported `slot` at `time`."""
        first, since = self._marks.get(node, (slot, NEVER))
        if time > self._heard_at[node] + self._step_ms + self._wait_ms:
            # After a silence, a backlog may follow.
            self._marks[node], self._is_gaining[node] = (slot, time), True
        elif (elapsed := time - since) >= self._wait_ms + self._near_ms:
            self._is_gaining[node] = (slot - first - 1) * self._step_ms > 1.1 * elapsed
            self._marks[node] = slot, time
        self.reported[node], self._heard_at[node] = slot, time

    def set_back(self, now: int) -> None:
        """Date at `now` whatever was heard later, and measure each node's pace afresh."""
        self._heard_at = np.minimum(self._heard_at, now)
        self._marks.clear()

    def is_early(self, slot: int, time: int, steps: int) -> bool:
        """Return whether `slot` is over `steps` ahead of both `time` and half of the leaves."""
        if self._start(slot - steps) <= time:
            return False
        return bool(2 * (self.reported[self._leaf] < slot - steps).sum() >= self._leaf.sum())

    def of(self, slot: int, opened_at: int, lagging: Flags, is_jump: bool) -> tuple[int, bool]:
        """Return the deadline of the origin `slot`, and whether it may close at once instead.

        `lagging` [nodes] marks the nodes that it waits for. `is_jump` is true if it follows a gap,
        and no series has yet gone on from it.
        """
        # The deadline restarts whenever a node that is catching up reports. One that only keeps
        # pace, as with a slow clock, would never arrive.
        since = int(self._heard_at[lagging & self._is_gaining].max(initial=opened_at))
        if is_jump and (start := self._start(slot)) > opened_at + self._near_ms:
            since = max(since, start)
        elif not lagging.any():
            return since + self._wait_ms, True
        heard, leaders = lagging & (self.reported != NEVER), int((self.reported >= slot).sum())
        if (heard | lagging & self._leaf).sum() >= leaders:
            since = max(since, self._expected(slot, heard, leaders, is_jump))
        return since + self._wait_ms, False

    def passed(self, time: int) -> Flags:
        """[nodes] Return True for each node whose readings have gone beyond a gate's `time`.

        It has then sent any schedule for that gate, unless its clock is fast.
        """
        found = self.reported != NEVER
        starts = self._grid.start(self.reported[found])
        found[found.copy()] = (time <= starts) & (starts <= self._heard_at[found])
        return np.asarray(found)

    def of_gate(self, time: int, newest: int, lagging: Flags) -> int:
        """Return the deadline of the gate at `time`, whose `newest` schedule arrived at that time.

        `lagging` [nodes] marks the nodes that it waits for.
        """
        since = self._heard_at[lagging & self._is_gaining].max(initial=max(time, newest))
        return int(since) + self._wait_ms

    def _expected(self, slot: int, lagging: Flags, leaders: int, is_jump: bool) -> int:
        """Return the time at which an origin that only `leaders` nodes have reached is really due.

        Their clocks may be fast. So it is not due before it begins, nor while as many of the
        `lagging` [nodes] have yet to report it with their usual delay.
        """
        start, heard_at = self._start(slot), self._heard_at[lagging]
        delays = heard_at - self._grid.start(self.reported[lagging])
        if not is_jump:
            # The delay of a node that is dead, or was replayed from a history, predicts nothing.
            reach = self._near_ms + MINUTE
            delays = delays[(delays <= reach) & (heard_at >= start - reach)]
        return start + max(int(np.sort(delays)[-leaders]) if len(delays) >= leaders else 0, 0)

    def _start(self, slot: int) -> int:
        return int(self._grid.start(np.array([slot]))[0])

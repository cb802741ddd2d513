"""Fetches records into the partitions' backlogs, and tracks which partitions are caught up."""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from foreband.stream.kafka import feeds
from foreband.stream.kafka.partition import Partition

OVERDUE_MS = 60_000
"""An output is overdue once its reading has waited, or its gate has passed, for this long."""


class Lag(NamedTuple):
    """The records of a partition that are yet to be committed, those of open transactions too."""

    records: int
    overdue: int
    """Those of them that have waited for `OVERDUE_MS` or longer."""


@dataclass
class _End:
    """An end offset, with the first and the last time at which a fetch found it."""

    offset: int
    first_at: int
    last_at: int


class Progress:
    """The history of one partition's end offset, which tells how far in time its reader has got.

    Times are milliseconds since 1970. It keeps an entry a second, for up to an hour.

    >>> progress = Progress()
    >>> progress.note(end=10, at=1_000), progress.note(end=25, at=5_000)
    (None, None)
    >>> progress.clock(position=12), progress.overdue(position=12, now=70_000)
    (1000, 13)
    """

    def __init__(self) -> None:
        self._ends: deque[_End] = deque(maxlen=3600)

    def note(self, end: int, at: int) -> None:
        """Record that a fetch at the time `at` found the partition to end at the offset `end`."""
        last = self._ends[-1] if self._ends else None
        # The oldest entry may hold the reader's clock, so it never takes a later offset.
        if last and (end == last.offset or (len(self._ends) > 1 and at - last.first_at < 1000)):
            last.offset, last.last_at = end, at
        else:
            self._ends.append(_End(end, at, at))

    def clock(self, position: int) -> int | None:
        """Return the latest time at which the partition had no record from `position` on."""
        reached = (each.last_at for each in reversed(self._ends) if each.offset <= position)
        return next(reached, None)

    def drop_before(self, position: int) -> None:
        """Drop the entries that no call needs once the reader has passed `position`."""
        while len(self._ends) > 1 and self._ends[1].offset <= position:
            self._ends.popleft()

    def overdue(self, position: int, now: int) -> int:
        """Return how many records from `position` on were there `OVERDUE_MS` before `now`."""
        old = (each.offset for each in reversed(self._ends) if each.first_at <= now - OVERDUE_MS)
        return max(next(old, 0) - position, 0)


class Intake:
    """The fetcher for a set of assigned partitions.

    The group's consumer, `member`, must already be at each partition's offset. `session_seconds` is
    the group's session timeout, by which an unanswered fetch is judged.
    """

    def __init__(
        self, member: Any, partitions: Sequence[Partition], session_seconds: float
    ) -> None:
        self._member, self._session_seconds = member, session_seconds
        self._partitions = {partition.source: partition for partition in partitions}
        self._quiet_seconds = dict.fromkeys(self._partitions, 0.0)
        """The time spent polling since each partition's last answer. Time spent on processing
        batches does not count, so that a slow batch is not taken for a dead broker.
        """
        self._progress = {source: Progress() for source in self._partitions}
        self._answered_at = {
            source: self._member.last_poll_timestamp(source) for source in self._partitions
        }

    @property
    def has_work(self) -> bool:
        """True if any backlog holds records, and is not waiting for a schema to decode them."""
        return any(each.backlog and not each.awaits_schema for each in self._partitions.values())

    @property
    def is_unanswered(self) -> bool:
        """True if some partition has had no answer to a fetch for a session timeout."""
        return max(self._quiet_seconds.values(), default=0) > self._session_seconds

    async def poll(self, most: int) -> None:
        """Fetch up to `most` records in all, for the partitions whose backlog is empty.

        Raises `TimeoutError` if fetches have gone unanswered for three session timeouts or more.
        """
        member, started = self._member, time.monotonic()
        for source, partition in self._partitions.items():
            (member.pause if partition.backlog else member.resume)(source)
            partition.awaits_schema = False
        polled = await feeds.poll(member, most)
        for source, records in polled:
            self._partitions[source].backlog += records
        for source, partition in self._partitions.items():
            self._quiet_seconds[source] += time.monotonic() - started
            answered_at = member.last_poll_timestamp(source)
            if partition.backlog or answered_at != self._answered_at[source]:
                self._answered_at[source], self._quiet_seconds[source] = answered_at, 0
        # If every partition is quiet, the consumer has probably died. If only some are, a leader
        # may hang, and Kafka is given longer to replace it.
        quiet = sorted(self._quiet_seconds.values()) or [0]
        timeout = 3 * self._session_seconds
        if quiet[0] > timeout or quiet[-1] > max(timeout, feeds.STALL_SECONDS):
            raise TimeoutError(f"a fetch has not been answered for {quiet[-1]:.0f} s")

    async def caught_up(self, now: int) -> tuple[dict[Partition, int], dict[int, Lag]]:
        """Return the clocks of the partitions that are due a tick, and the lags of the readings.

        A partition's clock is the latest time up to which all its records have been fetched, in
        milliseconds since 1970, as is `now`. By the wall clock, a backlog, an outage or a
        producer's open transaction would make every series seem silent. The lags are by partition
        number.
        """
        member, clocks, lags = self._member, {}, {}
        for source, partition in self._partitions.items():
            end, readable = member.highwater(source), member.last_stable_offset(source)
            if partition.memory and readable is not None:
                progress, backlog = self._progress[source], partition.backlog
                progress.note(end, member.last_poll_timestamp(source))
                position = await member.position(source)
                done = backlog[0].offset if backlog else position
                if partition.state:
                    records = max(end - position, 0) + len(backlog)
                    lags[source.partition] = Lag(records, progress.overdue(done, now))
                progress.drop_before(done)
                clock = progress.clock(position) if position >= readable else None
                if clock is not None and partition.is_due(clock):
                    clocks[partition] = clock
        return clocks, lags

"""Fetches records into the partitions' backlogs, and tracks which partitions are caught up."""

import time
from collections.abc import Sequence
from typing import Any

from foreband.stream.kafka import feeds
from foreband.stream.kafka.partition import Partition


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

    async def caught_up(self) -> tuple[dict[Partition, int], dict[int, int]]:
        """Return the clocks of the partitions that are due a tick, and the lags of the readings.

        A partition's clock is the time of a fetch that left nothing to read, in milliseconds since
        1970. By the wall clock, a backlog or an outage would make every series seem silent. The
        lags are in records, by partition number.
        """
        member, clocks, lags = self._member, {}, {}
        for source, partition in self._partitions.items():
            end, fetched_at = member.last_stable_offset(source), member.last_poll_timestamp(source)
            if partition.memory and end is not None:
                lag = max(end - await member.position(source), 0)
                if partition.state:
                    lags[source.partition] = lag + len(partition.backlog)
                if not lag and fetched_at >= partition.tick_due:
                    clocks[partition] = fetched_at
        return clocks, lags

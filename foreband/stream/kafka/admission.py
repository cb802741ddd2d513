"""Keeping a worker's series, batches, covariates and waiting parts within its memory."""

from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Collection, Iterable, Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from foreband.schemas.errors import RecordError
from foreband.schemas.messages import Reading
from foreband.schemas.settings import Settings
from foreband.stream.groups import Groups
from foreband.stream.kafka.budget import Budget
from foreband.stream.kafka.capacity import Capacity, total_of
from foreband.stream.kafka.memory import PartitionState, TreeState
from foreband.stream.kafka.partition import Partition

_MOST_READINGS = 2000
_MOST_REMEMBERED = 100_000
_MOST_DISPLACED = 2000
"""No more series than this may be waiting for their partitions to forget them."""


class _Single(NamedTuple):
    """A series that has had only one reading. They sort in the order in which they give way."""

    is_recent: bool
    heard_at: int
    series: str
    cost: int
    state: PartitionState


class Admission:
    """The bounds that follow from a worker's `Budget`, over all its partitions.

    Making one measures a series of each group, which compiles the kernels. Only new series are
    refused, and never those that a restore brings.

    At capacity, a series that has had only one reading gives way: to any new name once it has
    fallen silent, and before that to a name that has come with readings for two different times.
    Otherwise a flood of one-off names would keep real series out until it expired.
    """

    def __init__(self, settings: Settings, groups: Groups) -> None:
        self.budget = Budget.of(settings, groups.uses_covariates)
        self._capacity = Capacity(settings, groups, self.budget)
        self._costs = self._capacity.costs
        # At worst, each reading of a batch needs a snapshot.
        largest = max(map(sum, self._capacity.footprints.values()))
        self.most_readings = max(1, min(_MOST_READINGS, self.budget.batch // largest))
        """The largest number of readings in one batch."""
        self._refused: OrderedDict[int, int] = OrderedDict()
        """The time of a reading that was refused, by the hash of its series, oldest first."""

    def series_limit(self, partitions: Iterable[Partition]) -> int:
        """Return how many series the worker may hold, if further ones are like those it has."""
        return int(self._capacity.total / self._mean_cost(_states(partitions)))

    def covariate_bytes(self, partitions: Iterable[Partition]) -> int:
        """Return the covariates' share of the memory, and what the series leave of theirs."""
        used = total_of((each.shard for each in _states(partitions)), self._capacity.bytes)
        return self.budget.covariates + max(self.budget.series - used, 0)

    def share_parts(self, partitions: Iterable[Partition]) -> None:
        """Divide the memory for waiting parts among the partitions that reconcile.

        Each may use what the others leave, and can always claim an equal share back from them.
        """
        stages = [p.memory.reconciliation for p in partitions if isinstance(p.memory, TreeState)]
        free = self.budget.parts - sum(stage.held_bytes for stage in stages)
        busy = sum(bool(stage.held_bytes) for stage in stages)
        for stage in stages:
            equal = self.budget.parts // (busy + (not stage.held_bytes))
            stage.most_bytes = max(stage.held_bytes + free, equal)

    def admit(
        self,
        new: Iterable[Reading],
        partitions: Iterable[Partition],
        restoring: Iterable[Partition],
        busy: Collection[str],
    ) -> dict[str, RecordError]:
        """Return the reason for each series among the readings `new` that there is no room for.

        The series that must give way to the others are added to their state's `displaced`, except
        for those named in `busy`. The series of the partitions that are `restoring` count too.
        """
        times: dict[str, set[int]] = {}
        for reading in new:
            earlier = self._refused.get(hash(reading.series), reading.time)
            times.setdefault(reading.series, {earlier}).add(reading.time)
        if not times:
            return {}
        states, capacity = _states(partitions), self._capacity.total
        group_of = states[0].shard.groups.group_of
        costs = {series: self._costs[group_of(series)] for series in times}
        used = sum(each.commit.series for each in restoring) * self._mean_cost(states)
        used += total_of((each.shard for each in states), self._costs)
        used -= sum(self._costs[group_of(name)] for each in states for name in each.displaced)
        if used + sum(costs.values()) <= capacity:
            return {}
        returning = {series for series, own in times.items() if len(own) > 1}
        singles = sorted(self._singles(states, busy, bool(returning)), key=lambda each: each[:2])
        del singles[max(_MOST_DISPLACED - sum(len(each.displaced) for each in states), 0) :]
        freed = [0, *accumulate(each.cost for each in singles)]
        silent, taken = sum(not each.is_recent for each in singles), 0
        refused = {}
        for series in sorted(times, key=lambda series: series not in returning):
            needed = bisect_left(freed, used + costs[series] - capacity)
            if needed <= (len(singles) if series in returning else silent):
                used, taken = used + costs[series], needed
            else:
                refused[series] = self._capacity.refusal()
                self._remember(series, max(times[series]))
        for each in singles[:taken]:
            each.state.displaced.add(each.series)
        return refused

    def _remember(self, series: str, time: int) -> None:
        self._refused[hash(series)] = time
        self._refused.move_to_end(hash(series))
        if len(self._refused) > _MOST_REMEMBERED:
            self._refused.popitem(last=False)

    def _singles(
        self, states: Iterable[PartitionState], busy: Collection[str], with_recent: bool
    ) -> Iterator[_Single]:
        """Yield the series that have had one reading: the silent ones, or `with_recent` all."""
        for state in states:
            for group, forecaster in state.shard.forecasters.items():
                index, presence = forecaster.series_index, forecaster.presence.state
                rows = np.fromiter(index.rows.values(), np.int64, len(index.rows))
                silent = presence.silent[rows]  # its notice counts in `sequence`
                is_single = presence.sequence[rows] - silent <= 1
                for row in rows[is_single & (silent | with_recent)].tolist():
                    series, is_recent = index.names[row], not presence.silent[row]
                    # A name that was refused before it was admitted has been seen twice.
                    is_known = is_recent and hash(series) in self._refused
                    if not (is_known or series in busy or series in state.displaced):
                        heard_at = int(presence.heard_at[row])
                        yield _Single(is_recent, heard_at, series, self._costs[group], state)

    def _mean_cost(self, states: Collection[PartitionState]) -> float:
        shards = [each.shard for each in states]
        count = sum(map(len, shards))
        return total_of(shards, self._costs) / count if count else min(self._costs.values())


def _states(partitions: Iterable[Partition]) -> list[PartitionState]:
    return [partition.state for partition in partitions if partition.state]

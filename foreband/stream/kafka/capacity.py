"""How many series a worker or a pipe may hold, from the measured size of one in each group."""

import logging
from collections.abc import Iterable, Mapping

from foreband.schemas.errors import RecordError
from foreband.schemas.settings import Settings
from foreband.stream.groups import Groups
from foreband.stream.kafka.budget import Budget
from foreband.stream.shard import Shard
from foreband.stream.trial import run_trial

_BOOKKEEPING_BYTES = 3000
"""A series' name, and its entries in the worker's dictionaries, take about this much."""

log = logging.getLogger(__name__)


class Capacity:
    """The bound on series: `limits.series` if that is set, and otherwise their share of `budget`.

    Making one runs a trial series of each group, which also compiles the kernels.
    """

    def __init__(self, settings: Settings, groups: Groups, budget: Budget) -> None:
        self.footprints = {name: run_trial(group) for name, group in groups.settings.items()}
        self.bytes: dict[str, int] = {}
        """The memory that one series needs, by group."""
        for name, (state, model, forecast) in self.footprints.items():
            # With a repository, a challenger may come to run beside the champion at any time.
            lineups = 2 if settings.repository else int(bool(groups.settings[name].members))
            self.bytes[name] = state + lineups * model + forecast + _BOOKKEEPING_BYTES
        self.total, self.costs = budget.series, self.bytes
        """The bound, and what one series of each group counts towards it."""
        self._limit = (
            "its memory allows; add memory or workers, or see limits.memory and limits.series"
        )
        if "series" in settings.limits.model_fields_set:
            self.total, self.costs = settings.limits.series, dict.fromkeys(self.bytes, 1)
            self._limit = "limits.series allows"
            if (needed := self.total * min(self.bytes.values())) > budget.total:
                cause = f"so many series need {needed} bytes, and the worker has {budget.total}"
                log.warning("limits.series does not protect the worker", extra={"cause": cause})

    def refusal(self) -> RecordError:
        """Return the error for a series that there is no room for."""
        cause = f"this worker holds as many series as {self._limit}"
        return RecordError("over_limit", "series", cause)

    def admit(self, new: Iterable[str], shard: Shard) -> dict[str, RecordError]:
        """Return the reason for each of the `new` series that a lone shard has no room for."""
        used, refused = total_of([shard], self.costs), {}
        for series in new:
            if used + (cost := self.costs[shard.groups.group_of(series)]) <= self.total:
                used += cost
            else:
                refused[series] = self.refusal()
        return refused


def total_of(shards: Iterable[Shard], costs: Mapping[str, int]) -> int:
    """Return the sum of the costs of all series, given the cost of one in each group."""
    return sum(
        sum(costs[shard.groups.group_of(series)] for series in shard.set_aside)
        + sum(costs[group] * len(own.series_index.rows) for group, own in shard.forecasters.items())
        for shard in shards
    )

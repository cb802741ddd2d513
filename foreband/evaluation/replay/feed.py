"""Feeds histories to the service's own `Shard`, on a simulated clock."""

import logging
import sys
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Integers
from foreband.schemas.capacities import Capacities
from foreband.schemas.errors import MemberError
from foreband.stream.core.base.gates import Gate, Gates
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.due import GATE_NOTICE
from foreband.stream.core.slow.members import run_in
from foreband.stream.groups import Groups
from foreband.stream.models.active import ActiveModels, answer_batches
from foreband.stream.shard import Answers, Batch, Shard
from foreband.tables.table import known_at
from foreband.training.data.history import History, batch_starts
from foreband.training.recipe import Progress

log = logging.getLogger(__name__)

_SLOW_BATCH = 4
"""The number of requests to a slow member in one batch, after which progress is reported."""
_SLOW_COST = 1000
"""Roughly how many times as long a reading takes once a slow member is asked."""


class TimedGate(NamedTuple):
    """A gate, with the number of readings that have arrived by then."""

    arrived: int
    gate: Gate
    arrived_at_notice: int
    """The number that had arrived `GATE_NOTICE` earlier."""


TimedGates = Sequence[TimedGate]
"""Gates in order of time."""


class Feed:
    """The histories of one or more groups, merged in order of time, with each group's models.

    It does for `forecast` and `backtest` what a worker does for `serve`: it brings the readings,
    tells the time, and asks the models. Take each of `batches`, and end its step with
    `shard.forecast(batch, feed.answers(batch))` or `shard.issue`.

    Slow members are asked only from a run-in before the time `tested_from`, in milliseconds since
    1970. Without that, the run-in ends at each series' last reading.

    An event of the histories' tables is known from its `available_at`, or else from the start.
    """

    def __init__(
        self,
        histories: Mapping[str, History],
        models: Mapping[str, ActiveModels],
        tested_from: int | None = None,
        capacities: Capacities | None = None,
    ) -> None:
        self._histories = histories = {
            group: history.with_members(models[group].settings.members)
            for group, history in histories.items()
        }
        self.models = dict(models)
        """The active models of each group, which may be replaced between two steps."""
        self._failed: set[str] = set()
        # In a history, no reading is too old to be forecast, and none has a faulty clock.
        settings = {
            group: history.settings.changed(stale_after=None, max_ahead="1d")
            for group, history in histories.items()
        }
        stores = {group: history.covariate_store() for group, history in histories.items()}
        self.shard = Shard(Groups(settings, stores=stores, capacities=capacities))
        events = {each.id: each for own in histories.values() for each in own.table.events}
        self._undeclared = deque(sorted(events.values(), key=known_at))
        assigned = self.shard.groups.assigned
        for group, history in histories.items():  # a series with no readings goes with its partner
            named = (name for each in history.table.events for name in (each.series, each.other))
            assigned |= {name: group for name in named if name and name not in assigned}
            assigned |= dict.fromkeys(history.names, group)
        self._slow_from, self._slow_every = -NEVER, 1
        for group, forecaster in self.shard.forecasters.items():
            forecaster.series_index.reuses_rows = not events
            if forecaster.slow and (slots := asked_from(histories[group], tested_from)):
                forecaster.slow.asked_from = slots
                first = forecaster.grid.label(np.array([min(slots.values())]))
                self._slow_from = min(self._slow_from, int(first[0]))
                self._slow_every = max(self._slow_every, forecaster.settings.slow_every)

    def batches(
        self,
        progress: Progress,
        gates: TimedGates = (),
        stepwise_from: int | None = None,
        cuts: Iterable[int] = (),
    ) -> Iterator[Batch]:
        """Yield the first half of each step: some readings, or the schedules of one of `gates`.

        Readings come in large batches. From the time `stepwise_from` on, each batch holds a single
        time. A batch also begins at each of the times `cuts`. Times are milliseconds since 1970.
        """
        histories = list(self._histories.items())
        times = np.concatenate([history.time for _, history in histories])
        order = np.argsort(times, kind="stable")
        owners = np.arange(len(histories), dtype=np.int32).repeat([len(h) for _, h in histories])
        times, owners = times[order], owners[order]
        del order
        stops = [(each.arrived, each.gate.time) for each in gates]
        if (slow := int(times.searchsorted(self._slow_from))) < len(times):
            stops += [(each.arrived_at_notice, each.gate.time - GATE_NOTICE) for each in gates]
        pending = deque(sorted(stop for stop in stops if stop[0]))
        # A reading comes no sooner than its step has ended. A register's is stamped with that end.
        step = min(
            each.grid.step.milliseconds * (not each.settings.cumulative)
            for each in self.shard.forecasters.values()
        )
        cuts = [*cuts, *(known_at(each) - step for each in self._undeclared)]
        counts = [*times.searchsorted(cuts).tolist(), *(count for count, _ in pending)]
        counts += range(slow, len(times), _SLOW_BATCH * self._slow_every)
        total = slow + _SLOW_COST * (len(times) - slow)
        taken, arrived = np.zeros(len(histories), np.int64), [each.arrived for each in gates]
        for start, end in pairwise(batch_starts(times, stepwise_from=stepwise_from, cuts=counts)):
            # Readings arrive just in time for the next gate, so it is the first that they meet.
            passed = bisect_right(arrived, start)
            now = gates[passed].gate.time - 1 if passed < len(gates) else -NEVER
            self.declare(int(times[start]) + step, now)
            for stop in self._stops(times, start, end):
                counts_by_group = np.bincount(owners[stop], minlength=len(taken))
                before, taken = taken, taken + counts_by_group
                parts = zip(histories, before, taken, strict=True)
                yield self.shard.observe_arrays(
                    {group: own.readings(slice(a, b), now) for (group, own), a, b in parts if a < b}
                )
            while pending and pending[0][0] == end:
                self.declare(gate := pending.popleft()[1], gate)
                yield self.shard.schedules_due(gate)
            progress((end - start) * (_SLOW_COST if start >= slow else 1) / total)

    def declare(self, until: int, now: int) -> None:
        """Declare the events that are known by the time `until`. `now` is the simulated clock."""
        events, count = self.shard.effects.events, len(self._undeclared)
        while self._undeclared and known_at(self._undeclared[0]) <= until:
            events.add(self._undeclared.popleft())
        if len(self._undeclared) < count:
            self.shard.effects.declare(events, now)

    def _stops(self, times: Integers, start: int, end: int) -> Iterator[slice]:
        """Cut the readings from `start` to before `end` at the time of each waiting action."""
        cuts = times.searchsorted(self.shard.effects.times).clip(start, end).tolist()
        return starmap(slice, pairwise(sorted({start, *cuts, end})))

    def answers(self, batch: Batch) -> Answers:
        """Run the models on a batch. Unlike the service, this raises if the setting `model` fails.

        A member that fails is left out, as in the service, and its first failure is logged.
        """
        (answers,), failures = answer_batches(self.models, [batch])
        for _, error in failures:
            if not isinstance(error, MemberError):
                raise error
            if error.member not in self._failed:
                self._failed.add(error.member)
                log.warning("some forecasts go without %s", error)
        return answers


def gates_of(history: History, delay: int, until: int | None = None) -> TimedGates:
    """Return the gates that pass from the arrival of a history's first reading to that of its last.

    A reading arrives `delay` milliseconds after its step has ended. With `until`, the gates go on
    until a reading of that time would have arrived.
    """
    if not history.settings.gate:
        return []
    newest = history.time[-1:] if until is None else np.array([until])
    return gates_until(history, delay, int(Gates(history.settings).complete_at(newest)[0]) + delay)


def gates_until(history: History, delay: int, last: int) -> TimedGates:
    """Return the gates as `gates_of` does, but up to and including the time `last`."""
    gates = Gates(history.settings)
    arrivals = gates.complete_at(history.time) + delay
    passed = gates.between(int(arrivals[0]) - 1, last + 1, sys.maxsize)
    counts = partial(bisect_right, arrivals)
    return [TimedGate(counts(gate.time), gate, counts(gate.time - GATE_NOTICE)) for gate in passed]


def asked_from(history: History, tested_from: int | None) -> dict[str, int]:
    """Return the slot from which each series asks its slow members. See `Feed`."""
    if tested_from is None:
        last = history.steps().groupby("series")["slot"].max().to_dict()
    else:
        slot = Grid(history.settings).labelling(np.array([tested_from]))[0]
        last = dict.fromkeys(history.names, slot)
    steps = run_in(history.settings)
    return {name: int(slot) - steps for name, slot in last.items()}

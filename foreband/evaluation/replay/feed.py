"""Feeds histories to the service's own `Shard`, on a simulated clock."""

import logging
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from foreband.arrays import NEVER
from foreband.schemas.errors import MemberError
from foreband.stream.core.base.gates import Gate, Gates
from foreband.stream.groups import Groups
from foreband.stream.models.active import ActiveModels, answer_batches
from foreband.stream.shard import Answers, Batch, Shard
from foreband.training.data.history import History, batch_starts
from foreband.training.recipe import Progress

log = logging.getLogger(__name__)

TimedGates = Sequence[tuple[int, Gate]]
"""Gates in order of time, each after the number of readings that have arrived by then."""


class Feed:
    """The histories of one or more groups, merged in order of time, with each group's models.

    It does for `forecast` and `backtest` what a worker does for `serve`: it brings the readings,
    tells the time, and asks the models. Take each of `batches`, and end its step with
    `shard.forecast(batch, feed.answers(batch))` or `shard.issue`.
    """

    def __init__(
        self, histories: Mapping[str, History], models: Mapping[str, ActiveModels]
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
        self.shard = Shard(Groups(settings, stores=stores))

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
        counts = [*times.searchsorted(list(cuts)).tolist(), *(count for count, _ in gates)]
        taken, passed = np.zeros(len(histories), np.int64), 0
        for start, end in pairwise(batch_starts(times, stepwise_from=stepwise_from, cuts=counts)):
            # Readings arrive just in time for the next gate, so it is the first that they meet.
            now = gates[passed][1].time - 1 if passed < len(gates) else -NEVER
            before, taken = taken, taken + np.bincount(owners[start:end], minlength=len(taken))
            yield self.shard.observe_arrays(
                {
                    group: history.readings(slice(first, last), now)
                    for (group, history), first, last in zip(histories, before, taken, strict=True)
                    if first < last
                }
            )
            while passed < len(gates) and gates[passed][0] == end:
                yield self.shard.schedules_due(gates[passed][1].time)
                passed += 1
            progress((end - start) / len(times))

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
    return [(int(np.searchsorted(arrivals, gate.time, "right")), gate) for gate in passed]

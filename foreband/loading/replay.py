"""Replays the history of a few series to a shard of its own, and publishes nothing.

Times are milliseconds since 1970.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from foreband.arrays import NEVER
from foreband.evaluation.replay.feed import Feed, TimedGate, gates_of
from foreband.history.merge import Histories
from foreband.schemas.messages import Covariates, Reading
from foreband.stream.events.handovers import Handover
from foreband.stream.models.active import ActiveModels
from foreband.stream.shard import Batch
from foreband.training.data.history import History
from foreband.training.recipe import Progress


class Replay:
    """A replay of the series `names`, as `histories` has them at present.

    Call `run`, which may be on another thread, then `catch_up`, and then take the `handovers`.
    """

    def __init__(
        self, histories: Histories, names: Collection[str], models: Mapping[str, ActiveModels]
    ) -> None:
        groups = self._groups = histories.groups
        merged = {name: histories.readings(name) for name in names}
        self._heard = {name: int(own.arrived[-1]) for name, own in merged.items() if len(own.time)}
        self._histories: dict[str, History] = {}
        present = {*map(groups.group_of, self._heard)}
        for group in sorted(present):
            table = histories.table([n for n in names if groups.group_of(n) == group], group)
            events = tuple(
                event
                for event in table.events
                if {groups.group_of(name) for name in (event.series, event.other) if name}
                <= present
            )
            self._histories[group] = History(replace(table, events=events), groups.settings[group])
        self._last = {name: int(merged[name].time[-1]) for name in self._heard}
        self._feed = Feed(self._histories, {group: models[group] for group in present})
        self._feed.shard.groups.assigned |= {name: groups.group_of(name) for name in names}

    def run(self, progress: Progress) -> None:
        """Replay the history, with each gate that passed between two readings of a series."""
        if not any(map(len, self._histories.values())):
            return
        shard = self._feed.shard
        for batch in self._feed.batches(progress, self._gates()):
            self._finish(batch)
            # A series whose history has ended is due no more schedules, however the others go on.
            for group, observed in batch.observed.items() if shard.has_gates else ():
                last = np.array([self._last[name] for name in observed.readings.series])
                if (outlooks := shard.forecasters[group].outlooks).gates:
                    outlooks.marks.state.since[observed.rows[observed.readings.time == last]] = (
                        NEVER
                    )

    def catch_up(self, recent: Iterable[Reading | Covariates], now: int) -> None:
        """Take what has arrived meanwhile, and carry out the events that the clock has made due."""
        shard, readings = self._feed.shard, list[Reading]()
        for name in (each for each in self._heard if each in shard):
            forecaster = shard.forecaster_of(name)
            forecaster.presence.state.heard_at[forecaster.series_index.rows[name]] = self._heard[
                name
            ]
        for record in recent:
            if isinstance(record, Reading):
                readings += [record] * (record.series in self._heard)
            elif (
                (record.series in self._heard) if record.series else record.group in self._histories
            ):
                shard.groups.add_covariates(record)
        while readings:
            count, batch = shard.until_gate(readings, [now] * len(readings), now)
            self._finish(shard.observe(readings[:count], now) if count else batch)
            del readings[:count]
        shard.effects.by_clock(now, now)

    def handovers(self, names: Iterable[str]) -> Iterator[Handover]:
        """Yield the state of each of `names` that exists at the end of the history."""
        shard = self._feed.shard
        for name in sorted(names):
            if self._groups.group_of(name) in self._histories and name in shard:
                handover = Handover.of(shard.forecaster_of(name), name, name, "load")
                handover.start = self._last.get(name, NEVER)
                yield handover

    def _finish(self, batch: Batch) -> None:
        self._feed.shard.forecast(batch, self._feed.answers(batch), replay=True)

    def _gates(self) -> list[TimedGate]:
        """Return the gates of all groups, each with the count of all readings that came before."""
        histories = [each for each in self._histories.values() if len(each)]
        times = np.sort(np.concatenate([each.time for each in histories]))
        found = []
        for history in histories:
            for arrived, gate, noticed in gates_of(history, 0):
                counts = (
                    int(times.searchsorted(history.time[n - 1], "right")) if n else 0
                    for n in (arrived, noticed)
                )
                found.append(TimedGate(next(counts), gate, next(counts)))
        return sorted(found)

"""The `Shard`, which drives the core through groups and gates for every command.

`serve` has a shard for each partition, and `pipe` has one. `forecast` and `backtest` feed a history
to one, on a simulated clock. Those callers bring the readings, the time and the models' answers.
Everything that decides a forecast or a schedule happens here, so they all agree.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from foreband.schemas.errors import RecordError
from foreband.schemas.messages import Alert, Reading
from foreband.schemas.step import DAY
from foreband.stream.core import due, reissue, silence
from foreband.stream.core.base.clock import Clock
from foreband.stream.core.base.gates import Gate
from foreband.stream.core.batches import Issued, ModelOutput, Observed, Readings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.encoding.alerts import alerts_of, schedule_alerts
from foreband.stream.encoding.events import with_events
from foreband.stream.encoding.forecasts import encode_forecasts
from foreband.stream.encoding.outlooks import encode_reissued, with_outlook
from foreband.stream.encoding.refusals import refusals
from foreband.stream.events.effects import Effects
from foreband.stream.groups import Groups

_PUNCTUAL_MS = 60_000
"""A schedule that is issued later than this after its gate is marked as late."""

Answers = Mapping[str, Sequence[ModelOutput]]
"""The outputs of each group's models for one batch, by the group's name."""


@dataclass
class Batch:
    """The first half of a step, which waits for the models. Each dictionary is by group."""

    observed: dict[str, Observed] = field(default_factory=dict)
    """The readings that the series have learnt from, with the model inputs that they gave."""
    positions: dict[str, Sequence[int]] = field(default_factory=dict)
    """The index of each of those readings in the input, or -1 for a notice of silence."""
    refused: list[tuple[int, RecordError]] = field(default_factory=list)
    """The index in the input of each reading that was refused, with the reason."""
    asked: dict[str, reissue.Asked] = field(default_factory=dict)
    """The schedules or revisions that are due. A group has either these or readings."""

    @property
    def questions(self) -> Mapping[str, Observed | reissue.Asked]:
        """The inputs that each group's models are to answer."""
        return {**self.observed, **self.asked}


class Published(NamedTuple):
    """One forecast or schedule, encoded as the JSON of its message."""

    position: int
    """The index in the input of the reading that gave rise to it, or -1 if the clock did."""
    series: str
    forecast: bytes
    revision: int = 0


@dataclass
class Output:
    """The result of a step, as arrays and as messages. `Shard.forecast` makes only the arrays."""

    issued: dict[str, Issued] = field(default_factory=dict)
    """Each group's rolling forecasts as arrays, with the scores of its earlier forecasts."""
    reissued: list[tuple[str, reissue.Reissued, bool]] = field(default_factory=list)
    """Schedules and revisions as arrays, each with its group and whether it is late."""
    asked_at: int = 0
    """The wall clock at which those were asked for."""
    forecasts: list[Published] = field(default_factory=list)
    """The rolling forecasts in the order of their readings, and then any revisions."""
    schedules: list[Published] = field(default_factory=list)
    alerts: list[Alert] = field(default_factory=list)


@dataclass
class SetAside:
    """A series whose stored state cannot be used."""

    cause: str
    """The cause and the remedy."""
    records: list[tuple[bytes, bytes]]
    """Its records as they were found, to store again if they are lost."""
    heard_at: int | None
    """The wall clock at its newest reading, taken or refused, or None if that is unknown."""


class Shard:
    """A set of series, with a `Forecaster` for each group. It has no I/O and no clock.

    A step has two halves, and the caller runs the models between them. The first half is `observe`
    for readings, or `tick` for the passing of time, and gives a `Batch`. The second is `issue`, or
    `forecast` if no messages are needed. It must come before the next step begins. Where there are
    gates, call `until_gate` before `observe`, unless `tick` is called exactly at each gate.

    Times are milliseconds since 1970.
    """

    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        self.forecasters = {
            name: Forecaster(settings, groups.stores[name], groups.capacities)
            for name, settings in groups.settings.items()
        }
        self.has_gates = any(settings.gate for settings in groups.settings.values())
        self._revising = {name: due.Revising(each) for name, each in self.forecasters.items()}
        self._before_gates = {
            name: due.BeforeGates(each) for name, each in self.forecasters.items()
        }
        self.set_aside: dict[str, SetAside] = {}
        """The series whose stored state cannot be used. They count towards the shard's length, but
        are not `in` it, and their readings are refused."""
        self.effects = Effects(groups, self.forecasters, self.set_aside)
        """The operators' events. A caller that stores state must take their changes."""
        self.redated: set[str] = set()
        """The series whose gates were set back with the clock, which only a snapshot can store."""
        self._clock = Clock()
        """The times that the shard was told. Gates before the first passed while it was away."""

    def __len__(self) -> int:
        served = sum(len(forecaster.series_index.rows) for forecaster in self.forecasters.values())
        return served + len(self.set_aside)

    def __contains__(self, series: str) -> bool:
        return series in self.forecaster_of(series).series_index.rows

    def has(self, series: str) -> bool:
        """Return whether a series is in the shard, or is set aside there."""
        return series in self or series in self.set_aside

    @property
    def has_stops(self) -> bool:
        """True if a batch may have to end early, at a gate or before an event's action."""
        return self.has_gates or self.effects.is_waiting

    @property
    def names(self) -> list[str]:
        """The names of all series, with those that are set aside last."""
        served = (name for each in self.forecasters.values() for name in each.series_index.rows)
        return [*served, *self.set_aside]

    def forecaster_of(self, series: str) -> Forecaster:
        """Return the forecaster of the group that a series belongs to."""
        return self.forecasters[self.groups.group_of(series)]

    def refusal_of(self, series: str) -> RecordError | None:
        """Return the error for a series that is set aside, unless its state is being discarded."""
        aside = self.set_aside.get(series)
        if not aside or self.forecaster_of(series).settings.discard_unusable_state:
            return None
        return RecordError("unusable_state", "series", aside.cause)

    def unknown(self, readings: Iterable[Reading]) -> list[Reading]:
        """Return the readings that would begin a new series."""
        new = (each for each in readings if not self.has(each.series))
        return [each for each in new if not self.effects.refusal_of(each.series, each.time)]

    def expect(self, series: Iterable[str]) -> None:
        """Say which series are about to be restored, so that their arrays are allocated once."""
        for group, count in Counter(map(self.groups.group_of, series)).items():
            self.forecasters[group].expected = count

    def until_gate(
        self, readings: Sequence[Reading], arrivals: Sequence[int], now: int
    ) -> tuple[int, Batch]:
        """Return how many of `readings` may be observed before a gate or an action is due.

        If that is none, the batch holds the schedules that must be issued first, and otherwise it
        is empty. `arrivals` says when each reading came, which is before `now` if it had to wait.
        """
        self._follow_clock(now)
        self._note_time(now)
        readings = readings[: self.effects.free((each.series, each.time) for each in readings)]
        free, batch = len(readings), Batch()
        groups = [self.groups.group_of(each.series) for each in readings] if self.has_gates else []
        for group in sorted(set(groups)):
            own = [i for i, name in enumerate(groups) if name == group]
            count, gates = due.before_readings(
                self.forecasters[group],
                [readings[i].series for i in own],
                np.array([readings[i].time for i in own], np.int64),
                [min(arrivals[i], now) for i in own],
                now,
            )
            free = min([free, *own[count : count + 1]])
            self._ask_for_schedules(batch, group, gates, now)
        return free, Batch() if free else batch

    def observe(
        self,
        readings: Sequence[Reading],
        now: int,
        unwelcome: Mapping[str, RecordError] | None = None,
    ) -> Batch:
        """Begin a step by passing each reading to its group, unless its series is `unwelcome`."""
        batch = Batch()
        positions: dict[str, list[int]] = {}
        self.effects.before(((each.series, each.time) for each in readings), now)
        has_events = bool(self.effects.events)
        for position, reading in enumerate(readings):
            series = reading.series
            if has_events and (error := self.effects.refusal_of(series, reading.time)):
                batch.refused.append((position, error))
                continue
            group = self.groups.group_of(series)
            if series not in self.forecasters[group].series_index.rows:
                if aside := self.set_aside.get(series):
                    aside.heard_at = now
                if error := self.refusal_of(series) or (unwelcome or {}).get(series):
                    batch.refused.append((position, error))
                    continue
            positions.setdefault(group, []).append(position)
        for group, own in positions.items():
            forecaster = self.forecasters[group]
            arrays = _as_arrays([readings[i] for i in own], forecaster.settings.covariates, now)
            observed = self._observe(batch, group, arrays, own)
            batch.refused += [(own[i], why) for i, why in refusals(forecaster, observed)]
        return batch

    def observe_arrays(self, by_group: Mapping[str, Readings]) -> Batch:
        """Begin a step with readings that are already arrays, and sorted into their groups.

        None may be of a series that has ended, and they must be cut as `Effects.free` says.
        """
        batch = Batch()
        for readings in by_group.values() if self.effects.is_waiting else ():
            pairs = zip(readings.series, readings.time.tolist(), strict=True)
            self.effects.before(pairs, int(readings.now[0]))
        for group, readings in by_group.items():
            self._observe(batch, group, readings, range(len(readings.series)))
        return batch

    def schedules_due(self, now: int, most: int | None = None) -> Batch:
        """Begin a step with the schedules whose gates have passed, up to `most` for each group.

        A group that has none asks its slow members instead, if a gate is near.
        """
        self._note_time(now)
        if self.effects.is_waiting:
            self.effects.by_clock(now, self._confirmed_time())
        batch = Batch()
        for group, forecaster in self.forecasters.items():
            gates = due.by_clock(forecaster, now)
            self._ask_for_schedules(batch, group, dict(islice(gates.items(), most)), now)
            if not gates and (asked := self._before_gates[group].ask(now, most)):
                batch.asked[group] = asked
        return batch

    def tick(self, now: int, most: int | None = None, is_last: bool = False) -> Batch:
        """Begin a step with what the clock has made due: schedules, silent series or revisions.

        Each group gets only the first of those three that it has, for at most `most` series. The
        rest wait for the next tick. A tick that `is_last` finds no silence, and does not wait for
        more covariates before it revises.
        """
        self._follow_clock(now)
        batch = self.schedules_due(now, most)
        for group, forecaster in self.forecasters.items():
            if group in batch.asked:
                continue
            silences = silence.silences(forecaster, now)
            if silences.series and not is_last:
                silences = Readings._make(
                    part if part is None else part[:most] for part in silences
                )
                self._observe(batch, group, silences, [-1] * len(silences.series))
            elif len(rows := self._revising[group].rows(now, most, is_last)):
                batch.asked[group] = reissue.ask(forecaster, rows, now)
        return batch

    def forecast(self, batch: Batch, answers: Answers, *, replay: bool = False) -> Output:
        """End a step, and return its forecasts as arrays.

        A model that is not among its group's `answers` is no longer active, and its state is
        dropped. With `replay`, rolling forecasts get no totals or scenarios, which saves time.
        """
        output = Output()
        for group, observed in batch.observed.items():
            forecaster, own = self.forecasters[group], answers.get(group, ())
            forecaster.keep(own)
            output.issued[group] = forecaster.issue(observed, own, replay=replay)
        for group, asked in batch.asked.items():
            output.asked_at = asked.now
            punctual_from = max(self._clock.first or 0, asked.now - _PUNCTUAL_MS)
            for each in reissue.issue(self.forecasters[group], asked, answers.get(group, ())):
                is_late = each.gate is not None and each.gate.time < punctual_from
                output.reissued.append((group, each, is_late))
        return output

    def issue(self, batch: Batch, answers: Answers) -> Output:
        """End a step as `forecast` does, and also encode its messages, except for stale ones."""
        output = self.forecast(batch, answers)
        for group, issued in output.issued.items():
            output.forecasts += self._published(group, issued, batch.positions[group])
            output.alerts += alerts_of(group, self.forecasters[group], issued)
        if len(output.issued) > 1:
            output.forecasts.sort()
        for group, each, is_late in output.reissued:
            forecaster = self.forecasters[group]
            if each.gate and forecaster.is_stale(each.gate.time, batch.asked[group].now):
                continue
            output.alerts += schedule_alerts(group, forecaster, each)
            series, revisions, messages = zip(
                *encode_reissued(forecaster, each, is_late), strict=True
            )
            slots = (
                forecaster.outlooks.latest.state.slot[each.rows],
                each.first + each.quantiles.shape[1],
            )
            explained = with_events(
                forecaster, self.effects.events, messages, series, each.warnings, *slots
            )
            (output.schedules if each.gate else output.forecasts).extend(
                map(Published, [-1] * len(series), series, explained, revisions)
            )
        return output

    def expire(self, now: int, most: int = 1000) -> list[str]:
        """Forget up to `most` series that have been idle for too long, and return their names.

        The wall clock alone expires nothing, since it may have jumped. The time must also have been
        seen to pass, or be shown by the readings of some series.
        """
        self._note_time(now)  # `pipe` may save next, which would forget the earlier gates
        if not self._idle(now):
            return []
        for series in (expired := self._idle(self._confirmed_time())[:most]):
            if not self.set_aside.pop(series, None):
                self.forecaster_of(series).series_index.forget(series)
        return expired

    def _published(self, group: str, issued: Issued, positions: Sequence[int]) -> list[Published]:
        """Encode the rolling forecasts of one group that are not stale."""
        forecaster, observed = self.forecasters[group], issued.observed
        if observed.stale.all():
            return []
        encoded, lines = encode_forecasts(forecaster, issued), observed.advancing.tolist()
        if issued.outlook:
            encoded = with_outlook(forecaster, encoded, issued.outlook, observed.origins.resolution)
        series = [observed.readings.series[i] for i in lines]
        slots = observed.origins.slot, observed.origins.slot + 1 + forecaster.sizes.horizon
        encoded = with_events(
            forecaster, self.effects.events, encoded, series, issued.warnings, *slots
        )
        published = zip(lines, series, encoded, observed.stale.tolist(), strict=True)
        return [
            Published(positions[i], name, each) for i, name, each, stale in published if not stale
        ]

    def _confirmed_time(self) -> int:
        """Return a time that has surely come, whether or not the wall clock is right."""
        for forecaster in self.forecasters.values():
            self._clock.confirm(silence.newest_reading(forecaster))
        return self._clock.confirmed

    def _idle(self, now: int) -> list[str]:
        """Return the series that have had no reading for their lifetime, if the time is `now`."""
        idle = [name for each in self.forecasters.values() for name in silence.expired(each, now)]
        for group, names in self._aside_by_group().items():
            lifetime = silence.lifetime_of(self.forecasters[group].settings)
            # Refused readings are not stored, so a series gets time to show that it still sends.
            patience = max(silence.silent_after(self.forecasters[group]), DAY)
            if self._clock.watched >= min(patience, lifetime):
                unknown = now - self._clock.watched
                heard = (self.set_aside[name].heard_at or unknown for name in names)
                idle += [name for name, at in zip(names, heard, strict=True) if at < now - lifetime]
        return idle

    def _aside_by_group(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for series in self.set_aside:
            names.setdefault(self.groups.group_of(series), []).append(series)
        return names

    def _follow_clock(self, now: int) -> None:
        """Undo what a wall clock that was over a day ahead has left in the series' state."""
        for forecaster in self.forecasters.values():
            silence.set_back(forecaster, now)
            self.redated.update(due.set_back(forecaster, now, self._clock.jumped_from))

    def _note_time(self, now: int) -> None:
        is_first = self._clock.first is None
        self._clock.note(now)
        if is_first:
            # The clock may be wrong from the start, so time is counted from the idlest series on.
            heard = [each.heard_at or now for each in self.set_aside.values()]
            heard += map(silence.least_heard_at, self.forecasters.values())
            self._clock.confirm(min(heard))
        self._skip_added_gates(now)

    def _skip_added_gates(self, now: int) -> None:
        for forecaster in self.forecasters.values():
            due.skip_added_gates(forecaster, now, list(forecaster.outlooks.earlier_gates))

    def _observe(
        self, batch: Batch, group: str, readings: Readings, positions: Sequence[int]
    ) -> Observed:
        batch.positions[group] = positions
        observed = batch.observed[group] = self.forecasters[group].observe(readings)
        return observed

    def _ask_for_schedules(
        self, batch: Batch, group: str, gates: Mapping[int, Gate], now: int
    ) -> None:
        """Add to `batch` the schedule of each row in `gates`, at that row's gate."""
        if gates:
            rows = np.array(list(gates), np.int64)
            batch.asked[group] = reissue.ask(self.forecasters[group], rows, now, [*gates.values()])


def _as_arrays(readings: Sequence[Reading], names: Sequence[str], now: int) -> Readings:
    """Turn messages into the core's arrays, with a column for each of the covariates `names`."""
    covariates = None
    if names:
        given = [reading.covariates or {} for reading in readings]
        covariates = np.array([[each.get(name, np.nan) for name in names] for each in given])
    return Readings.of(
        [reading.series for reading in readings],
        [reading.time for reading in readings],
        [np.nan if reading.value is None else reading.value for reading in readings],
        covariates,
        now,
    )

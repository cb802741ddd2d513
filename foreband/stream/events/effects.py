"""Keeps the series of one shard in line with the events that stand.

An event's period is given to the core as soon as it is declared. Whatever happens only once is an
*action*: a series is removed, or hands over its state or its profile. An action waits until the
series' own readings reach its time, so a replayed history gives the same result as a live one.
"""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from foreband.arrays import NEVER
from foreband.schemas.errors import RecordError, StateError
from foreband.schemas.events import CLASH, ENDINGS, RETIRED, Events, describe, handover_of, span
from foreband.schemas.messages import Event
from foreband.schemas.step import DAY
from foreband.stream.core import silence
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.ingest import watermarks
from foreband.stream.core.migration import check_meaning
from foreband.stream.events import periods
from foreband.stream.events.handovers import Handover, take_over
from foreband.stream.groups import Groups

_NOTICE = 2 * DAY
"""A profile is handed over this long before the horizon reaches its transfer, which allows for
schedules and for meters that report once a day."""

log = logging.getLogger(__name__)


class _Action(NamedTuple):
    event: Event
    time: int
    """Milliseconds since 1970, or `NEVER` for at once."""
    source: str
    """The series whose state is removed or handed over."""
    receiver: str | None


@dataclass
class Changes:
    """What events have changed since this was last taken, which must be stored in one go."""

    removed: list[str] = field(default_factory=list)
    changed: set[str] = field(default_factory=set)
    """The series that need a snapshot, since a journal could not repeat the change."""
    done: list[str] = field(default_factory=list)
    """The ids of the events whose actions have been carried out."""
    begun: list[str] = field(default_factory=list)
    """The series that a handover has created."""
    handovers: list[tuple[int, Handover]] = field(default_factory=list)
    """Those for other shards, each with the result of `Effects.place`, or else -1."""


class Effects:
    """The events of one shard, whose `forecasters` are by group.

    Times are milliseconds since 1970. `unusable` holds the shard's series that are set aside, from
    which a reset or a retirement removes them too.
    """

    def __init__(
        self, groups: Groups, forecasters: Mapping[str, Forecaster], unusable: dict[str, Any]
    ) -> None:
        self._groups, self._forecasters, self._unusable = groups, forecasters, unusable
        self.events = Events()
        self.done: set[str] = set()
        """The ids of the events whose actions have been carried out. It is stored."""
        self.place: Callable[[str], int | None] = lambda series: None
        """Gives the number of the shard that a series will belong to, or None if it is this one."""
        self._waiting: dict[str, list[_Action]] = {}
        """The actions that a reading of each series may set off, in order of time."""
        self._changes = Changes()

    @property
    def is_waiting(self) -> bool:
        """True if any action has yet to be carried out."""
        return bool(self._waiting)

    @property
    def times(self) -> list[int]:
        """The times of those actions."""
        return [action.time for own in self._waiting.values() for action in own]

    def take_changes(self) -> Changes:
        """Return the changes since the last call."""
        changes, self._changes = self._changes, Changes()
        return changes

    def declare(self, events: Events, now: int) -> None:
        """Make `events` the ones that stand. Declaring the same ones again changes nothing."""
        self.events, self._waiting = events, {}
        named = {name for event in events for name in (event.series, event.other) if name}
        had = (name for each in self._forecasters.values() for name in each.periods.by_series)
        for series in named.union(had):
            self._update_periods(series)
        actions = [action for event in events if (action := self._action(event))]
        for action in sorted(actions, key=lambda each: each.time):
            is_timed = action.time != NEVER
            if not is_timed and (self._holds(action.source) or not action.receiver):
                self._carry_out(action, now)
                continue
            for name in filter(None, (action.receiver, action.source if is_timed else None)):
                self._waiting.setdefault(name, []).append(action)

    def refusal_of(self, series: str, time: int) -> RecordError | None:
        """Return the error for a reading at `time`, if its series has been retired or renamed."""
        ending = self.events.ending_of(series)
        if ending and (ending.id in self.done or time >= span(ending)[0] > NEVER):
            cause = f"it has ended with {describe(ending)} (id {ending.id})"
            return RecordError(RETIRED, "series", cause)
        return None

    def free(self, readings: Iterable[tuple[str, int]]) -> int | None:
        """Return how many readings, as series and times, may be one batch, or None if all may.

        A batch must end before a reading that sets off an action on a series that is already in it.
        """
        seen = set[str | None]()
        for count, (series, time) in enumerate(readings if self._waiting else ()):
            for action in self._waiting.get(series, ()):
                if action.time <= time and (action.source in seen or action.receiver in seen):
                    return count
            seen.add(series)
        return None

    def before(self, readings: Iterable[tuple[str, int]], now: int) -> None:
        """Carry out the actions that a batch of readings, as series and times, sets off."""
        for series, time in readings if self._waiting else ():
            # A stamp from a wrong clock must not retire a series before its time.
            while (own := self._waiting.get(series)) and own[0].time <= min(time, now + DAY):
                self._carry_out(own.pop(0), now)

    def by_clock(self, now: int, confirmed: int) -> None:
        """Carry out the actions whose series have had their last reading before the action's time.

        A series has if the reading has come, or if it has fallen silent and the time has passed.
        That is judged by `confirmed`, a time that has surely come even if `now` is wrong.
        """
        held = self._unusable, *(each.series_index.rows for each in self._forecasters.values())
        for series in sorted(name for each in held for name in self._waiting.keys() & each.keys()):
            for action in self._waiting.get(series, ()):
                if action.source == series and self._is_over(action, confirmed):
                    self._carry_out(action, now)

    def receive(self, handover: Handover, now: int) -> None:
        """Give a series of this shard a handover, or raise `RecordError` and change nothing."""
        series, forecaster = handover.series, self._forecaster_of(handover.series)
        if handover.profile:
            periods.carry(forecaster, series, handover.event, handover.profile)
            return self._changes.changed.add(series)
        if error := self.refusal_of(series, NEVER):
            raise error
        if handover.kind == "load":  # its replay has carried them out, and they must not follow it
            self.before([(series, handover.start)], now)
        is_new = not self._holds(series)
        try:
            take_over(forecaster, handover, now)
        except Exception as fault:  # it came from outside, and must not stop the partition
            cause = f"{series!r} cannot take the state of this {handover.kind}: {fault}"
            raise RecordError("unusable_state", "series", cause) from None
        if self._unusable.pop(series, None):
            self._changes.removed.append(series)
        self._update_periods(series)
        self._changes.begun += [series] * is_new
        return self._changes.changed.add(series)

    def _action(self, event: Event) -> _Action | None:
        """Return an event's action, or None if it has none or that has been carried out."""
        start = span(event)[0]
        # An ending that was withdrawn and declared again has the same id.
        if event.id in self.done and not (event.kind in ENDINGS and self._holds(event.series)):
            return None
        if event.kind == "transfer" and event.other:
            carrier = self._forecaster_of(event.series)
            own = carrier.periods.by_series.get(event.series, ())
            if any(each.carried for each in own if each.event == event.id):
                return None
            horizon = carrier.sizes.horizon * carrier.grid.step.milliseconds
            return _Action(event, start - horizon - _NOTICE, event.other, event.series)
        if event.kind == "like" and event.other:
            return _Action(event, start, event.other, event.series)
        is_once = event.kind in (*ENDINGS, "reset")
        return _Action(event, start, event.series, event.other) if is_once else None

    def _carry_out(self, action: _Action, now: int) -> None:
        """Carry out an action, unless it must hand over from a series that is not in this shard."""
        event, source = action.event, action.source
        forecaster = self._forecaster_of(source)
        if action.receiver and source not in forecaster.series_index.rows:
            return
        for name in filter(None, (source, action.receiver)):
            self._waiting[name] = [each for each in self._waiting.get(name, ()) if each != action]
            if not self._waiting[name]:
                del self._waiting[name]
        self.done.add(event.id)
        self._changes.done.append(event.id)
        if handover := _handover(forecaster, action):
            is_here = self._holds(handover.series)
            place = None if is_here else self.place(handover.series)
            try:
                if place is None:
                    self.receive(handover, now)
            except RecordError as error:
                log.warning("warning: %s", error)
                return  # the source keeps its state
            # Whichever shard has the series takes a profile, even if it was expected here.
            if place is not None or (handover.profile and not is_here):
                self._changes.handovers.append((-1 if place is None else place, handover))
        if event.kind in (*ENDINGS, "reset") and self._holds(source):
            if not self._unusable.pop(source, None):
                forecaster.series_index.forget(source)
            self._changes.removed.append(source)

    def _is_over(self, action: _Action, now: int) -> bool:
        forecaster = self._forecaster_of(action.source)
        if (row := forecaster.series_index.rows.get(action.source)) is None:
            return action.time <= now
        newest = watermarks.settled(forecaster.watermarks.state, row)
        if newest > NEVER and forecaster.grid.label(np.array([newest + 1]))[0] >= action.time:
            return True
        quiet_for = now - forecaster.presence.state.heard_at[row]
        return action.time <= now and bool(quiet_for > silence.silent_after(forecaster))

    def _update_periods(self, series: str) -> None:
        if periods.update(self._forecaster_of(series), series, self.events.of_series(series)):
            self._changes.changed.add(series)

    def _holds(self, series: str) -> bool:
        return series in self._forecaster_of(series).series_index.rows or series in self._unusable

    def _forecaster_of(self, series: str) -> Forecaster:
        return self._forecasters[self._groups.group_of(series)]


def check_groups(event: Event, groups: Groups) -> None:
    """Raise `RecordError` if an event hands state to a series whose group could not use it."""
    if names := handover_of(event):
        try:
            check_meaning(*(groups.settings[groups.group_of(name)] for name in names))
        except StateError as error:
            cause = f"the two series' groups differ: {str(error).partition(';')[0]}"
            raise RecordError(CLASH, "other", cause) from None


def _handover(forecaster: Forecaster, action: _Action) -> Handover | None:
    """Return what an action hands over from a series of `forecaster`, if anything."""
    event, start = action.event, span(action.event)[0]
    if action.receiver is None:
        return None
    if event.kind == "transfer":
        profile = periods.profile_of(forecaster, action.source, start)
        return Handover(action.receiver, "transfer", event.id, profile) if profile else None
    kind: Literal["rename", "like"] = "rename" if event.kind == "rename" else "like"
    handover = Handover.of(forecaster, action.source, action.receiver, kind)
    handover.event, handover.size, handover.start = event.id, event.value, start
    return handover

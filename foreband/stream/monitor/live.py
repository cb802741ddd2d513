"""Keeps the newest committed forecast of each series, for the HTTP routes and the live page."""

import heapq
import threading
import time
import weakref
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.schemas.events import PERIODS, span
from foreband.schemas.messages import Event
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.silence import silent_after
from foreband.stream.events.effects import Effects
from foreband.stream.shard import Shard

_LEAST_PAUSE_SECONDS = 5.0
_PAUSE_GAPS = 3
"""A replay has paused once it has waited this many times as long as for its last forecast."""


class Commit(NamedTuple):
    """The details that all forecasts of one group in one committed batch share."""

    group: str
    at: float
    """The wall-clock time of the commit, in seconds since 1970."""
    fresh_for: float
    """The age in seconds beyond which these forecasts are shown as stale."""
    forecaster: weakref.ref[Forecaster]
    effects: weakref.ref[Effects]
    """Weak references, so that the state of a shard is freed when the worker drops it."""


class Newest(NamedTuple):
    """The newest committed forecast of one series, as JSON, with its record of coverage."""

    forecast: bytes
    slot: int
    """The slot of the forecast's origin."""
    tally: Integers
    """[1 + coverages] The number of targets scored since this worker took on the series, and then
    the number that each interval covered."""
    commit: Commit
    previous_at: float
    """The `Commit.at` of the series' commit before that one, or the same if there was none."""

    def is_paused(self, now: float, next_due: float) -> bool:
        """Return whether the series' forecasts have stopped. Times are seconds since 1970.

        `next_due` is the time of the next reading. A series that keeps up with the wall clock may
        rest until it is stale. One that is behind it, as in a replay, is held to its own pace.
        """
        age, fresh_for = now - self.commit.at, self.commit.fresh_for
        patience = max(_PAUSE_GAPS * (self.commit.at - self.previous_at), _LEAST_PAUSE_SECONDS)
        return age > fresh_for or (age > patience and now > next_due + fresh_for)


class Live:
    """A thread-safe map from each series to its `Newest` forecast.

    It keeps no readings: `actuals` reads those from the core's window.
    """

    def __init__(self) -> None:
        self._newest: dict[str, Newest] = {}
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._newest)

    def get(self, series: str) -> Newest | None:
        """Return a series' newest forecast, or None if this worker has published none."""
        return self._newest.get(series)

    def update(
        self,
        group: str,
        shard: Shard,
        issued: Issued,
        forecasts: Mapping[str, bytes],
        tallies: Integers,
    ) -> None:
        """Record the forecasts of one group's committed batch.

        `forecasts` has each series' last published message. `tallies` [origins, 1 + coverages]
        comes from `Sums.add`, and is added to each series' own.
        """
        observed, newest, forecaster = issued.observed, self._newest, shard.forecasters[group]
        names, slots = observed.readings.series, observed.origins.slot.tolist()
        fresh_for = silent_after(forecaster) / 1000
        references = weakref.ref(forecaster), weakref.ref(shard.effects)
        commit = Commit(group, time.time(), fresh_for, *references)
        with self._lock:
            for i, slot, tally in zip(observed.advancing.tolist(), slots, tallies, strict=True):
                if (series := names[i]) not in forecasts:  # its forecasts were too late to publish
                    continue
                before = newest.get(series)
                # Without the copy, this view would keep the whole batch's array in memory.
                total = before.tally + tally if before else tally.copy()
                previous_at = before.commit.at if before else commit.at
                if before and before.commit is commit:
                    previous_at = before.previous_at
                newest[series] = Newest(forecasts[series], slot, total, commit, previous_at)

    def revise(self, forecasts: Mapping[str, bytes]) -> None:
        """Replace series' messages by their revisions.

        The commit time stays that of the original, so a revision goes stale when that would.
        """
        with self._lock:
            for series in forecasts.keys() & self._newest.keys():
                self._newest[series] = self._newest[series]._replace(forecast=forecasts[series])

    def forget(self, series: Iterable[str]) -> None:
        """Drop the forecasts of these series."""
        with self._lock:
            for name in series:
                self._newest.pop(name, None)

    def search(self, text: str, most: int) -> tuple[list[str], int]:
        """Return up to `most` names that contain `text`, ignoring case, and the number that do.

        An exact match comes first, and the rest are sorted.
        """
        with self._lock:
            names = list(self._newest)
        if folded := text.casefold():
            names = [name for name in names if folded in name.casefold()]
        first = heapq.nsmallest(most, names, key=lambda name: (name != text, name))
        return first, len(names)


class Actuals(NamedTuple):
    """The recent readings of one series, as arrays [steps]. Times are milliseconds since 1970."""

    slots: Integers
    times: Integers
    values: Floats


def shown_steps(horizon: int) -> int:
    """Return the number of past steps that the live page shows."""
    return max(3 * horizon, 48)


def actuals(series: str, newest: Newest, most: int) -> Actuals:
    """Return up to `most` readings that end at the origin of `newest`, with NaN where masked.

    The core's window is read without a lock, while its shard may be ahead of the commit or in the
    middle of a step. Later steps are left out, so at worst one response has a wrong point at its
    oldest end. The result is empty if the series or its shard has been dropped.
    """
    forecaster = newest.commit.forecaster()
    row = forecaster.series_index.rows.get(series) if forecaster else None
    if forecaster is None or row is None:
        return Actuals(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    window = forecaster.features.state.window
    ring, end = window.values[row].copy(), int(window.newest[row])
    slots = np.arange(max(newest.slot - most, end - len(ring)), min(newest.slot, end)) + 1
    return Actuals(slots, forecaster.grid.label(slots), ring[slots % len(ring)])


def estimated(series: str, newest: Newest, shown: Actuals) -> Flags:
    """Return which values [steps] are estimates, which replace the readings in declared periods."""
    forecaster, found = newest.commit.forecaster(), np.zeros(len(shown.slots), bool)
    for period in forecaster.periods.by_series.get(series, ()) if forecaster else ():
        is_cut = True if period.limit is None else shown.values / period.cut_at >= 1
        found |= (period.first <= shown.slots) & (shown.slots < period.end) & is_cut
    return found


def declared(series: str, newest: Newest, first: int, last: int) -> list[Event]:
    """Return the events whose periods touch a series from `first` to `last`, in ms since 1970."""
    effects = newest.commit.effects()
    own = sorted(effects.events.of_series(series), key=span) if effects else []
    return [e for e in own if e.kind in PERIODS and span(e)[0] <= last and span(e)[1] > first]

"""The newest committed forecast of each series."""

import heapq
import threading
import time
import weakref
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Integers
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.silence import silent_after


class Commit(NamedTuple):
    """What the forecasts of one group in one batch have in common."""

    group: str
    at: float
    """Seconds since 1970."""
    fresh_for: float
    """Seconds."""
    forecaster: weakref.ref[Forecaster]
    """Weak, so that a shard that was dropped takes its state with it."""


class Newest(NamedTuple):
    forecast: bytes
    slot: int
    """Of `issued_at`."""
    tally: Integers
    """Forecasts scored since this worker took the series on, then those covered, by coverage."""
    commit: Commit


class Live:
    """Holds one message and a few numbers for each series. Readings stay in the core's window."""

    def __init__(self) -> None:
        self._newest: dict[str, Newest] = {}
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._newest)

    def get(self, series: str) -> Newest | None:
        return self._newest.get(series)

    def update(
        self,
        group: str,
        forecaster: Forecaster,
        issued: Issued,
        forecasts: Mapping[str, bytes],
        tallies: Integers,
    ) -> None:
        """`forecasts` has each series' last message, and `tallies` a line for each origin."""
        observed, newest = issued.observed, self._newest
        names, slots = observed.readings.series, observed.origins.slot.tolist()
        fresh_for = silent_after(forecaster) / 1000
        commit = Commit(group, time.time(), fresh_for, weakref.ref(forecaster))
        with self._lock:
            for i, slot, tally in zip(observed.advancing.tolist(), slots, tallies, strict=True):
                if (series := names[i]) not in forecasts:  # it is being warmed up
                    continue
                before = newest.get(series)
                # A line that was not copied would keep its whole batch in memory.
                total = before.tally + tally if before else tally.copy()
                newest[series] = Newest(forecasts[series], slot, total, commit)

    def revise(self, forecasts: Mapping[str, bytes]) -> None:
        """Show revisions. They are as old as their reading, and so go stale as it does."""
        with self._lock:
            for series in forecasts.keys() & self._newest.keys():
                self._newest[series] = self._newest[series]._replace(forecast=forecasts[series])

    def forget(self, series: Iterable[str]) -> None:
        with self._lock:
            for name in series:
                self._newest.pop(name, None)

    def search(self, text: str, most: int) -> tuple[list[str], int]:
        """The first `most` names that contain `text` in any case, and how many there are."""
        with self._lock:
            names = list(self._newest)
        if folded := text.casefold():
            names = [name for name in names if folded in name.casefold()]
        first = heapq.nsmallest(most, names, key=lambda name: (name != text, name))
        return first, len(names)


class Actuals(NamedTuple):
    slots: Integers
    times: Integers
    values: Floats


def shown_steps(horizon: int) -> int:
    """How far back the page looks."""
    return max(3 * horizon, 48)


def actuals(series: str, newest: Newest, most: int) -> Actuals:
    """The readings of up to `most` steps that end at `issued_at`, NaN where masked.

    The window is read without stopping its shard, which may be past the commit or in mid-step.
    Later steps are left out, and at worst one answer has a wrong point at its old end.
    """
    forecaster = newest.commit.forecaster()
    row = forecaster.series_index.rows.get(series) if forecaster else None
    if forecaster is None or row is None:
        return Actuals(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    window = forecaster.features.state.window
    ring, end = window.values[row].copy(), int(window.newest[row])
    slots = np.arange(max(newest.slot - most, end - len(ring)), min(newest.slot, end)) + 1
    return Actuals(slots, forecaster.grid.label(slots), ring[slots % len(ring)])

"""Turns readings into one value for each step, by the ingest stage that the workers run.

It has no I/O and no clock. Times are milliseconds since 1970.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from foreband.arrays import HUGE, NEVER, Floats, Integers
from foreband.history.pieces import Piece
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import Reading
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.base.state_arrays import StateArrays
from foreband.stream.core.ingest import watermarks
from foreband.stream.core.ingest.steps import Rules, Steps, Verdict

_LOADING = 0
"""The row of the state in which a load is ingested, apart from its series' live readings."""


class Values(NamedTuple):
    """Steps with a value that a forecast can be scored against. Each array is [steps]."""

    reading: Integers
    """The index of the reading that gave the step. Of two for one step, the later one wins."""
    time: Integers
    value: Floats


class _Saved(msgspec.Struct, omit_defaults=True):
    """What is stored for a series. A state holds only the arrays that are no longer fresh."""

    grid: str
    """The settings under which the states have their meaning."""
    newest: int = NEVER
    live: dict[str, bytes] = {}
    loaded: dict[str, bytes] = {}
    loaded_until: int = NEVER
    """The end of the last piece, from which the next one of a long load goes on."""


class Ingest:
    """The ingest stage for the series of one group."""

    def __init__(self, settings: ForecastSettings) -> None:
        self._grid, self._rules = Grid(settings), Rules.of(settings)
        named = settings.step, settings.offset, settings.timezone, settings.aggregate
        self._meaning = " ".join(map(str, (*named, settings.cumulative)))
        self._arrays = StateArrays.fresh(watermarks.initial(self._rules), 1)
        self._fresh = self._arrays.dump(_LOADING)
        self._rows: dict[str, int] = {}
        self._saved: dict[str, _Saved] = defaultdict(lambda: _Saved(self._meaning))
        self.live([], 0)  # loads or compiles the kernel now, and not while the database is locked

    def newest(self, series: str) -> int | None:
        """Return the time of a series' newest accepted reading, if it has had one."""
        time = self._saved[series].newest if series in self._saved else NEVER
        return None if time == NEVER else time

    def dump(self, series: str) -> bytes:
        """Return all that `restore` needs to go on with a series."""
        live = self._state(self._row(series))
        return msgspec.msgpack.encode(msgspec.structs.replace(self._saved[series], live=live))

    def restore(self, series: str, dumped: bytes) -> None:
        """Go on from a `dump`. If the settings have changed since, the series starts afresh."""
        saved = msgspec.msgpack.decode(dumped, type=_Saved)
        if saved.grid == self._meaning:
            self._arrays.load(self._row(series), saved.live)
            self._saved[series], saved.live = saved, {}

    def live(self, readings: Sequence[Reading], now: int) -> Values:
        """Ingest readings in their order of arrival."""
        rows = np.array([self._row(each.series) for each in readings], np.int64)
        times = np.array([each.time for each in readings], np.int64)
        found, is_taken = self._admit(
            rows, times, np.array([r.value for r in readings], float), now
        )
        for reading in (readings[i] for i in np.flatnonzero(is_taken).tolist()):
            saved = self._saved[reading.series]
            saved.newest = max(saved.newest, reading.time)
        return found

    def load(self, piece: Piece, now: int) -> tuple[Values, tuple[int, int]]:
        """Ingest loaded readings, and return their steps and the period that these replace."""
        (times, values), saved = piece.readings(), self._saved[piece.series]
        self._arrays.load(_LOADING, saved.loaded if saved.loaded_until == piece.start else {})
        rows = np.full(len(times), _LOADING)
        found, _ = self._admit(rows, times, values, now)
        saved.loaded, saved.loaded_until = self._state(_LOADING), piece.end
        if len(times) and times[-1] >= saved.newest:  # so live readings go on from the load
            self._arrays.load(self._row(piece.series), saved.loaded)
            saved.newest = int(times[-1])
        if not (self._rules.aggregate or self._rules.cumulative):
            return found, (piece.start, piece.end)
        # The steps at its edges need readings from outside the load, so they keep what they had.
        first, end = (
            (int(found.time.min()), int(found.time.max()) + 1) if len(found.time) else (0, 0)
        )
        return found, (NEVER if piece.start == NEVER and end else first, end)

    def _admit(
        self, rows: Integers, times: Integers, values: Floats, now: int
    ) -> tuple[Values, np.ndarray]:
        """Return the steps that readings give, and whether each reading was taken."""
        state, rules, count = self._arrays.state, self._rules, len(rows)
        values = np.where(np.abs(values) < HUGE, values, np.nan)
        before = state.watermark[rows]
        clock = np.full(count, now), np.zeros(count, bool)
        steps = watermarks.admit(
            state, rules, watermarks.arrive(self._grid, rules, rows, times, values, *clock)
        )
        # A correction that is too late for a worker is still the best that is known of its step.
        is_step = np.isin(steps.verdict, (Verdict.ADVANCE, Verdict.REPAIR, Verdict.LATE))
        (index,) = np.nonzero(is_step & steps.exact & np.isfinite(steps.value))
        parts = [(index, steps.slot[index], steps.value[index])]
        if rules.absent:
            parts[:0] = self._absent(rows, before, steps)
        index, slots, values = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(index, kind="stable")
        found = Values(index[order], self._grid.label(slots[order]), values[order])
        return found, (steps.verdict < Verdict.OFF_GRID) & np.isfinite(steps.value)

    def _absent(
        self, rows: Integers, before: Integers, steps: Steps
    ) -> Iterator[tuple[Integers, Integers, Floats]]:
        """Yield the steps that a reading has skipped, where the settings give those a value."""
        previous = dict(zip(rows.tolist(), before.tolist(), strict=True))
        for i in np.flatnonzero(steps.verdict == Verdict.ADVANCE).tolist():
            row, slot = int(rows[i]), int(steps.slot[i])
            if np.isfinite(steps.absent[i]) and 1 < slot - previous[row] <= self._rules.window:
                slots = np.arange(previous[row] + 1, slot)
                yield np.full(len(slots), i), slots, np.full(len(slots), steps.absent[i])
            previous[row] = slot

    def _row(self, series: str) -> int:
        if series not in self._rows:
            row = self._rows[series] = len(self._rows) + 1
            self._arrays.reserve(row + 1)
            self._arrays.load(row, {})
        return self._rows[series]

    def _state(self, row: int) -> dict[str, bytes]:
        return dict(sorted(self._arrays.dump(row).items() - self._fresh.items()))

"""Covariates: a store of published values with their revisions, and each series' recent values.

The store answers as-of (point-in-time) queries, so a forecast sees only what was available when it
was issued. It keeps each value at its own time, and `resampling` brings them onto the grid. *Known*
covariates have values for future steps, and come first on every covariate axis. *Past* covariates
do not.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from foreband.arrays import HUGE, NEVER, Flags, Floats, Integers, Singles
from foreband.jit import kernel
from foreband.schemas.errors import RecordError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import to_datetime
from foreband.schemas.step import DAY, milliseconds
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.ingest.resampling import REVISION, Resampling, look_up

_pack = struct.Struct("<qqd").pack
_LONGEST_NOTICE = 731 * DAY
"""A value may be published this many milliseconds before a forecast's horizon reaches it."""


class Revisions:
    """The published values of one covariate, sorted by time and then by `available_at`.

    Of two that have both the same, the later arrival wins. A value whose `available_at` is `NEVER`
    has always been available, and replaces all that arrived earlier for its time. Beyond `capacity`
    revisions, some are dropped as by `shorten`.
    """

    def __init__(self, capacity: int | None, table: np.ndarray | None = None) -> None:
        self._capacity = capacity
        self._table = np.empty(0, REVISION) if table is None else table
        self._unsorted, self._now = bytearray(), -NEVER
        self.lead = 0 if table is None else _lead(table)
        """No revision in `table` was available more than this many milliseconds before its time."""

    def __len__(self) -> int:
        return len(self._table) + len(self._unsorted) // REVISION.itemsize

    def add(self, time: int, available_at: int, value: float, now: int = -NEVER) -> None:
        """Add one revision. Sorting is put off until `table` is called or many have gathered."""
        self._now = now
        self._unsorted += _pack(time, available_at, value)
        if len(self._unsorted) > max(self._table.nbytes, 2**15):
            self.table()

    def table(self) -> np.ndarray:
        """Return the sorted `REVISION` records. The array is never changed, so it may be shared."""
        if self._unsorted:
            fresh, self._unsorted = np.frombuffer(self._unsorted, REVISION), bytearray()
            # Only the tail needs sorting again, and for a live feed the tail is short.
            untouched = np.searchsorted(self._table["time"], fresh["time"].min())
            tail = _without_superseded(np.concatenate([self._table[untouched:], fresh]))
            self._table = np.concatenate([self._table[:untouched], tail])
            self.lead = max(self.lead, _lead(fresh))
            if self._capacity:
                self.shorten(self._capacity, self._now)
        return self._table

    def shorten(self, most: int, now: int) -> int:
        """Keep at most `most` revisions, and return how many were dropped.

        The earliest go first. But times after `now` are sure of only half of the places, and the
        furthest of them go first, so that values for the future cannot push out the current ones.
        """
        table = self.table()
        if len(table) <= most:
            return 0
        end = min(max(int(table["time"].searchsorted(now, "right")) + most // 2, most), len(table))
        self._table = table[end - most : end].copy()  # a view would keep the rest in memory
        return len(table) - most


def _lead(table: np.ndarray) -> int:
    return int((table["time"] - table["available_at"]).max())


def _without_superseded(table: np.ndarray) -> np.ndarray:
    """Sort revisions that are given in order of arrival, and drop those that were replaced."""
    newest_arrival: dict[int, int] = {}
    for arrival in np.flatnonzero(table["available_at"] == NEVER).tolist():
        newest_arrival[int(table["time"][arrival])] = arrival
    kept = [i for i, time in enumerate(table["time"].tolist()) if i >= newest_arrival.get(time, 0)]
    table = table[kept]
    table = table[np.lexsort((table["available_at"], table["time"]))]
    keys = table[["time", "available_at"]]
    return np.compress(np.append(keys[1:] != keys[:-1], True), table)


class CovariateStore:
    """The published covariates of one group of series.

    A value belongs either to one series or, where `series` is None, to the whole group. A series'
    own value wins over the group's. `capacity` limits the revisions kept of each covariate, for
    each series and for the group; None keeps all.
    """

    def __init__(self, settings: ForecastSettings, capacity: int | None = 100_000) -> None:
        self._columns = {name: column for column, name in enumerate(settings.stored_covariates)}
        self._past = {self._columns[name] for name in settings.past}
        self._grid, self.resampling = Grid(settings), Resampling.of(settings)
        self._packed = np.array(self.resampling, np.int64)
        self._capacity = capacity
        horizon = settings.horizon * self._grid.step.milliseconds
        self._furthest = milliseconds(settings.max_ahead) + horizon + _LONGEST_NOTICE
        self.now = -NEVER
        """The caller's wall clock in milliseconds, if it has one. A full store keeps the values
        around it."""
        self._scopes: dict[str | None, dict[int, Revisions]] = {}
        self.revised: set[str | None] | None = None
        """A set to which each `series` that gets a revision is added, or None to track nothing."""

    def check(self, time: int, now: int) -> None:
        """Raise `RecordError` if a value for `time` is too far ahead of the wall clock `now`."""
        if time > now + self._furthest:
            cause = "is more than two years beyond the horizon; see the setting max_ahead"
            raise RecordError("in_future", "time", f"{to_datetime(time).isoformat()} {cause}")

    def add(
        self, series: str | None, name: str, time: int, available_at: int, value: float
    ) -> None:
        """Add one revision for any time. A covariate that the settings do not name is ignored."""
        if (column := self._columns.get(name)) is not None:
            scope = self._scopes.setdefault(series, {})
            if column not in scope:
                scope[column] = Revisions(self._capacity)
            scope[column].add(time, available_at, value, self.now)
            if self.revised is not None:
                self.revised.add(series)

    @property
    def series(self) -> list[str]:
        """The series that have values of their own."""
        return [name for name in self._scopes if name is not None]

    def revisions(self) -> Iterator[Revisions]:
        """Yield the revisions of each covariate, of the group and of each series."""
        for scope in self._scopes.values():
            yield from scope.values()

    def tables(self, series: str | None) -> dict[str, np.ndarray]:
        """Return the revisions of a series' own covariates, or of the group's, by name."""
        names, scope = list(self._columns), self._scopes.get(series, {})
        return {names[column]: revisions.table() for column, revisions in scope.items()}

    def replace(self, series: str | None, tables: Mapping[str, np.ndarray]) -> None:
        """Replace all revisions of a series, or of the group, with sorted ones as from `tables`."""
        self._scopes[series] = {
            self._columns[name]: Revisions(self._capacity, table)
            for name, table in tables.items()
            if len(table)
        }
        if not self._scopes[series]:
            del self._scopes[series]

    def __iter__(self) -> Iterator[tuple[str | None, str, int, int, float]]:
        """Yield every revision, as the arguments of `add`."""
        names = list(self._columns)
        for series, scope in self._scopes.items():
            for column, revisions in scope.items():
                for time, available_at, value in revisions.table().tolist():
                    yield series, names[column], time, available_at, value

    def as_of(self, series: Sequence[str], first: Integers, cutoff: Integers, count: int) -> Floats:
        """Return the values [len(series), covariates, count] as they were known at a given time.

        Line `n` covers `count` slots from `first[n]`. They are resampled from the newest revisions
        that were available by the time `cutoff[n]`, in milliseconds, and are NaN where those give
        no value. A past covariate has only the first slot.
        """
        values = np.full((len(series), len(self._columns), count), np.nan)
        if not self._scopes:
            return values
        slots = first[:, None] + np.arange(count + 1)
        edges = self._grid.start(slots.ravel()).reshape(slots.shape)
        lines: dict[str | None, list[int]] = {None: list(range(len(series)))}
        for line, name in enumerate(series):
            if name in self._scopes:
                lines.setdefault(name, []).append(line)
        for scope, chosen in lines.items():
            own = np.array(chosen, np.int64)
            for column, revisions in self._scopes.get(scope, {}).items():
                table, is_past = revisions.table(), column in self._past
                lead, grid = revisions.lead, self._packed
                look_up(table, lead, grid, is_past, own, edges, cutoff, column, values)
        return values


class CovariateWindow(NamedTuple):
    """A ring buffer of each series' covariates over its window. It is empty if there are none."""

    slots: Integers
    """[series, window] The slot that each place holds. Slot `s` has the place `s % window`."""
    values: Singles
    """[series, window, covariates] The values in their own units, with NaN where missing."""


def initial(window: int, covariates: int) -> CovariateWindow:
    """Return an empty window of covariates for one series."""
    length = window if covariates else 0
    return CovariateWindow(
        slots=np.full((1, length), NEVER), values=np.zeros((1, length, covariates), np.float32)
    )


@kernel
def gather(
    state: CovariateWindow,
    rows: Integers,
    slots: Integers,
    current: Floats,
    issued_at: Integers,
    advancing: Flags,
    future: Floats,
    out: Singles,
) -> None:
    """Store each reading's covariates in `state`, and write the covariate input of each origin.

    - `current` [readings, covariates] holds the values for `slots` [readings], or NaN.
    - `advancing` [readings] marks the readings that make an origin, whose slot is in `issued_at`.
    - `future` [origins, known, horizon] holds the known covariates at the targets, or NaN.
    - `out` [origins, covariates, 2, window + horizon] must come zeroed. It receives the values,
      oldest first, and a mask that is 1 where there is a value.
    """
    length, count = state.values.shape[1:]
    n = 0
    for i in range(len(rows)):
        row, place = rows[i], slots[i] % length
        for column in range(count):
            if abs(current[i, column]) < HUGE:
                if slots[i] != state.slots[row, place]:
                    state.slots[row, place] = slots[i]
                    for other in range(count):
                        state.values[row, place, other] = np.nan
                state.values[row, place, column] = current[i, column]
        if not advancing[i]:
            continue
        for position in range(length):
            slot = issued_at[i] - length + 1 + position
            if state.slots[row, slot % length] == slot:
                for column in range(count):
                    value = state.values[row, slot % length, column]
                    if not np.isnan(value):
                        out[n, column, 0, position], out[n, column, 1, position] = value, 1
        for column in range(future.shape[1]):
            for h in range(future.shape[2]):
                if abs(future[n, column, h]) < HUGE:
                    out[n, column, 0, length + h] = future[n, column, h]
                    out[n, column, 1, length + h] = 1
        n += 1

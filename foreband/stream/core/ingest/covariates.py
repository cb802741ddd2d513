"""Covariates: a store of published values with their revisions, and each series' recent values.

The store answers as-of (point-in-time) queries, so a forecast sees only what was available when it
was issued. *Known* covariates have values for future steps, and come first on every covariate axis.
*Past* covariates do not.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers, Singles
from foreband.jit import kernel

REVISION = np.dtype([("slot", "<i8"), ("available_at", "<i8"), ("value", "<f8")])
"""One published value: its slot, the time from which it is available (in ms), and the value."""
_pack = struct.Struct("<qqd").pack
_HUGE = 1e30
"""The magnitude from which a value counts as missing, so that the rest fit in a float32."""


class Revisions:
    """The published values of one covariate, sorted by slot and then by time of availability.

    Of two with the same slot and time, the later arrival wins. A value whose `available_at` is
    `NEVER` has always been available, and replaces all that arrived earlier for its slot. Beyond
    `capacity` revisions, the earliest slots are dropped.
    """

    def __init__(self, capacity: int | None, table: np.ndarray | None = None) -> None:
        self._capacity = capacity
        self._table = np.empty(0, REVISION) if table is None else table
        self._unsorted = bytearray()

    def add(self, slot: int, available_at: int, value: float) -> None:
        """Add one revision. Sorting is put off until `table` is called or many have gathered."""
        self._unsorted += _pack(slot, available_at, value)
        if len(self._unsorted) > max(self._table.nbytes, 2**15):
            self.table()

    def table(self) -> np.ndarray:
        """Return the sorted `REVISION` records. The array is never changed, so it may be shared."""
        if self._unsorted:
            fresh, self._unsorted = np.frombuffer(self._unsorted, REVISION), bytearray()
            # Only the tail needs sorting again, and for a live feed the tail is short.
            untouched = np.searchsorted(self._table["slot"], fresh["slot"].min())
            tail = _without_superseded(np.concatenate([self._table[untouched:], fresh]))
            self._table = np.concatenate([self._table[:untouched], tail])
            if self._capacity:
                self._table = self._table[-self._capacity :]
        return self._table


def _without_superseded(table: np.ndarray) -> np.ndarray:
    """Sort revisions that are given in order of arrival, and drop those that were replaced."""
    newest_arrival: dict[int, int] = {}
    for arrival in np.flatnonzero(table["available_at"] == NEVER).tolist():
        newest_arrival[int(table["slot"][arrival])] = arrival
    kept = [i for i, slot in enumerate(table["slot"].tolist()) if i >= newest_arrival.get(slot, 0)]
    table = table[kept]
    table = table[np.lexsort((table["available_at"], table["slot"]))]
    keys = table[["slot", "available_at"]]
    return np.compress(np.append(keys[1:] != keys[:-1], True), table)


class CovariateStore:
    """The published covariates of one group of series.

    A value belongs either to one series or, where `series` is None, to the whole group. A series'
    own value wins over the group's. `capacity` limits the revisions kept of each covariate, for
    each series and for the group; None keeps all.
    """

    def __init__(self, names: Sequence[str], capacity: int | None = 100_000) -> None:
        self._columns = {name: column for column, name in enumerate(names)}
        self._capacity = capacity
        self._scopes: dict[str | None, dict[int, Revisions]] = {}
        self.revised: set[str | None] | None = None
        """A set to which `add` adds each `series` that it is given, or None to track nothing."""

    def add(
        self, series: str | None, name: str, slot: int, available_at: int, value: float
    ) -> None:
        """Add one revision. A covariate that is not among the store's names is ignored."""
        if (column := self._columns.get(name)) is not None:
            scope = self._scopes.setdefault(series, {})
            if column not in scope:
                scope[column] = Revisions(self._capacity)
            scope[column].add(slot, available_at, value)
            if self.revised is not None:
                self.revised.add(series)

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
                for slot, available_at, value in revisions.table().tolist():
                    yield series, names[column], slot, available_at, value

    def as_of(self, series: Sequence[str], first: Integers, cutoff: Integers, count: int) -> Floats:
        """Return the values [len(series), covariates, count] as they were known at a given time.

        Line `n` covers `count` slots from `first[n]`. Each slot has its newest revision that was
        available by the time `cutoff[n]`, in milliseconds, or NaN if there was none.
        """
        values = np.full((len(series), len(self._columns), count), np.nan)
        lines: dict[str | None, list[int]] = {None: list(range(len(series)))}
        for line, name in enumerate(series):
            if name in self._scopes:
                lines.setdefault(name, []).append(line)
        for scope, chosen in lines.items():
            for column, revisions in self._scopes.get(scope, {}).items():
                _look_up(
                    revisions.table(), np.array(chosen, np.int64), first, cutoff, column, values
                )
        return values


@kernel
def _look_up(
    table: np.ndarray, lines: Integers, first: Integers, cutoff: Integers, column: int, out: Floats
) -> None:
    """Write one covariate's as-of values to `out[lines, column]`, leaving slots that have none.

    A binary search finds the first slot. Later revisions then overwrite earlier ones.
    """
    for line in lines:
        start, end = 0, len(table)
        while start < end:
            middle = (start + end) // 2
            if table[middle]["slot"] < first[line]:
                start = middle + 1
            else:
                end = middle
        for revision in table[start:]:
            ahead = revision["slot"] - first[line]
            if ahead >= out.shape[2]:
                break
            if revision["available_at"] <= cutoff[line]:
                out[line, column, ahead] = revision["value"]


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
            if abs(current[i, column]) < _HUGE:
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
                if abs(future[n, column, h]) < _HUGE:
                    out[n, column, 0, length + h] = future[n, column, h]
                    out[n, column, 1, length + h] = 1
        n += 1

"""Merges live readings, loaded ones and covariates into a `Table`. It has no I/O and no clock.

Times are milliseconds since 1970.
"""

import math
import zlib
from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from msgspec.structs import replace

from foreband.arrays import NEVER, Flags, Floats, Integers
from foreband.history.pieces import Piece
from foreband.schemas.events import ENDINGS, Events, span
from foreband.schemas.messages import Covariates, Event, Reading, to_datetime, to_milliseconds
from foreband.stream.groups import Groups
from foreband.tables import Table


class Merged(NamedTuple):
    """Readings of one series. Each array is [readings]."""

    time: Integers
    value: Floats
    arrived: Integers
    """The timestamp of the Kafka record that brought each."""

    def take(self, chosen: Flags | Integers) -> "Merged":
        """Return the `chosen` readings."""
        return Merged._make(part[chosen] for part in self)


@dataclass
class _Rows:
    """What the topics hold for one series, or for a whole group, in order of arrival."""

    places: "array[int]" = field(default_factory=lambda: array("q"))
    """The time, arrival, partition and offset of each live reading."""
    values: "array[float]" = field(default_factory=lambda: array("d"))
    pieces: list[tuple[Piece, int]] = field(default_factory=list)
    """Each with its arrival."""
    covariates: "array[float]" = field(default_factory=lambda: array("d"))
    """The arrival, time, `available_at` or NaN, column and value of each covariate's value."""
    count: int = 0


class Histories:
    """The histories of the series that are `wanted`, with the `covariates` that are named.

    Readings are kept from the first of the `bounds` to before the second. Beyond `most` rows, the
    quarter of the series whose names have the highest hashes is dropped, and ignored from then on.
    One series is always kept, however long.
    """

    def __init__(
        self,
        groups: Groups,
        wanted: Callable[[str], bool],
        covariates: Sequence[str],
        bounds: tuple[int, int] = (NEVER, -NEVER),
        most: float = math.inf,
    ) -> None:
        self.groups, self.covariates, self.bounds = groups, covariates, bounds
        self.events = Events()
        """The events that stand."""
        self._wanted, self._most = wanted, most
        self._series: dict[str, _Rows] = defaultdict(_Rows)
        self._shared: dict[str, _Rows] = defaultdict(_Rows)
        self._count, self._highest = 0, 2**32

    @property
    def names(self) -> list[str]:
        """The series that have readings, live or loaded."""
        return [name for name, rows in self._series.items() if rows.values or rows.pieces]

    def wants(self, series: str) -> bool:
        """Return whether a series is kept."""
        return series in self._series or (self._wanted(series) and _rank(series) <= self._highest)

    def count(self, series: str) -> int:
        """Return the number of rows that are held for a series, replaced ones included."""
        return self._series[series].count if series in self._series else 0

    def pieces(self, series: str) -> list[Piece]:
        """Return the loads of a series, oldest first."""
        return [piece for piece, _ in self._series.get(series, _Rows()).pieces]

    def add_reading(self, reading: Reading, arrived: int, partition: int, offset: int) -> None:
        """Add a live reading and the covariates that it carries, given its record's place."""
        series, time = reading.series, reading.time
        if not (self.bounds[0] <= time < self.bounds[1] and self.wants(series)):
            return
        if reading.covariates:  # they came with the reading, so no earlier forecast had them
            carried = Covariates(time, reading.covariates, series, available_at=time + 1)
            self.add_covariates(carried, arrived)
        if reading.value is not None and self.wants(series):  # a worker too keeps the earlier value
            rows = self._series[series]
            rows.places.extend((time, arrived, partition, offset))
            rows.values.append(reading.value)
            self._grow(rows, 1)

    def add_piece(self, piece: Piece, arrived: int) -> None:
        """Add loaded readings."""
        if piece.end > self.bounds[0] and piece.start < self.bounds[1] and self.wants(piece.series):
            self._series[piece.series].pieces.append((piece, arrived))
            self._grow(self._series[piece.series], len(piece.readings()[0]))

    def add_covariates(self, record: Covariates, arrived: int) -> None:
        """Add a record's values of the covariates that were named."""
        if record.series is not None and not self.wants(record.series):
            return
        rows = self._shared[record.group] if record.series is None else self._series[record.series]
        known = math.nan if record.available_at is None else record.available_at
        before = len(rows.covariates)
        for column, name in enumerate(self.covariates):
            if (value := record.covariates.get(name)) is not None:
                rows.covariates.extend((arrived, record.time, known, column, value))
        self._grow(rows, (len(rows.covariates) - before) // 5)

    def readings(self, series: str) -> Merged:
        """Return a series' readings in order of time, with the last to arrive for each step.

        What a reset without a time has discarded is left out.
        """
        rows = self._series.get(series, _Rows())
        time, arrived, partition, offset = np.array(rows.places, np.int64).reshape(-1, 4).T
        is_live, parts = np.ones(len(time), bool), list[Merged]()
        for piece, loaded_at in rows.pieces:
            ends = np.array([*piece.offsets, 0])[partition.clip(max=len(piece.offsets))]
            is_live &= _outside(time, piece) | (offset >= ends)
            parts = [each.take(_outside(each.time, piece)) for each in parts]
            times, values = piece.readings()
            parts.append(Merged(times, values, np.full(len(times), loaded_at)))
        parts.append(Merged(time, np.array(rows.values), arrived).take(is_live))
        merged = Merged._make(map(np.concatenate, zip(*parts, strict=True)))
        is_kept = (self.bounds[0] <= merged.time) & (merged.time < self.bounds[1])
        for event in self.events.of_series(series):
            if event.kind == "reset" and not event.start:
                is_kept &= merged.arrived >= _sent_at(event)
        merged = merged.take(is_kept)
        steps, group = merged.time, self.groups.group_of(series)
        if not self.groups.settings[group].aggregate:
            slots, is_on_grid = (grid := self.groups.grids[group]).snap(merged.time)
            steps = np.where(is_on_grid, grid.start(slots), merged.time)
        return merged.take(len(steps) - 1 - np.unique(steps[::-1], return_index=True)[1])

    def timed(self, event: Event) -> Event:
        """Return an event as a replay needs it: known from the start, and with its real time.

        One that happened at once is dated just after the newest reading that had arrived by then.
        """
        start = event.start
        if start is None and event.kind in (*ENDINGS, "like"):
            source = self.readings((event.kind == "like" and event.other) or event.series)
            before = source.time[source.arrived < _sent_at(event)]
            start = to_datetime(int(before[-1]) + 1) if len(before) else event.available_at
        return replace(event, start=start, available_at=None)

    def table(self, names: Collection[str], group: str, since_reset: bool = False) -> Table:
        """Return the history of some series, on the grid of `group`, with their events.

        With `since_reset`, a series begins at the last timed reset that its readings have reached.
        """
        order, events, parts = sorted(names), dict[str, Event](), list[Merged]()
        for name in order:
            merged = self.readings(name)
            for event in self.events.of_series(name):
                if event.kind != "reset" or (event.start and not since_reset):
                    events[event.id] = event
                elif (is_later := merged.time >= span(event)[0]).any():
                    merged = merged.take(is_later)
            parts.append(merged)
        time, value, _ = map(np.concatenate, zip(*parts, strict=True))
        codes = np.arange(len(order)).repeat([len(each.time) for each in parts])
        by_time = np.argsort(time, kind="stable")
        readings = {
            "series": pd.Categorical.from_codes(codes[by_time], order),
            "time": _times(time[by_time]),
            "value": value[by_time],
        }
        settings = self.groups.settings[group]
        standing = tuple(self.timed(each) for each in self.events if each.id in events)
        frames = pd.DataFrame(readings), self._covariates(order)
        return Table(*frames, settings.step, settings.offset, [], events=standing)

    def _covariates(self, names: Sequence[str]) -> pd.DataFrame:
        """Return the covariates of some series and of their groups, in order of arrival."""
        owners: list[tuple[str | None, _Rows]] = [
            *((None, self._shared[group]) for group in sorted({*map(self.groups.group_of, names)})),
            *((name, self._series.get(name, _Rows())) for name in names),
        ]
        parts = [np.array(rows.covariates).reshape(-1, 5) for _, rows in owners]
        series = np.array([name for name, _ in owners], object).repeat([*map(len, parts)])
        arrived, time, known, column, value = np.concatenate(parts).T
        columns = {
            "series": series,
            "time": _times(time.astype(np.int64)),
            "available_at": _times(pd.array(known, "Int64")),
            "name": np.array(self.covariates, object)[column.astype(np.int64)],
            "value": value,
        }
        return pd.DataFrame(columns).take(np.argsort(arrived, kind="stable")).reset_index(drop=True)

    def _grow(self, rows: _Rows, count: int) -> None:
        rows.count += count
        self._count += count
        if self._count > self._most and len(self._series) > 1:
            names = sorted(self._series, key=_rank)
            kept = len(names) * 3 // 4
            self._highest = _rank(names[kept - 1])
            self._count -= sum(self._series.pop(name).count for name in names[kept:])


def _outside(times: Integers, piece: Piece) -> Flags:
    return (times < piece.start) | (times >= piece.end)


def _sent_at(event: Event) -> int:
    return to_milliseconds(event.available_at) if event.available_at else NEVER


def _rank(series: str) -> int:
    return zlib.crc32(series.encode())


def _times(milliseconds: object) -> pd.DatetimeIndex:
    return pd.to_datetime(milliseconds, unit="ms", utc=True)

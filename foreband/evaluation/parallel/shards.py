"""A table cut into shards of series, each small enough to be replayed and scored in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from foreband.arrays import Integers
from foreband.tables import Table
from foreband.training.data.history import History, as_milliseconds

SHARD_SIZE = 2**18
"""The readings or the scored targets of a shard, whichever are more. Its last series goes over."""


@dataclass(frozen=True)
class Shard:
    table: Table
    """All rows of its series, and the covariates that they see."""
    names: list[str]
    start: int
    """The place of the first of `names` among all series."""
    arrivals: Integers
    """The place in the whole history of each of its readings that is replayed."""


class Shards:
    """The series of a history, in order of their first reading. A shard is made when it is needed.

    The cut depends on the data alone, so no result depends on what runs the shards. Unless
    `sharded`, there is only one.
    """

    def __init__(self, history: History, test_from: int, sharded: bool = True) -> None:
        self._table, settings = history.table, history.settings
        readings, covariates = self._table.readings, self._table.covariates
        self._readings, self._covariates = _Rows(readings), _Rows(covariates)
        self._first_row = int((as_milliseconds(readings["time"]) < history.time[0]).sum())
        self._length = len(history)
        codes, names = self._readings.texts["series"]
        replayed = codes[self._first_row :][: self._length]
        order = pd.unique(replayed)
        self.names: list[str] = names.take(order).tolist()

        # A step is the target of each gate once, or else of a whole horizon of origins.
        targets = len(settings.gate) or settings.horizon
        tested = np.bincount(replayed[history.time >= test_from], minlength=len(names))
        sizes = np.maximum(tested * targets, np.bincount(codes))[order]
        places = (sizes.cumsum() - sizes) // SHARD_SIZE * sharded
        _, self._starts, shard_of = np.unique(places, return_index=True, return_inverse=True)
        by_name = pd.Series(shard_of, self.names)
        self._readings.deal(by_name)
        self._covariates.deal(by_name)

    def __len__(self) -> int:
        return len(self._starts)

    def __iter__(self) -> Iterator[Shard]:
        ends = [*self._starts[1:].tolist(), len(self.names)]
        for number, (start, end) in enumerate(zip(self._starts.tolist(), ends, strict=True)):
            rows = self._readings.of(number)
            table = replace(
                self._table,
                readings=self._readings.take(rows),
                covariates=self._covariates.take(self._covariates.of(number)),
                notes=[],
            )
            arrivals = rows - self._first_row
            is_replayed = (arrivals >= 0) & (arrivals < self._length)
            yield Shard(table, self.names[start:end], start, arrivals[is_replayed])


class _Rows:
    """The rows of a frame, by the shard of their `series`. A row with none is in every shard."""

    _UNUSED, _SHARED = -2, -1

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self._by_shard: dict[int, Integers] = {}
        # To take a few rows from Arrow's text can cost as much as to take them all.
        self.texts: dict[str, tuple[np.ndarray, Any]] = {}
        """For each column of text, a code for each row, and the distinct values."""
        for name in {"series", "name"} & set(frame):
            codes, distinct = pd.factorize(frame[name])
            self.texts[name] = codes.astype(np.int32), distinct

    def deal(self, shard_by_name: pd.Series) -> None:
        codes, names = self.texts["series"]
        known = shard_by_name.reindex(names.tolist(), fill_value=self._UNUSED).to_numpy()
        shards = np.append(known, self._SHARED).astype(np.int32)[codes]
        rows = np.argsort(shards, kind="stable")
        numbers, starts = np.unique(shards[rows], return_index=True)
        self._by_shard = dict(zip(numbers.tolist(), np.split(rows, starts)[1:], strict=True))

    def of(self, shard: int) -> Integers:
        """The shard's rows, in the frame's order."""
        parts = [self._by_shard.get(each, np.empty(0, np.int64)) for each in (self._SHARED, shard)]
        return np.sort(np.concatenate(parts))

    def take(self, rows: Integers) -> pd.DataFrame:
        columns = {name: cells.array for name, cells in self._frame.items()}
        taken = {
            name: cells.take(rows) for name, cells in columns.items() if name not in self.texts
        }
        for name, (codes, distinct) in self.texts.items():
            taken[name] = distinct.array.take(codes[rows], allow_fill=True)
        return pd.DataFrame({name: taken[name] for name in columns})

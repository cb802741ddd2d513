"""Splits a table into shards of whole series, each small enough to replay and score in memory."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from foreband.arrays import Integers
from foreband.schemas.messages import Event
from foreband.tables import Table
from foreband.training.data.history import History

SHARD_SIZE = 2**18
"""The intended size of a shard. A series counts as its number of readings or of scored targets,
whichever is higher. No series is split, so a shard's last one may take it over this size.
"""


@dataclass(frozen=True)
class Shard:
    """Some of the series of a table, which can be replayed without the others."""

    table: Table
    """All readings of its series, with their own covariates and those that all series share."""
    names: list[str]
    """The names of its series, in the order of `Shards.names`."""
    start: int
    """The index of the first of `names` in `Shards.names`."""
    arrivals: Integers
    """[replayed readings] The index of each in the whole history, by which the forecasts of all
    shards can be put back in order.
    """


class Shards:
    """The shards of a history, each of which is built only when iteration reaches it.

    Series are taken in order of their first reading, but those that events link stay together. The
    split depends only on the data and the settings, so no result depends on the number of threads
    or workers. `test_from` is the start of the test, in milliseconds since 1970. If `sharded` is
    false, one shard holds everything.
    """

    def __init__(self, history: History, test_from: int, sharded: bool = True) -> None:
        self._table, settings = history.table, history.settings
        readings, covariates = self._table.readings, self._table.covariates
        self._readings, self._covariates = _Rows(readings), _Rows(covariates)
        self._is_replayed, self._skipped = history.is_chosen, np.flatnonzero(~history.is_chosen)
        codes, names = self._readings.texts["series"]
        replayed = codes[history.is_chosen]
        order, self._links = pd.unique(replayed), _links(self._table.events)
        keys = [self._links.get(name, name) for name in names.take(order).tolist()]
        linked = pd.factorize(np.array(keys, object))[0]
        order, linked = order[np.argsort(linked, kind="stable")], np.sort(linked)
        self.names: list[str] = names.take(order).tolist()
        """The names of all series that are replayed, shard after shard."""

        # A step is the target of each gate once, or else of a whole horizon of origins.
        targets = len(settings.gate) or settings.horizon
        tested = np.bincount(replayed[history.time >= test_from], minlength=len(names))
        sizes = np.maximum(tested * targets, np.bincount(codes))[order]
        places = (sizes.cumsum() - sizes)[linked.searchsorted(linked)] // SHARD_SIZE * sharded
        _, self._starts, shard_of = np.unique(places, return_index=True, return_inverse=True)
        by_name = pd.Series(shard_of, self.names)
        self._readings.assign(by_name)
        self._covariates.assign(by_name)

    def __len__(self) -> int:
        return len(self._starts)

    def __iter__(self) -> Iterator[Shard]:
        ends = [*self._starts[1:].tolist(), len(self.names)]
        for number, (start, end) in enumerate(zip(self._starts.tolist(), ends, strict=True)):
            rows, names = self._readings.of(number), self.names[start:end]
            own = {self._links.get(name, name) for name in names}
            events = (e for e in self._table.events if self._links.get(e.series, e.series) in own)
            table = replace(
                self._table,
                readings=self._readings.take(rows),
                covariates=self._covariates.take(self._covariates.of(number)),
                notes=[],
                events=tuple(events),
            )
            rows = rows[self._is_replayed[rows]]
            yield Shard(table, names, start, rows - self._skipped.searchsorted(rows))


def _links(events: Iterable[Event]) -> dict[str, str]:
    """Return, for each series that events link to others, one name that they all share."""
    sets: dict[str, set[str]] = {}
    for pair in ((each.series, each.other) for each in events if each.other):
        smaller, larger = sorted((sets.setdefault(name, {name}) for name in pair), key=len)
        larger |= smaller
        sets |= dict.fromkeys(smaller, larger)
    return {name: next(iter(own)) for name, own in sets.items()}


class _Rows:
    """An index of the rows of a frame, by the shard of their `series`.

    A row with no series, such as a shared covariate, belongs to every shard.
    """

    _UNUSED, _SHARED = -2, -1

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self._by_shard: dict[int, Integers] = {}
        # Text is kept as codes, since taking a few rows of an Arrow string column can cost as much
        # as taking them all.
        self.texts: dict[str, tuple[np.ndarray, Any]] = {}
        """A code for each row and the distinct values, for each column of text."""
        for name in {"series", "name"} & set(frame):
            codes, distinct = pd.factorize(frame[name])
            self.texts[name] = codes.astype(np.int32), distinct

    def assign(self, shard_by_name: pd.Series) -> None:
        """Assign each row to its series' shard. A series that is not listed is in no shard."""
        codes, names = self.texts["series"]
        known = shard_by_name.reindex(names.tolist(), fill_value=self._UNUSED).to_numpy()
        shards = np.append(known, self._SHARED).astype(np.int32)[codes]
        rows = np.argsort(shards, kind="stable")
        numbers, starts = np.unique(shards[rows], return_index=True)
        self._by_shard = dict(zip(numbers.tolist(), np.split(rows, starts)[1:], strict=True))

    def of(self, shard: int) -> Integers:
        """Return the positions of a shard's rows in the frame, ascending."""
        parts = [self._by_shard.get(each, np.empty(0, np.int64)) for each in (self._SHARED, shard)]
        return np.sort(np.concatenate(parts))

    def take(self, rows: Integers) -> pd.DataFrame:
        """Return a new frame of the rows at these positions."""
        columns = {name: cells.array for name, cells in self._frame.items()}
        taken = {
            name: cells.take(rows) for name, cells in columns.items() if name not in self.texts
        }
        for name, (codes, distinct) in self.texts.items():
            taken[name] = distinct.array.take(codes[rows], allow_fill=True)
        return pd.DataFrame({name: taken[name] for name in columns})

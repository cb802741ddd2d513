"""Sorts forecasts by series on disk, so that only those of a few series are in memory at once."""

from collections import defaultdict
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
import pandas as pd

from foreband.arrays import NEVER
from foreband.tables.published import MEDIAN

SCHEDULES, ROLLING = KINDS = "schedules", "forecasts"
"""The kinds of forecast, which are scored apart. They are named after their topics."""
BATCH = 16
"""The number of series that are scored together."""


class Source(NamedTuple):
    """Whose forecasts some rows are, and of which kind."""

    name: str
    kind: str


class Spool:
    """Parts as `read_published` and `Rival.parts` give them, kept in a temporary `file`."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._places: dict[tuple[Source, int], list[int]] = defaultdict(list)
        self.numbers: dict[str, int] = {}
        """The number of each series, in order of arrival."""
        self.levels: dict[Source, set[float]] = {}
        """The levels at which each source has a quantile in all its rows."""

    def add(self, name: str, part: pd.DataFrame) -> None:
        """Keep the rows that have a median."""
        part = part[np.isfinite(part[MEDIAN])].drop(columns="model", errors="ignore")
        codes, names = pd.factorize(part["series"])
        numbers = [self.numbers.setdefault(each, len(self.numbers)) for each in names]
        part = part.assign(series=np.array(numbers, np.int32)[codes])
        is_schedule = part["gate"] != NEVER if "gate" in part else np.zeros(len(part), bool)
        for kind, rows in ((SCHEDULES, part[is_schedule]), (ROLLING, part[~is_schedule])):
            if rows.empty:
                continue
            source = Source(name, kind)
            whole = {float(c[1:]) for c in rows if c[0] == "q" and np.isfinite(rows[c]).all()}
            self.levels[source] = self.levels.get(source, whole) & whole
            records = rows.to_records(index=False)
            for batch, lines in rows.groupby(rows["series"] // BATCH).indices.items():
                self._places[source, int(batch)].append(self._file.seek(0, 2))
                np.save(self._file, records[lines], allow_pickle=False)

    def batches(self, source: Source) -> Iterator[int]:
        """Yield the number of each batch of series in which a source has forecasts."""
        return iter(sorted(batch for own, batch in self._places if own == source))

    def read(self, source: Source, batch: int) -> pd.DataFrame | None:
        """Return a source's rows of one batch in their first order, with `series` as numbers."""
        pieces = []
        for place in self._places.get((source, batch), ()):
            self._file.seek(place)
            pieces.append(np.load(self._file))
        if len({piece.dtype for piece in pieces}) == 1:
            pieces = [np.concatenate(pieces)]
        return pd.concat(map(pd.DataFrame, pieces), ignore_index=True) if pieces else None

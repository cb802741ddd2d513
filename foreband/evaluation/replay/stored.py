"""Stores a replay that may be too large for memory, and reads it back by series or in parts.

As in `Replay`, a *line* is one forecast of one series.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from foreband.arrays import Integers
from foreband.evaluation.replay.run import Replay
from foreband.evaluation.replay.spool import Spool

PART_SIZE = 2**19
"""The most targets, over all lines, that are read back at once."""


def in_parts(lines: Integers, targets: int) -> Iterator[Integers]:
    """Split the indices `lines` into parts of up to `PART_SIZE` targets, at `targets` a line."""
    size = max(PART_SIZE // targets, 1)
    return (lines[start : start + size] for start in range(0, len(lines), size))


class StoredReplay:
    """A replay that is kept in a `Spool`, with only each line's series and order in memory.

    Add all parts before reading any, because the index by series is built only once.
    """

    def __init__(self) -> None:
        self.names: list[str] = []
        self._lines, self._scenarios, self._targets = Spool(), Spool(), 1
        self._series: list[Integers] = []
        self._moments: list[Integers] = []

    def add(self, part: Replay) -> None:
        """Append the lines of `part`, which must number its series as the earlier parts do."""
        columns = part.columns
        if (scenarios := columns.pop("scenarios", None)) is not None:
            # Only some lines have scenarios, so those lines point to theirs.
            columns["scenario"] = len(self._scenarios) + columns["drawn"].cumsum() - 1
            self._scenarios.append({"scenarios": scenarios})
        self._lines.append(columns)
        self.names, self._targets = part.names, part.quantiles.shape[1]
        self._series.append(part.series)
        self._moments.append(part.extras["gate" if "gate" in part.extras else "arrival"])

    def of(self, series: Iterable[str]) -> Replay | None:
        """Return the lines of the named `series` in the order added, or None if none exist."""
        found = [self._by_name[name] for name in series if name in self._by_name]
        return self._take(np.sort(np.concatenate(found))) if found else None

    def parts(self, without: Iterable[str] = ()) -> Iterator[Replay]:
        """Return all lines a part at a time, in the order in which the service would issue them.

        The series named in `without` are left out.
        """
        series = np.concatenate(self._series)
        lines = np.lexsort((series, np.concatenate(self._moments)))
        is_wanted = ~pd.Index(self.names).isin(list(without))
        return map(self._take, in_parts(lines[is_wanted[series[lines]]], self._targets))

    @cached_property
    def _by_name(self) -> dict[str, Integers]:
        """The indices of each series' lines, by its name."""
        series = np.concatenate(self._series)
        lines = pd.Series(series).groupby(series).indices
        return {self.names[index]: own for index, own in lines.items()}

    def _take(self, lines: Integers) -> Replay:
        """Read the lines with these indices, and their scenarios."""
        columns = self._lines.read(lines)
        if (places := columns.pop("scenario", None)) is not None:
            columns |= self._scenarios.read(places[columns["drawn"]])
        return Replay.of(columns, self.names)

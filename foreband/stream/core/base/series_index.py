"""The row that each series has in the state arrays, and when each series was last heard from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Integers


class Presence(NamedTuple):
    """The activity of each series, from which silence and expiry are detected."""

    heard_at: Integers
    """[series] The caller's wall clock at the newest accepted reading, in milliseconds."""
    silent: Flags
    """[series] True if the series was found silent, and no reading has been accepted since."""
    sequence: Integers
    """[series] The number of inputs taken so far, by which journal entries are numbered."""


def initial() -> Presence:
    """Return the presence of one series that has never been heard from."""
    return Presence(np.full(1, NEVER), np.zeros(1, bool), np.zeros(1, np.int64))


class SeriesIndex:
    """A mapping between the names of series and their rows, which reuses the rows it frees."""

    def __init__(self) -> None:
        self.rows: dict[str, int] = {}
        """The row of each current series."""
        self.names: list[str] = []
        """The name at each row. A free row keeps the name of its last series."""
        self.reuses_rows = True
        """If False, a row is only ever used for one name, so that a replay can go by rows."""
        self._free: list[int] = []
        self._reserved: dict[str, int] = {}

    def add(self, series: Sequence[str]) -> list[int]:
        """Give a row to each series that has none. Return those rows, which must then be reset."""
        fresh = []
        for name in series:
            if name not in self.rows:
                if name in self._reserved:
                    self._free.append(self._reserved.pop(name))
                elif not self._free:
                    self._free.append(len(self.names))
                    self.names.append("")
                row = self.rows[name] = self._free.pop()
                self.names[row] = name
                fresh.append(row)
        return fresh

    def forget(self, name: str) -> None:
        """Free the row of a series. Raises `KeyError` if it has none."""
        if self.reuses_rows:
            self._free.append(self.rows.pop(name))
        else:
            self._reserved[name] = self.rows.pop(name)

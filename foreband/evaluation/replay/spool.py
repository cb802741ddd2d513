"""Stores arrays that grow by rows, in memory at first and later in a temporary file."""

import os
import tempfile
import weakref
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from foreband.arrays import Integers
from foreband.schemas.errors import DataError

Columns = dict[str, np.ndarray]
"""Arrays by name, whose first axes have the same length."""

_IN_MEMORY = 2**26
"""The size in bytes above which a spool moves to a file."""


class Spool:
    """An append-only table of numeric arrays, whose rows can be read back in any order.

    Its temporary file has no name, so nothing is left behind even if the process is killed.

    >>> spool = Spool()
    >>> spool.append({"slot": np.arange(3), "path": np.eye(3)})
    >>> spool.read(np.array([2, 0]))["path"].tolist()
    [[0.0, 0.0, 1.0], [1.0, 0.0, 0.0]]
    """

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._layout: np.dtype[Any] = np.dtype([])
        self._count = 0
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._count

    def __reduce__(self) -> tuple[Any, ...]:
        # An open file cannot be copied or returned from another process, so its rows go instead.
        return Spool, (), self.read(np.arange(len(self)))

    def __setstate__(self, columns: Columns) -> None:
        if columns:
            self.append(columns)

    def append(self, columns: Mapping[str, np.ndarray]) -> None:
        """Add rows to the end. The first call fixes the names, types and trailing shapes.

        Raises `DataError` if the temporary file cannot be written, as when its disk is full.
        """
        if not self._layout.names:
            self._layout = np.dtype([(name, x.dtype, x.shape[1:]) for name, x in columns.items()])
        records = np.empty(len(next(iter(columns.values()))), self._layout)
        for name, values in columns.items():
            records[name] = values
        try:
            self._file.seek(0, os.SEEK_END)
            self._file.write(records.view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise DataError(
                f"cannot keep the forecasts in {tempfile.gettempdir()}: {error.strerror or error}; "
                "set TMPDIR to a folder with more room"
            ) from None
        self._count += len(records)

    def read(self, lines: Integers) -> Columns:
        """Return the rows with the indices `lines`, in that order.

        Consecutive rows are fetched with a single read.
        """
        ascending, places = np.unique(lines, return_inverse=True)
        records = np.empty(len(ascending), self._layout)
        starts = np.flatnonzero(np.diff(ascending, prepend=-2) > 1).tolist()
        for start, end in pairwise([*starts, len(records)]):
            self._file.seek(int(ascending[start]) * self._layout.itemsize)
            self._file.readinto(records[start:end].view(np.uint8).data)
        return {name: records[name][places] for name in self._layout.names or ()}

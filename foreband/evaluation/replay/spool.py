"""Arrays that grow by lines, and move to a temporary file once they are large."""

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
"""Arrays of one length, by name."""

_IN_MEMORY = 2**26
"""Bytes."""


class Spool:
    """Lines of one layout, as plain numbers. The file has no name, so nothing is left behind.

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
        # So that a result can be copied, or returned from another process. A file can be neither.
        return Spool, (), self.read(np.arange(len(self)))

    def __setstate__(self, columns: Columns) -> None:
        if columns:
            self.append(columns)

    def append(self, columns: Mapping[str, np.ndarray]) -> None:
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
        """These lines, in this order. Neighbours in the file are read together."""
        ascending, places = np.unique(lines, return_inverse=True)
        records = np.empty(len(ascending), self._layout)
        starts = np.flatnonzero(np.diff(ascending, prepend=-2) > 1).tolist()
        for start, end in pairwise([*starts, len(records)]):
            self._file.seek(int(ascending[start]) * self._layout.itemsize)
            self._file.readinto(records[start:end].view(np.uint8).data)
        return {name: records[name][places] for name in self._layout.names or ()}

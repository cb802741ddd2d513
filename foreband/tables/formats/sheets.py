"""The rows of a text file or a worksheet, before the table is found among them.

Most lines of a large text file are regular, and are held as Arrow columns in a `Run`. The other
lines, and all rows of a worksheet, are *loose*: each is a Python list.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise, zip_longest
from operator import itemgetter
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from foreband.tables.base.cells import TEXT

Row = list[str] | list[str | float]
Line = tuple[int, Row]
"""A line number and the row on that line."""
Texts = dict[int, list[str]]
"""The trimmed cells of some rows, by line number."""
Column: TypeAlias = pd.api.extensions.ExtensionArray | np.ndarray
"""One column's cells: text, or a worksheet's mix of text and numbers."""

_ROWS_AT_ONCE = 16


@dataclass(frozen=True)
class Run:
    """Consecutive lines from line `first` with equally many cells, held as columns of text."""

    first: int
    cells: pa.RecordBatch

    @property
    def lines(self) -> range:
        """The line numbers that the run covers."""
        return range(self.first, self.first + len(self.cells))

    def between(self, start: int, stop: int) -> "Run":
        """Return the part from line `start` up to, but not including, line `stop`."""
        start = max(start, self.first)
        return Run(start, self.cells.slice(start - self.first, max(stop - start, 0)))

    def rows(self, backwards: bool = False, width: int | None = None) -> Iterator[Line]:
        """Yield each line's number and first `width` cells.

        Most callers want only a few rows, so they are converted in small batches.
        """
        cells = self.cells.select(range(self.cells.num_columns)[:width])
        step = -1 if backwards else 1
        for start in range(0, len(cells), _ROWS_AT_ONCE)[::step]:
            part = cells.slice(start, _ROWS_AT_ONCE)
            texts = pa.concat_arrays(part.columns).to_numpy(zero_copy_only=False)
            rows = texts.reshape(-1, len(part)).T.tolist()
            yield from list(enumerate(rows, self.first + start))[::step]


@dataclass(frozen=True)
class Sheet:
    """All rows of a file or worksheet, titles and footers included. Each is loose or in a run."""

    loose: dict[int, Row]
    """The rows that are in no run, by line number. They ascend, as do the runs."""
    name: str = ""
    delimiter: str | None = None
    """The delimiter of a text file, or None for a worksheet."""
    runs: list[Run] = field(default_factory=list)

    def rows(self, backwards: bool = False, width: int | None = None) -> Iterator[Line]:
        """Iterate over each line's number and first `width` cells, in order or `backwards`."""
        lines = reversed(self.loose) if backwards else iter(self.loose)
        runs = reversed(self.runs) if backwards else self.runs
        return heapq.merge(
            ((line, self.loose[line][:width]) for line in lines),
            (row for run in runs for row in run.rows(backwards, width)),
            key=itemgetter(0),
            reverse=backwards,
        )

    def between(self, start: int, stop: int) -> "Sheet":
        """Return the rows from line `start` up to, but not including, line `stop`."""
        loose = {line: row for line, row in self.loose.items() if start <= line < stop}
        runs = [run.between(start, stop) for run in self.runs if start < run.lines.stop]
        return replace(self, loose=loose, runs=[run for run in runs if run.lines])

    def loosen_undated(self, at: int) -> "Sheet":
        """Return a copy in which a row is loose unless its cell `at` starts with a digit.

        The caller can then look for subtotals and repeated headers among the loose rows alone.
        """
        loose, runs = dict(self.loose), []
        for run in self.runs:
            dated = np.zeros(len(run.lines), dtype=bool)
            if at < run.cells.num_columns:
                initials = pc.binary_slice(run.cells[at].view(pa.large_binary()), 0, 1)
                dated = np.asarray(pc.ascii_is_decimal(initials.view(pa.large_string())))
            edges = [0, *(np.flatnonzero(np.diff(dated)) + 1).tolist(), len(dated)]
            for start, stop in pairwise(edges):
                part = run.between(run.first + start, run.first + stop)
                if dated[start]:
                    runs.append(part)
                else:
                    loose.update(part.rows())
        return replace(self, loose=dict(sorted(loose.items())), runs=runs)

    def lines(self) -> pd.Index:
        """Return the line numbers, as a RangeIndex if they have no gap."""
        spans = [run.lines for run in self.runs]
        ends = [*self.loose, *(span[end] for span in spans for end in (0, -1))]
        if ends and max(ends) - min(ends) + 1 == len(self.loose) + sum(map(len, spans)):
            return pd.RangeIndex(min(ends), max(ends) + 1)
        parts = [np.arange(span.start, span.stop) for span in spans]
        return pd.Index(np.sort(np.concatenate([np.fromiter(self.loose, np.int64), *parts])))

    def columns(self, least: int = 0) -> list[Column]:
        """Return the cells as `least` or more columns, each [rows].

        Short rows are padded with "".
        """
        widths = [*map(len, self.loose.values()), *(run.cells.num_columns for run in self.runs)]
        width = max([least, *widths])
        if self.delimiter is None:
            return [np.array(cells, object) for cells in _transposed([*self.loose.values()], width)]
        parts = [(run.first, run.cells.columns) for run in self.runs]
        places = np.searchsorted([run.first for run in self.runs], list(self.loose))
        for _, beside in groupby(zip(places, self.loose, strict=True), itemgetter(0)):
            lines = [line for _, line in beside]
            columns = _transposed([self.loose[line] for line in lines], width)
            parts.append((lines[0], [pa.array(cells, pa.large_string()) for cells in columns]))
        chunks = []
        for _, arrays in sorted(parts, key=itemgetter(0)):
            if absent := width - len(arrays):
                arrays += [pa.repeat(pa.scalar("", pa.large_string()), len(arrays[0]))] * absent
            chunks.append(arrays)
        return [TEXT.__from_arrow__(pa.chunked_array(each)) for each in zip(*chunks, strict=True)]


def _transposed(rows: list[Row], width: int) -> list[tuple[str | float, ...]]:
    columns: list[tuple[str | float, ...]] = list(zip_longest(*rows, fillvalue=""))
    return columns + [("",) * len(rows)] * (width - len(columns))

"""Helpers for a table's raw cells, before any is parsed as a time or a number.

Cells are held in a DataFrame whose index is the line or row number in the source. The index is
named "line" or "row", so that an error can say where it arose. For a folder, the index's name is an
`Origins` object instead.

A large table repeats most of its cells. So text is examined once for each `Distinct` cell, and the
result is mapped back to the rows by integer codes.
"""

import re
import unicodedata
from collections.abc import Iterable, Sized
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from foreband.schemas.errors import DataError

Notes = list[tuple[str, str]]
"""Pairs of a label and a text, which tell the user how a table was read. Stages append to it."""
Mask = np.ndarray[Any, np.dtype[np.bool_]]
Integers = np.ndarray[Any, np.dtype[np.int64]]
Codes = np.ndarray[Any, np.dtype[np.signedinteger[Any]]]
"""Indices from 0 into some list of distinct values. The type may be as narrow as int8."""

WARNING = "warning"
"""The label of a note about a guess that may be wrong. Every command shows such notes."""
TEXT = pd.StringDtype("pyarrow")
_LONG_COLUMN = 2**17
"""The length from which a column is sampled, at this size, to see if it has many repeats."""


@dataclass(frozen=True, eq=False)
class Origins:
    """A map from the row numbers of a folder's joined table, from 0, to each file and line."""

    files: list[str]
    lines: list[pd.Index]
    """The index of each file's own cells."""

    def __getitem__(self, row: int) -> str:
        starts = np.cumsum([0, *map(len, self.lines)])
        at = int(np.searchsorted(starts, row, side="right")) - 1
        return f"{self.files[at]}, {origin(self.lines[at], row - starts[at])}"


@dataclass(frozen=True)
class Distinct:
    """A column as its distinct cells, with a code for each row that points to one of them."""

    cells: pd.Series
    """The distinct cells in order of first appearance, each indexed by its first line.

    So the first bad cell here is also the column's first.
    """
    codes: Codes
    """The position in `cells` of each row's cell, as [rows]."""

    @classmethod
    def of(cls, column: pd.Series) -> "Distinct":
        """Find a column's distinct cells. A long one with hardly any repeats is kept whole."""
        if (
            len(column) >= _LONG_COLUMN
            and column.dtype != "category"
            and _unique_share(column) > 0.99
        ):
            return cls(column, np.arange(len(column), dtype=np.min_scalar_type(-len(column))))
        codes = pd.factorize(column, size_hint=1024)[0]
        if codes.min(initial=0) < 0:
            codes = pd.factorize(codes)[0]  # give null a code too, in order of appearance
        count = int(codes.max(initial=-1)) + 1
        codes = codes.astype(np.min_scalar_type(-count - 1))
        if count == len(column):
            return cls(column, codes)
        firsts = np.searchsorted(np.maximum.accumulate(codes), np.arange(count, dtype=codes.dtype))
        return cls(column.iloc[firsts], codes)

    @cached_property
    def counts(self) -> Integers:
        """The number of rows that have each of `cells`."""
        return np.bincount(self.codes, minlength=len(self.cells))


def compact(cells: pd.DataFrame) -> None:
    """Convert long and repetitive text columns to categoricals in place, to save memory."""
    if len(cells) < _LONG_COLUMN:
        return
    for at, dtype in enumerate(cells.dtypes):
        if isinstance(dtype, pd.StringDtype) and _unique_share(cells.iloc[:, at]) <= 0.3:
            cells.isetitem(at, categories(cells.iloc[:, at]))
            release_memory()


def release_memory() -> None:
    """Make pyarrow give back the memory that it has freed, so that NumPy can use it."""
    pa.default_memory_pool().release_unused()


def categories(text: pd.Series) -> pd.Categorical:
    """Return the text as a categorical, with categories in order of first appearance."""
    return pd.Categorical.from_codes(*pd.factorize(text))


def _unique_share(column: pd.Series) -> float:
    """Return the share of a sample's cells that occur once in it. It affects only speed."""
    rows = np.sort(np.random.default_rng(0).choice(len(column), _LONG_COLUMN, replace=False))
    # Taking from all of a column at once would first copy its chunks into one.
    parts = filter(len, np.array_split(rows, 16))
    sample = pd.concat(column.iloc[at[0] : at[-1] + 1].take(at - at[0]) for at in parts)
    return np.count_nonzero(sample.value_counts(sort=False) == 1) / len(sample)


def as_text(column: pd.Series) -> pd.Series:
    """Return cells as trimmed text, with "" for an empty one and no ".0" after a whole number."""
    if isinstance(column.dtype, pd.StringDtype) or pd.api.types.is_integer_dtype(column):
        text = pa.array(column.array).cast(pa.large_string())
    else:
        codes, found = pd.factorize(column)
        if isinstance(found, pd.CategoricalIndex) and found.categories.inferred_type == "string":
            spelt = pa.array(found.categories.take(found.codes).array).cast(pa.large_string())
        else:
            spelt = pa.array([*map(spell, found)], pa.large_string())
        text = spelt.take(pa.array(codes, mask=codes < 0))
    text = pc.utf8_trim_whitespace(
        pc.ascii_trim(text.fill_null("") if text.null_count else text, "\0")
    )
    return pd.Series(TEXT.__from_arrow__(text), column.index, name=column.name, copy=False)


def labels(column: pd.Series) -> pd.Categorical:
    """Return `as_text` of a column as a categorical, in order of first appearance."""
    found = Distinct.of(column)
    return spread(as_text(found.cells), found.codes)


def spread(texts: pd.Series | list[str], codes: Codes) -> pd.Categorical:
    """Return `texts[codes]` as a categorical, so that no text is copied for each row."""
    places, distinct = pd.factorize(pd.array(texts, TEXT))
    places = places.astype(np.min_scalar_type(-len(distinct) - 1))
    return pd.Categorical.from_codes(places[codes], pd.Index(distinct))


def joined(columns: list[pd.Series], between: str, name: str) -> pd.Series:
    """Join the text of several columns, row by row, with the separator `between`."""
    whole = labels(columns[0])
    for part in map(labels, columns[1:]):
        codes, pairs = pd.factorize(
            whole.codes.astype(np.int64) * len(part.categories) + part.codes
        )
        left, right = np.divmod(pairs, len(part.categories))
        whole = spread(whole.categories[left] + between + part.categories[right], codes)
    return pd.Series(whole, columns[0].index, name=name)


def spell(cell: object) -> str:
    """Return one cell as text, with no ".0" after a whole number."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def plain(text: pd.Series) -> pd.Series:
    """Return text with other scripts' digits, hard spaces and typeset dashes changed to ASCII."""
    if not holds(text, r"[^ -~]").any():
        return text
    text = text.str.replace("[\u2010-\u2015\u2212]", "-", regex=True).str.replace("\u2019", "'")
    text = text.str.normalize("NFKC")
    return text.str.replace(r"(?![0-9])\d", lambda d: str(int(d[0])), regex=True).str.strip()


def holds(text: pd.Series, pattern: str) -> Mask:
    """Return a mask of the cells that contain a match of the RE2 `pattern`."""
    found = pc.match_substring_regex(pa.array(text.array, pa.large_string()), pattern)
    return np.array(found.fill_null(False) if found.null_count else found, dtype=bool)


def fits(text: pd.Series, pattern: str) -> Mask:
    """Return a mask of the cells that match the RE2 `pattern` in full."""
    return holds(text, f"^(?:{pattern})$")


def words(name: object) -> str:
    """Return a column name as lower-case words without accents, split at capitals too.

    >>> words("DeliveryHour"), words("Début_UTC"), words("DSTFlag")
    ('delivery hour', 'debut utc', 'dst flag')
    """
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", str(name)))
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", bare)
    return " ".join(re.findall(r"[^\W_]+", apart.casefold()))


def find_column(cells: pd.DataFrame, name: str, flag: str) -> str:
    """Return the column that the user means by `name`, ignoring case, spaces and underscores.

    Raises a DataError that names the command-line `flag` if there is no single such column.
    """
    if (found := column_meant(cells, name)) not in cells.columns:
        raise DataError(f"{flag} {name!r}: no such column; there are {listing(cells.columns)}")
    return found


def column_meant(cells: pd.DataFrame, name: str) -> str:
    """Return the column that `find_column` would, or `name` itself where that would raise."""
    if name in cells.columns:
        return name
    alike = [column for column in cells.columns if name_key(str(column)) == name_key(str(name))]
    return alike[0] if len(alike) == 1 else name


def name_key(name: str) -> str:
    """Return a column name without case, spaces or underscores, for comparing names."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def listing(items: Iterable[object], most: int = 12) -> str:
    """Return the first `most` items on one line, and a count of the rest."""
    items = items if isinstance(items, Sized) else list(items)
    shown = ", ".join(map(repr, islice(items, most)))
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def origin(index: pd.Index, at: int) -> str:
    """Return the place in the source of the row at position `at`, such as "line 7"."""
    source = index.name
    return source[index[at]] if isinstance(source, Origins) else f"{source} {index[at]}"


def fault(column: pd.Series, wrong: Mask, problem: str) -> DataError:
    """Return a DataError that quotes the first `wrong` cell with its line, and then `problem`."""
    at = int(np.argmax(wrong))
    return DataError(
        f"{origin(column.index, at)}, column {column.name!r}: "
        f"{spell(column.iloc[at])[:60]!r} {problem}"
    )

"""Cells under their column names, before any is taken for a time or a number.

They are held in a DataFrame whose index numbers the lines or rows of the source, and is named
"line" or "row", so that any error can say where it arose. In a folder's, the name is its `Origins`.

A large table repeats most of its cells. So text is examined once for each `Distinct` cell, and
what is found is spread over the rows as numbers.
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
Mask = np.ndarray[Any, np.dtype[np.bool_]]
Integers = np.ndarray[Any, np.dtype[np.int64]]
Codes = np.ndarray[Any, np.dtype[np.signedinteger[Any]]]
"""Places among some distinct things, from 0. They may be as narrow as a byte."""

WARNING = "warning"
"""The label of a note on a guess that may be wrong. Every command shows those."""
TEXT = pd.StringDtype("pyarrow")
_LONG_COLUMN = 2**17
"""From so many rows on, a sample of that size tells whether it pays to look for repeats."""


@dataclass(frozen=True, eq=False)
class Origins:
    """Where the rows of a folder come from, if they are numbered through from 0."""

    files: list[str]
    lines: list[pd.Index]
    """The index of each file's own cells."""

    def __getitem__(self, row: int) -> str:
        starts = np.cumsum([0, *map(len, self.lines)])
        at = int(np.searchsorted(starts, row, side="right")) - 1
        return f"{self.files[at]}, {origin(self.lines[at], row - starts[at])}"


@dataclass(frozen=True)
class Distinct:
    """A column with each of its cells once, or a long one with hardly any repeats as it is."""

    cells: pd.Series
    """In order, each under the line where it first stands. So the first fault is the column's."""
    codes: Codes
    """[rows]: which of them each row has."""

    @classmethod
    def of(cls, column: pd.Series) -> "Distinct":
        if len(column) >= _LONG_COLUMN and column.dtype != "category" and _novelty(column) > 0.99:
            return cls(column, np.arange(len(column), dtype=np.min_scalar_type(-len(column))))
        codes = pd.factorize(column, size_hint=1024)[0]
        if codes.min(initial=0) < 0:
            codes = pd.factorize(codes)[0]  # an empty cell takes its turn among the others
        count = int(codes.max(initial=-1)) + 1
        codes = codes.astype(np.min_scalar_type(-count - 1))
        if count == len(column):
            return cls(column, codes)
        firsts = np.searchsorted(np.maximum.accumulate(codes), np.arange(count, dtype=codes.dtype))
        return cls(column.iloc[firsts], codes)

    @cached_property
    def counts(self) -> Integers:
        """How many rows have each."""
        return np.bincount(self.codes, minlength=len(self.cells))


def compact(cells: pd.DataFrame) -> None:
    """Turn the long columns of text that repeat themselves into categories, in place."""
    if len(cells) < _LONG_COLUMN:
        return
    for at, dtype in enumerate(cells.dtypes):
        if isinstance(dtype, pd.StringDtype) and _novelty(cells.iloc[:, at]) <= 0.3:
            cells.isetitem(at, categories(cells.iloc[:, at]))
            release_memory()


def release_memory() -> None:
    """pyarrow keeps what it has freed for itself, where numpy cannot use it."""
    pa.default_memory_pool().release_unused()


def categories(text: pd.Series) -> pd.Categorical:
    """In the order in which they first come."""
    return pd.Categorical.from_codes(*pd.factorize(text))


def _novelty(column: pd.Series) -> float:
    """The share of a sample's cells that come once in it. It bears on speed, not on results."""
    rows = np.sort(np.random.default_rng(0).choice(len(column), _LONG_COLUMN, replace=False))
    # Taking from all of a column at once would first copy its chunks into one.
    parts = filter(len, np.array_split(rows, 16))
    sample = pd.concat(column.iloc[at[0] : at[-1] + 1].take(at - at[0]) for at in parts)
    return np.count_nonzero(sample.value_counts(sort=False) == 1) / len(sample)


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, with "" for an empty cell and no ".0" after a whole number."""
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
    """`as_text`, as categories in the order in which they first come."""
    found = Distinct.of(column)
    return spread(as_text(found.cells), found.codes)


def spread(texts: pd.Series | list[str], codes: Codes) -> pd.Categorical:
    """`texts[codes]`, with no copy of the text for each row."""
    places, distinct = pd.factorize(pd.array(texts, TEXT))
    places = places.astype(np.min_scalar_type(-len(distinct) - 1))
    return pd.Categorical.from_codes(places[codes], pd.Index(distinct))


def joined(columns: list[pd.Series], between: str, name: str) -> pd.Series:
    """The text of several columns as one."""
    whole = labels(columns[0])
    for part in map(labels, columns[1:]):
        codes, pairs = pd.factorize(
            whole.codes.astype(np.int64) * len(part.categories) + part.codes
        )
        left, right = np.divmod(pairs, len(part.categories))
        whole = spread(whole.categories[left] + between + part.categories[right], codes)
    return pd.Series(whole, columns[0].index, name=name)


def spell(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def plain(text: pd.Series) -> pd.Series:
    """Text with full-width digits, hard spaces and typeset dashes in their ASCII forms."""
    if not holds(text, r"[^ -~]").any():
        return text
    text = text.str.replace("[\u2010-\u2015\u2212]", "-", regex=True).str.replace("\u2019", "'")
    text = text.str.normalize("NFKC")
    return text.str.replace(r"(?![0-9])\d", lambda d: str(int(d[0])), regex=True).str.strip()


def holds(text: pd.Series, pattern: str) -> Mask:
    found = pc.match_substring_regex(pa.array(text.array, pa.large_string()), pattern)
    return np.array(found.fill_null(False) if found.null_count else found, dtype=bool)


def fits(text: pd.Series, pattern: str) -> Mask:
    return holds(text, f"^(?:{pattern})$")


def words(name: object) -> str:
    """A column name as lower-case words without accents.

    >>> words("DeliveryHour"), words("Début_UTC"), words("DSTFlag")
    ('delivery hour', 'debut utc', 'dst flag')
    """
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", str(name)))
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", bare)
    return " ".join(re.findall(r"[^\W_]+", apart.casefold()))


def find_column(cells: pd.DataFrame, name: str, flag: str) -> str:
    """The column that the user means by `name`: case, spacing and accents may differ."""
    if (found := column_meant(cells, name)) not in cells.columns:
        raise DataError(f"{flag} {name!r}: no such column; there are {listing(cells.columns)}")
    return found


def column_meant(cells: pd.DataFrame, name: str) -> str:
    """As `find_column`, but `name` itself if no one column is like it."""
    if name in cells.columns:
        return name
    alike = [column for column in cells.columns if squeezed(str(column)) == squeezed(str(name))]
    return alike[0] if len(alike) == 1 else name


def squeezed(name: str) -> str:
    """What is left of a column's name when case and spacing are ignored."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def listing(items: Iterable[object], most: int = 12) -> str:
    """The first few items, on one line."""
    items = items if isinstance(items, Sized) else list(items)
    shown = ", ".join(map(repr, islice(items, most)))
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def origin(index: pd.Index, at: int) -> str:
    """Where a row stands in its source, such as "line 7"."""
    source = index.name
    return source[index[at]] if isinstance(source, Origins) else f"{source} {index[at]}"


def fault(column: pd.Series, wrong: Mask, problem: str) -> DataError:
    """The error for the first wrong cell of a column."""
    at = int(np.argmax(wrong))
    return DataError(
        f"{origin(column.index, at)}, column {column.name!r}: "
        f"{spell(column.iloc[at])[:60]!r} {problem}"
    )

"""Cells under their column names, before any is taken for a time or a number.

They are held in a DataFrame whose index numbers the lines or rows of the source, and is named
"line" or "row", so that any error can say where it arose.
"""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError

Notes = list[tuple[str, str]]
Mask = np.ndarray[Any, np.dtype[np.bool_]]
Integers = np.ndarray[Any, np.dtype[np.int64]]


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, with "" for an empty cell and no ".0" after a whole number."""
    if not isinstance(column.dtype, pd.StringDtype):
        codes, distinct = pd.factorize(column)
        spelt = np.array([*map(spell, distinct), ""], dtype=object)
        column = pd.Series(spelt[codes], index=column.index, name=column.name)
    return column.astype("string[pyarrow]").fillna("").str.strip("\0").str.strip()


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
    return np.asarray(text.str.contains(pattern), dtype=bool)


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
    shown = [repr(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")


def fault(column: pd.Series, wrong: Mask, problem: str) -> DataError:
    """The error for the first wrong cell of a column."""
    at = int(np.argmax(wrong))
    return DataError(
        f"{column.index.name} {column.index[at]}, column {column.name!r}: "
        f"{spell(column.iloc[at])[:60]!r} {problem}"
    )

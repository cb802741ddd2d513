"""Parse numbers as people write them: decimal commas, thousands marks, units and "n/a"."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from foreband.tables.base.cells import (
    TEXT,
    Distinct,
    Mask,
    Notes,
    as_text,
    fault,
    fits,
    holds,
    listing,
    plain,
)
from foreband.tables.base.options import ReadOptions

_MISSING = (
    r"(?i:|-+|\.+|…|\?|:|-?nan|<?na>?|nat|n[./][ade]\.?|nd|k\.a\.|null|\(null\)|none|nil|missing"
    r"|no data|not available|\\n|#n/a|#nv|#n/d)"
)
_BARE = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_GROUPED = r"[1-9]\d{0,2}(?:MARK\d{3})+|[1-9]\d?(?:MARK\d\d)+MARK\d{3}"
_WRITTEN = {
    decimal: rf"[-+]?(?:(?:\d+|{_GROUPED.replace('MARK', marks)})(?:[{decimal}]\d*)?"
    rf"|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    for decimal, marks in ((".", "[, ']"), (",", "[. ']"))
}
_UNIT = r"[%$€£¥]| ?°[CF]?| ?[kMG]?Wh?| [A-Za-z%$€£¥][A-Za-z/$€£]*[23]?"
_MULTIPLES = {"k": "e3", "K": "e3", "M": "e6", "B": "e9"}
_SENTINELS = (-999.0, -999.9, -9900.0, -9999.0, -99999.0)
"""Values that loggers often write for a missing one. They are kept, but reported in a note."""
_NO_TEXT = pd.Series([], dtype=TEXT)
_LEADING_CELLS = 64
"""The number of leading cells that are tested first, which mostly spares testing the rest."""


@dataclass(frozen=True)
class _Column:
    """One column, with its text reduced to signs, digits and separators in `digits`.

    `digits` and `written` have an entry for each of `cells`. Those are the distinct cells if
    `repeats` is set. Both are empty if the column holds no text.
    """

    cells: pd.Series
    repeats: Distinct | None
    typed: np.ndarray | None
    """The cells that were numbers already, as [rows] with NaN elsewhere. None if all are text."""
    digits: pd.Series
    written: Mask
    """A mask of the cells with text that is not a marker for a missing value."""
    is_bare: bool
    """True if all that text is plain numbers such as 1.5e3, which spares most of the checks."""

    def count(self, chosen: Mask) -> int:
        """Count the rows that have one of the `chosen` cells."""
        return int(self.repeats.counts[chosen].sum() if self.repeats else chosen.sum())

    def valid(self, decimal: str) -> Mask:
        """Return a mask of the cells whose text is a number with this decimal mark."""
        return self.written if self.is_bare and decimal == "." else self._valid[decimal]

    @cached_property
    def _valid(self) -> dict[str, Mask]:
        return {mark: fits(self.digits, form) & self.written for mark, form in _WRITTEN.items()}

    @property
    def is_numeric(self) -> bool:
        """True if at least half of the filled cells are numbers, with or without a unit."""
        typed = 0 if self.typed is None else np.count_nonzero(~np.isnan(self.typed))
        if self.is_bare:
            return bool(typed or self.written.any())
        quantities = fits(self.digits, rf"[-+]?[\d.,]*\d(?:{_UNIT})") & self.written
        numbers = self.count(self.valid(".") | self.valid(",") | quantities) + typed
        return bool(numbers and numbers >= (self.count(self.written) + typed) / 2)

    @cached_property
    def votes(self) -> dict[str, int]:
        """For each decimal mark, the number of rows that can be read only with it.

        In a column of plain numbers nothing votes for the comma, so the count stops at one.
        """
        if not self.is_bare:
            point, comma = self.valid("."), self.valid(",")
            return {".": self.count(point & ~comma), ",": self.count(comma & ~point)}
        pointed = self.has(r"\.") and any(
            (~fits(self.digits.iloc[:end], _WRITTEN[","]) & self.written[:end]).any()
            for end in (_LEADING_CELLS, None)
        )
        return {".": int(pointed), ",": 0}

    def has(self, pattern: str) -> bool:
        """Return whether some cell's `digits` contain the pattern."""
        digits = self.digits
        return len(digits) > 0 and any(
            holds(digits.iloc[:end], pattern).any() for end in (_LEADING_CELLS, None)
        )


def read_numbers(
    cells: pd.DataFrame, named: Sequence[str], options: ReadOptions, notes: Notes
) -> pd.DataFrame:
    """Parse the `named` columns as floats and, if `options` has no targets, all numeric ones.

    A missing value is NaN. Each column's decimal mark is inferred from its own cells, or else from
    the other columns. Raises DataError for a cell that is no finite number, or is ambiguous.
    """
    columns = {name: _examine(cells[name], options, name in named) for name in cells.columns}
    numeric = {name: column for name, column in columns.items() if column.is_numeric}
    shown = {mark for mark in ".," for column in numeric.values() if column.votes[mark]}
    if not shown and not any(n == "delimiter" and "semicolon" in text for n, text in notes):
        shown = {""}
    wanted = dict.fromkeys([*named, *(() if options.targets else numeric)])
    marks = {name: options.decimal or _decimal_mark(columns[name], shown) for name in wanted}
    values = np.empty((len(wanted), len(cells)))
    for at, name in enumerate(wanted):
        _convert(columns[name], marks[name], values[at], options)

    if used := [
        word
        for mark, word in ((".", "point"), (",", "comma"))
        if any(marks[name] == mark and columns[name].has(r"\d[.,]") for name in wanted)
    ]:
        notes.append(("decimal", " and ".join(used)))
    if unused := [name for name in columns if name not in wanted]:
        notes.append(("unused columns", listing(unused)))
    if suspects := [number for number in _SENTINELS if (values == number).any()]:
        notes.append(("suspect values", f"{listing(suspects)} read as numbers; see --missing"))
    return pd.DataFrame(values.T, cells.index, list(wanted), copy=False)


def _examine(cells: pd.Series, options: ReadOptions, named: bool) -> _Column:
    """Separate a column's numbers, missing values and text, without yet choosing a decimal mark."""
    typed, repeats, texts = None, None, cells
    if pd.api.types.is_numeric_dtype(cells):
        typed = cells.to_numpy(float, na_value=np.nan)
    elif cells.dtype == object and pd.api.types.infer_dtype(cells) not in ("string", "date"):
        is_number = cells.map(lambda cell: isinstance(cell, int | float | np.number))
        typed, texts = cells.where(is_number).astype(float).to_numpy(), cells.mask(is_number)
    elif not isinstance(cells.dtype, pd.StringDtype):
        repeats = Distinct.of(cells)
        cells = texts = repeats.cells
    if typed is not None and options.missing:
        markers = pd.to_numeric(list(options.missing), errors="coerce")
        typed = np.where(np.isin(typed, markers), np.nan, typed)
    if pd.api.types.is_numeric_dtype(cells):
        return _Column(cells, None, typed, _NO_TEXT, np.zeros(0, dtype=bool), is_bare=True)

    # Bare numbers need no trimming, and are no markers. Most columns hold little else.
    digits = text = texts if isinstance(texts.dtype, pd.StringDtype) else as_text(texts)
    written = fits(text, _BARE)
    is_bare = written.all() or fits(text[~written].fillna(""), _MISSING).all()
    if not is_bare:
        digits = plain(text := as_text(texts))
        written = ~fits(digits, _MISSING)
    if options.missing:
        written &= ~text.isin(options.missing).to_numpy(bool)
    for marker in options.missing:
        if marker.removeprefix("-").isdigit():
            written &= ~fits(digits, marker + "[.,]0+")
    is_bare = is_bare or fits(digits, _BARE)[written].all()
    if not is_bare:
        digits = _normalise(digits, written, named, repeats)
    return _Column(cells, repeats, typed, digits, written, bool(is_bare))


def _normalise(text: pd.Series, written: Mask, named: bool, repeats: Distinct | None) -> pd.Series:
    """Strip the unit that a column's cells share, and rewrite other notations as plain numbers.

    Those are booleans, Excel's ="1" and '1, the negatives (1) and 1-, and multiples such as 1k.
    """
    true, false = ("true|yes|y", "false|no|n") if named else ("true", "false")
    rules = [
        (f"(?i)^(?:{true}|wahr|vrai)$", "1"),
        (f"(?i)^(?:{false}|falsch|faux)$", "0"),
        (r'^="(.*)"$|^\'(.*)$', r"\1\2"),
        (r"^\((.*)\)$", r"-\1"),
        (r"^(\d.*\d|\d)-$", r"-\1"),
        (r"^([-+]?)([$€£¥]) ?(.*)$", r"\1\3\2"),
    ]
    for pattern, replacement in rules:
        text = text.str.replace(pattern, replacement, regex=True)
    has_unit = written & holds(text, rf"\d(?:{_UNIT})$")
    rows = repeats.counts if repeats else np.ones(len(text), dtype=np.int64)
    units = text[has_unit].str.replace(r"^.*?\d ?([^\d.,' ].*)$", r"\1", regex=True).unique()
    # Among bare numbers a word is more likely a flag than a unit, and two units need converting.
    if len(units) == 1 and (rows[has_unit].sum() > rows[written].sum() / 2 or units[0] in "%$€£¥"):
        text = text.str.removesuffix(units[0]).str.rstrip()
    for letter, exponent in _MULTIPLES.items():
        text = text.str.replace(rf"(\d){letter}$", rf"\1{exponent}", regex=True)
    return text


def _decimal_mark(column: _Column, shown: set[str]) -> str:
    """Choose a column's decimal mark, or raise DataError if a cell such as 1,234 leaves it open.

    `shown` holds the marks that some column of the table proves. It is {""} if none does and the
    delimiter is not a semicolon, in which case a point is taken as decimal.
    """
    points, commas = column.votes["."], column.votes[","]
    if points or commas:
        return "." if points >= commas else ","
    if shown in ({"."}, {","}):
        return next(iter(shown))
    open_to_both = holds(column.digits, "," if shown == {""} else "[.,]") & column.valid(".")
    if open_to_both.any():
        raise fault(
            column.cells,
            open_to_both,
            "may have a decimal mark or a thousands mark; give --decimal . or --decimal ,",
        )
    return "."


def _convert(column: _Column, decimal: str, out: np.ndarray, options: ReadOptions) -> None:
    """Write the column's numbers into `out` [rows], with NaN for a missing one."""
    wrong = column.written & ~column.valid(decimal)
    if wrong.any():
        if (column.valid(".") | column.valid(","))[np.argmax(wrong)]:
            source = "--decimal" if options.decimal else "the other cells, which have --decimal"
            raise fault(column.cells, wrong, f"does not go with {source} {decimal}")
        choice = ", or choose columns with --target" * (not options.targets)
        raise fault(
            column.cells, wrong, f"is not a number; mend it, name it with --missing{choice}"
        )
    values = np.empty(len(column.cells)) if column.repeats else out
    values[:] = np.nan if column.typed is None else column.typed
    if column.written.any():
        text = pa.array(column.digits.array)
        text = text if column.written.all() else text.filter(column.written)
        if not (column.is_bare and decimal == "."):
            for mark in ", '" if decimal == "." else ". '":
                text = pc.replace_substring(text, mark, "")
            text = pc.replace_substring(text, ",", ".")
        values[column.written] = text.cast(pa.float64())
    if (infinite := np.isinf(values)).any():
        raise fault(column.cells, infinite, "is not finite; mend it, or name it with --missing")
    if column.repeats:
        out[:] = values[column.repeats.codes]

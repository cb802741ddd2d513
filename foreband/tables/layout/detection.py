"""Find the table in a sheet: its header, its rows, and the titles and footers to leave out.

These are heuristics that start from the time column, whose position is `at` throughout. A row is
data if it has a time there.
"""

import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, takewhile

import pandas as pd

from foreband.schemas.errors import DataError
from foreband.tables.base.cells import WARNING, Notes, as_text, fits, listing, spell, words
from foreband.tables.base.languages import any_language
from foreband.tables.base.options import ReadOptions
from foreband.tables.formats.nem12 import is_nem12, read_nem12
from foreband.tables.formats.sheets import Column, Line, Row, Sheet
from foreband.tables.layout.headers import find_header
from foreband.tables.layout.hour_columns import day_columns
from foreband.tables.layout.single_day import read_single_day
from foreband.tables.time.dates import TIME_WORD, lacks_year, looks_dated, looks_like_time_number
from foreband.tables.time.preamble import StatedZone, stated_zone

_NUMBER = re.compile(r"[-+\u2212($€£ ]*[.,]?\d[\d.,' \xa0\u202f]*(?:[eE][-+]?\d+)?\s?\S{0,4}")
_TOTAL = re.compile(
    r"(?:grand |sub)?tota+l\w*|sum(?:me|ma)?|somme|gesamt\w*|average|avg|mean|mittelwert|moyenne"
    r"|m(?:in|ax)(?:imum)?|count|rows|records"
)
_SAMPLE_ROWS = 400
_FEW_ROWS = 6
"""With fewer dated rows than this, the dates may all be in the titles of a one-day report."""


Layouts = dict[tuple[str, ...], int]
"""A cache of the time column's position in a folder's text files, by their header line."""


@dataclass(frozen=True)
class Found:
    """A table's cells, and the time zone that its titles or footers state, if any."""

    cells: pd.DataFrame
    zone: StatedZone | None = None
    from_paths: Sequence[str] = ()
    """The columns that were made from the paths of a folder's files."""
    daily: Sequence[str] = ()
    """The columns that had one value for each day, beside a column for each hour."""


def find_table(
    sheets: list[Sheet], options: ReadOptions, notes: Notes, layouts: Layouts | None = None
) -> Found:
    """Return the table in the one sheet that has dated rows.

    For a folder, `layouts` is read and extended, so that files with the same header are searched
    only once. Raises DataError if no sheet has a table, or several do.
    """
    if layouts and sheets[0].delimiter:
        opening = [row for _, row in islice(sheets[0].rows(), 2)]
        known = layouts.get(tuple(_texts(opening[0]))) if opening[1:] else None
        if known is not None and _is_time(_cell(opening[1], known)):
            return _cut(sheets[0], known, notes, layouts)
    if is_nem12(sheets[0]):
        return Found(
            read_nem12(sheets[0], (*options.targets, *options.known, *options.past), notes)
        )
    positions = [(sheet, *_time_position(sheet, options)) for sheet in sheets]
    if all(count < _FEW_ROWS for _, _, count in positions):
        for sheet in sheets:
            if (day := read_single_day(sheet, notes)) is not None:
                return Found(day[0], stated_zone(day[1]))
    dated = [(sheet, at) for sheet, at, count in positions if count]
    if not dated:
        raise DataError(
            "found no rows with a time, such as 2026-03-01 12:00, and a value beside it"
            + _why_undated(sheets[0])
        )
    if len(dated) > 1:
        names = listing(sheet.name for sheet, _ in dated)
        raise DataError(f"the sheets {names} each hold a table; choose one with --sheet")
    sheet, at = dated[0]
    if sheet.name:
        notes.append(("sheet", sheet.name))
    return _cut(sheet, at, notes, layouts)


def _why_undated(sheet: Sheet) -> str:
    """Return a hint to append to the error for a sheet with no dated rows."""
    rows = [_texts(row) for _, row in islice(_filled(sheet.rows(width=6)), 20)]
    if len(rows) < 2:
        return ""
    if sheet.delimiter and all(len(row) == 1 and not re.search("[,;|]", row[0]) for row in rows):
        return "; columns must be divided by commas, semicolons, tabs or bars"
    if any(sum(map(looks_dated, row)) > 2 for row in rows):
        return "; the times run across, so transpose the table"
    if lacks_year(rows[-1][0]):
        return f"; if {rows[-1][0]!r} is a date, the year is missing, so add it to each date"
    return f"; a row starts with {listing(rows[-1])}"


def _texts(row: Row) -> list[str]:
    return [" ".join(spell(cell).split()) for cell in row]


def _cell(row: Row, at: int) -> str:
    return spell(row[at]).strip() if at < len(row) else ""


def _is_time(text: str) -> bool:
    return looks_dated(text) or looks_like_time_number(text)


def _has_number(row: Row, besides: int) -> bool:
    return any(_NUMBER.fullmatch(text) for at, text in enumerate(_texts(row)) if at != besides)


def _time_position(sheet: Sheet, options: ReadOptions) -> tuple[int, int]:
    """Return the position of the first column that is mostly times, and its count of them.

    Only the first rows are sampled, and the count is 0 if there is no such column. Languages other
    than English are tried only if too few times are found without them.
    """
    rows = [_texts(row) for _, row in islice(sheet.rows(width=40), _SAMPLE_ROWS)]
    rows = [row for row in rows if len(row) > 1 and any(row)]
    heads = {(at, text) for row in rows[:40] for at, text in enumerate(row)}
    given = (options.time or "").split(",")
    named = {at for row in rows for at, text in enumerate(row) if TIME_WORD.search(words(text))}
    named |= {at for at, text in heads if text and text in given}
    found = _mostly_times(rows, named, in_any_language=False)
    if rows and found[1] < len(rows) / 2:
        named |= {at for at, text in heads if any_language().calls("year", text)}
        found = _mostly_times(rows, named, in_any_language=True)
    return found


def _mostly_times(rows: list[list[str]], named: set[int], in_any_language: bool) -> tuple[int, int]:
    """Find that column among sampled `rows`. Numbers count only in column 0 or a `named` one."""
    dates = Counter(
        at for row in rows for at, text in enumerate(row) if looks_dated(text, in_any_language)
    )
    numbers = Counter(
        at for row in rows for at in named | {0} if looks_like_time_number(_cell(row, at))
    )
    most = max((dates | numbers).values(), default=0)
    for counts in (dates, numbers):
        for at in sorted(counts):
            dated = (row for row in rows if _is_time(_cell(row, at)))
            if counts[at] > most / 2 and any(_has_number(row, at) or not row[-1] for row in dated):
                return at, counts[at]
    return 0, 0


def _cut(sheet: Sheet, at: int, notes: Notes, layouts: Layouts | None) -> Found:
    """Cut the data rows out of a sheet, name their columns, and note what was skipped."""
    titles, first = _opening(sheet, at)
    last_first = _filled(sheet.rows(backwards=True))
    footers = dict(takewhile(lambda last: last[0] > first and _is_footer(last[1], at), last_first))
    above = {line: _texts(row) for line, row in titles.items() if not _is_rule(row)}
    headings = list(above.values())
    body = sheet.between(first, min(footers, default=sys.maxsize)).loosen_undated(at)
    loose = dict(_filled(body.loose.items()))
    asides = {
        line
        for line, row in loose.items()
        if not _cell(row, at)[:1].isdigit() and _is_aside(row, at, headings)
    }
    body = replace(body, loose={line: row for line, row in loose.items() if line not in asides})
    columns = body.columns(least=max(map(len, headings), default=0))
    used = [n for n, column in enumerate(columns) if _is_used(column)]
    if layouts is not None and used == [at] and headings:  # an empty meter's file in a folder
        used = sorted({at, *(n for n, name in enumerate(headings[-1]) if name)})
    if sheet.delimiter == " " and above:
        above[max(above)] = headings[-1] = _with_clock_named(headings[-1], columns, at)
    has_row_names = bool(above) and _has_row_names(headings[-1], columns, at, used, sheet.delimiter)
    if has_row_names:
        above[max(above)] = ["", *headings[-1]]
        warning = "the header is one cell short, so it is taken to start above the second column"
        notes.append(("row names", "left out") if at else (WARNING, warning))
    header_lines, names = find_header(above, at, used)
    if header_lines and sheet.delimiter:
        _check_widths(body, used, max(len(above[line]) for line in header_lines), notes)
    if layouts is not None and header_lines == [1] and sheet.delimiter and not has_row_names:
        layouts[tuple(above[1])] = at
    notes.append(("header", f"line {listing(header_lines)}" if header_lines else "none"))
    if skipped := sorted({*titles, *asides, *footers} - {*header_lines}):
        notes.append(("skipped lines", listing(skipped)))

    names += [""] * (len(columns) - len(names))
    kept = [n for n, name in enumerate(names) if name or n in used]
    is_unnamed = header_lines and at > 0 and not names[0] and kept[0] == 0
    if is_unnamed and (has_row_names or _counts_rows(columns[0])):
        kept.remove(0)
    index = body.lines().rename("line" if sheet.delimiter else "row")
    dtype = None if sheet.delimiter else object
    cells = pd.DataFrame({n: columns[n] for n in kept}, index, dtype=dtype, copy=False)
    cells.columns = [names[n] or f"column {n + 1}" for n in kept]
    # Below the header, each cell describes its own column, so only the time's can give the zone.
    around = {
        line: row if line < min(header_lines, default=first) else row[at : at + 1]
        for line, row in above.items()
        if line not in header_lines
    }
    around |= {line: _texts(row) for line, row in footers.items()}
    return Found(cells, stated_zone(around))


def _with_clock_named(header: list[str], columns: list[Column], at: int) -> list[str]:
    """Add a name for the clock time to the header, if a space delimiter has cut it off its date.

    That happens in files from R, which puts no quotes around a time.
    """
    extra = len(columns) - len(header)
    is_cut = any(re.match(r"\d\d:\d\d", column[0]) for column in columns[at + 1 : at + 2])
    if extra != min(at, 1) + 1 or not is_cut:
        return header
    after = at + 2 - extra
    return [*header[:after], "clock", *header[after:]]


def _has_row_names(
    header: list[str], columns: list[Column], at: int, used: list[int], delimiter: str | None
) -> bool:
    """Return whether each row starts with a name that the header lacks, as R writes them.

    This must be told from an unquoted decimal comma, which also makes each row one cell too long.
    """
    if not delimiter or max(used) != len(header) or not all(header):
        return False
    named = [n for n, name in enumerate(header) if TIME_WORD.search(words(name))]
    if at in named and at - 1 not in named:
        return False
    first, last = (pd.Series(columns[n]) for n in (0, max(used)))
    if not first.is_unique:
        return False
    if delimiter == ",":
        # The cell that such a comma would have cut off a number.
        tail = pd.Series(columns[1]) if at - 1 in named and at > 1 else last
        is_settled = at - 1 in named and at == 1
        if at and at - 1 in (*named, len(header) - 2):
            is_settled |= first[:100].tolist() == [str(n + 1) for n in range(len(first[:100]))]
        if not is_settled and tail.str.fullmatch(r"\d*|\d{3}\.\d+").all():
            return False
    if at - 1 in named:
        return True
    return _counts_rows(columns[0]) if at else bool(last.str.contains(r"\d").mean() > 0.5)


def _filled(rows: Iterable[Line]) -> Iterator[Line]:
    return ((line, row) for line, row in rows if any(cell != "" for cell in row))


def _is_used(column: Column) -> bool:
    """Return whether a column has any cell that is not blank."""
    if spell(column[0]).strip():
        return True
    return any(spell(cell).strip() for cell in pd.unique(column[column != ""]))


def _counts_rows(column: Column) -> bool:
    """Return whether a column holds distinct whole numbers, like the index of pandas or R."""
    text = as_text(pd.Series(column))
    return bool(fits(text, r"\d+").all() and text.is_unique)


def _opening(sheet: Sheet, at: int) -> tuple[dict[int, Row], int]:
    """Return the rows above the data by line, and the line on which the data start."""
    lines, rows, start = [], [], 0
    for line, row in islice(_filled(sheet.rows()), 2 * _SAMPLE_ROWS):
        lines.append(line)
        rows.append(row)
        if _is_time(_cell(row, at)):
            start = len(rows) - 1
            if _has_number(row, at):  # a title may hold a date too, but no number beside it
                break
    while start and (_is_time(_cell(rows[start - 1], at)) or _is_damaged(rows, start - 1, at)):
        start -= 1
    return dict(zip(lines[:start], rows[:start], strict=True)), lines[start]


def _is_damaged(rows: list[Row], n: int, at: int) -> bool:
    """Return whether row `n` is data with a bad time, which must not be taken for a header."""
    if n == 0 or TIME_WORD.search(words(_cell(rows[n], at))) or day_columns(_texts(rows[n])):
        return False
    before = _cell(rows[n - 1], at)
    if _is_time(before):
        return _has_number(rows[n - 1], at) or _has_number(rows[n], at)
    return (
        _has_number(rows[n], at)
        and bool(TIME_WORD.search(words(before)))
        and (
            sum(bool(_NUMBER.fullmatch(text)) for text in _texts(rows[n])) >= (len(rows[n]) - 1) / 2
        )
    )


def _is_rule(row: Row) -> bool:
    """Return whether a row is blank, or only a horizontal rule such as "-----"."""
    return not re.search(r"[^-=_*+:\s]", "".join(map(spell, row)))


def _is_footer(row: Row, at: int) -> bool:
    """Return whether a row at the end of the sheet is a total or a remark, and not data."""
    text = _cell(row, at)
    if _is_time(text):
        return False
    # One unknown word beside numbers is more likely a damaged time than a label.
    label = text or _cell(row, 0)
    is_phrase = bool(re.fullmatch(r"\D*[^\W\d][ :]\D*", label))
    return is_phrase or at >= len(row) or not _has_number(row, at)


def _is_aside(row: Row, at: int, headings: list[list[str]]) -> bool:
    """Return whether a row amid the data is a comment, a rule, a subtotal or the header again."""
    if _is_time(_cell(row, at)):
        return False
    texts = _texts(row)
    label = words(texts[0] or _cell(row, at)).partition(" ")[0]
    return (
        texts[0].startswith("#")
        or _is_rule(row)
        or texts in headings
        or bool(_TOTAL.fullmatch(label))
    )


def _check_widths(body: Sheet, used: list[int], width: int, notes: Notes) -> None:
    """Raise DataError for a row with cells beyond the header's `width`, and note short rows.

    Extra cells mean that a delimiter within a value has shifted the rest.
    """
    runs = [run for run in body.runs if run.cells.num_columns > width]
    for line, row in replace(body, runs=runs).rows() if max(used) >= width else ():
        if any(_texts(row[width:])):
            raise DataError(
                f"line {line} has {len(row)} cells, but the header has {width}; "
                "name every column, and put quotes around any value that holds the delimiter"
            )
    loose = {line: row for line, row in body.loose.items() if len(row) < width}
    runs = [run for run in body.runs if run.cells.num_columns < width]
    if loose or runs:
        short = replace(body, loose=loose, runs=runs).lines()
        notes.append(("short lines", f"{listing(short)}; their last cells count as missing"))

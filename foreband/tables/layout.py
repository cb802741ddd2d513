"""Finding the table in a sheet: its header, its rows, and the titles and footers to leave out."""

import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice, takewhile, zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from foreband.schemas.errors import DataError
from foreband.tables.cells import Notes, listing, spell, words
from foreband.tables.keys import count_repeats
from foreband.tables.sheets import Column, Line, Row, Sheet
from foreband.tables.stamps import TIME_WORD, looks_dated, looks_like_time_number

_NUMBER = re.compile(r"[-+\u2212($€£ ]*[.,]?\d[\d.,' \xa0\u202f]*(?:[eE][-+]?\d+)?\s?\S{0,4}")
_TOTAL = re.compile(
    r"(?:grand |sub)?tota+l\w*|sum(?:me|ma)?|somme|gesamt\w*|average|avg|mean|mittelwert|moyenne"
    r"|m(?:in|ax)(?:imum)?|count|rows|records"
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|(?:in )?(?:[kmgt]?(?:wh?|varh?|va|v)|a|hz|[°º]\w?|deg ?\w?|%|-|units?|h?pa|mm"
    r"|eur|usd|gbp|[$€£]|kg|t|m[23²³]?)(?: ?/.*)?",
    re.IGNORECASE,
)
_SAMPLE_ROWS = 400


Layouts = dict[tuple[str, ...], int]
"""The time's position in a folder's earlier text files, by the header on their first line."""


def find_table(sheets: list[Sheet], notes: Notes, layouts: Layouts | None = None) -> pd.DataFrame:
    """The cells of the one sheet that holds dated rows. A folder gives `layouts`, which grows."""
    if layouts and sheets[0].delimiter:
        opening = [row for _, row in islice(sheets[0].rows(), 2)]
        known = layouts.get(tuple(_texts(opening[0]))) if opening[1:] else None
        if known is not None and _is_time(_cell(opening[1], known)):
            return _cut(sheets[0], known, notes, layouts)
    dated = [(sheet, at) for sheet in sheets if (at := _time_position(sheet)) is not None]
    if not dated:
        raise DataError(
            "found no rows with a time, such as 2026-03-01 12:00, and a value beside it; "
            "columns must be divided by commas, semicolons, tabs or bars"
        )
    if len(dated) > 1:
        names = listing(sheet.name for sheet, _ in dated)
        raise DataError(f"the sheets {names} each hold a table; choose one with --sheet")
    sheet, at = dated[0]
    if sheet.name:
        notes.append(("sheet", sheet.name))
    return _cut(sheet, at, notes, layouts)


def _texts(row: Row) -> list[str]:
    return [" ".join(spell(cell).split()) for cell in row]


def _cell(row: Row, at: int) -> str:
    return spell(row[at]).strip() if at < len(row) else ""


def _is_time(text: str) -> bool:
    return looks_dated(text) or looks_like_time_number(text)


def _has_number(row: Row, besides: int) -> bool:
    return any(_NUMBER.fullmatch(text) for at, text in enumerate(_texts(row)) if at != besides)


def _time_position(sheet: Sheet) -> int | None:
    """The column by which data rows are told from the rest: the first that is mostly times."""
    rows = [_texts(row) for _, row in islice(sheet.rows(width=40), _SAMPLE_ROWS)]
    rows = [row for row in rows if len(row) > 1]
    dates = Counter(at for row in rows for at, text in enumerate(row) if looks_dated(text))
    named = {at for row in rows for at, text in enumerate(row) if TIME_WORD.search(words(text))}
    numbers = Counter(
        at for row in rows for at in named | {0} if looks_like_time_number(_cell(row, at))
    )
    most = max((dates | numbers).values(), default=0)
    for counts in (dates, numbers):
        for at in sorted(counts):
            dated = (row for row in rows if _is_time(_cell(row, at)))
            if counts[at] > most / 2 and any(_has_number(row, at) or not row[-1] for row in dated):
                return at
    return None


def _cut(sheet: Sheet, at: int, notes: Notes, layouts: Layouts | None) -> pd.DataFrame:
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
    if layouts is not None and used == [at] and headings:  # a dead meter, among others' files
        used = sorted({at, *(n for n, name in enumerate(headings[-1]) if name)})
    header_lines, names = _header(above, at, used)
    if header_lines and sheet.delimiter:
        _check_widths(body, used, max(len(above[line]) for line in header_lines), notes)
    if layouts is not None and header_lines == [1] and sheet.delimiter:
        layouts[tuple(above[1])] = at
    notes.append(("header", f"line {listing(header_lines)}" if header_lines else "none"))
    if skipped := sorted({*titles, *asides, *footers} - {*header_lines}):
        notes.append(("skipped lines", listing(skipped)))

    names += [""] * (len(columns) - len(names))
    kept = [n for n, name in enumerate(names) if name or n in used]
    if header_lines and at > 0 and not names[0] and kept[0] == 0 and _counts_rows(columns[0]):
        kept.remove(0)
    index = body.lines().rename("line" if sheet.delimiter else "row")
    dtype = None if sheet.delimiter else object
    cells = pd.DataFrame({n: columns[n] for n in kept}, index, dtype=dtype, copy=False)
    cells.columns = [names[n] or f"column {n + 1}" for n in kept]
    return cells


def _filled(rows: Iterable[Line]) -> Iterator[Line]:
    return ((line, row) for line, row in rows if any(cell != "" for cell in row))


def _is_used(column: Column) -> bool:
    if spell(column[0]).strip():
        return True
    return any(spell(cell).strip() for cell in pd.unique(column[column != ""]))


def _counts_rows(column: Column) -> bool:
    """Whether an unnamed first column is the row numbers that pandas and R write."""
    if not isinstance(column, np.ndarray):
        text = pa.array(column)
        is_whole = pc.and_(pc.ascii_is_decimal(text), pc.less(pc.binary_length(text), 19))
        if pc.all(is_whole).as_py() and not count_repeats(np.asarray(text.cast(pa.int64()))):
            return True
    return all(spell(cell).isdigit() for cell in column) and len(set(column)) == len(column)


def _opening(sheet: Sheet, at: int) -> tuple[dict[int, Row], int]:
    """The rows above the data, and the line on which the data start."""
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
    """Whether a row is data with a bad time, which must not pass for a header."""
    if n == 0 or TIME_WORD.search(words(_cell(rows[n], at))):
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
    return not re.search(r"[^-=_*+:\s]", "".join(map(spell, row)))


def _is_footer(row: Row, at: int) -> bool:
    text = _cell(row, at)
    if _is_time(text):
        return False
    # One unknown word beside numbers is more likely a damaged time than a label.
    label = text or _cell(row, 0)
    is_phrase = bool(re.fullmatch(r"\D*[^\W\d][ :]\D*", label))
    return is_phrase or at >= len(row) or not _has_number(row, at)


def _is_aside(row: Row, at: int, headings: list[list[str]]) -> bool:
    """Whether a row amid the data is a comment, a rule, a subtotal or the header again."""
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


def _header(above: dict[int, list[str]], at: int, used: list[int]) -> tuple[list[int], list[str]]:
    """The lines that name the columns, and the names. `used` are the columns that hold cells."""
    values = [n for n in used if n > at] or [n for n in used if n != at]
    if not values:
        raise DataError("the table has times, but no values beside them")
    width = max(used) + 1
    near = {line: row + [""] * (width - len(row)) for line, row in list(above.items())[-6:]}
    timed = [line for line, row in near.items() if _names_time(row[at])]
    named = [
        line
        for line, row in near.items()
        if any(row[n] for n in values)
        and (line in timed[:1] or not all(_UNIT.fullmatch(row[n] or "-") for n in values))
    ] or [line for line, row in near.items() if any(row[n] for n in values)]
    if not named:
        return [], []
    ranked = sorted(named, key=lambda line: (line in timed, line), reverse=True)

    def tells_apart(names: list[str]) -> bool:
        return len({names[n] for n in values} - {""}) == len(values)

    best = ranked[0]
    # Rows above the one that names the time are titles, unless they share the header with it.
    choices = [([line], near[line]) for line in ranked if line >= best or best not in timed]
    for upper, lower in ((best, best + 1), (best - 1, best)):
        if upper in named and lower in near and sum(map(bool, near[upper][at + 1 :])):
            choices.append(([upper, lower], _join(near[upper], near[lower], at)))
    lines, names = next((choice for choice in choices if tells_apart(choice[1])), choices[0])
    names[at] = names[at] or next((near[line][at] for line in timed), "")
    return lines, names


def _names_time(text: str) -> bool:
    return bool(TIME_WORD.search(words(text))) and not text.endswith(":")


def _join(upper: list[str], lower: list[str], at: int) -> list[str]:
    """Two header rows as one. A name in the upper row spans the blanks to its right."""
    spread = upper.copy()
    for n in range(at + 2, len(spread)):
        spread[n] = spread[n] or spread[n - 1]
    return [" ".join(pair).strip() for pair in zip_longest(spread, lower, fillvalue="")]


def _check_widths(body: Sheet, used: list[int], width: int, notes: Notes) -> None:
    """Cells beyond the header mean that a delimiter within a value has shifted the rest."""
    runs = [run for run in body.runs if run.cells.num_columns > width]
    for line, row in replace(body, runs=runs).rows() if max(used) >= width else ():
        if any(_texts(row[width:])):
            raise DataError(
                f"line {line} has {len(row)} cells, but the header has {width}; "
                "put quotes around any value that holds the delimiter"
            )
    loose = {line: row for line, row in body.loose.items() if len(row) < width}
    runs = [run for run in body.runs if run.cells.num_columns < width]
    if loose or runs:
        short = replace(body, loose=loose, runs=runs).lines()
        notes.append(("short lines", f"{listing(short)}; their last cells count as missing"))

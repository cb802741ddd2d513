"""Read a report of one day, whose date is in its title and in no column."""

import re
from itertools import islice

import pandas as pd

from foreband.schemas.errors import DataError
from foreband.tables.base.cells import WARNING, Notes, listing, spell, words
from foreband.tables.formats.sheets import Sheet, Texts
from foreband.tables.layout.hour_columns import DayColumns, day_columns
from foreband.tables.time.dates import looks_dated, looks_like_time_number
from foreband.tables.time.preamble import BOOKKEEPING

_DATE = re.compile(
    r"(?<![\d/.-])(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4}"
    r"|\d\d?\.?(?: de)?[ -]\w{3,}\.?(?: de)?[ -]\d{4}|\w{3,}\.? \d\d?, \d{4}"
    r"|\d{4}[年년] ?\d\d?[月월] ?\d\d?[日일])(?!\d)"
)
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::\d\d)?(?: ?- ?\d\d?:\d\d)?")
_HEADER_WITHIN = 30


def read_single_day(sheet: Sheet, notes: Notes) -> tuple[pd.DataFrame, Texts] | None:
    """Return the report's cells with a `date` column added, and its title lines.

    The times may run down the rows or across the columns. Returns None if the sheet is no such
    report. Raises DataError if it looks like one, but has several days or no clear date.
    """
    opening = _texts(sheet, 2 * _HEADER_WITHIN)
    for line, row in islice(opening.items(), _HEADER_WITHIN):
        across = day_columns(row)
        below = [texts for at, texts in opening.items() if at > line]
        if across and not (across.unit and min(across.places)):
            across = None
        if not (across or (len(row) > 1 and _runs_through_a_day([texts[0] for texts in below]))):
            continue
        leading = [
            text for texts in below[:3] for text in texts[: min(across.places) if across else 8]
        ]
        if any(looks_dated(text) or (across and looks_like_time_number(text)) for text in leading):
            return None
        titles = {at: texts for at, texts in opening.items() if at < line}
        body = {at: texts for at, texts in _texts(sheet).items() if at > line}
        cells = _times_across(line, row, across, body) if across else _times_down(row, body)
        if cells.empty:
            return None
        cells.insert(0, "date", _date(titles | {line: row}, line, notes), allow_duplicates=True)
        notes.append(("header", f"line {line}"))
        return cells.rename_axis("line" if sheet.delimiter else "row"), titles
    return None


def _texts(sheet: Sheet, most: int | None = None) -> Texts:
    rows = ((line, [spell(cell).strip() for cell in row]) for line, row in sheet.rows())
    return dict(islice(((line, row) for line, row in rows if any(row)), most))


def _runs_through_a_day(labels: list[str]) -> bool:
    """Return whether the labels count the hours from 1, or start with clock times."""
    if labels[:23] == [str(n) for n in range(1, 24)]:
        return "26" not in labels
    return len(labels) > 1 and all(map(_CLOCK.fullmatch, labels[:2]))


def _times_across(line: int, header: list[str], found: DayColumns, body: Texts) -> pd.DataFrame:
    """Return the cells of a report with a row for each series and a column for each time."""
    rows = [row + [""] * (len(header) - len(row)) for row in body.values()]
    rows = [row for row in rows if any(row[at] for at in found.places)]
    columns = [found.labels, *([row[at] for at in found.places] for row in rows)]
    names = [found.unit, *(" ".join(filter(None, row[: min(found.places)])) for row in rows)]
    if header in rows or len(set(names)) < len(names):
        raise DataError(
            f"line {line} heads the times of one day, but rows of one name follow more than once; "
            "add a column that gives each row's date"
        )
    cells = pd.DataFrame(dict(enumerate(columns)), [line] * len(found.labels))
    return cells.set_axis(names, axis=1)[: len(found.labels) * bool(rows)]


def _times_down(header: list[str], body: Texts) -> pd.DataFrame:
    """Return the cells of a report with a row for each time, without totals and notes."""
    body = {line: row for line, row in body.items() if row[0][:1].isdigit()}
    clocks = {line: _CLOCK.fullmatch(row[0]) for line, row in body.items()}
    minutes = [int(match[1]) * 60 + int(match[2]) for match in clocks.values() if match]
    if minutes[:-1] != sorted(minutes[:-1]) or 0 < sum(minutes[-1:]) < max(minutes, default=0):
        raise DataError("the rows have clock times of several days, but no dates; add a column")
    for line, row in body.items():
        if any(row[len(header) :]):
            raise DataError(f"line {line} has {len(row)} cells, but the header has {len(header)}")
    rows = [(row + [""] * len(header))[: len(header)] for row in body.values()]
    names = [name or f"column {at + 1}" for at, name in enumerate(header)]
    if not minutes and not re.search(
        r"(?i)h|o?ra|stund|period|uur|tim|godz|[^\x00-\x7f]", names[0]
    ):
        return pd.DataFrame()  # the numbers may as well count rows
    return pd.DataFrame(rows, list(body), [names[0] if minutes else "hour", *names[1:]])


def _date(titles: Texts, header: int, notes: Notes) -> str:
    """Return the one date in the titles that can be the report's day, or raise DataError.

    A date with a clock time, or labelled like "created", says when the file was made.
    """
    found: dict[str, int] = {}
    for line, row in titles.items():
        for before, cell in zip(["", *row], row, strict=False):
            for match in _DATE.finditer(cell):
                is_timed = re.match(r"\W{0,3}T?(?!0?0:00)\d\d?:\d\d", cell[match.end() :])
                label = words(cell[: match.start()] or before)
                if looks_dated(match[0]) and not is_timed and not re.search(BOOKKEEPING, label):
                    found.setdefault(match[0], line)
    if len(found) != 1:
        raise DataError(
            f"line {header} heads the times of one day, but no column holds a date, and the lines "
            f"above name {listing(found) or 'none'}; put the day's date alone in the title"
        )
    ((date, line),) = found.items()
    notes.append((WARNING, f"no column holds a date, so all values are for {date}, of line {line}"))
    return date

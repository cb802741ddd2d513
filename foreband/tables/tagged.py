"""Read tables of dated records with tags, such as a bibliography, for the offline studies.

Unlike readings, any number of records may share a time, and there need be no numeric column.
"""

import csv
from collections.abc import Iterable
from functools import partial
from itertools import islice
from pathlib import Path
from zoneinfo import ZoneInfo

import pandas as pd

from foreband.schemas.errors import DataError
from foreband.tables.base.cells import find_column, listing, spell, words
from foreband.tables.base.options import ReadOptions
from foreband.tables.formats.sheets import Sheet
from foreband.tables.formats.sources import open_file
from foreband.tables.formats.splitting import DELIMITERS
from foreband.tables.time.dates import TIME_WORD, looks_dated, looks_like_time_number
from foreband.tables.time.grid import read_instants
from foreband.tables.time.zones import zone_of_column

_USUAL_TAGS = ("tags", "tag", "keywords", "author keywords", "keyword", "series")
_HEADER_WITHIN = 50


def find_records(
    raw: bytes, path: Path, tags: str | None, options: ReadOptions, remarks: list[str]
) -> tuple[pd.DataFrame, str, str]:
    """Return a file's cells with their times parsed, and the names of its time and tag columns.

    `raw` is the content of `path`. If `tags` is None, a column with a usual name such as "keywords"
    is taken. If the time column is guessed, `remarks` gains a sentence that says so. Raises
    DataError if either column cannot be found.
    """
    content = open_file(path, options, [], partial(_delimiter, tags), raw)
    if isinstance(content, list):
        cells = _under_header(content, tags)
    else:
        cells = content.reset_index(drop=not any(content.index.names)).rename(columns=str)
        cells.index = pd.RangeIndex(1, len(cells) + 1, name="row")
    usual = (name for wanted in _USUAL_TAGS for name in cells.columns if words(name) == wanted)
    if not (tags := tags or next(usual, None)):
        raise DataError(f"name the column of tags with --tags, among {listing(cells.columns)}")
    tags = find_column(cells, tags, "--tags")
    if cells.empty:
        raise DataError("the table has no rows")
    if options.missing:
        cells = cells.map(lambda cell: None if spell(cell).strip() in options.missing else cell)
    if options.time:
        time = find_column(cells, options.time, "--time")
    else:
        time = _time_column(cells.drop(columns=tags))
        remarks.append(f"Dates are from the column {time!r}.")
    # A row with no tag is left out, so a total or a footer needs no date.
    untagged = cells[tags].map(lambda cell: isinstance(cell, str) and not cell.strip())
    spare = cells[time][untagged | cells[tags].isna()]
    footers = [line for line, cell in spare.items() if not looks_dated(spell(cell).strip())]
    dates = cells[time].mask(cells.index.isin(footers))
    return cells.assign(**{time: read_dates(dates, options)}), time, tags


def read_dates(cells: pd.Series, options: ReadOptions) -> pd.Series:
    """Parse times, dates or bare years into the zone of `options`. An empty cell gives NaT."""
    zone = zone_of_column(str(cells.name), options.timezone) or ZoneInfo(options.timezone)
    times = read_instants(cells, options.date_order, zone, options.timezone)
    utc = pd.Series(times, cells.index, name=cells.name).dt.tz_localize("UTC")
    return utc.dt.tz_convert(ZoneInfo(options.timezone))


def _is_header(row: Iterable[str], tags: str | None) -> bool:
    """Return whether a row names the column of tags, and at least one other."""
    wanted = {name.replace(" ", "") for name in ([words(tags)] if tags else _USUAL_TAGS)}
    names = [words(name).replace(" ", "") for name in row if name.strip()]
    return len(names) > 1 and not wanted.isdisjoint(names)


def _delimiter(tags: str | None, lines: list[str]) -> str:
    """Guess the delimiter from the header, since the rows are full of marks that divide tags."""
    for line in lines[:_HEADER_WITHIN]:
        rows = {mark: next(csv.reader([line], delimiter=mark)) for mark in DELIMITERS}
        if marks := [mark for mark, row in rows.items() if _is_header(row, tags)]:
            return max(marks, key=lambda mark: len(rows[mark]))
    return max(DELIMITERS, key=lambda mark: sum(mark in line for line in lines[:_HEADER_WITHIN]))


def _under_header(sheets: list[Sheet], tags: str | None) -> pd.DataFrame:
    """Return the cells below the header, in the one sheet that has such a header."""
    found = []
    widest: list[str] = []
    for sheet in sheets:
        for line, row in islice(sheet.rows(), _HEADER_WITHIN):
            names = [" ".join(spell(cell).split()) for cell in row]
            widest = max(widest, list(filter(None, names)), key=len)
            if _is_header(names, tags):
                found.append((sheet, line, names))
                break
    if not found:
        problem = f"--tags {tags!r}: no such column" if tags else "name a column with --tags"
        raise DataError(
            f"{problem}; there are {listing(widest)}" if widest else "the file is empty"
        )
    if len(found) > 1:
        titles = listing(sheet.name for sheet, _, _ in found)
        raise DataError(f"the sheets {titles} each hold a table; choose one with --sheet")
    return _cut(*found[0])


def _cut(sheet: Sheet, header: int, names: list[str]) -> pd.DataFrame:
    body = {}
    for line, row in sheet.rows():
        texts = [spell(cell).strip() for cell in row]
        if line <= header or not any(texts) or texts == names:
            continue
        if sheet.delimiter and any(texts[len(names) :]):
            raise DataError(
                f"line {line} has {len(row)} cells, but the header has {len(names)}; "
                "put quotes around any value that holds the delimiter"
            )
        body[line] = [*row, *[""] * len(names)][: len(names)]
    index = pd.Index(list(body), name="line" if sheet.delimiter else "row")
    apart = [
        name if name and name not in names[:at] else f"{name or 'column'} {at + 1}"
        for at, name in enumerate(names)
    ]
    return pd.DataFrame(list(body.values()), index, apart, object)


def _time_column(cells: pd.DataFrame) -> str:
    """Choose among the columns of dates or years: one named like a time, else the fullest."""
    ranked = []
    for at, name in enumerate(cells.columns):
        sample = [text for cell in cells[name].dropna()[:200] if (text := spell(cell).strip())]
        is_named = bool(TIME_WORD.search(words(name))) or words(name) == "py"
        is_dated = sum(map(looks_dated, sample)) > len(sample) / 2
        if is_dated or (is_named and sum(map(looks_like_time_number, sample)) > len(sample) / 2):
            ranked.append((not is_named, -len(sample), at, str(name)))
    if not ranked:
        raise DataError(f"none of {listing(cells.columns)} holds dates; name one with --time")
    return min(ranked)[-1]

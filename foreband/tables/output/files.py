"""Write results to CSV, xlsx or Parquet files, and check beforehand that they can be written."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from pandas.io.common import get_handle

from foreband.schemas.errors import DataError
from foreband.tables.formats.sources import NO_DATA

_TIME = "%Y-%m-%dT%H:%M:%SZ"
_FORMATS = re.compile(
    "csv|txt|parquet|html?|xls[xmb]?|ods|tsv|(nd)?jsonl?|xml|feather|arrow|orc|avro|pkl|h5|pdf|png|md"
)
"""The endings of a file's name that promise a format, whether or not it can be written."""
_SHEET_ROWS = 2**20 - 1
"""The most rows that a workbook's sheet holds below its header."""
_CELL_AS_FORMULA = re.compile(
    r'^(?=[\t\r\n])|(?:^|(?<=[;\t\r\n]))(?=[\s"\0]*[=+\-@\uff1d\uff0b\uff0d\uff20])'
)


def check_writable(
    out: Path | None, report: Path | None = None, *, inputs: Iterable[Path | None]
) -> None:
    """Raise DataError if a result could not be written, so that a command fails before its work.

    No result may replace one of the `inputs`, or another result. Nor may it go into an input
    folder, since the next read would take it for data. The name of the table `out`, or of the page
    `report`, must not promise another format. Any path that is None is ignored.
    """
    named = list(filter(None, (out, report)))
    if len({os.path.realpath(path) for path in named}) < len(named):
        raise DataError(f"--out and --report both name {named[0]}; give each its own file")
    read = [source for source in inputs if source and os.access(source, os.R_OK)]
    for path in named:
        if os.access(path, os.F_OK) and any(map(path.samefile, read)):
            raise DataError(f"writing {path} would replace the input; choose another name")
        for folder in filter(Path.is_dir, read):
            if _lies_in(path, folder):
                raise DataError(
                    f"{path} would be read as part of the input {folder} next time; "
                    "write it outside that folder"
                )
        if path.is_dir() or not os.access(
            path if path.exists() else path.absolute().parent, os.W_OK
        ):
            raise DataError(
                f"cannot write {path}: it is a folder, or its folder is missing or read-only"
            )
    if out and format_of(out) not in (None, "csv", "xlsx", "parquet"):
        raise DataError(f"--out cannot write the format of {out}; use .csv, .xlsx or .parquet")
    if report and format_of(report) not in (None, "html"):
        raise DataError(f"--report cannot write the format of {report}; use .html")


def format_of(path: Path) -> str | None:
    """Return the format that the last known ending of a file's name promises, if any does.

    >>> [format_of(Path(name)) for name in ("a.CSV.gz", "a.csv.xlsx", "a.json", "a.2026")]
    ['csv', 'xlsx', 'json', None]
    """
    for ending in reversed(path.name.lower().split(".")[1:]):
        if _FORMATS.fullmatch(ending):
            return {"txt": "csv", "htm": "html"}.get(ending, ending)
    return None


def _lies_in(path: Path, folder: Path) -> bool:
    """Return whether a read of `folder` would come upon `path`, or the file that it links to."""
    places = Path(os.path.realpath(path.parent), path.name), Path(os.path.realpath(path))
    top = os.path.realpath(folder)
    within = (place.relative_to(top) for place in places if place.is_relative_to(top))
    return any(not any(map(NO_DATA.fullmatch, each.parts)) for each in within)


@contextmanager
def writing(path: str | Path) -> Iterator[Path]:
    """Yield `path`, and turn an OSError in the block into a DataError that names it."""
    try:
        yield Path(path)
    except OSError as error:
        raise DataError(f"cannot write {path}: {error.strerror or error}") from None


def write_frame(frame: pd.DataFrame, path: Path) -> None:
    """Write a frame without its index: as CSV or xlsx if the name says so, else as Parquet."""
    write_frames([frame], path)


def write_frames(parts: Iterable[pd.DataFrame], path: Path) -> None:
    """Write several frames as `write_frame` would write them joined, one at a time.

    They must have the same columns and types.
    """
    write = {"csv": write_csv, "xlsx": _write_xlsx}.get(format_of(path) or "", _write_parquet)
    with writing(path):
        write(parts, path)


def with_same_columns(sources: Iterable[Iterator[pd.DataFrame]]) -> Iterator[pd.DataFrame]:
    """Yield the frames of each source in turn, with a blank column for any that only others have.

    The frames of any one source must have the same columns and types.
    """
    begun = [(first, rest) for rest in sources if (first := next(rest, None)) is not None]
    types = {name: kind for first, _ in begun for name, kind in first.dtypes.items()}
    for first, rest in begun:
        for frame in chain([first], rest):
            lacking = {name: kind for name, kind in types.items() if name not in frame}
            blanks = {name: pd.Series(None, frame.index, kind) for name, kind in lacking.items()}
            yield frame.assign(**blanks)[list(types)]


def _write_parquet(parts: Iterable[pd.DataFrame], path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with ExitStack() as stack:
        file, writer = stack.enter_context(path.open("wb")), None
        for part in parts:
            table = pa.Table.from_pandas(part, preserve_index=False)
            writer = writer or stack.enter_context(pq.ParquetWriter(file, table.schema))
            writer.write_table(table)


def write_csv(parts: Iterable[pd.DataFrame], path: Path) -> None:
    """Write frames as one CSV, which an ending such as .gz or .zip compresses."""
    with get_handle(path, "w", encoding="utf-8", compression="infer") as opened:
        for number, part in enumerate(parts):
            safe = part.set_axis(range(part.shape[1]), axis=1)
            for place, cells in safe.items():
                if isinstance(cells.dtype, pd.DatetimeTZDtype):
                    safe[place] = utc_text(cells)
                elif cells.dtype.kind == "O":
                    safe[place] = cells.map(
                        lambda cell: as_text(cell) if isinstance(cell, str) else cell
                    )
            header = False if number else [as_text(str(name)) for name in part.columns]
            safe.to_csv(opened.handle, header=header, index=False, date_format=_TIME)


def _write_xlsx(parts: Iterable[pd.DataFrame], path: Path) -> None:
    """Write a workbook, with a further sheet whenever one is full.

    Times are text as in a CSV, since a workbook's own have no zone.
    """
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    def cell_of(value: object) -> object:
        if value is None or isinstance(value, int | float):
            return value
        text = ILLEGAL_CHARACTERS_RE.sub(lambda found: repr(found[0])[1:-1], str(value))
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = "s"  # or openpyxl would take "=1+1" for a formula
        return cell

    book, count = Workbook(write_only=True), 0
    sheet = book.create_sheet()
    for number, part in enumerate(parts):
        header = [str(name) for name in part.columns]
        if not number:
            sheet.append(list(map(cell_of, header)))
        columns = (
            utc_text(cells) if isinstance(cells.dtype, pd.DatetimeTZDtype) else cells
            for _, cells in part.items()
        )
        for row in zip(*(c.astype(object).where(c.notna(), None) for c in columns), strict=True):
            if count and not count % _SHEET_ROWS:
                sheet = book.create_sheet()
                sheet.append(list(map(cell_of, header)))
            sheet.append(list(map(cell_of, row)))
            count += 1
    book.save(path)


def utc_text(times: pd.Series) -> pd.Series:
    """Return times like 2026-03-01T12:00:00Z, with milliseconds if any has them, or else None."""
    # Forecasts repeat each time over and over, and to format one is slow.
    codes, distinct = pd.factorize(times)
    unit: Literal["ms", "s"] = "ms" if distinct.microsecond.any() else "s"
    texts = np.datetime_as_string(distinct.tz_convert(None).to_numpy(), unit, "UTC")
    return pd.Series(np.append(texts.astype(object), [None])[codes], times.index, object)


def as_text(name: str) -> str:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula.

    A spreadsheet that expects semicolons or tabs between cells ignores the quotes of a CSV with
    commas. So a cell may also begin after any of those, or after a line break.

    >>> as_text("=1+1"), as_text("a;=1+1;"), as_text("a-b;c")
    ("'=1+1", "a;'=1+1;", 'a-b;c')
    """
    # Python's writer leaves a lone carriage return unquoted, and it would end the row.
    return _CELL_AS_FORMULA.sub("'", re.sub("\r(?!\n)", "\n", name))

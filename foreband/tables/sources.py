"""From a file to rows of cells. The content tells the format, since names such as .xls mislead."""

import bz2
import codecs
import csv
import datetime
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow

from foreband.schemas.errors import DataError
from foreband.tables.cells import Notes, listing
from foreband.tables.options import ReadOptions

Row = list[str] | list[str | float]
Guess = Callable[[list[str]], str]
"""From the lines of a text to its delimiter."""

_MAX_UNPACKED_BYTES = 2**31
_UNPACKERS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma"}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_FIGURES = re.compile(r'[-+\d.,:/TZ "]*|\W*[\d., ]+[^,;|\t]{0,6}')
"""A cell that is one number or time. The right delimiter sets some of those apart."""
_DATED_LINE = re.compile(r"[\r\n][^\r\n]*\d[-/.:]\d\d?[-/.:]\d")


@dataclass(frozen=True)
class Sheet:
    """The rows of a text file or a worksheet, titles and footers included, by line number."""

    rows: dict[int, Row]
    name: str = ""
    delimiter: str | None = None
    """None for a worksheet."""


def open_file(path: Path, options: ReadOptions, notes: Notes) -> pd.DataFrame | list[Sheet]:
    """The frame in a Parquet file, or the sheets of any other."""
    return open_content(read_content(path), path, options, notes, _guess_delimiter)


def read_content(path: Path) -> bytes:
    """The bytes of a file, unpacked."""
    with _reading(path):
        return _unpack(path.read_bytes())


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        pyarrow.ArrowException,
    ) as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise DataError(f"cannot read {path}: {cause}") from None


def open_content(
    content: bytes, path: Path, options: ReadOptions, notes: Notes, guess: Guess
) -> pd.DataFrame | list[Sheet]:
    """As `open_file`, for bytes that were read from `path`."""
    if content.startswith(b"PAR1"):
        notes.append(("format", "Parquet"))
        with _reading(path):
            return pd.read_parquet(io.BytesIO(content))
    if content.startswith(b"PK\x03\x04"):
        notes.append(("format", "xlsx"))
        return _worksheets(content, options.sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path} is an old or encrypted Excel file; save it as xlsx or CSV")
    return [_split(_decode(content, options.encoding, notes), notes, guess)]


def _unpack(content: bytes) -> bytes:
    if content.startswith(b"PK\x03\x04"):
        return _unzip(content)
    for magic, unpacker in _UNPACKERS.items():
        if content.startswith(magic):
            chunks: list[bytes] = []
            with unpacker(io.BytesIO(content)) as stream:
                while chunk := stream.read(2**24):
                    chunks.append(chunk)
                    _check_size(sum(map(len, chunks)))
            return b"".join(chunks)
    return content


def _unzip(content: bytes) -> bytes:
    """The one file in an archive. A workbook, which is also an archive, is left whole."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
        if "[Content_Types].xml" in names:
            return content
        if len(names) != 1:
            raise DataError(f"the archive holds {listing(names)}; unpack the one to be read")
        return archive.read(names[0])


def _check_size(size: int) -> None:
    if size > _MAX_UNPACKED_BYTES:
        raise DataError("the file unpacks to more than 2 GiB; unpack it, or save it as Parquet")


def _decode(content: bytes, encoding: str | None, notes: Notes) -> str:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    chosen = next(marked, None) or encoding or _guess_encoding(content)
    try:
        text = content.decode(chosen)
    except (UnicodeError, LookupError) as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(f"line {line} is not {chosen} text; give its --encoding") from None
    assumed = chosen == "cp1252" and encoding is None
    # Western words have an accent here and there. A run of them is another alphabet misread.
    if assumed and (run := re.search(r"[\xc0-\xff]{4}|(?:[\x80-\u2122].?){6}", text)):
        line = text.count("\n", 0, run.start()) + 1
        raise DataError(
            f"line {line}: {run[0]!r} is neither UTF-8 nor Western European text; "
            "give its --encoding, such as cp1251 or shift_jis"
        )
    notes.append(("encoding", f"{chosen} (assumed; see --encoding)" if assumed else chosen))
    return text.replace("\ufeff", "").rstrip("\x1a\x00")


def _guess_encoding(content: bytes) -> str:
    start = content[:4096]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if content.isascii():
        return "utf-8"
    text = content.decode("utf-8", "replace")
    broken = text.count("\ufffd") - content.count("\ufffd".encode())
    sound = len(text) - len(text.encode("ascii", "ignore")) - broken
    return "utf-8" if sound >= broken else "cp1252"


def _split(text: str, notes: Notes, guess: Guess) -> Sheet:
    declared = re.match(r'"?sep=([^"\r\n ])"?\s', text, re.IGNORECASE)
    lines = io.StringIO(text, newline="").readlines()
    reader = csv.reader(lines)
    try:
        delimiter = declared[1] if declared else guess(lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows: dict[int, Row] = {}
        line = 1
        for row in reader:
            if reader.line_num > line and any(map(_DATED_LINE.search, row)):
                raise DataError(f"line {line} opens a quote that swallows the rows after it")
            rows[line], line = row, reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"cannot split the text near line {reader.line_num}: {error}") from None
    notes.append(("delimiter", DELIMITERS.get(delimiter, delimiter)))
    return Sheet(rows, delimiter=delimiter)


def _guess_delimiter(lines: list[str]) -> str:
    """The comma comes last, because it also occurs within numbers."""
    sample = [line.strip(" \r\n") for line in lines[:500] if re.search(r"\d\d", line)]
    counts = {}
    for delimiter in DELIMITERS:
        rows = (next(csv.reader([line], delimiter=delimiter)) for line in sample)
        counts[delimiter] = sum(len(row) > 1 and any(map(_FIGURES.fullmatch, row)) for row in rows)
    return next(name for name, count in counts.items() if count >= 0.6 * max(counts.values()))


def _worksheets(content: bytes, wanted: str | None) -> list[Sheet]:
    import openpyxl  # slow to import, and most files are text

    sheets = []
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are of no interest
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for sheet in book.worksheets:
                if sheet.title == wanted or (wanted is None and sheet.sheet_state == "visible"):
                    sheet.reset_dimensions()  # some programs write them wrong
                    rows = enumerate(sheet.iter_rows(values_only=True), start=1)
                    sheets.append(Sheet({n: [*map(_cell, row)] for n, row in rows}, sheet.title))
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise DataError(f"cannot read the workbook: {' '.join(str(error).split())}") from None
    if not sheets:
        raise DataError(f"--sheet {wanted!r}: no such sheet; there are {listing(book.sheetnames)}")
    return sheets


def _cell(value: object) -> str | float:
    """A number stays a number, so that no decimal mark is guessed for it. The rest is text."""
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime.datetime):
        # Excel counts in fractions of a day, so a filled-down 03:00 may be 02:59:59.997.
        rounded = (value + datetime.timedelta(milliseconds=500)).replace(microsecond=0)
        return rounded.isoformat(" ")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)

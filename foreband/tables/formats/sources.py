"""Open a file, unpack it, and return its rows of cells.

The format is detected from the content, since endings such as .xls are often wrong.
"""

import bz2
import codecs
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
from pathlib import Path
from typing import BinaryIO

import pandas as pd
import pyarrow
import pyarrow.parquet

from foreband.schemas.errors import DataError
from foreband.tables.base.cells import Notes, listing
from foreband.tables.base.options import ReadOptions
from foreband.tables.formats.encodings import decode
from foreband.tables.formats.sheets import Sheet
from foreband.tables.formats.splitting import Guess, guess_delimiter, split

NO_DATA = re.compile(r"\..*|_[^=]*|~\$.*|thumbs\.db|desktop\.ini", re.IGNORECASE)
"""Hidden files, markers such as _SUCCESS, and what Excel and Windows leave behind."""
_CHUNK_BYTES = 2**22
_ZIP = b"PK\x03\x04"
_MAX_UNPACKED_BYTES = 2**31
_UNPACKERS: dict[bytes, Callable[[BinaryIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as xlsx or CSV",
    rb"SQLite format 3\0": "an SQLite database; export a table of it as CSV, for example with "
    'sqlite3 -header -csv FILE "select * from TABLE" > table.csv',
    rb"(?s).{8}DUCK.{4}\0{4}|PGDMP": "a database; export a table of it as CSV or Parquet",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "packed with zstd, 7z or rar; unpack it",
    rb"ARROW1|\x89HDF|CDF[\1\2]|Obj\x01": "Arrow, HDF5, NetCDF or Avro; save it as Parquet or CSV",
    rb'\s*[\[{]\s*["\[{](?!.*\n[A-Za-z])': "JSON, which is not read; save its records as CSV",
    rb"%PDF|\s*<(?i:[?!]|html|table|[^>]*xmlns)": "PDF, XML or HTML; save its table as CSV",
}
"""Patterns for the first bytes of files that are not read, with what to say of each."""


def read_content(path: Path) -> bytes:
    """Return the bytes of a file, unpacked if it is gzip, bzip2, xz or a zip of one file."""
    with reading(path), path.open("rb") as file:
        return _unpack(file).read()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn an I/O or unpacking error in the block into a DataError that names `path`."""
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


def open_file(
    path: Path,
    options: ReadOptions,
    notes: Notes,
    guess: Guess = guess_delimiter,
    content: bytes | None = None,
) -> pd.DataFrame | list[Sheet]:
    """Return the frame in a Parquet file, or the sheets of a workbook or text file.

    `guess` chooses a text file's delimiter. `content` is the file's, if it was already read. Raises
    DataError if the file cannot be read.
    """
    with reading(path), path.open("rb") if content is None else io.BytesIO(content) as file:
        start = _start(stream := _unpack(file))
        if start.startswith(b"PAR1"):
            notes.append(("format", "Parquet"))
            return _parquet(stream)
        if start.startswith(_ZIP):
            notes.append(("format", "xlsx"))
            return _worksheets(stream.read(), options.sheet)
        for pattern, problem in _OTHER_FORMATS.items():
            if re.match(pattern, start.removeprefix(codecs.BOM_UTF8)):
                raise DataError(f"{path} is {problem}")
        return [split(_as_utf8(stream, options.encoding, notes), notes, guess)]


def _start(stream: BinaryIO) -> bytes:
    stream.seek(0)
    start = stream.read(4096)
    stream.seek(0)
    return start


def _parquet(stream: BinaryIO) -> pd.DataFrame:
    table = pyarrow.parquet.ParquetFile(stream).read(use_threads=False)
    for at, field in enumerate(table.schema):
        if pyarrow.types.is_decimal(field.type):  # pandas would make an object of each cell
            table = table.set_column(at, field.name, table[at].cast(pyarrow.large_string()))
    return table.to_pandas(use_threads=False)


def _unpack(file: BinaryIO) -> BinaryIO:
    """Return the unpacked content as a seekable stream."""
    stream = file if file.seekable() else io.BytesIO(file.read())
    start = _start(stream)
    if start.startswith(_ZIP):
        return io.BytesIO(_unzip(stream.read()))
    for magic, unpacker in _UNPACKERS.items():
        if start.startswith(magic):
            content = io.BytesIO()
            with unpacker(stream) as packed:
                while content.write(packed.read(_CHUNK_BYTES)):
                    _check_size(content.tell())
            content.seek(0)
            return content
    return stream


def _unzip(content: bytes) -> bytes:
    """Return the one file in an archive. A workbook, which is also an archive, is left whole."""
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


def _as_utf8(stream: BinaryIO, encoding: str | None, notes: Notes) -> BinaryIO:
    """Return a stream of the text in UTF-8, at its first character. Clean UTF-8 is not copied."""
    start = _start(stream)
    mark = codecs.BOM_UTF8 if start.startswith(codecs.BOM_UTF8) else b""
    stream.seek(len(mark))
    if (mark or encoding in (None, "utf-8")) and 0 not in start and _is_clean_utf8(stream):
        notes.append(("encoding", "utf-8-sig" if mark else "utf-8"))
        stream.seek(len(mark))
        return stream
    stream.seek(0)
    return io.BytesIO(decode(stream.read(), encoding, notes).encode(errors="replace"))


def _is_clean_utf8(stream: BinaryIO) -> bool:
    """Return whether the rest of the stream is UTF-8 with nothing that `decode` would remove."""
    decoder, last = codecs.getincrementaldecoder("utf-8")(), ""
    try:
        while chunk := stream.read(_CHUNK_BYTES):
            if "\ufeff" in (last := decoder.decode(chunk)):
                return False
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return not last.endswith(("\x1a", "\x00"))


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
    """Return a worksheet's cell as text. A number stays one, so no decimal mark is guessed."""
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

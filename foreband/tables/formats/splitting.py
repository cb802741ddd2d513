"""Split delimited text into a sheet of cells.

Python's `csv` module defines the result. pyarrow is many times faster, so it takes each block of
lines on which the two cannot differ. Any other block is halved and tried again, until only small
blocks are left for `csv`.
"""

import csv
import io
import re
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from statistics import mode
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from foreband.schemas.errors import DataError
from foreband.tables.base.cells import Mask, Notes
from foreband.tables.formats.sheets import Row, Run, Sheet

Guess = Callable[[list[str]], str]
"""A function that chooses the delimiter from the first lines of a text."""

DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma"}
_QUOTED_WITH_SPACES = re.compile(r'"[^",;\t]*"(?: "[^"]*")+\s*')
"""The header that R's `write.table` gives by default."""
_BLOCK_BYTES = 2**22
_SMALL_BLOCK_BYTES = 2**12
_SAMPLE_LINES = 500
_FIGURES = re.compile(r'[-+\d.,:/TZ "]*|\W*[\d., ]+[^,;|\t]{0,6}')
"""A cell that is one number or time. The right delimiter gives some such cells."""
_DATED_LINE = re.compile(r"[\r\n][^\r\n]*\d[-/.:]\d\d?[-/.:]\d")


def split(text: BinaryIO, notes: Notes, guess: Guess) -> Sheet:
    """Split a seekable stream of UTF-8 into rows, from its current position.

    The delimiter is the one that Excel's `sep=` line declares, or else what `guess` gives. Raises
    DataError for a stray quote that swallows rows, or a cell that is too long.
    """
    sample = _first_lines(text)
    declared = re.match(r'"?sep=([^"\r\n ])"?\s', "".join(sample[:1]), re.IGNORECASE)
    try:
        delimiter = declared[1] if declared else guess(sample)
        width = mode(
            [len(next(csv.reader([s], delimiter=delimiter))) for s in sample[::16] or [""]]
        )
    except csv.Error:  # a cell beyond its limit, which the reading below reports with its line
        delimiter, width = declared[1] if declared else ",", 0
    sheet, line, halves = Sheet({}, delimiter=delimiter), 1, list[bytes]()

    def take() -> bytes:
        """Return the next block of whole lines, so that a large file is not in memory twice."""
        return halves.pop() if halves else text.read(_BLOCK_BYTES) + text.readline()

    while block := take():
        if (cells := _split_plain(block, delimiter, width)) is not None:
            sheet.runs.append(Run(line, cells))
            line += len(cells)
        elif len(block) > _SMALL_BLOCK_BYTES and (half := _line_end(block, len(block) // 2)):
            halves += block[half:], block[:half]
        else:
            line = _split_carefully(block, take, delimiter, line, sheet.loose)
    notes.append(("delimiter", (DELIMITERS | {" ": "space"}).get(delimiter, delimiter)))
    return sheet


def guess_delimiter(lines: list[str]) -> str:
    """Return the delimiter that sets a number or a time apart on most of these lines.

    Among close candidates the comma comes last, because it also occurs within numbers.
    """
    if lines and _QUOTED_WITH_SPACES.fullmatch(lines[0]):
        return " "
    sample = [line.strip(" \r\n") for line in lines if re.search(r"\d\d", line)]
    sample, counts = sample[:: len(sample) // 100 + 1], {}
    for delimiter in DELIMITERS:
        rows = (next(csv.reader([s], delimiter=delimiter)) for s in sample if delimiter in s)
        counts[delimiter] = sum(len(row) > 1 and any(map(_FIGURES.fullmatch, row)) for row in rows)
    return next(name for name, count in counts.items() if count >= 0.6 * max(counts.values()))


def _first_lines(text: BinaryIO) -> list[str]:
    start, wrapper = text.tell(), io.TextIOWrapper(text, "utf-8", newline="")
    lines = list(islice(wrapper, _SAMPLE_LINES))
    wrapper.detach().seek(start)
    return lines


def _line_end(block: bytes, within: int) -> int:
    """Return the end of the last line that is surely whole in the first `within` bytes, or 0."""
    return block.rfind(b"\n", 0, within) + 1 or block.rfind(b"\r", 0, max(within - 1, 0)) + 1


def _split_plain(block: bytes, delimiter: str, width: int) -> pa.RecordBatch | None:
    """Split a block with pyarrow, or return None if `csv` might split it differently.

    Each line must be empty, or have `width` cells with regular quoting.
    """
    is_quoted = b'"' in block
    if width < 2 or delimiter not in DELIMITERS or (is_quoted and not _is_tidy(block, delimiter)):
        return None
    names = [str(n) for n in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(block) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.large_string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    (cells,) = table.combine_chunks().to_batches()
    limit = csv.field_size_limit()
    large = (column for column in cells.columns if column.get_total_buffer_size() > limit)
    if any(pc.max(pc.binary_length(column)).as_py() > limit for column in large):
        return None
    if is_quoted or b" " not in block:
        return cells
    return pa.record_batch([pc.ascii_ltrim(column, " ") for column in cells.columns], names)


def _is_tidy(block: bytes, delimiter: str) -> bool:
    """Return whether quotes enclose only whole cells within a line, and no space leads a cell."""
    text = np.frombuffer(b"\n" + block + b"\n", np.uint8)
    quotes = np.flatnonzero(text == ord('"'))
    is_edge = np.zeros(256, dtype=bool)
    is_edge[list(f'{delimiter}\r\n"'.encode())] = True  # a doubled quote closes and opens again
    beside = text[quotes[::2] - 1], text[quotes[1::2] + 1]
    if len(quotes) % 2 or not all(is_edge[bytes_].all() for bytes_ in beside):
        return False

    def is_enclosed(places: np.ndarray) -> Mask:
        return np.asarray(np.searchsorted(quotes, places) & 1, dtype=bool)

    blanks = np.flatnonzero(text <= ord(" "))
    spaces = blanks[text[blanks] == ord(" ")]
    line_ends = blanks[np.isin(text[blanks], list(b"\r\n"))]
    return not is_enclosed(line_ends).any() and bool(
        is_enclosed(spaces[is_edge[text[spaces - 1]]]).all()
    )


def _split_carefully(
    block: bytes, take: Callable[[], bytes], delimiter: str, first: int, rows: dict[int, Row]
) -> int:
    """Split a block with `csv` into `rows`, from line `first`. Return the next line's number."""
    waiting = deque(block.splitlines(keepends=True))

    def lines() -> Iterator[str]:
        while waiting:
            yield waiting.popleft().decode()
            if not waiting:  # a quoted cell runs on into the next block
                waiting.extend(take().splitlines(keepends=True))

    reader, line = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), first
    try:
        while waiting:
            row = next(reader)
            following = first + reader.line_num
            if following > line + 1 and any(map(_DATED_LINE.search, row)):
                raise DataError(f"line {line} opens a quote that swallows the rows after it")
            rows[line], line = row, following
    except csv.Error as error:
        near = first + reader.line_num - 1
        raise DataError(f"cannot split the text near line {near}: {error}") from None
    return line

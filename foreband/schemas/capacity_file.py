"""Reads a table of capacities from a CSV file, and reads it again when the file changes."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from foreband.schemas.capacities import Capacities, Row, columns_of
from foreband.schemas.errors import SettingsError
from foreband.schemas.unicode import unicode_encoding

LOOK_SECONDS = 1.0
"""The time that a service leaves between two calls of `CapacityFile.look`."""
_WITHOUT_HEADER = ("series", "capacity")
_NUMBER = re.compile(r"[-+]?[\d.,]+")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
"""A number whose mark may separate either thousands or decimals."""


def read_capacities(path: str | Path) -> Capacities:
    """Read a CSV file of limits. Raises SettingsError if it cannot be read or is not valid."""
    return _parsed(_content(path), str(path))


class CapacityFile:
    """Keeps `capacities` in step with a file. Raises SettingsError if that is bad at the start."""

    def __init__(self, path: Path, capacities: Capacities) -> None:
        self._path, self.capacities = path, capacities
        self._taken = self._seen = content = _content(path)
        capacities.replace_with(_parsed(content, str(path)))
        self.fault: str | None = None
        """Why the file cannot be used at present. The last good limits then stay in force."""

    def look(self) -> bool:
        """Read the file, and return whether the limits or `fault` are new.

        A change counts once two looks in a row have found it, so that a file which is still being
        written is not taken for a shorter table.
        """
        before = self._seen
        try:
            self._seen, unreadable = _content(self._path), None
        except SettingsError as error:
            self._seen, unreadable = b"\0" + str(error).encode(errors="replace"), str(error)
        if self._seen != before or self._seen == self._taken:
            return False
        self._taken, self.fault = self._seen, unreadable
        try:
            if not unreadable:
                self.capacities.replace_with(_parsed(self._seen, str(self._path)))
        except SettingsError as error:
            self.fault = str(error)
        return True


def _content(path: str | Path) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise SettingsError(f"cannot read the capacities {path}: {error.strerror}") from None


def _parsed(content: bytes, source: str) -> Capacities:
    try:
        text = content.decode(unicode_encoding(content)).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"{source}, line {line}: this is not UTF-8") from None
    return Capacities(_rows(text, source), source)


def _rows(text: str, source: str) -> Iterator[Row]:
    top = re.split("[\r\n]", text.lstrip(), maxsplit=1)[0]
    delimiter = next((each for each in "\t;" if each in top.strip()), ",")
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line, columns, widest = 1, dict[str, int](), 0
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            is_header = not columns and not (len(cells) > 1 and _NUMBER.fullmatch(cells[1]))
            if any(cells) and not columns:
                header = tuple(cells) if is_header else _WITHOUT_HEADER
                columns, widest = columns_of(header), len(header)
            if any(cells) and not is_header:
                if any(cells[widest:]):
                    raise ValueError(f"it has more than the {widest} cells that have a column")
                named = {name: cells[k] for name, k in columns.items() if k < len(cells)}
                for name in named.keys() - {"series", "from", "to"}:
                    named[name] = _with_point(named[name], delimiter)
                yield f"line {line}", named
            line = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        raise SettingsError(f"{source}, line {line}: {error}") from None
    if not columns:
        raise SettingsError(f"{source} is empty; begin it with the header series,capacity")


def _with_point(number: str, delimiter: str) -> str:
    """Replace a decimal comma. A limit that could be misread a thousandfold raises ValueError."""
    if (grouped := _GROUPED.fullmatch(number)) and (grouped[1] == "," or delimiter == ";"):
        whole = number.replace(grouped[1], "")
        raise ValueError(f"{number} can be read in two ways; write {whole} or {number}0")
    return number.replace(",", ".") if number.count(",") == 1 and "." not in number else number

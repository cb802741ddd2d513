"""Read the hierarchy file, which says which series add up to which.

The messages of reconciled forecasts and schedules are defined here too.
"""

import codecs
import csv
import io
from collections.abc import Collection, Iterable, Iterator
from datetime import date, datetime
from pathlib import Path

from foreband.schemas.errors import SettingsError
from foreband.schemas.messages import Forecast

SUM = "sum"
"""The `model` of a parent that has no meter. Its `model_version` is 0."""


class ReconciledForecast(Forecast, kw_only=True, omit_defaults=True, gc=False):
    """A forecast that has been adjusted so that the medians of a hierarchy add up.

    A parent's median is the sum of its children's, plus `remainder` if the parent has readings of
    its own. `level` is the depth in the tree, where the root is 0. `missing` counts the series at
    or below this one that had not reported.
    """

    level: int
    """The depth of the series in its tree. The root is at 0."""
    parent: str | None = None
    remainder: list[float] | None = None
    """A metered parent's median minus the sum of its children's, for each target time."""
    missing: int = 0
    """The number of series at or below this one that had not reported."""


class ReconciledSchedule(ReconciledForecast, kw_only=True):
    """A schedule that has been adjusted so that the medians of a hierarchy add up.

    It has the fields of a reconciled forecast and those of a schedule. A sum's `issued_at` is the
    oldest among the series that make it up.
    """

    gate: datetime
    day: date
    age_seconds: float
    late: bool


class Hierarchy:
    """One or more trees of series, in which each parent is the total of its children.

    Each of `rows` is a line number, a parent and a child. `source` names the file in errors. Raises
    SettingsError if there are no rows, a child has two parents, or there is a cycle.

    >>> hierarchy = Hierarchy([(1, "grid", "north"), (2, "north", "home")])
    >>> hierarchy.root_of("home"), hierarchy.level_of("home")
    ('grid', 2)
    """

    def __init__(self, rows: Iterable[tuple[int, str, str]], source: str = "the hierarchy") -> None:
        self.source = source
        self._parents: dict[str, str] = {}
        self._children: dict[str, list[str]] = {}
        self._lines: dict[str, int] = {}
        for line, parent, child in rows:
            if child in self._parents:
                raise self._refusal(
                    line,
                    f"{child!r} already has the parent {self._parents[child]!r}, on line "
                    f"{self._lines[child]}; a series can be a child only once",
                )
            self._parents[child], self._lines[child] = parent, line
            self._lines.setdefault(parent, line)
            self._children.setdefault(parent, []).append(child)
        if not self._parents:
            raise SettingsError(f"{source} has no rows; write one parent,child on each line")
        self.trees: dict[str, tuple[str, ...]] = {}
        """The series of each tree by its root, in breadth-first order with siblings sorted."""
        self._places: dict[str, tuple[str, int]] = {}
        for root in sorted(self._children.keys() - self._parents.keys()):
            names, self._places[root] = [root], (root, 0)
            for name in names:
                children = sorted(self._children.get(name, ()))
                self._places |= dict.fromkeys(children, (root, self.level_of(name) + 1))
                names += children
            self.trees[root] = tuple(names)
        self._refuse_cycles()
        self.names = tuple(name for names in self.trees.values() for name in names)

    def __contains__(self, series: object) -> bool:
        return series in self._places

    def root_of(self, series: str) -> str:
        """Return the root of the tree that holds the series."""
        return self._places[series][0]

    def level_of(self, series: str) -> int:
        """Return the depth of the series in its tree. The root is at 0."""
        return self._places[series][1]

    def parent_of(self, series: str) -> str | None:
        """Return the parent of the series, or None for a root."""
        return self._parents.get(series)

    def is_leaf(self, series: str) -> bool:
        """Return whether the series has no children."""
        return series not in self._children

    def line_of(self, series: str) -> int:
        """Return the line that names the series as a child or, for a root, its first line."""
        return self._lines[series]

    def require(self, known: Collection[str]) -> None:
        """Raise SettingsError if some leaf is not among the `known` series."""
        if unknown := self._parents.keys() - self._children.keys() - set(known):
            name = min(unknown, key=self.line_of)
            more = f", nor are {len(unknown) - 1} more leaves" if len(unknown) > 1 else ""
            raise self._refusal(
                self.line_of(name), f"{name!r} has no children and is not among the series{more}"
            )

    def _refuse_cycles(self) -> None:
        # A series that no root reaches lies on a cycle or below one.
        name = next((name for name in self._parents if name not in self), None)
        if name is None:
            return
        path: dict[str, int] = {}
        while name not in path:
            path[name], name = len(path), self._parents[name]
        last = max(list(path)[path[name] :], key=self.line_of)
        raise self._refusal(
            self.line_of(last), f"this row closes a cycle: {last!r} would be a part of itself"
        )

    def _refusal(self, line: int, cause: str) -> SettingsError:
        return SettingsError(f"{self.source}, line {line}: {cause}")


def read_hierarchy(path: str | Path) -> Hierarchy:
    """Read a CSV file of `parent,child` rows. With a header, they may be any two of its columns.

    Raises SettingsError if the file cannot be read or is not a valid hierarchy.
    """
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise SettingsError(f"cannot read the hierarchy {path}: {error.strerror}") from None
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8").removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"{path}, line {line}: this is not UTF-8") from None
    return Hierarchy(_rows(text, str(path)), str(path))


def _rows(text: str, source: str) -> Iterator[tuple[int, str, str]]:
    top = text.lstrip().partition("\n")[0]
    delimiter = next((each for each in "\t;" if each in top.strip() and "," not in top), ",")
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line, first, columns = 1, True, (0, 1)
    widest = len(columns)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if first and {"parent", "child"} <= set(header := [cell.lower() for cell in cells]):
                columns, widest = (header.index("parent"), header.index("child")), len(header)
            elif any(cells):
                names = [cells[column] for column in columns if column < len(cells)]
                if any(cells[widest:]) or sum(bool(n) and n.isprintable() for n in names) < 2:
                    raise csv.Error("write two printable names, as parent,child")
                yield line, names[0], names[1]
            line, first = reader.line_num + 1, first and not any(cells)
    except csv.Error as error:
        raise SettingsError(f"{source}, line {line}: {error}") from None

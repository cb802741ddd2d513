"""The table of each series' limits, in both directions and by season.

docs/congestion.md describes its columns, and `capacity_file` reads it from a file.
"""

import difflib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from foreband.arrays import Floats, Integers
from foreband.schemas.errors import SettingsError

Row = tuple[str, Mapping[str, str]]
"""Where a row is, such as `line 3`, and its cells by the names in `COLUMNS`."""

COLUMNS = {
    "series": "name id series_id unique_id feeder asset meter",
    "capacity": "limit rating max maximum upper upper_limit import import_limit import_capacity "
    "forward forward_limit forward_capacity",
    "reverse_capacity": "reverse reverse_limit reverse_rating reverse_flow reverse_flow_limit "
    "export export_limit export_capacity",
    "min": "minimum lower lower_limit",
    "from": "start season_from season_start valid_from",
    "to": "end until season_to season_end valid_to",
}
"""The name of each column, with the other names that it may have."""
_NAMES = {name: own for own, others in COLUMNS.items() for name in (own, *others.split())}
_LIMITS = ("capacity", "reverse_capacity", "min")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_FIRST_DAYS = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
"""The day of the year on which each month begins. Days are those of a leap year, from 0."""
_DAYS, _LEAP_DAY = 366, 59
_DAY_FORMS = (
    r"(?:--)?(?P<month>\d\d?)-(?P<day>\d\d?)",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.",
    r"(?P<day>\d\d?)[ .-]*(?P<month>[a-z]{3,})",
    r"(?P<month>[a-z]{3,})[ .-]*(?P<day>\d\d?)",
    r"(?P<month>[a-z]{3,}|\d\d?)(?P<day>)",
)

_Season = tuple[int, int]
"""The first and the last day of the year. If the first is the later, it spans the new year."""


class _Limit(NamedTuple):
    value: float
    season: _Season | None
    place: str


class _Lookup(NamedTuple):
    """The table as arrays. The series at index 0 stands for any that is not in the table."""

    index_of: dict[str, int]
    values: Floats
    """[limits] For each series and direction, the limit outside its seasons and then theirs."""
    first: Integers
    calendar: Integers
    """[2, series] Where each series begins in `values`, and its line in `calendars`."""
    calendars: np.ndarray
    """[calendars, days] The season of each day, counted from 1. Series with equal seasons share
    a line, and the first line has no season."""


class Capacities:
    """The limits of some series. Without `rows` it is empty, and `source` names it in errors.

    Raises SettingsError, which names the row, if a cell is not valid or two rows clash.

    >>> winter = {"capacity": 700, "from": "11-01", "to": "03-31"}
    >>> table = Capacities.of({"a": [{"capacity": 630, "reverse_capacity": 400}, winter]})
    >>> days = np.array([["2026-10-31", "2026-11-01"]], "datetime64[ms]").astype(np.int64)
    >>> table.at(["a"], days)[0].tolist()
    [[[630.0, 700.0]], [[-400.0, -400.0]]]
    """

    def __init__(self, rows: Iterable[Row] = (), source: str = "the capacities") -> None:
        limits: dict[str, tuple[list[_Limit], list[_Limit]]] = {}
        for place, cells in rows:
            try:
                _add(limits, place, cells)
            except ValueError as error:
                raise SettingsError(f"{source}, {place}: {error}") from None
        try:
            self._lookup = _lookup_of(limits)
        except ValueError as error:
            raise SettingsError(f"{source}, {error}") from None

    @classmethod
    def of(cls, table: Any) -> "Capacities":
        """Return the limits in a DataFrame with the file's columns, or in a mapping by series.

        Each value of a mapping is a capacity, a row as a mapping by column, or a list of such rows.
        """
        found: list[tuple[str, Mapping[Any, Any]]] = []
        if hasattr(table, "columns"):
            if "series" not in map(_column_of, table.columns) and not (
                table.index.name is None and table.index.dtype.kind == "i"
            ):
                table = table.rename_axis("series").reset_index()
            records = table.astype(object).where(table.notna(), None).to_dict("records")
            found = [(f"row {number}", row) for number, row in enumerate(records, 1)]
        elif not hasattr(table, "items"):
            raise SettingsError("the capacities must be a file, a DataFrame or a mapping by series")
        else:
            for series, given in table.items():
                for number, row in enumerate(given if isinstance(given, list) else [given], 1):
                    cells = row if isinstance(row, Mapping) else {"capacity": row}
                    found.append((f"row {number} of {series!r}", {"series": series, **cells}))
        rows: list[Row] = []
        for place, row in found:
            try:
                columns = columns_of(tuple(map(str, row)))
            except ValueError as error:
                raise SettingsError(f"the capacities, {place}: {error}") from None
            texts = [_text(cell) for cell in row.values()]
            rows.append((place, {name: texts[k] for name, k in columns.items()}))
        return cls(rows)

    def __len__(self) -> int:
        return len(self._lookup.index_of)

    @property
    def names(self) -> list[str]:
        """The series that the table names."""
        return list(self._lookup.index_of)

    def replace_with(self, other: "Capacities") -> None:
        """Take over the limits of `other`. A call of `at` on another thread sees only one table."""
        self._lookup = other._lookup

    def at(
        self, series: Sequence[str], local: Integers, lines: Integers | None = None
    ) -> tuple[Floats, np.ndarray]:
        """Return the limits [2, series, times], and whether each series is in the table.

        The upper limits come first and the lower ones second, with NaN where there is none. `local`
        [series, times] is in milliseconds since 1970 on the local clock. If series share their
        times, `lines` [series] can say which line of `local` each has.
        """
        lookup = self._lookup
        own = np.array([lookup.index_of.get(name, 0) for name in series], np.int64)
        days = local.astype("datetime64[ms]").astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        day = _FIRST_DAYS[months.astype(np.int64) % 12] + (days - months).astype(np.int64)
        day = day if lines is None else day[lines]
        limits = np.empty((2, *day.shape))
        for k, (first, calendar) in enumerate(zip(lookup.first, lookup.calendar, strict=True)):
            places = first[own, None]
            if calendar[own].any():
                places = places + lookup.calendars.take(calendar[own, None] * _DAYS + day)
            limits[k] = lookup.values[places]
        return limits, own > 0


@cache
def columns_of(header: tuple[str, ...]) -> dict[str, int]:
    """Return the place in `header` of each of `COLUMNS` that it has, or raise ValueError.

    Other columns are passed over, unless they look like a misspelt limit or season.
    """
    found: dict[str, int] = {}
    for place, title in enumerate(header):
        if (name := _column_of(title)) in found:
            raise ValueError(f"{header[found[name]]!r} and {title!r} are both the column {name}")
        if name in COLUMNS:
            found[name] = place
        elif near := difflib.get_close_matches(name, _NAMES, n=1, cutoff=0.85):
            raise ValueError(f"there is no column {title!r}; did you mean {near[0]}?")
    if "series" not in found or not found.keys() & _LIMITS:
        raise ValueError("it needs the column series, and capacity or reverse_capacity")
    return found


def _column_of(title: object) -> str:
    """Return the column that a title such as `Export limit (kW)` stands for, or its plain form."""
    name = "_".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", str(title).lower())))
    name = re.sub(r"_([km]?(w|wh|va)|a|amps)$", "", name)
    return _NAMES.get(name, name)


def _text(cell: object) -> str:
    if isinstance(cell, float) and (math.isnan(cell) or cell.is_integer()):
        return "" if math.isnan(cell) else str(int(cell))
    return "" if cell is None else str(cell).strip()


def _add(
    limits: dict[str, tuple[list[_Limit], list[_Limit]]], place: str, cells: Mapping[str, str]
) -> None:
    """Add one row to the upper and the lower `limits` of its series, or raise ValueError."""
    if not ((series := cells.get("series")) and series.isprintable()):
        raise ValueError("write the series' name, in printable characters")
    upper, reverse, lower = (_number(name, cells.get(name)) for name in _LIMITS)
    if reverse is not None:
        if lower is not None:
            raise ValueError("give reverse_capacity or min, not both")
        lower = 0.0 - abs(reverse)
    season, (first, last) = None, (cells.get("from"), cells.get("to"))
    if first and last:
        season = _day(first, is_last=False), _day(last, is_last=True)
    elif first or last:
        raise ValueError("a season needs both from and to")
    for own, value in zip(limits.setdefault(series, ([], [])), (upper, lower), strict=True):
        if value is not None:
            own.append(_Limit(value, season, place))


def _number(name: str, text: str | None) -> float | None:
    try:
        if text and not math.isfinite(float(text)):
            raise ValueError
        return float(text) if text else None
    except ValueError:
        raise ValueError(f"{name} is {text!r:.40}; write a number, or leave it empty") from None


@cache
def _day(text: str, is_last: bool) -> int:
    """Return the day of the year that `text` names. A month alone is its first or its last day."""
    if found := next(filter(None, (re.fullmatch(form, text.lower()) for form in _DAY_FORMS)), None):
        named = (n for n, name in enumerate(_MONTHS, 1) if name.startswith(found["month"]))
        month = int(found["month"]) if found["month"].isdigit() else next(named, 0)
        if 1 <= month <= len(_MONTHS):
            first, end = _FIRST_DAYS[month - 1 : month + 1].tolist()
            day = first + int(found["day"]) - 1 if found["day"] else end - 1 if is_last else first
            if first <= day < end:
                return int(day)
    raise ValueError(f"{text!r:.40} is not a day of every year; write MM-DD, such as 11-01")


def _lookup_of(limits: Mapping[str, tuple[list[_Limit], list[_Limit]]]) -> _Lookup:
    """Arrange each series' limits as arrays, or raise ValueError for two that clash."""
    values, places = [math.nan], [""]
    calendars: list[np.ndarray] = [np.zeros(_DAYS, np.int16)]
    lines: dict[tuple[_Season | None, ...], int] = {(): 0}
    first, calendar = np.zeros((2, 2, len(limits) + 1), np.int64)
    for n, (series, both) in enumerate(limits.items(), 1):
        for k, own in enumerate(both):
            usual = [each for each in own if not each.season] or [_Limit(math.nan, None, "")]
            seasonal = [each for each in own if each.season]
            if len(usual) > 1:
                raise _overlap(series, usual[0], usual[1], "the whole year")
            if (seasons := tuple(each.season for each in seasonal)) not in lines:
                lines[seasons] = len(calendars)
                calendars.append(_calendar(series, seasonal))
            first[k, n], calendar[k, n] = len(values), lines[seasons]
            values += [each.value for each in usual + seasonal]
            places += [each.place for each in usual + seasonal]
        if all(both) and min(each.value for each in both[0]) <= max(e.value for e in both[1]):
            for high, low in zip(
                *(first[k, n] + calendars[calendar[k, n]] for k in (0, 1)), strict=True
            ):
                if values[high] <= values[low]:
                    raise ValueError(
                        f"{places[high]}: the capacity of {series!r}, {values[high]:g}, must be "
                        f"above its lower limit, which is {values[low]:g} on {places[low]}"
                    )
    index = {series: n for n, series in enumerate(limits, 1)}
    return _Lookup(index, np.array(values), first, calendar, np.array(calendars))


def _calendar(series: str, seasonal: Sequence[_Limit]) -> np.ndarray:
    """Return the number, from 1, of the limit that holds on each day of the year, or 0 for none."""
    days = np.zeros(_DAYS, np.int16)
    for number, limit in enumerate(seasonal, 1):
        first, last = limit.season or (0, _DAYS - 1)
        own = (first + np.arange((last - first) % _DAYS + 1)) % _DAYS
        if len(taken := own[days[own] > 0]):
            day = date.fromordinal(date(2000, 1, 1).toordinal() + int(taken[0]))
            raise _overlap(series, seasonal[days[taken[0]] - 1], limit, f"{day:%m-%d}")
        days[own] = number
    # Whoever ends a season on 02-28 means the end of February.
    days[_LEAP_DAY] = days[_LEAP_DAY] or days[_LEAP_DAY - 1]
    return days


def _overlap(series: str, earlier: _Limit, later: _Limit, when: str) -> ValueError:
    return ValueError(
        f"{later.place}: {series!r} already has a limit in that direction for {when}, on "
        f"{earlier.place}; seasons include both from and to, and may not overlap"
    )

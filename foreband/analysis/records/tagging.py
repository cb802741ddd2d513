"""Dated, tagged records as a sparse matrix, and the calendar periods that they are counted in."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from foreband.schemas.errors import DataError, SettingsError
from foreband.tables.base.cells import Integers, find_column, spell
from foreband.tables.base.options import ReadOptions
from foreband.tables.tagged import read_dates

_UNITS = {"min": "m", "h": "h", "d": "D", "w": "D", "mo": "M", "y": "Y"}
"""NumPy's unit of time for each suffix of a length. A week is counted as seven days."""
_USUAL_PERIODS = ("1min", "1h", "1d", "1w", "1mo", "1y")
"""The lengths among which a default period is chosen, shortest first."""
_USUAL_COUNT = 400
"""The most periods that the records should span at the default length."""
_MONDAY = 4
"""The first Monday of 1970, in days since 1 January."""
Times = np.ndarray[Any, np.dtype[np.datetime64]]


@dataclass(frozen=True)
class Period:
    """A length of calendar time, such as one week, that divides time into numbered periods.

    Periods are numbered from 1970, and weeks begin on Monday.

    >>> week = Period.parse("1w", "--period")
    >>> week.label(week.number(np.array(["2026-03-01T12:00"], "datetime64[s]")))
    ['2026-02-23']
    """

    name: str
    """The length as a user writes it, such as "1w"."""
    unit: str
    """NumPy's code for the unit of `size` and `shift`, such as "D" for days."""
    size: int
    """The number of units in one period."""
    shift: int
    """The number of units from the start of 1970 to the start of period 0."""

    @classmethod
    def parse(cls, text: str, flag: str) -> Self:
        """Read a length such as "6h" or "1mo", or raise a `SettingsError` that names `flag`."""
        if not (match := re.fullmatch(r"([1-9]\d{0,3}) ?(min|h|d|w|mo|y)", str(text).lower())):
            raise SettingsError(f"{flag} {text!r} is no length; write 30min, 6h, 1d, 1w, 1mo or 1y")
        is_week = match[2] == "w"
        size = int(match[1]) * (7 if is_week else 1)
        return cls(match[1] + match[2], _UNITS[match[2]], size, _MONDAY * is_week)

    @classmethod
    def default_for(cls, times: Times) -> Self:
        """Return the shortest usual period of which `times` span at most 400, or else a year.

        It is never finer than the resolution of the times.
        """
        periods = [cls.parse(name, "") for name in _USUAL_PERIODS]
        usable = periods[periods.index(cls.resolution(times)) :]
        return next((p for p in usable if np.ptp(p.number(times)) < _USUAL_COUNT), periods[-1])

    @classmethod
    def resolution(cls, times: Times) -> Self:
        """Return the longest usual period at whose starts all `times` lie, or else a minute.

        For example, bare years have a resolution of one year.
        """
        periods = [cls.parse(name, "") for name in reversed(_USUAL_PERIODS)]
        return next((p for p in periods if (p.start(p.number(times)) == times).all()), periods[-1])

    @property
    def length(self) -> np.timedelta64:
        """The length in seconds. A month or a year has its mean length."""
        return np.array(self.size, f"timedelta64[{self.unit}]").astype("timedelta64[s]")[()]  # type: ignore[return-value]

    def after(self, times: Times) -> Times:
        """Return each time plus one period. Months and years follow the calendar."""
        if not (months := {"M": 1, "Y": 12}.get(self.unit, 0) * self.size):
            return np.asarray(times + self.length)
        month = times.astype("datetime64[M]")
        return np.asarray(np.minimum(month + months + (times - month), month + months + 1))

    def number(self, times: Times) -> Integers:
        """Return the number of the period in which each time falls."""
        return (times.astype(f"datetime64[{self.unit}]").astype(np.int64) - self.shift) // self.size

    def start(self, numbers: Integers) -> Times:
        """Return the time at which each numbered period starts."""
        return (numbers * self.size + self.shift).astype(f"datetime64[{self.unit}]")

    def label(self, numbers: Integers) -> list[str]:
        """Return the start of each numbered period as ISO 8601 text."""
        return self.format_times(self.start(numbers))

    def format_times(self, times: Times) -> list[str]:
        """Return the times as ISO 8601 text, with no more precision than this period needs."""
        unit = "m" if self.unit == "h" else self.unit
        return [str(time) for time in times.astype(f"datetime64[{unit}]")]


@dataclass(frozen=True)
class Tagged:
    """The records that have a date and a tag, in time order."""

    records: pd.DataFrame
    """The rows of the user's table that were kept."""
    times: Times
    """The time of each record by the local clock, as [records]."""
    tags: pd.Index
    """The names of the tags, commonest first."""
    incidence: sparse.csr_array
    """A matrix [records, tags] with a one where a record has a tag."""
    left_out: int
    """The number of rows that had no date or no tag."""

    @classmethod
    def of(cls, records: pd.DataFrame, time: str, tags: str, separator: str) -> Self:
        """Read the columns `time` and `tags` of a table. The arguments are those of `bursts`.

        Raises `DataError` if a column is missing or repeated, or if no row has both a date and a
        tag.
        """
        if not isinstance(records, pd.DataFrame) or records.empty:
            raise DataError("there are no records; give a table with a row for each")
        if time in records.index.names and time not in records:
            records = records.reset_index()
        records = records.rename(columns=str).set_axis(
            records.index.to_flat_index().rename(records.index.name or "row")
        )
        if records.columns.has_duplicates:
            raise DataError("some columns share a name; rename them")
        dates = records[find_column(records, time, "--time")]
        if not pd.api.types.is_datetime64_any_dtype(dates):
            dates = read_dates(dates, ReadOptions())
        times = dates.dt.tz_localize(None).to_numpy("datetime64[s]")
        dated = np.flatnonzero(~np.isnat(times))
        order = dated[np.argsort(times[dated], kind="stable")]
        names, incidence = split_tags(
            records[find_column(records, tags, "--tags")].iloc[order], separator
        )
        tagged = incidence.sum(axis=1) > 0
        if not tagged.any():
            raise DataError(f"no record has both a date in {time!r} and a tag in {tags!r}")
        kept = order[tagged]
        return cls(
            records.iloc[kept], times[kept], names, incidence[tagged], len(records) - len(kept)
        )

    def counts_by_group(self, groups: Integers, count: int) -> sparse.csr_array:
        """Count the records with each tag in each of `count` groups, as [count, tags].

        `groups` [records] is the number of each record's group, such as its period.
        """
        records = np.arange(len(groups))
        members = sparse.csr_array((np.ones_like(records), (groups, records)), (count, len(groups)))
        return members @ self.incidence

    def counts(self) -> pd.DataFrame:
        """Return the number of records that have each tag, and their percentage of all records."""
        records = self.incidence.sum(axis=0)
        return pd.DataFrame(
            {"records": records, "percent": 100 * records / len(self.times)}, self.tags
        )

    def description(self) -> str:
        """Return a sentence that gives the numbers of records and tags, and the span of time."""
        first, last = Period.default_for(self.times).format_times(self.times[[0, -1]])
        lacking = f", and {self.left_out} more with no date or no tag" if self.left_out else ""
        size = f"{counted(len(self.times), 'record')} with {counted(len(self.tags), 'tag')}"
        return f"{size}, {first} to {last}{lacking}."


def counted(count: int, noun: str) -> str:
    """Return a count with its noun in the singular or the plural, such as "3 records"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def split_tags(cells: pd.Series, separator: str) -> tuple[pd.Index, sparse.csr_array]:
    """Return the tags, commonest first, and a matrix [cells, tags] of ones where a cell has a tag.

    A cell is a list of tags, or text that `separator` divides. If there is a separator, the tags
    were probably typed by people, so case and spacing are ignored and each tag gets its commonest
    spelling.

    >>> split_tags(pd.Series(["SVR; load", "Load;svr;SVR", ["load"], None]), ";")[0].tolist()
    ['load', 'SVR']
    """
    spellings: dict[str, Counter[str]] = {}
    held: list[tuple[int, str]] = []
    for row, cell in enumerate(cells):
        is_list = pd.api.types.is_list_like(cell)
        parts = [spell(part) for part in (cell if is_list else [cell]) if not pd.isna(part)]
        if separator and not is_list:
            text = unicodedata.normalize("NFC", "".join(parts)).replace("\0", "")
            parts = [" ".join(part.split()) for part in text.split(separator)]
        keyed = [(part.casefold() if separator else part, part) for part in parts if part.strip()]
        for key, part in keyed:
            spellings.setdefault(key, Counter())[part] += 1
        held += [(row, key) for key in dict(keyed)]
    counts = Counter(key for _, key in held)
    places = {key: at for at, key in enumerate(sorted(counts, key=lambda k: (-counts[k], k)))}
    where = np.array([(row, places[key]) for row, key in held], np.int64).reshape(-1, 2).T
    incidence = sparse.csr_array(
        (np.ones(len(held), np.int64), tuple(where)), (len(cells), len(places))
    )
    return pd.Index([spellings[key].most_common(1)[0][0] for key in places], name="tag"), incidence


def join_names(names: pd.Index, width: int = 44) -> str:
    """Join as many names as fit in about `width` characters, and say how many are left out.

    >>> join_names(pd.Index(["north", "south", "east"]), 13)
    'north, south +1'
    >>> join_names(pd.Index(["Kim, S.", "Li, Na"]))
    'Kim, S.; Li, Na'
    """
    fitting = max(int((np.cumsum([len(name) + 2 for name in names[:width]]) <= width + 2).sum()), 1)
    mark = "; " if any("," in name for name in names[:fitting]) else ", "
    return mark.join(names[:fitting]) + (
        f" +{len(names) - fitting}" if len(names) > fitting else ""
    )

"""Reshape tables that have a row for each day, and a column for each hour or period."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError
from foreband.tables.base.cells import WARNING, Notes, as_text, column_meant, listing, words
from foreband.tables.base.languages import any_language, tokens
from foreband.tables.base.options import ReadOptions
from foreband.tables.time.columns import choose_columns
from foreband.tables.time.dates import AM_OR_PM

_CLOCK = rf"\d\d?(?:[:h]\d\d|\.(?:00|15|30|45))(?::00)?(?:{AM_OR_PM})?"
_CLOCKS = re.compile(rf"(?:\D*\s)?({_CLOCK}(?: ?[-~] ?{_CLOCK})?|\d\d?{AM_OR_PM})(?:\D*)")
_NUMBERED = re.compile(r"(\D*)(\d{1,3})(?:(\D+)(\d\d?))?(\D*)")
_HOUR_WORDS = {"h", "he", "hr", "hrs", "hour", "hourending", "klo", "kl", "hod", "点"}
_PERIOD_WORDS = {"period", "periodo", "periode", "sp", "interval", "qh", "hh", "ptu", "isp"}
_HOURS = [list(range(24)), *(list(range(1, last + 1)) for last in (23, 24, 25))]
_PERIODS = [list(range(1, n * hours + 1)) for n in (2, 4) for hours in (23, 24, 25)]


@dataclass(frozen=True)
class DayColumns:
    """A set of columns that are numbered or named like the times of one day."""

    places: list[int]
    """The positions of the columns. Numbered ones are in the order of their numbers."""
    labels: list[str]
    """The clock time or the number of each column."""
    unit: str | None
    """The name for a column of those labels, such as "hour". None if they may number meters."""


def day_columns(names: list[str]) -> DayColumns | None:
    """Find the columns that are named like the times of a day: 00:30, HE01, H1Q1 or 1 to 48.

    >>> day_columns(["date", *(f"HE{n:02}" for n in range(1, 25))]).labels[:2]
    ['1', '2']
    """
    if not 12 <= len(names) <= 1500:
        return None
    names = [re.sub("[\u2010-\u2015\uff5e\u301c]", "-", name) for name in names]
    clocks = {at: match[1] for at, name in enumerate(names) if (match := _CLOCKS.fullmatch(name))}
    if len(set(clocks.values())) == len(clocks) >= 12:
        labels = [re.sub(r"(?<=\d)\.", ":", label).replace("~", "-") for label in clocks.values()]
        if re.fullmatch(r"0?0:00(?::00)?", labels[-1]) and not re.match("0?[0-2]:", labels[-2]):
            labels[-1] = "24:00"
        return DayColumns(list(clocks), labels, "hour")
    alike: dict[tuple[str, ...], dict[int, tuple[int, int]]] = {}
    for at, name in enumerate(names):
        if match := _NUMBERED.fullmatch(name):
            affixes = match[1], match[3] or "", match[5]
            alike.setdefault(affixes, {})[at] = int(match[2]), int(match[4] or 0)
    found = [each for key, numbers in alike.items() if (each := _numbered(key, numbers))]
    # Beside each hour's value may stand its flag, in a second set of columns.
    return max(found, key=lambda each: each.unit is not None, default=None)


def _numbered(affixes: tuple[str, ...], numbers: dict[int, tuple[int, int]]) -> DayColumns | None:
    """Return numbered columns as `DayColumns` if their numbers run through a day.

    `affixes` is the text before, between and after the one or two numbers in each name.
    """
    places, pairs = sorted(numbers, key=numbers.__getitem__), sorted(numbers.values())
    # In an order such as 7 to 24 and then 1 to 6, some hours may be those of another day.
    is_one_day = list(numbers.values()) in (pairs, pairs[::-1], sorted(pairs, key=str))
    firsts = [first for first, _ in pairs]
    if affixes[1]:
        if firsts == _HOURS[0] and all(end % 24 == (start + 1) % 24 for start, end in pairs):
            ranges = [f"{start}:00 - {end}:00" for start, end in pairs]
            return DayColumns(places, ranges, "hour" if is_one_day else None)
        firsts = [4 * (hour - 1) + quarter for hour, quarter in pairs]  # as in H1Q1
        if firsts not in _PERIODS[3:]:
            return None
    elif firsts == list(range(25)):  # 0 and 24 may both be midnight
        return DayColumns(places, [*map(str, range(1, 25))], None)
    elif firsts not in _HOURS + _PERIODS:
        return None
    affix_text = " ".join(affixes)
    known = _HOUR_WORDS | _PERIOD_WORDS
    is_time = not words(affix_text) or bool(
        known.intersection(tokens(words(affix_text)) + tokens(affix_text))
    )
    is_time = is_time or any_language().calls("hour", affix_text)
    hour = "hour ending" if firsts[-1] == len(firsts) == 23 else "hour"
    unit = "period" if firsts in _PERIODS else hour
    return DayColumns(places, [*map(str, firsts)], unit if is_time and is_one_day else None)


def unfold_days(
    cells: pd.DataFrame, options: ReadOptions, notes: Notes
) -> tuple[pd.DataFrame, list[str]]:
    """Reshape a table with a column for each time of day into one with a row for each time.

    Returns the cells, with the numbers in the column `value`, and the names of the columns that
    describe a whole day but do not date it. Any other table is returned as it is, with no names.
    Raises DataError if the rows have times of day too.
    """
    if (found := day_columns(list(cells.columns))) is None:
        return cells, []
    names = cells.columns[found.places]
    if any(column_meant(cells, name) in names for name in options.targets):
        return cells, []
    rest = cells.drop(columns=names)
    given = [
        n for name in (options.time or "").split(",") if (n := column_meant(rest, name)) in rest
    ]
    others = {options.series_column, *(name for name in rest if words(name) == "available at")}
    dating = rest[[name for name in rest if name in given or name not in others]]
    groups = np.zeros(len(rest), dtype=np.int8)
    chosen = choose_columns(dating, groups, replace(options, time=",".join(given) or None))
    of_day = chosen.clock + chosen.numbering[:1]
    dates, stamps = [name for name in chosen.used if name not in of_day], chosen.stamps
    of_day = [name for name in of_day if name in given or not given]
    times = rest[of_day].assign(_day=stamps.day, _clock=stamps.clock).drop_duplicates()
    is_daily, shown = times["_day"].is_unique, f"the columns {listing(names, 2)}"
    if not is_daily and found.labels[0].isdigit():
        return cells, []
    if found.unit is None:
        remedy = f"if they are one day's times, name them {found.labels[0]} to {found.labels[-1]}"
        notes.append((WARNING, f"{shown} are read as {len(names)} series; {remedy} in order"))
        return cells, []
    if not is_daily or stamps.clock.any():
        remedy = f"give --time {','.join(dates)!r}" if of_day else "write the dates alone"
        raise DataError(
            f"{shown} are named like times of day, but {chosen.used[-1]!r} has one too; {remedy} "
            "if each row is a day, or else name the series with --target"
        )
    notes.append(("layout", f"a row for each day, with {len(names)} columns for its times"))
    long = rest.iloc[np.repeat(np.arange(len(cells)), len(names))].assign(
        **{found.unit: np.tile(found.labels, len(cells)), "value": cells[names].to_numpy().ravel()}
    )
    # The last two hours' columns stay empty on a day that is too short for them.
    is_there = np.ones((len(cells), len(names)), dtype=bool)
    if found.labels[0] == "1":
        for at in range(23 * round(len(names) / 24), len(names)):
            filled = (as_text(cells[names[at]]) != "").to_numpy(bool)
            is_there[:, at] = filled | (at < 24 * round(len(names) / 24) and not filled.any())
    return long[is_there.ravel()], [n for n in rest if n not in dates + chosen.zone + chosen.place]

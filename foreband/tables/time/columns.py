"""Choose the columns that tell a table's time, by heuristics on their names and cells.

The time may be one column, or be spread over a date or its parts, a clock time or the number of an
hour or period, a zone and a daylight-saving flag. `combining` puts those together.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError
from foreband.tables.base.cells import (
    Codes,
    Integers,
    as_text,
    find_column,
    fits,
    holds,
    joined,
    listing,
    plain,
    words,
)
from foreband.tables.base.keys import count_repeats, paired, ranks
from foreband.tables.base.languages import any_language, languages
from foreband.tables.base.options import ReadOptions
from foreband.tables.time.dates import AM_OR_PM, TIME_WORD, looks_dated, looks_like_time_number
from foreband.tables.time.preamble import BOOKKEEPING, ZONE_LABEL
from foreband.tables.time.stamps import Stamps, read_stamps
from foreband.tables.time.zones import is_place, is_zone

START_NAME = r"\b(?:\w*start\w*|begin\w*|from|von|anfang|debut|desde|van)\b"
"""A word in a column's name that marks the start of an interval. `END_NAME` marks the end."""
END_NAME = r"\b(?:end\w*|\w*end(?:ing|time)|he|to|until|bis|fin|hasta|tot)\b|^settlementdate$"
_QUALIFIER = r"(?:(?:delivery|trading|trade|opr|oper\w*|settlement|market|local|utc|start|end) )?"
_HOUR_NAME = _QUALIFIER + (
    r"(?:hours?|hr|he|hourending|hora|ora|heures?|stunde|uur|time|hhmm)"
    r"(?: end\w*| beg\w*| start\w*| of day| number)?(?: [a-z]{2}t| utc| hhmm)?"
)
PERIOD_NAME = _QUALIFIER + r"(?:\w*period[eo]?|sp|interval|ptu|isp)(?: id| no| number)?"
"""The name of a column that numbers the periods of a day, such as "settlement period"."""
_PARTS = {
    "year": ("year|yr|yyyy", r"(?:18|19|20)?\d\d(?:\.0)?"),
    "month": ("month|mo|mm", r"(?:0?[1-9]|1[0-2])(?:\.0)?|\pL[\pL\pM]{2,}\.?"),
    "day": ("day|dy|dd", r"(?:[0-2]?\d|3[01])(?:\.0)?"),
}
"""For each part of a date, patterns for its column's usual English names and for its cells."""
_YEAR = r"(?:18|19|20)\d\d(?:\.0)?"
_CLOCK = rf"\d\d?[AB]?[:h]\d\d.*|\d\d? ?- ?\d\d?|\d\d?{AM_OR_PM}.*|[^ -~]{{2}} ?\d\d?:\d\d.*"
COUNT_CELL = r"(?:HE ?|H)?\d{1,4}(?:\.0)?[XxAaBb*時时시]?"
"""A cell with the number of an hour, a period or a minute, such as 7, HE07 or 2B."""
_PLAIN_ZONE = r"(?:UTC|GMT).*|CES?T|EES?T|MES?Z|[ECMP]DT|PST|JST|AE[SD]T"
"""Abbreviations that are zones under any column name. WEST and EST may be other things."""


@dataclass(frozen=True)
class TimeColumns:
    """The columns of a table that tell the time, by role. A role that none has is empty."""

    stamps: Stamps
    """The parsed date of each row, with its clock time if the same cell holds one."""
    used: list[str]
    """The columns of the date, and then the one that gives the time of day, if that is needed."""
    clock: list[str]
    """The one column of clock times, such as 13:30, that is to be added to the date."""
    numbering: list[str]
    """The column of hour or period numbers to add instead, and any finer one such as minutes."""
    zone: list[str]
    """The one column with each row's UTC offset or zone abbreviation."""
    place: list[str]
    """The one column with a zone's name, such as Europe/Paris."""
    dst_flag: list[str]
    """The one column with a daylight-saving flag."""
    spare: list[str]
    """Columns that tell the time, used or not, and so must not be read as series."""
    dates_and_clocks: list[str]
    """Every column of dates or clock times. One of them may give the ends of the intervals."""
    has_time_of_day: bool
    """True if some time is not midnight, or some column gives a time of day."""


def choose_columns(cells: pd.DataFrame, groups: Codes, options: ReadOptions) -> TimeColumns:
    """Decide which columns tell the time, from their names and a sample of their cells.

    Columns named in `options.time` come first. The dates are parsed here, because they show
    whether a column for the time of day is needed. `groups` [rows] numbers the sequences, such
    as the series of a long table, within which a time should not repeat. Raises DataError if no
    column holds times, or a date cannot be read.
    """
    samples = {name: _sample(cells[name]) for name in cells.columns}
    dates = [name for name, sample in samples.items() if _holds_dates(name, sample)]
    clocks = sorted((n for n, s in samples.items() if _mostly(s, _CLOCK)), key=_preference)
    hours, periods = _counts(samples, _HOUR_NAME), _counts(samples, PERIOD_NAME)
    minutes = _counts(samples, "minutes?|min|mi")
    parts = _date_parts(samples, dates)
    within_day = [name for name in (*clocks, *hours, *periods) if name not in dates]

    chosen = _given(cells, options.time)
    if chosen and chosen[0] in within_day and (dates or parts[1:]) and not chosen[1:]:
        within_day.insert(0, chosen.pop())
    columns, of_day = _split_given(chosen, samples, parts)
    if not columns:
        full_dates = [name for name in dates if name not in parts]
        if parts[1:] and not full_dates:
            columns = parts.copy()
        elif dates := dates or _numeric_first_column(samples):
            columns = [min(full_dates or dates, key=lambda name: _rank(name, samples[name]))]
        else:
            raise DataError(
                f"none of {listing(cells.columns)} holds times; name one with --time, or several "
                "as --time YEAR,MONTH,DAY,HOUR"
            )
    source = cells[columns[0]]
    if columns[1:]:
        source = joined([cells[name] for name in columns], "-", ",".join(columns))
    stamps = read_stamps(source, options.date_order)

    if of_day:
        within_day.insert(0, of_day[0])
        if not re.fullmatch(PERIOD_NAME, words(of_day[0])):
            hours.append(of_day[0])
        minutes = of_day[1:] or minutes
    elif within_day and len(pd.unique(stamps.day)) == len(cells) > 1:
        within_day = [name for name in within_day if name in clocks]  # a day needs no numbering
    elif not (within_day or stamps.clock.any()) and _days_repeat(stamps.day, groups):
        counts = (n for n, s in samples.items() if n not in columns and _mostly(s, COUNT_CELL))
        foreign = (name for name in counts if any_language().calls("hour", name))
        within_day = hours = sorted(foreign, key=len)[:1]
    if hours and not minutes and not stamps.clock.any():
        fives = (n for n, s in samples.items() if len(s) and fits(s, "[0-5]?[05]").all())
        minutes = [name for name in fives if any_language().calls("minute", name)]
    minutes = minutes if hours else []
    zoning = [n for n, s in samples.items() if _holds_zones(n, s)][:1]
    flagging = [n for n in samples if re.search(r"\bdst|repeated hour|daylight sav", words(n))][:1]
    columns += within_day[:1] if of_day or not stamps.clock.any() else []

    clock: list[str] = []
    numbering: list[str] = []
    if within_day and columns[-1] == within_day[0]:
        if within_day[0] in clocks:
            clock = within_day[:1]
        else:
            finer = [
                n for n in (*minutes, *periods) if n != within_day[0] and within_day[0] in hours
            ]
            numbering = [within_day[0], *finer[:1]]
    named = [name for usual, _ in _PARTS.values() for name in _named(samples, usual)]
    spare = [*dates, *within_day, *minutes, *(n for own in (parts, named) if own[1:] for n in own)]
    return TimeColumns(
        stamps=stamps,
        used=columns,
        clock=clock,
        numbering=numbering,
        zone=zoning,
        place=[n for n, s in samples.items() if _holds_places(n, s)][:1],
        dst_flag=flagging,
        spare=spare,
        dates_and_clocks=dates + clocks,
        has_time_of_day=bool(stamps.clock.any() or within_day),
    )


def _date_parts(samples: dict[str, pd.Series], dates: list[str]) -> list[str]:
    """Return the columns of the year, the month and the day, up to the first that is missing."""

    def in_order(found: dict[str, list[str]]) -> list[str]:
        parts: list[str] = []
        for unit, (_, cell) in _PARTS.items():
            fitting = (n for n in found[unit] if n not in parts and _mostly(samples[n], cell))
            if (name := next(fitting, None)) is None:
                break
            parts.append(name)
        return parts

    english = {unit: _named(samples, usual) for unit, (usual, _) in _PARTS.items()}
    parts = in_order(english)
    narrow = list(samples)[:40]
    has_years = any(_mostly(samples[name], _YEAR) for name in narrow)
    if parts[2:] or not (
        has_years and any(_mostly(samples[n], _PARTS["month"][1]) for n in narrow)
    ):
        return parts
    # Beside a whole date, a longer name such as "day ahead price" is more likely a series'.
    most = 1 if any(not _mostly(samples[name], _YEAR) for name in dates) else 2
    short = [name for name in narrow if len(words(name).split()) <= most]
    found = (
        in_order({u: english[u] + [n for n in short if each.calls(u, n)] for u in _PARTS})
        for each in languages()
    )
    return max([parts, *found], key=len)


def _split_given(
    chosen: list[str], samples: dict[str, pd.Series], parts: list[str]
) -> tuple[list[str], list[str]]:
    """Split the columns in `--time` into those of the date and those of the time of day."""
    if parts[1:] and (chosen == parts[:1] or set(parts) <= set(chosen)):
        dated = parts.copy()
    else:
        is_part = [_mostly(samples[name], r"\d{1,4}(?:\.0)?|\pL+\.?") for name in chosen[:3]]
        dated = chosen[:3] if all(is_part) else chosen[: 2 if all(is_part[:2]) else 1]
    of_day = [name for name in chosen if name not in dated]
    if of_day[2:] or (of_day[1:] and _mostly(samples[of_day[0]], _CLOCK)):
        raise DataError(
            f"--time cannot use {of_day[-1]!r}; it takes a date or YEAR,MONTH,DAY, and then "
            "a clock time or HOUR,MINUTE"
        )
    return dated, of_day


def _days_repeat(day: Integers, groups: Codes) -> bool:
    """Return whether over a quarter of the rows repeat a date within their group."""
    return count_repeats(paired(ranks(day)[0], groups)) > len(day) / 4


def _holds_places(name: str, sample: pd.Series) -> bool:
    """Return whether a column is named like a time zone, and holds names like Europe/Paris."""
    return bool(len(sample) and ZONE_LABEL.search(words(name)) and all(map(is_place, sample)))


def _sample(column: pd.Series) -> pd.Series:
    """Return some filled cells as text: from the first 30 rows, and evenly from all through."""
    stride = len(column) // 47 + 1
    text = plain(as_text(column.take(np.r_[: min(30, len(column)), : len(column) : stride])))
    filled = holds(text, "(?s).")
    return text if filled.all() else text[filled]


def _mostly(sample: pd.Series, pattern: str) -> bool:
    """Return whether over half of the sample matches the pattern in full."""
    return bool(fits(sample, pattern).sum() > len(sample) / 2)


def _holds_dates(name: str, sample: pd.Series) -> bool:
    """Return whether a column holds dates, or is named like a time and holds numeric ones."""
    if sum(map(looks_dated, texts := sample.tolist())) > len(sample) / 2:
        return True
    name_words = words(name)
    # In a series' name such as "day ahead load", the time words are the smaller part.
    timely = len(TIME_WORD.findall(name_words)) >= len(name_words.split()) / 2 > 0
    measured = re.search(r"\b(?:day|hour|period|data|tag|real)\b", name_words)
    numeric = timely and sum(map(looks_like_time_number, texts)) > len(sample) / 2
    return numeric and (not measured or _mostly(sample, r"(?:19|20)\d{4,}|1\d{9,}"))


def _numeric_first_column(samples: dict[str, pd.Series]) -> list[str]:
    """Return the first column, whatever its name, if it holds compact dates or Unix times."""
    return [n for n in list(samples)[:1] if _mostly(samples[n], r"(?:19|20)\d{6,}|1\d{9,}")]


def _holds_zones(name: str, sample: pd.Series) -> bool:
    """Return whether a column holds UTC offsets or zone abbreviations."""
    if not len(sample) or not is_zone(sample.iloc[0].upper()):
        return False
    is_named = re.search(f"zone|offset|{ZONE_LABEL.pattern}", words(name))
    is_meant = is_named or fits(sample, _PLAIN_ZONE).any()
    return bool(is_meant and all(map(is_zone, sample.str.upper())))


def _named(samples: dict[str, pd.Series], pattern: str) -> list[str]:
    return [name for name in samples if re.fullmatch(pattern, words(name))]


def _counts(samples: dict[str, pd.Series], pattern: str) -> list[str]:
    """Return the columns of whole numbers whose names match the pattern."""
    return [name for name in _named(samples, pattern) if _mostly(samples[name], COUNT_CELL)]


def _given(cells: pd.DataFrame, time: str | None) -> list[str]:
    """Return the columns that `--time` names."""
    if time is None:
        return []
    names = [time] if time in cells.columns else time.split(",")
    return [find_column(cells, name, "--time") for name in names]


def _preference(name: str) -> tuple[bool, bool]:
    """Return a sort key that puts starts before ends, and then UTC before local time."""
    return bool(re.search(END_NAME, words(name))), not re.search(r"\b(?:utc|gmt)\b", words(name))


def _rank(name: str, sample: pd.Series) -> tuple[object, ...]:
    """Return a sort key that is lowest for the column that best gives each row's own start."""
    has_clock = holds(sample, rf"[1-9]\d?:\d\d|:[1-9]|^\d{{10}}|\d{AM_OR_PM}").any()
    is_end, is_local = _preference(name)
    has_zone = _mostly(sample, r".*:\d\d(?:\.\d+)? ?(?:Z|UTC|[-+]\d\d:?\d\d)")
    return (
        bool(re.search(BOOKKEEPING, words(name))),
        not has_clock,
        # Names such as "Pro 12" are a month in some language.
        bool(sample.str.contains(r"^\D+\d\d$").all()),
        _mostly(sample, _YEAR),
        _mostly(sample, r"\D*\d{4}(?:\D\d\d?)?"),  # a month, which yields to a day
        is_end,
        -min(sample.nunique(), 2),
        is_local and not has_zone,
    )

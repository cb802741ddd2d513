"""Recognise and parse calendar dates, in any language and any order of day, month and year."""

import datetime
import re
import unicodedata
from itertools import pairwise

import numpy as np
import pandas as pd

from foreband.schemas.step import DAY
from foreband.tables.base.cells import Integers, fault
from foreband.tables.base.languages import ENGLISH, Language, any_language, languages, tokens

TIME_WORD = re.compile(
    r"\b(?:\w*(?:time|date|datum|stamp)|zeit\w*|tijd|tid|fecha|data|day|tag|jour|month|monat|mois"
    r"|year|jahr|annee|period|periode|mtu|epoch|unix|ts|ds|dt|utc|hour|yyyy\w*)\b"
)
"""A word, in one of several languages, that marks a column's name as that of a time."""

Fields = tuple[str, tuple[str, str, str]]
"""A date's order, such as "ymd" or "" if its form does not show it, and its three fields."""

AM_OR_PM = r" ?[AaPp]\.? ?[Mm]\b\.?"
_CLOCK_START = re.compile(rf"[T ,_:]+\d\d?(?::\d\d|{AM_OR_PM})| ?\d\d?[時时点시]")
YEARS = range(1678, 2262)  # what pandas can hold in nanoseconds


def looks_dated(text: str, in_any_language: bool = True) -> bool:
    """Return whether a cell starts with something shaped like a date, valid or not."""
    text = unicodedata.normalize("NFKC", text).strip()
    if len(text) > 90 or re.fullmatch(r"[-+]?[\d,]*\.?\d*|\d{1,3}(?:[. ]\d{3})+(?:,\d*)?", text):
        return False
    if re.match(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d|(?:19|20)\d{6}[T :_]\d", text):
        return True
    if text[:1] in "-+#":
        return False
    date = _CLOCK_START.split(text)[0]
    if _fields(date, ENGLISH) is not None:
        return True
    if re.fullmatch(r"\d+[.,]\d+(?:[eE][-+]?\d+|\D+)", date):
        return False  # an exponent or a unit, which some language has as a weekday or a month
    # Other languages take time to load, so they are tried only on text with a date's numbers.
    numbers = " ".join(part for part in tokens(date) if part.isdigit())
    shape = r"(?:\d\d? ){0,2}(?:19|20)\d\d(?: \d\d?){0,2}|(?:\d\d? )?\d\d"
    return bool(in_any_language and re.fullmatch(shape, numbers) and _fields(date, any_language()))


def lacks_year(text: str) -> bool:
    """Return whether a cell would be a date if a year followed it, as "15 Oct" would."""
    return bool(text) and looks_dated(_CLOCK_START.split(text)[0] + " 2000")


def looks_like_time_number(text: str) -> bool:
    """Return whether a cell could be a year, a compact date, an Excel date or a Unix time."""
    return bool(re.fullmatch(r"(?:19|20)\d\d(?:\d\d)?|(?:[2-6]\d{4}|\d{8,19})(?:[.,]\d+)?", text))


def _fields(text: str, language: Language) -> Fields | None:
    """Split a date into its three fields, or return None if it is no date in this language.

    A year, quarter or month stands for its first day.
    """
    if match := re.fullmatch(r"((?:19|20)\d\d)(?:(\d\d)(\d\d)?)?", text):
        return "ymd", (match[1], match[2] or "1", match[3] or "1")
    found = tokens(text)
    numbers = [part for part in found if part.isdigit()]
    date_words = [part for part in found if not part.isdigit()]
    if "q" in date_words and (
        match := re.fullmatch(r"(\d{4})q([1-4])|q([1-4])(\d{4})", "".join(found))
    ):
        return "ymd", (match[1] or match[4], str(3 * int(match[2] or match[3]) - 2), "1")
    months = _month_among(date_words, language, needs_one=len(numbers) < 3)
    if months is None or len(parts := months + numbers) not in (2, 3):
        return None
    if not all(part.isascii() and len(part) <= 4 for part in numbers):
        return None
    if len(parts) == 2:
        if months and language is not ENGLISH and re.fullmatch(r"\d\d", found[0]):
            return None  # "15 okt" is a day with no year
        month, year = sorted(numbers, key=len) if not months else (months[0], numbers[0])
        if len(month) > 2 or not re.fullmatch(r"(?:18|19|20)\d\d" + r"|\d\d" * bool(months), year):
            return None
        return "ymd", (year, month, "1")
    if months:
        day, year = numbers if len(numbers[0]) < 4 else numbers[::-1]
        return "ymd", (year, months[0], day)
    return "ymd" if len(parts[0]) == 4 else "", (parts[0], parts[1], parts[2])


def _month_among(date_words: list[str], language: Language, needs_one: bool) -> list[str] | None:
    """Return the number of the month that a date's words name, in a list that may be empty.

    Returns None if some word does not belong in a date.
    """
    # From the right, since "mar. 5 janv." starts with a weekday that is spelt like a month.
    for stop in range(len(date_words), 0, -1) if needs_one and len(date_words) < 9 else ():
        for start in range(stop):
            month = language.months.get("".join(date_words[start:stop]))
            if month and language.fillers.issuperset(date_words[:start] + date_words[stop:]):
                return [str(month)]
    return (
        []
        if (language.month_marks if needs_one else language.fillers).issuperset(date_words)
        else None
    )


def _in_their_language(cells: pd.Series, text: pd.Categorical) -> list[Fields | None]:
    """Return the fields of each distinct date, in a language that fits all of them.

    Raises DataError if two such languages disagree: listopad is November in Polish, but October in
    Croatian.
    """
    dates = text.categories.tolist()
    english = [_fields(date, ENGLISH) for date in dates]
    if None not in english:
        return english
    hard = dates[english.index(None)]
    by_language = {
        each.name: [_fields(date, each) for date in dates]
        for each in languages()
        if _fields(hard, each)
    }
    whole = {name: fields for name, fields in by_language.items() if None not in fields}
    if not whole:  # the language that comes nearest shows which cell is at fault
        best = min(by_language.values(), key=lambda fields: fields.count(None), default=english)
        return [own or other for own, other in zip(english, best, strict=True)]
    (name, fields), *others = whole.items()
    for other, other_fields in others:
        differs = np.array([a != b for a, b in zip(fields, other_fields, strict=True)])
        if differs.any():
            problem = f"is one month in {name} and another in {other}; write months as numbers"
            raise fault(cells, differs[text.codes], problem)
    return fields


def _day(fields: Fields | None, order: str) -> int | None:
    """Return a date's midnight in milliseconds since 1970, or None if it is not a valid date."""
    if fields is None:
        return None
    named = dict(zip(fields[0] or order, fields[1], strict=True))
    year = int(named["y"])
    if len(named["y"]) == 2:
        year += 2000 if year < 50 else 1900
    try:
        date = datetime.date(year, int(named["m"]), int(named["d"]))
    except ValueError:
        return None
    return (date - datetime.date(1970, 1, 1)).days * DAY if year in YEARS else None


def read_days(
    cells: pd.Series, text: pd.Categorical, given: str | None
) -> tuple[Integers, str | None]:
    """Return each cell's midnight, and the order of day, month and year if one had to be chosen."""
    codes, distinct = text.codes, text.categories.tolist()
    fields = _in_their_language(cells, text)
    if all(re.fullmatch(r"\D*(?:0?[1-9]|[12]\d|3[01])\D*", d) and lacks_year(d) for d in distinct):
        # In "Oct 21" the number may be a year, but then it is the month that mostly changes.
        months = [each and each[1][1] for each in fields]
        stays = sum(a == b for a, b in pairwise(months)) >= (len(months) - 1) / 2
        if None in fields or (stays and given != "ymd"):
            choice = ", or give --date-order ymd if the number is the year" * (None not in fields)
            problem = f"seems to be a day, and the year is missing; add it to each date{choice}"
            raise fault(cells, codes == 0, problem)
    is_open = any(each and not each[0] for each in fields)
    orders = [given] if given else _possible_orders(str(cells.name), distinct[0])
    days = {order: [_day(each, order) for each in fields] for order in orders[: 3 * is_open or 1]}
    whole = {order: np.array(found) for order, found in days.items() if None not in found}
    if not whole:
        order = min(days, key=lambda order: days[order].count(None))
        wrong = days[order].index(None)
        hint = "; write it like 2026-03-01, or remove the row"
        if (found := fields[wrong]) is not None and not found[0]:
            fitting = [each for each in ("dmy", "mdy", "ymd") if _day(found, each) is not None]
            if given and fitting:
                hint = f" in the order {order}; try --date-order {fitting[0]}"
            elif fitting:
                hint = f" in the order {order}, which the other rows have; see --date-order"
        raise fault(cells, codes == wrong, f"is not a date{hint}")
    # 25/03/26 can be read year first too, but then each new day leaps a year.
    if (
        len(whole) > 1
        and "ymd" in whole
        and np.ptp(whole["ymd"]) > min(map(np.ptp, whole.values()))
    ):
        del whole["ymd"]
    (order, day), *others = whole.items()
    for other, other_day in others:
        if (differs := other_day != day).any():
            problem = f"can be read in two ways; give --date-order {order} or --date-order {other}"
            raise fault(cells, differs[codes], problem)
    return day[codes], order if is_open else None


def _possible_orders(name: str, first: str) -> list[str]:
    """Return the orders to try: the one that the column's name spells out, or all likely ones."""
    for order, pattern in (("dmy", "(?:dd|tt|jj).mm"), ("mdy", "mm.dd"), ("ymd", "yy.mm.dd")):
        if re.search(rf"(?<![a-z][-/.])\b{pattern}", name.lower()):
            return [order]
    # No country writes the month first with dots.
    return ["dmy", "ymd"] if re.match(r"\d+\.", first) else ["dmy", "mdy", "ymd"]

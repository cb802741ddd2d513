"""Decide which of the lines above the data name the columns, and which only describe them.

In these heuristics, `at` is the position of the time column, and `values` are the positions of the
value columns. `near` holds the last lines above the data, and `timed` lists those of them that name
a time in column `at`.
"""

import re
from itertools import zip_longest

from foreband.schemas.errors import DataError
from foreband.tables.base.cells import words
from foreband.tables.formats.sheets import Texts
from foreband.tables.time.dates import TIME_WORD, looks_dated
from foreband.tables.time.preamble import ZONE_LABEL

_UNIT = re.compile(
    r"[(\[].*[)\]]|(?:in )?(?:[kmgt]?(?:w[hp]?|varh?|vah?|v|j)|[mk]?a|hz|[°º]\w?|deg\w* ?\w?|%|-"
    r"|units?|[hk]?pa|m?bar|[mck]m|eur|usd|gbp|[$€£]|kg|t|n?m\^?[23²³]?|volts?|amps?|watts?|ppm|rpm"
    r"|[кмг]?(?:вт|вар)\W?ч?|[千兆万]瓦[时時]?|m?l)(?: ?/.*)?",
    re.IGNORECASE,
)
_KIND = re.compile(r"(?i)analog|counter|status|smp|avg|average|mean|min|max|tot|sum|std|float|int|")
"""A signal type or statistic, which loggers write between or below the names and the units."""
_TYPE = re.compile(
    r"(?i)(?:str(?:ing)?|text|(?:var)?char|num(?:ber|eric)|int(?:eger)?|long|float|double|decimal"
    r"|real|bool(?:ean)?|date|(?:date)?time(?:stamp)?)[\d(), ]*"
)
_TIME_FORMAT = re.compile(r"(?i).*(?:yyyy|jjjj|aaaa|hh:mm).*|ts|utc|")


def find_header(above: Texts, at: int, used: list[int]) -> tuple[list[int], list[str]]:
    """Return the numbers of the header's lines, and the column names. Both may be empty.

    `above` holds the lines above the data, and `used` lists the columns that have any cells. Raises
    DataError if the time column is the only one.
    """
    values = [n for n in used if n > at] or [n for n in used if n != at]
    if not values:
        raise DataError("the table has times, but no values beside them")
    width = max(used) + 1
    near = {line: row + [""] * (width - len(row)) for line, row in list(above.items())[-7:]}
    near = {line: row for line, row in near.items() if not _is_remark(row, at)} or near
    near = {line: row for line, row in near.items() if not _is_types(near, line, at, values)}
    timed = [line for line, row in near.items() if _names_time(row[at])]
    lines, names = _above_units(near, at, values, timed) or _nearest(near, at, values, timed)
    if names:
        names[at] = names[at] or next((near[line][at] for line in timed), "")
    return lines, names


def _names_time(text: str) -> bool:
    return bool(TIME_WORD.search(words(text))) and not text.endswith(":")


def _is_remark(row: list[str], at: int) -> bool:
    """Return whether a row is a label and a value, such as "Time zone,UTC", and no header."""
    filled = [cell for cell in row if cell]
    if len(filled) != 2 or not _names_time(row[at]):
        return False
    return bool(ZONE_LABEL.search(words(filled[0]))) or looks_dated(filled[1])


def _is_types(near: Texts, line: int, at: int, values: list[int]) -> bool:
    """Return whether a line gives the data types, or else units, of the columns named above it."""
    row, upper = near[line], near.get(line - 1)
    if not (upper and _TYPE.fullmatch(row[at]) and all(upper[n] for n in (at, *values))):
        return False
    types, units = (sum(bool(form.fullmatch(row[n])) for n in values) for form in (_TYPE, _UNIT))
    return types + _names_time(upper[at]) > 1 and types + units > len(values) / 2


def _told_apart(names: list[str], values: list[int]) -> int:
    """Count the different names of the value columns."""
    return len({names[n] for n in values} - {""})


def _above_units(
    near: Texts, at: int, values: list[int], timed: list[int]
) -> tuple[list[int], list[str]] | None:
    """Return the header's lines and names if a row of units lies below them, and else None."""

    def is_kinds(row: list[str]) -> bool:
        return all(_KIND.fullmatch(row[n]) for n in values)

    units = next((line for line in reversed(near) if not is_kinds(near[line])), None)
    if units is None:
        return None
    under_time = near[units][at]
    is_format = bool(_TIME_FORMAT.fullmatch(under_time) or _UNIT.fullmatch(under_time))
    filled = [near[units][n] for n in values if near[units][n]]
    share = sum(bool(_UNIT.fullmatch(text)) for text in filled) / len(filled)
    # A header may itself hold a format, as in "Date (dd/mm/yyyy)", but not only that.
    is_under_header = units - 1 in timed and re.fullmatch(r"(?i)[ymdhstja\W]{8,}", under_time)
    if share < (0 if is_under_header else 0.5 if is_format else 1):
        return None
    uppers = [
        line
        for line, row in reversed(near.items())
        if line < units
        and all(row[n] for n in values)
        and not is_kinds(row)
        and (not row[at] or line in timed or (is_format and (not under_time or len(values) > 1)))
    ]
    uppers.sort(key=lambda line: line not in timed)
    choices = [([line], near[line].copy()) for line in uppers]
    for upper in (*uppers[1:], units) if uppers else ():
        pair = sorted([upper, uppers[0]])
        choices.append((pair, _join(near[pair[0]], near[pair[1]], at)))
    return max(choices, key=lambda choice: _told_apart(choice[1], values), default=None)


def _nearest(
    near: Texts, at: int, values: list[int], timed: list[int]
) -> tuple[list[int], list[str]]:
    """Return the lines and names of the likeliest header, which may span two lines.

    A line that names the time is preferred, and then the one nearest to the data.
    """
    named = [
        line
        for line, row in near.items()
        if any(row[n] for n in values)
        and (line in timed[:1] or not all(_UNIT.fullmatch(row[n] or "-") for n in values))
    ] or [line for line, row in near.items() if any(row[n] for n in values)]
    if not named:
        return [], []
    ranked = sorted(named, key=lambda line: (line in timed, line), reverse=True)
    best = ranked[0]
    # Rows above the one that names the time are titles, unless they share the header with it.
    choices = [([line], near[line]) for line in ranked if line >= best or best not in timed]
    fullest = max(choices, key=lambda choice: _told_apart(choice[1], values))
    for upper, lower in ((best, best + 1), (best - 1, best)):
        if upper in named and lower in near and sum(map(bool, near[upper][at + 1 :])):
            choices.append(([upper, lower], _join(near[upper], near[lower], at)))
    return next((each for each in choices if _told_apart(each[1], values) == len(values)), fullest)


def _join(upper: list[str], lower: list[str], at: int) -> list[str]:
    """Join two header rows into one. A name in the upper row spans the blanks to its right."""
    spread = upper.copy()
    for n in range(at + 2, len(spread)):
        spread[n] = spread[n] or spread[n - 1]
    return [" ".join(pair).strip() for pair in zip_longest(spread, lower, fillvalue="")]

"""The words for dates and times in many languages, from Unicode's CLDR by way of Babel.

Loading them takes some tenths of a second, so callers first try numbers and English.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from functools import cache, lru_cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from babel import Locale

# Thai and Persian are left out, since their dates mostly count the years of other eras.
_CODES = """en af ar ar_DZ ar_MA az be bg bn bs ca cs cy da de de_AT el es et eu fi fr ga gl he hi
    hr hu hy id is it ja ka kk ko lt lv mk ms nl no pl pt ro ru sk sl sq sr sr_Latn sv sw tr uk ur
    uz vi zh zh_Hant"""
_UNITS = {"year": 366 * 24 * 60, "month": 31 * 24 * 60, "day": 24 * 60, "hour": 60, "minute": 1}
"""For each unit, a duration in minutes that Babel words as one of that unit."""
_SKELETONS = {"year": "y", "month": "M", "day": "d", "hour": "H"}
_NOT_IN_CLDR = {"de": {"mrz": 3}}
"""Month abbreviations that Windows and Excel write, but that CLDR lacks."""
_ENGLISH_MONTHS = """january february march april may june july august september october november
    december"""
_UNSPACED = re.compile("[\u3040-\u9fff\uac00-\ud7af]+")
"""A word in Chinese, Japanese or Korean, where a name's words may run together."""


@dataclass(frozen=True, eq=False)
class Language:
    """One language's vocabulary for dates. Its words are normalised by `tokens`."""

    name: str
    months: dict[str, int]
    """The month's number, from 1, for each name or abbreviation with its spaces removed."""
    fillers: frozenset[str]
    """The other words that a date may hold, such as a weekday or "de"."""
    month_marks: frozenset[str]
    """The fillers that may stand beside a month's number in a date with no day.

    Weekdays are not among them: the T of "T1 2026" is no Tuesday.
    """
    units: dict[str, frozenset[str]]
    """The words for a year, month, day, hour and minute."""
    halves: dict[str, str]
    """"AM" or "PM" for each of the language's own marks for them, as written."""

    def calls(self, unit: str, name: str) -> bool:
        """Return whether a column's `name` contains this language's word for `unit`.

        A single Latin letter does not count, since it may stand for anything.
        """
        return any(
            word in token if _UNSPACED.fullmatch(word) else word == token
            for token in tokens(name)
            for word in self.units[unit]
            if len(word) > 1 or not word.isascii()
        )


@lru_cache(maxsize=4096)
def tokens(text: str) -> tuple[str, ...]:
    """Split text into its numbers and words, in lower case and without accents.

    >>> tokens("1er Févr. 2026"), tokens("2026년 3월")
    (('1', 'er', 'fevr', '2026'), ('2026', '년', '3', '월'))
    """
    if not text.isascii():
        bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        text = "".join(
            char if unicodedata.category(char)[0] in "LMN" else " "
            for char in unicodedata.normalize("NFC", bare).replace("\u0131", "i")
        )
    return tuple(re.findall(r"[0-9]+|[a-z\x80-\U0010ffff]+", text.casefold()))


def _words(texts: Iterable[str]) -> frozenset[str]:
    return frozenset(word for text in texts for word in tokens(text) if not word.isdigit())


def _with_short_forms(names: Iterable[tuple[int, str]]) -> dict[str, int]:
    """Map month names to numbers, along with their unambiguous first three or four letters."""
    whole, cut = {}, defaultdict(set)
    for month, name in names:
        whole[word := "".join(tokens(name))] = month
        for length in (3, 4):
            cut[word[:length]].add(month)
    return {word: min(months) for word, months in cut.items() if len(months) == 1} | whole


_MONTH_MARKS = _words(["m of de 年 月 년 월"])
_ENGLISH_FILLERS = _words(
    [
        "mon tue tues wed thu thur thurs fri sat sun st nd rd th at 日 일",
        "monday tuesday wednesday thursday friday saturday sunday",
    ]
)
ENGLISH = Language(
    "English",
    _with_short_forms(enumerate(_ENGLISH_MONTHS.split(), 1)),
    _ENGLISH_FILLERS | _MONTH_MARKS,
    _MONTH_MARKS,
    units={},
    halves={},
)
"""A built-in vocabulary, which is enough for most dates and needs no loading."""


def languages() -> list[Language]:
    """Return every supported language. The first call loads them."""
    return [language(code) for code in _CODES.split()]


@cache
def any_language() -> Language:
    """Return all languages merged into one, for telling whether text is a date at all.

    Its month numbers cannot be trusted, since one word may be different months in two languages.
    """
    every = languages()
    return Language(
        "any language",
        {name: month for each in every for name, month in each.months.items()},
        frozenset().union(*(each.fillers for each in every)),
        frozenset().union(*(each.month_marks for each in every)),
        {unit: frozenset().union(*(each.units[unit] for each in every)) for unit in _UNITS},
        {mark: half for each in every for mark, half in each.halves.items()},
    )


@cache
def language(code: str) -> Language:
    """Load the vocabulary of a CLDR locale, such as "de" or "zh_Hant"."""
    from babel import Locale

    locale = Locale.parse(code)
    forms = [(use, width) for use in ("format", "stand-alone") for width in ("abbreviated", "wide")]
    months = [each for use, width in forms for each in locale.months[use][width].items()]
    numbered = [name for _, name in months if re.search(r"\d", name)]  # such as "3月" and "thg 3"
    weekdays = [name for use, width in forms for name in locale.days[use][width].values()]
    weekdays += locale.days["format"].get("short", {}).values()
    patterns = (*locale.date_formats.values(), *locale.datetime_formats.values())
    literals = [_literals(str(pattern)) for pattern in patterns]
    periods = [locale.day_periods["format"][width] for width in ("wide", "abbreviated")]
    return Language(
        locale.english_name or code,
        _with_short_forms(each for each in months if each[1] not in numbered)
        | _NOT_IN_CLDR.get(code, {}),
        _words([*numbered, *weekdays, *literals]) | ENGLISH.fillers,
        _words(numbered) | _MONTH_MARKS,
        _unit_words(locale),
        {each[half]: half.upper() for each in periods for half in ("am", "pm") if half in each},
    )


def _literals(pattern: str) -> str:
    """Return the literal text of a CLDR pattern. Latin letters outside quotes are its fields."""
    return re.sub(r"'([^']*)'|[A-Za-z]", r" \1 ", pattern)


def _unit_words(locale: "Locale") -> dict[str, frozenset[str]]:
    """Return the words for each of `_UNITS`, gathered from the ways that Babel writes durations."""
    from babel.dates import format_timedelta
    from babel.units import format_unit

    found = {}
    for unit, minutes in _UNITS.items():
        phrases = [
            format_unit(1, f"duration-{unit}", "long", locale=locale),
            format_unit(1, f"duration-{unit}", "short", locale=locale),
            format_timedelta(
                timedelta(minutes=minutes), threshold=1, add_direction=True, locale=locale
            ),
            _literals(str(locale.datetime_skeletons.get(_SKELETONS.get(unit, ""), ""))),
        ]
        found[unit] = _words(phrases)
    shared = Counter(word for words in found.values() for word in words)  # as "in" of "in 1 day"
    return {unit: frozenset(w for w in words if shared[w] < 3) for unit, words in found.items()}

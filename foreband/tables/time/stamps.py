"""Parse dates and clock times as written, without applying time zones or interval labels.

Times are milliseconds since 1970. Each distinct date and clock time is parsed only once.
"""

import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from foreband.schemas.step import DAY, HOUR, MINUTE, SECOND
from foreband.tables.base.cells import (
    Distinct,
    Integers,
    as_text,
    categories,
    fault,
    fits,
    holds,
    plain,
    spread,
)
from foreband.tables.base.languages import any_language
from foreband.tables.time.dates import AM_OR_PM, YEARS, looks_like_time_number, read_days

_TO = r"(?: ?- ?| to | bis |/)"
# Compact and dotted forms, rewritten so that a colon always marks the clock time.
_RESPELLINGS = (
    (r"^((?:19|20)\d{6})[T :_]?(\d\d)(\d\d)(\d\d)(\D|$)", r"\1 \2:\3:\4\5"),
    (r"^((?:19|20)\d{6})[T :_]?(\d\d)(\d\d)(\D|$)", r"\1 \2:\3\4"),
    (r"^((?:19|20)\d{6})[T :_]?(\d\d)(Z|$)", r"\1 \2:00\3"),
    (r"^(\d+[-/.]\d+[-/.]\d+)[T ](\d\d?)(Z|[-+]\d\d|$| [A-Z]{3})", r"\1 \2:00\3"),
    (r"^(\d+[-/.]\d+[-/.]\d+)[T ](\d\d?)\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d+[-/.]\d+[-/.]\d+)[T ](\d\d?)[.h]?(\d\d)( |Z|$)", r"\1 \2:\3\4"),
    (r"^(\d\d?[A-Za-z]{3}\d{2,4}):", r"\1 "),
    (r" ?(\d\d?)[時时点시] ?(\d\d)[分분]$", r" \1:\2"),
    (r" ?(\d\d?)[時时点시]$", r" \1:00"),
)
_DATE_THEN_CLOCK = r"(?s)^(.*?)(?:(?:[ ,_]*[Tt]|[ ,_]+)(\d\d?[AB]?:\d\d.*))?$"
_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?:[ -~]*[!-~])?$"
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)[AB]?:(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[AP])\.? ?M\.?)?(?: ?(?:DST|UHR|\*))?"
    r" ?\(?(?P<zone>(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|(?!TO |BIS )[A-Z]{1,5})?\)?"
    rf"(?: \(?[A-Z]{{3,4}}\)?|\[[\w/]+\])?(?P<end>{_TO.upper()}.*\d:\d\d.*)?"
)
_EXCEL_EPOCH = -25569 * DAY


@dataclass(frozen=True)
class Stamps:
    """A column of times, parsed but still on the writer's own clock. Arrays are [rows]."""

    cells: pd.Series
    """The cells as written, for error messages."""
    day: Integers
    """The midnight that starts each date, in milliseconds since 1970 as if it were UTC."""
    clock: Integers
    """The time of day in milliseconds. 24:00 is a whole day."""
    zone: pd.Categorical
    """An offset such as +01:00 or an abbreviation such as EDT, or "" if the cell has none."""
    is_range: bool = False
    """True if the cells were ranges such as 12:00 - 13:00, of which these are the starts."""
    date_order: str | None = None
    """The order in which dates such as 01/02/2026 were read, or None if there were none such."""


def read_stamps(cells: pd.Series, date_order: str | None) -> Stamps:
    """Parse a column of dates, with or without clock times.

    `date_order` is "dmy", "mdy" or "ymd", or None to infer it. Raises DataError for a cell that is
    no time, or if the dates can be read in two ways.
    """
    distinct = Distinct.of(cells)
    stamps, codes = _read_distinct(distinct, date_order), distinct.codes
    return replace(
        stamps,
        cells=cells,
        day=stamps.day[codes],
        clock=stamps.clock[codes],
        zone=stamps.zone[codes],
    )


def _read_distinct(distinct: Distinct, date_order: str | None) -> Stamps:
    cells = distinct.cells
    if pd.api.types.is_datetime64_any_dtype(cells):
        return _from_datetimes(cells)
    if isinstance(cells.dtype, pd.StringDtype) and holds(cells, _ISO).all():
        # A fast path for ISO times, in a tenth of the time. It matters when no time repeats.
        dates, clocks = categories(cells.str[:10]), cells.str[11:]
    else:
        text = plain(as_text(cells))
        if not text.iloc[0] or looks_like_time_number(text.iloc[0]):
            if (empty := (text == "").to_numpy(bool)).any():
                raise fault(cells, empty, "is not a time")
            if (counted := _from_counts(distinct, text)) is not None:
                return counted
        dates, clocks = _dates_and_clocks(text)
    written = dates.categories
    first_dates = written.str.replace(r"^(.{8,}?)(?: - | to | bis ).{8,}$", r"\1", regex=True)
    day, order = read_days(cells, spread(first_dates, dates.codes), date_order)
    clock, zone, is_range = read_clocks(cells, clocks)
    return Stamps(cells, day, clock, zone, is_range or not first_dates.equals(written), order)


def with_am_and_pm(text: pd.Series) -> pd.Series:
    """Rewrite times such as "1 p.m.", and those of other languages, in the form "1:00 PM"."""
    if holds(text[:200], bare_hour := rf"(^|[T ,])(\d\d?)({AM_OR_PM})").any():
        text = text.str.replace(bare_hour, r"\1\2:00\3", regex=True)
    marked = r"(?:[^ -~]| [AP]M) ?\d\d?:\d\d|:\d\d ?(?:[^ -~]|[a-z]+\. ?[a-z]*\.?$)"
    if not holds(text[:200], marked).any():
        return text
    clock, whole = r"(\d\d?:\d\d(?::\d\d)?)", "\n".join(text[:: len(text) // 5000 + 1])
    for written, half in any_language().halves.items():
        if (mark := unicodedata.normalize("NFKC", written)) in whole:
            mark = mark.replace(".", r"\.")
            for pattern in (rf"(?:^| ){mark} ?{clock}$", rf"(?:^| ){clock} ?{mark}$"):
                text = text.str.replace(pattern, rf" \1 {half}", regex=True).str.lstrip()
    return text


def _dates_and_clocks(text: pd.Series) -> tuple[pd.Categorical, pd.Series]:
    """Split each cell into its date and its clock time, which is 0:00 if it has none."""
    text = with_am_and_pm(text)
    if not holds(text, r"[ T]\d\d?:").all():
        for pattern, replacement in _RESPELLINGS:
            text = text.str.replace(pattern, replacement, regex=True)
    dates, clocks = (
        text.str.replace(_DATE_THEN_CLOCK, part, regex=True) for part in (r"\1", r"\2")
    )
    return categories(dates), clocks.mask(clocks == "", "0:00")


def one_zone(zone: str, rows: int) -> pd.Categorical:
    """Return a value for `Stamps.zone` in which all `rows` have the same zone."""
    return spread([zone], np.zeros(rows, dtype=np.int8))


def read_clocks(cells: pd.Series, text: pd.Series) -> tuple[Integers, pd.Categorical, bool]:
    """Parse clock times into milliseconds since midnight, their zones, and whether any is a range.

    A range gives its start. `cells` are the same rows as written, which a DataError quotes.
    """
    codes, distinct = pd.factorize(text)
    clocks, zones, is_range = [], [], False
    texts = distinct.tolist()
    if _are_tight_ranges(texts):
        texts = [written.replace("-", " to ") for written in texts]
    for code, written in enumerate(texts):
        match = _CLOCK.fullmatch(written.upper())
        if not match or (clock := _time_of_day(match)) > DAY:
            raise fault(cells, codes == code, "has no clock time; write one like 13:30")
        clocks.append(clock)
        zones.append(match["zone"] or "")
        is_range |= bool(match["end"])
    return np.array(clocks, dtype=np.int64)[codes], spread(zones, codes), is_range


def _are_tight_ranges(clocks: list[str]) -> bool:
    """Return whether cells such as 12:00-13:00 are ranges, and not times with a UTC offset.

    They are ranges if the second part moves along with the first, which no offset does.
    """
    lengths = set()
    for clock in clocks:
        if not (match := re.fullmatch(r"(\d\d?):(\d\d)-(\d\d?):(\d\d)", clock)):
            return False
        hour, minute, end_hour, end_minute = map(int, match.groups())
        lengths.add(((end_hour - hour) * 60 + end_minute - minute) % (24 * 60))
    return len(clocks) > 1 and len(lengths) <= len(clocks) / 2 and max(lengths) <= 120


def _time_of_day(match: re.Match[str]) -> int:
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] == "P")
    seconds = float((match["second"] or "0").replace(",", "."))
    return hour * HOUR + int(match["minute"]) * MINUTE + round(seconds * SECOND)


def _from_datetimes(cells: pd.Series) -> Stamps:
    if (wrong := ~cells.dt.year.isin(YEARS).to_numpy(bool)).any():
        raise fault(cells, wrong, "is not a time")
    index = pd.DatetimeIndex(cells).as_unit("ms")
    wall = index.tz_localize(None).asi8
    codes, minutes = pd.factorize((wall - index.asi8) // MINUTE)
    zones = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes]
    zone = spread(zones, codes) if index.tz else one_zone("", len(cells))
    return Stamps(cells, wall - wall % DAY, wall % DAY, zone)


def _from_counts(distinct: Distinct, text: pd.Series) -> Stamps | None:
    """Parse Excel's days since 1900, or Unix times in s, ms, us or ns.

    Returns None for compact dates such as 20260301.
    """
    cells = distinct.cells
    compact = r"(?:19|20)\d\d(?:(?:0[1-9]|1[0-2])(?:[0-3]\d(?:[0-2]\d(?:[0-5]\d){0,2})?)?)?"
    if fits(text, compact)[distinct.codes].mean() > 0.5:
        return None
    is_typed = pd.api.types.is_integer_dtype(cells)
    numbers = cells if is_typed else pd.to_numeric(text.str.replace(",", "."), errors="coerce")
    counts = numbers.to_numpy(float, na_value=np.nan)
    typical = np.nanmedian(counts[distinct.codes], overwrite_input=True)
    if typical < 1e5:
        time, zone = np.round(counts * DAY / SECOND) * SECOND + _EXCEL_EPOCH, ""
        plausible = (counts > 366) & (counts < 1e5)
    else:
        per_second = next((unit for unit in (1, 1e3, 1e6) if typical < 1e10 * unit), 1e9)
        time, zone = np.round(counts / per_second * SECOND), "Z"
        plausible = (time > 1e11) & (time < 5e12)
    if not plausible.all():
        raise fault(cells, ~plausible, "is not a time; see --time")
    whole = time.astype(np.int64)
    return Stamps(cells, whole - whole % DAY, whole % DAY, one_zone(zone, len(cells)))

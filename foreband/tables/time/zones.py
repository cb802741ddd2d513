"""Convert between wall-clock times and UTC, through hours that clock changes repeat or skip.

Both are milliseconds since 1970. A wall-clock time is counted as if its zone were UTC.
"""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError
from foreband.schemas.step import DAY, HOUR, MINUTE
from foreband.tables.base.cells import Codes, Integers, Mask, fault, words

# CST and IST each stand for several offsets, so they are left to --timezone.
_HOURS_EAST = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2},
    **{"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "AWST": 8},
    **{"ACST": 9.5, "ACDT": 10.5, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "CDT": -5},
    **{"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10},
}
_ZONES_IN_NAMES = {
    "cet|cest|mez|mesz": "Europe/Brussels",
    "eet|eest": "Europe/Athens",
    "wet west": "Europe/Lisbon",
    "bst": "Europe/London",
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "mpt": "America/Denver",
    "ppt": "America/Los_Angeles",
}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?")


@dataclass(frozen=True)
class Placed:
    """Times converted to UTC, with masks of those that a clock change affects.

    Arrays are [rows].
    """

    time: Integers
    skipped: Mask
    """The times that the clock jumped over. They are converted as if it had not yet jumped."""
    repeated: Mask
    """The times that the clock showed twice."""


def to_index(time: Integers) -> pd.DatetimeIndex:
    """Return milliseconds since 1970 as a DatetimeIndex with no zone."""
    return pd.DatetimeIndex(time.astype("datetime64[ms]"))


def to_wall(time: Integers, zone: tzinfo) -> Integers:
    """Return the wall-clock times in `zone` at these instants."""
    codes, distinct = pd.factorize(time)  # pandas is slow to look up each instant
    wall = to_index(distinct).tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return np.asarray(wall.asi8[codes])


def candidate_instants(wall: Integers, zone: tzinfo) -> tuple[Integers, Integers, Mask]:
    """Return the earlier and the later instant that each wall-clock time may mean, and a mask.

    The two differ only in a repeated hour. The mask marks the times that the clock skipped.
    """
    offset, changing = _offsets(wall, zone)
    earlier, skipped = np.subtract(wall, offset, out=offset), np.zeros(len(wall), dtype=bool)
    if not changing.any():
        return earlier, earlier, skipped
    near = wall[changing]
    before, after = (near - (to_wall(time, zone) - time) for time in (near - DAY, near + DAY))
    fits_before, fits_after = to_wall(before, zone) == near, to_wall(after, zone) == near
    first, later = np.where(fits_after & ~fits_before, after, before), earlier.copy()
    earlier[changing], later[changing] = first, np.where(fits_after, after, first)
    skipped[changing] = ~fits_before & ~fits_after
    return earlier, later, skipped


def _offsets(time: Integers, zone: tzinfo) -> tuple[Integers, Mask]:
    """Return the zone's UTC offset on each time's day, and where it changes within a day of that.

    Looking up an offset is slow, so it is done once for each day.
    """
    day = time // DAY
    first, last = (day.min(), day.max()) if len(day) else (0, 0)
    midnights = np.arange(first - 1, last + 3) * DAY
    around = np.lib.stride_tricks.sliding_window_view(to_wall(midnights, zone) - midnights, 4)
    day -= first
    return around[:, 0][day], (np.ptp(around, axis=1) > 0)[day]


def place(wall: Integers, zone: tzinfo, groups: Codes, flags: Mask | None = None) -> Placed:
    """Convert wall-clock times to UTC, telling the two passes of a repeated hour apart.

    `flags` may mark all of summer time, or only the second pass. Without them, the order of the
    rows within each of `groups` decides.
    """
    earlier, later, skipped = candidate_instants(wall, zone)
    repeated = earlier != later
    if flags is not None and flags.any():
        second = ~flags if flags[~repeated].any() else flags
    else:
        second = _second_pass(wall, repeated, groups)
    return Placed(np.where(second, later, earlier), skipped, repeated)


def _second_pass(wall: Integers, repeated: Mask, groups: Codes) -> Mask:
    """Return a mask of the rows in the second pass of a repeated hour, judged by their order."""
    second = np.zeros(len(wall), dtype=bool)
    if not repeated.any():
        return second
    rows = np.flatnonzero(repeated)
    moves = np.sign(pd.Series(wall, copy=False).groupby(groups).diff().fillna(0))
    is_newest_first = np.bincount(groups, moves) < 0
    rows = rows[np.argsort(np.where(is_newest_first[groups[rows]], -rows, rows))]
    time = pd.Series(wall[rows])
    turned = time < time.groupby([groups[rows], wall[rows] // DAY]).cummax()
    turned = turned.groupby([groups[rows], wall[rows] // DAY]).cummax()
    same = time.groupby([groups[rows], wall[rows]])
    count = same.transform("size")
    second[rows] = np.where(count > 1, same.cumcount() >= count / 2, turned)
    return second


def is_zone(text: str) -> bool:
    """Return whether upper-case text is a UTC offset or a known abbreviation such as CET."""
    return text in (*_HOURS_EAST, "CST", "IST") or bool(_OFFSET.fullmatch(text))


def written_offsets(cells: pd.Series, zones: pd.Categorical, name: str) -> np.ndarray:
    """Return milliseconds east of UTC for each category of `zones`, or NaN for the empty one.

    The abbreviations of the user's zone `name` take precedence. Raises DataError for an unknown
    one.
    """
    local = (datetime(2025, month, 15, tzinfo=ZoneInfo(name)) for month in (1, 7))
    known = {label: hours * HOUR for label, hours in _HOURS_EAST.items()}
    written = zones.categories.tolist()
    if "CDT" in written:
        known["CST"] = -6 * HOUR
    for time in local:
        known[str(time.tzname())] = (time.utcoffset() or timedelta()) / timedelta(milliseconds=1)
    for label in filter(None, written):
        if match := _OFFSET.fullmatch(label):
            known[label] = _utc_offset(match)
        elif label not in known:
            problem = f"is in {label}, which {name} does not use; give a --timezone that does"
            raise fault(cells, zones == label, problem)
    return np.array([known.get(label, np.nan) for label in written], dtype=float)


def _utc_offset(match: re.Match[str]) -> int:
    return (int(match[2]) * HOUR + int(match[3] or 0) * MINUTE) * (-1 if match[1] == "-" else 1)


def fixed_zone(text: str) -> tzinfo | None:
    """Return the zone of an offset like UTC, GMT+1, UTC+5.5, -05:00 or Etc/GMT+5, or else None."""
    text = text.replace(" ", "").upper()
    if re.fullmatch(r"(?:ETC/)?(?:UTC|GMT)|Z", text):
        return UTC
    if match := re.fullmatch(r"(?:UTC|GMT)([-+](?:\d|1[0-3])\.(?:0+|50?|75))", text):
        return timezone(timedelta(hours=float(match[1])))
    if match := _OFFSET.fullmatch(text.removeprefix("ETC/")):
        return timezone(timedelta(milliseconds=_utc_offset(match) * (-1 if "/" in text else 1)))
    return None


def is_place(text: str) -> bool:
    """Return whether the text is an IANA zone's name with a slash, such as Europe/Paris."""
    try:
        return "/" in text and bool(ZoneInfo(text))
    except (KeyError, ValueError, OSError):
        return False


def zone_of_abbreviation(name_words: str) -> ZoneInfo | None:
    """Return the zone, with daylight saving, that a lower-case word such as "cet" stands for."""
    for short, zone in _ZONES_IN_NAMES.items():
        if re.search(rf"\b(?:{short})\b", name_words):
            return ZoneInfo(zone)
    return None


def zone_of_column(name: str, given: str) -> tzinfo | None:
    """Return the zone that a column's name gives its times, as "MTU (UTC)" does, or None.

    A place or regional abbreviation yields to a `given` zone other than UTC. Raises DataError for
    an abbreviation such as EST, if the user gave no zone to say whether it has daylight saving.
    """
    name_words = words(name)
    places = filter(is_place, re.findall(r"[A-Z][a-z]+(?:/[A-Z][\w-]+)+", name))
    if (zone := next(map(ZoneInfo, places), None) or zone_of_abbreviation(name_words)) is not None:
        return zone if given == "UTC" else ZoneInfo(given)
    if match := re.search(f"(?=UTC|GMT){_OFFSET.pattern}", name.upper()):
        return timezone(timedelta(milliseconds=_utc_offset(match)))
    if re.search(r"\b(?:utc|gmt)\b", name_words):
        return ZoneInfo("UTC")
    if given == "UTC" and (vague := re.search(r"\b(?:[ecmp][sd]t|ae[sd]t|jst)\b", name_words)):
        raise DataError(
            f"column {name!r} is in {vague[0].upper()}, which may or may not follow daylight "
            "saving; give --timezone, such as America/New_York or Etc/GMT+5"
        )
    return None


def standard_time(zone: tzinfo, time: int) -> str:
    """Suggest a `--timezone` that stays on the zone's standard time of the year around `time`.

    >>> standard_time(ZoneInfo("America/Toronto"), 1_700_000_000_000)
    'Etc/GMT+5, which is UTC-05:00 all year'
    """
    seasons = [datetime.fromtimestamp(time / 1000 + 86400 * n, UTC) for n in range(-180, 181, 60)]

    def offsets(zone: tzinfo) -> set[timedelta]:
        return {each.astimezone(zone).utcoffset() or timedelta() for each in seasons}

    offset = min(offsets(zone))
    hours, rest = divmod(offset, timedelta(hours=1))
    name = f"Etc/GMT{-hours:+}" if hours else "Etc/UTC"
    if rest:
        places = sorted(filter(is_place, available_timezones()))
        alike = (each for each in places if offsets(ZoneInfo(each)) == {offset})
        name = next(alike, "with a zone")
    return f"{name}, which is {timezone(offset)} all year"

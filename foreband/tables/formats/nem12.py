"""Read NEM12, the format for interval meter data of Australia's market operator, AEMO.

A 200 record opens a meter's channel, each 300 record holds one day of it, and 400 records give the
quality of parts of that day. Days run from midnight in market time, which is UTC+10 all year.
"""

import re
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError
from foreband.tables.base.cells import WARNING, Notes, listing, name_key, spell
from foreband.tables.formats.sheets import Sheet

_MINUTES_A_DAY = 1440


@dataclass
class _Day:
    line: int
    updated: str
    values: np.ndarray
    """The day's values, as [intervals], with NaN where the quality flag is N (null)."""


@dataclass
class _Channel:
    unit: str
    days: dict[str, _Day] = field(default_factory=dict)
    """The days by their date, written as 20260301."""


def is_nem12(sheet: Sheet) -> bool:
    """Return whether a sheet starts as NEM12 does. Raises DataError for NEM13.

    Retailers' downloads often lack the 100 record that should come first, so a 200 record and then
    a 300 record count too.
    """
    rows = (row for _, row in sheet.rows(width=2) if any(row) and row[0] != "sep=")
    start = ";".join(",".join(spell(cell).strip() for cell in row) for row in islice(rows, 2))
    if start.upper().startswith("100,NEM13"):
        raise DataError("this is NEM13, which holds a register's rare readings; ask for NEM12")
    return bool(re.match(r"(?i)100,NEM12|200,\w+;300,(?:19|20)\d{6}$", start))


def read_nem12(sheet: Sheet, wanted: tuple[str, ...], notes: Notes) -> pd.DataFrame:
    """Return each interval's `start` and `end`, and a column for each channel, as in "NMI E1".

    If `wanted` names only channels, the others are left out. Intervals of different lengths are
    joined into the shortest common one: energy by its sum, and anything else by its mean.
    """
    channels = {name: each for name, each in _channels(sheet).items() if each.days}
    if not channels:
        raise DataError("the NEM12 file has no 300 record, so it holds no readings")
    notes.append(("layout", "NEM12, in market time"))
    notes.append(("units", listing(f"{name}: {each.unit}" for name, each in channels.items())))
    if (asked := set(map(name_key, wanted))) and asked <= set(map(name_key, channels)):
        channels = {name: each for name, each in channels.items() if name_key(name) in asked}
    counts = {len(day.values) for each in channels.values() for day in each.days.values()}
    count = int(np.gcd.reduce(list(counts)))
    minutes = _MINUTES_A_DAY // count
    if len(counts) > 1:
        notes.append((WARNING, f"the intervals differ, and are joined into {minutes} minutes"))

    lines = {date: day.line for each in channels.values() for date, day in each.days.items()}
    dates = {date: at for at, date in enumerate(sorted(lines))}
    columns = {}
    for name, channel in channels.items():
        join = np.sum if channel.unit.lower().endswith("h") else np.mean  # kWh add up; kW do not
        values = np.full((len(dates), count), np.nan)
        for date, day in channel.days.items():
            values[dates[date]] = join(day.values.reshape(count, -1), axis=1)
        columns[name] = values.ravel()
    midnights = pd.to_datetime(list(dates), format="%Y%m%d").to_numpy()
    starts = pd.DatetimeIndex(
        (midnights[:, None] + np.arange(count) * np.timedelta64(minutes, "m")).ravel()
    ).tz_localize("Etc/GMT-10")
    times = {"start": starts, "end": starts + pd.Timedelta(minutes=minutes)}
    index = pd.Index(np.repeat([lines[date] for date in dates], count), name="line")
    return pd.DataFrame(times | columns).set_axis(index)


def _channels(sheet: Sheet) -> dict[str, _Channel]:
    channels: dict[str, _Channel] = {}
    channel, day, count = None, None, 0
    for line, cells in sheet.rows():
        row = [spell(cell).strip() for cell in cells] + [""] * 9
        try:
            if row[0] == "200":
                name, unit, day = f"{row[1]} {row[4]}".strip(), row[7], None
                if not row[8].isdigit() or _MINUTES_A_DAY % (int(row[8]) or 7):
                    raise ValueError(f"{row[8]!r} is no interval length in minutes")
                count = _MINUTES_A_DAY // int(row[8])
                channel = channels.setdefault(name, _Channel(unit))
                if channel.unit.lower() != unit.lower():
                    raise ValueError(
                        f"{name} changes from {channel.unit} to {unit}; split the file"
                    )
            elif row[0] == "300" and channel is not None:
                day = _day(line, row, count)
                # A day that is sent again is a correction.
                if day.updated >= channel.days.get(row[1], day).updated:
                    channel.days[row[1]] = day
            elif row[0] == "400" and day is not None:
                if row[3].startswith("N"):
                    day.values[int(row[1]) - 1 : int(row[2])] = np.nan
            elif any(row) and row[0] not in ("100", "500", "900", "sep="):
                raise ValueError(f"a record of type {row[0][:20]!r} cannot stand here")
        except ValueError as error:
            raise DataError(f"line {line} of the NEM12 file: {error}") from None
    return channels


def _day(line: int, row: list[str], count: int) -> _Day:
    if not re.fullmatch(r"\d{8}", row[1]) or pd.isna(pd.to_datetime(row[1], errors="coerce")):
        raise ValueError(f"{row[1]!r} is not a date such as 20260301")
    quality = row[count + 2] if count + 5 < len(row) else ""
    if not re.fullmatch(r"[AEFNSV]\d*", quality):
        raise ValueError(f"its 200 record calls for {count} values and then a quality flag")
    values = np.array([text or "nan" for text in row[2 : count + 2]], dtype=float)
    return _Day(line, row[count + 5], np.full(count, np.nan) if quality == "N" else values)

"""Which columns tell the time, and what they say together."""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError
from foreband.schemas.step import DAY, HOUR, MINUTE, Step
from foreband.tables.cells import (
    Codes,
    Distinct,
    Integers,
    Mask,
    as_text,
    fault,
    find_column,
    fits,
    holds,
    joined,
    labels,
    listing,
    plain,
    spread,
    words,
)
from foreband.tables.options import ReadOptions
from foreband.tables.stamps import (
    TIME_WORD,
    Stamps,
    looks_dated,
    looks_like_time_number,
    one_zone,
    read_clocks,
    read_stamps,
)
from foreband.tables.zones import both_ways, is_zone, zone_of_column

_START = r"\b(?:\w*start\w*|begin\w*|from|von|anfang|debut|desde|van)\b"
_END = r"\b(?:end\w*|\w*end(?:ing|time)|he|to|until|bis|fin|hasta|tot)\b|^settlementdate$"
_BOOKKEEPING = r"publish|creat|chang|updat|modif|issue|export|retriev|revis|\brun\b|\bas of\b"
_QUALIFIER = r"(?:(?:delivery|trading|trade|opr|oper\w*|settlement|market|local|utc|start|end) )?"
_HOUR = _QUALIFIER + (
    r"(?:hours?|hr|he|hourending|hora|ora|heures?|stunde|uur|time|hhmm)"
    r"(?: end\w*| beg\w*| start\w*| of day| number)?(?: [a-z]{2}t| utc| hhmm)?"
)
_PERIOD = _QUALIFIER + r"(?:\w*period[eo]?|sp|interval|ptu|isp)(?: id| no| number)?"
_PARTS = ("year|yr|yyyy|jahr|annee|ano", "month|mo|mm|monat|mois|mes", "day|dy|dd|tag|jour|dia")
_CLOCK = r"\d\d?[AB]?[:h]\d\d.*|\d\d? ?- ?\d\d?|\d\d? ?[AaPp][Mm]"
_COUNT = r"(?:HE ?|H)?\d{1,4}(?:\.0)?[XxAaBb*]?"
_PERIODS_IN_A_DAY = (24, 48, 96, 144, 288)


@dataclass(frozen=True)
class WrittenTimes:
    """The time of each row as the table gives it."""

    stamps: Stamps
    columns: list[str]
    """The columns that were read."""
    spare: list[str]
    """Other columns that tell the time, and so are no series."""
    zone: tzinfo
    """The zone of times that carry none."""
    label: str | None = None
    """Either "start", if the table leaves no doubt, or "end", if it looks like it."""
    flags: Mask | None = None
    """A daylight-saving flag."""
    elapsed: bool = False
    """The clock counts time since midnight, and takes no notice of clock changes."""


def read_times(cells: pd.DataFrame, groups: Codes, options: ReadOptions) -> WrittenTimes:
    """Find and parse the time among `cells`. Rows with equal `groups` are one sequence."""
    samples = {name: _sample(cells[name]) for name in cells.columns}
    dates = [name for name, sample in samples.items() if _holds_dates(name, sample)]
    clocks = sorted((n for n, s in samples.items() if _mostly(s, _CLOCK)), key=_preference)
    hours, periods = _counts(samples, _HOUR), _counts(samples, _PERIOD)
    minutes = _counts(samples, "minutes?|min|mi") if hours else []
    parts = [found[0] for name in _PARTS if (found := _counts(samples, name, r"\w{1,9}\.?"))]
    within_day = [name for name in (*clocks, *hours, *periods) if name not in dates]

    chosen = _given(cells, options.time)
    if chosen[1:]:
        within_day.insert(0, chosen[1])
    if chosen and chosen[0] in within_day and dates and not chosen[1:]:
        within_day.insert(0, chosen.pop())
    full_dates = [name for name in dates if name not in parts]
    if not (chosen or dates) and not (dates := _counting_up(samples)):
        raise DataError(f"none of {listing(cells.columns)} holds times; name one with --time")
    if parts[1:] and parts[0] in dates and (chosen == parts[:1] or not (chosen or full_dates)):
        columns = parts.copy()
        source = joined([cells[name] for name in parts], "-", parts[0])
    else:
        ranked = sorted(full_dates or dates, key=lambda n: _rank(n, samples[n]))
        columns = chosen[:1] or ranked[:1]
        source = cells[columns[0]]

    stamps = read_stamps(source, options.date_order)
    if within_day and not chosen[1:] and len(pd.unique(stamps.day)) == len(cells) > 1:
        within_day = [name for name in within_day if name in clocks]  # a day needs no numbering
    zoning = [n for n, s in samples.items() if _holds_zones(n, s)][:1]
    flagging = [n for n in samples if re.search(r"\bdst|repeated hour|daylight sav", words(n))][:1]
    columns += within_day[:1] if chosen[1:] or not stamps.clock.any() else []
    zone = zone_of_column(" ".join(columns), options.timezone)
    spare = [*dates, *within_day, *minutes, *(parts if parts[1:] else ())]
    times = WrittenTimes(stamps, columns, spare, zone)

    if within_day and columns[-1] == within_day[0]:
        if within_day[0] in clocks:
            times = _add_clock(times, cells[within_day[0]])
        else:
            finer = [
                n for n in (*minutes, *periods) if n != within_day[0] and within_day[0] in hours
            ]
            times = _add_count(times, cells[[within_day[0], *finer[:1]]], groups, options)
    if zoning and not times.elapsed and (times.stamps.zone == "").all():
        said = labels(cells[zoning[0]])
        written = spread(said.categories.str.upper(), said.codes)
        times = replace(times, stamps=replace(times.stamps, zone=written))
    if flagging and times.flags is None:
        said = labels(cells[flagging[0]])
        times = replace(times, flags=fits(said.categories, "(?i:y|yes|true|1|dst)")[said.codes])
    times = replace(times, stamps=_close_days(times.stamps, groups))
    label = times.label or _label(times, dates + clocks)
    return replace(times, columns=times.columns + zoning + flagging, label=label)


def _close_days(stamps: Stamps, groups: Codes) -> Stamps:
    """Where every 00:00 follows the late evening of its own date, it stands for 24:00."""
    midnight = stamps.clock == 0
    if not midnight.any():
        return stamps
    # The first midnight nearly always settles it, which spares going through a large table.
    for rows in (slice(int(np.argmax(midnight)) + 1), slice(None)):
        wall = pd.Series(stamps.day[rows] + stamps.clock[rows])
        since = (wall.groupby(groups[rows]).shift() - stamps.day[rows]).to_numpy()[midnight[rows]]
        if not ((since >= 23 * HOUR) & (since < DAY)).all():
            return stamps
    return replace(stamps, clock=np.where(midnight, DAY, stamps.clock))


def _sample(column: pd.Series) -> pd.Series:
    """Some filled cells from the start, and from all through."""
    stride = len(column) // 47 + 1
    text = plain(as_text(column.take(np.r_[: min(30, len(column)), : len(column) : stride])))
    filled = holds(text, "(?s).")
    return text if filled.all() else text[filled]


def _mostly(sample: pd.Series, pattern: str) -> bool:
    return bool(fits(sample, pattern).sum() > len(sample) / 2)


def _holds_dates(name: str, sample: pd.Series) -> bool:
    if sum(map(looks_dated, texts := sample.tolist())) > len(sample) / 2:
        return True
    said = words(name)
    # Of a name such as "day ahead load", a time word is only a small part.
    timely = len(TIME_WORD.findall(said)) >= len(said.split()) / 2 > 0
    measured = re.search(r"\b(?:day|hour|period|data|tag|real)\b", said)
    numeric = timely and sum(map(looks_like_time_number, texts)) > len(sample) / 2
    return numeric and (not measured or _mostly(sample, r"(?:19|20)\d{4,}|1\d{9,}"))


def _counting_up(samples: dict[str, pd.Series]) -> list[str]:
    """The first column, whatever its name, if it holds compact dates or counts since 1970."""
    return [n for n in list(samples)[:1] if _mostly(samples[n], r"(?:19|20)\d{6,}|1\d{9,}")]


def _holds_zones(name: str, sample: pd.Series) -> bool:
    named = re.search(r"zone|\btz\b|offset|fuseau", words(name))
    return bool(named and len(sample) and all(map(is_zone, sample.str.upper())))


def _counts(samples: dict[str, pd.Series], pattern: str, cell: str = _COUNT) -> list[str]:
    named = (name for name in samples if re.fullmatch(pattern, words(name)))
    return [name for name in named if _mostly(samples[name], cell)]


def _given(cells: pd.DataFrame, time: str | None) -> list[str]:
    if time is None:
        return []
    names = [time] if time in cells.columns else time.split(",", 1)
    return [find_column(cells, name, "--time") for name in names]


def _preference(name: str) -> tuple[bool, bool]:
    return bool(re.search(_END, words(name))), not re.search(r"\b(?:utc|gmt)\b", words(name))


def _rank(name: str, sample: pd.Series) -> tuple[object, ...]:
    """Lowest for the column that gives each row's own start, in the least doubtful way."""
    has_clock = holds(sample, r"[1-9]\d?:\d\d|:[1-9]|^\d{10}").any()
    is_end, is_local = _preference(name)
    has_zone = _mostly(sample, r".*:\d\d(?:\.\d+)? ?(?:Z|UTC|[-+]\d\d:?\d\d)")
    return (
        bool(re.search(_BOOKKEEPING, words(name))),
        not has_clock,
        is_end,
        -min(sample.nunique(), 2),
        is_local and not has_zone,
    )


def _label(times: WrittenTimes, others: list[str]) -> str | None:
    said, clock = words(times.columns[-1]), times.stamps.clock
    has_end_column = any(
        re.search(_END, words(name)) for name in others if name not in times.columns
    )
    if times.stamps.is_range or (has_end_column and re.search(_START, said)):
        return "start"
    ends_at_24 = (clock == DAY).any() and clock.all()
    return "end" if ends_at_24 or (re.search(_END, said) and clock.any()) else None


def _add_clock(times: WrittenTimes, cells: pd.Series) -> WrittenTimes:
    distinct = Distinct.of(cells)
    text = plain(as_text(distinct.cells))
    for pattern, replacement in (
        (r"^(\d\d?) ?- ?(\d\d?)$", r"\1:00 - \2:00"),
        (r"^(\d\d?) ?([AaPp][Mm])$", r"\1:00 \2"),
        (r"(\d)h(\d\d)", r"\1:\2"),
        (r"^(\d\d?:\d\d) ?- ?(\d\d?:\d\d)$", r"\1 to \2"),  # a range, not an offset
    ):
        text = text.str.replace(pattern, replacement, regex=True)
    clock, zone, is_range = read_clocks(distinct.cells, text)
    clock, zone = clock[distinct.codes], zone[distinct.codes]
    stamps = replace(times.stamps, clock=clock, zone=zone, is_range=is_range)
    return replace(times, stamps=replace(stamps, cells=_beside(stamps.cells, cells)))


def _beside(dates: pd.Series, clocks: pd.Series) -> pd.Series:
    """Two columns as one, for error messages."""
    return joined([dates, clocks], " ", f"{dates.name},{clocks.name}")


def _whole_numbers(cells: pd.Series) -> Integers:
    distinct = Distinct.of(cells)
    text = plain(as_text(distinct.cells))
    if (wrong := ~fits(text, _COUNT)).any():
        raise fault(distinct.cells, wrong, "is not the number of an hour or a period; see --time")
    numbers = text.str.replace(r"\.0|\D", "", regex=True).astype("int64[pyarrow]")
    return np.asarray(numbers, np.int64)[distinct.codes]


def _add_count(
    times: WrittenTimes, cells: pd.DataFrame, groups: Codes, options: ReadOptions
) -> WrittenTimes:
    """Add an hour or period number, and perhaps minutes or an interval within the hour."""
    column, day = cells.iloc[:, 0], times.stamps.day
    number, said = _whole_numbers(column), words(column.name)
    is_hour = not re.fullmatch(_PERIOD, said)
    stamps = replace(
        times.stamps, cells=_beside(times.stamps.cells, column), zone=one_zone("", len(day))
    )
    times = replace(times, columns=[*times.columns, *cells.columns[1:]])
    if is_hour and number.max() >= 100 and number.max() <= 2400 and (number % 100 < 60).all():
        clock = number // 100 * HOUR + number % 100 * MINUTE
        return replace(times, stamps=replace(stamps, clock=clock))

    length = HOUR if is_hour and number.max() <= 25 else _period(column, number, day, options)
    extra, has_minutes = np.zeros_like(number), False
    if cells.shape[1] > 1:
        finer = _whole_numbers(cells.iloc[:, 1])
        has_minutes = not re.fullmatch(_PERIOD, words(cells.columns[1]))
        if has_minutes:
            extra = finer * MINUTE
        elif finer.max() in (2, 4, 6, 12):
            extra = (finer - 1) * (HOUR // finer.max())
    if number.min() == 0 or has_minutes or (is_hour and options.label == "start"):
        clock = number * length + extra
        if (clock > DAY).any():
            raise fault(column, clock > DAY, "lies beyond the end of its day; see --label")
        return replace(times, stamps=replace(stamps, clock=clock))
    from_one = not is_hour or number.max() >= 24 or re.search(_END, said) or cells.shape[1] > 1
    if not (from_one or options.label):
        problem = "may start or end its hour; give --label start or --label end"
        raise fault(column, number >= 0, problem)
    times = replace(times, stamps=replace(stamps, clock=(number - 1) * length + extra))
    return _settle_clock_changes(replace(times, label="start"), length, groups)


def _period(column: pd.Series, number: Integers, day: Integers, options: ReadOptions) -> int:
    """The length of a numbered period."""
    last = pd.Series(number).groupby(day).transform("max").to_numpy()
    count = next((n for n in _PERIODS_IN_A_DAY if number.max() <= n * 25 / 24), 0)
    if count and number.max() >= count * 23 / 24 - 1:
        inner = (day > day.min()) & (day < day.max())
        if (coarser := inner & (last < count) & np.isin(last, _PERIODS_IN_A_DAY)).any():
            raise fault(column, coarser, "is on a day with longer periods; split the table there")
        return DAY // count
    if options.step is None:
        raise fault(column, number == number.max(), "ends no usual day of periods; give --step")
    return Step.parse(options.step).milliseconds


def _settle_clock_changes(times: WrittenTimes, length: int, groups: Codes) -> WrittenTimes:
    """A short day's hours run to 23, or skip one; a long day's run to 25, or repeat one."""
    stamps = times.stamps
    day, clock = stamps.day, stamps.clock
    day_length = both_ways(day + DAY, times.zone)[0] - both_ways(day, times.zone)[0]
    if (beyond := clock >= np.maximum(day_length, DAY)).any():
        problem = f"lies beyond the end of its day in {times.zone}; give the right --timezone"
        raise fault(stamps.cells, beyond, problem)
    long_day = day_length > DAY
    hours = clock[long_day]
    last = pd.Series(hours).groupby(day[long_day]).transform("max").to_numpy()
    twice = pd.DataFrame({"group": groups[long_day], "day": day[long_day], "clock": hours})
    # An hour numbered 25 that stands among the small hours is the repeated one.
    sequences = pd.Series(clock).groupby(groups)
    before, after = sequences.shift().to_numpy(), sequences.shift(-1).to_numpy()
    inserted = (clock >= DAY) & (np.abs(after - before) == length)
    by_the_wall = (
        inserted.any()
        or (clock >= day_length).any()
        or ((last < DAY) & (twice.duplicated().to_numpy() | (last >= DAY - length))).any()
    )
    if not by_the_wall:
        return replace(times, elapsed=True)
    clock = np.where(inserted, np.fmin(before, after), clock).astype(np.int64)
    if (clock >= DAY).any():
        raise fault(stamps.cells, clock >= DAY, "may be the repeated hour or the last; see --time")
    return replace(times, stamps=replace(stamps, clock=clock))

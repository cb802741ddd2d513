"""Which columns tell the time, and what they say together."""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError
from foreband.schemas.step import DAY, HOUR, MINUTE, Step
from foreband.tables.base.cells import (
    Codes,
    Distinct,
    Integers,
    Mask,
    Notes,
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
from foreband.tables.base.keys import count_repeats, paired, ranks
from foreband.tables.base.languages import any_language, languages
from foreband.tables.base.options import ReadOptions
from foreband.tables.time.preamble import BOOKKEEPING, ZONE_LABEL, StatedZone
from foreband.tables.time.stamps import (
    TIME_WORD,
    Stamps,
    looks_dated,
    looks_like_time_number,
    one_zone,
    read_clocks,
    read_stamps,
    with_am_and_pm,
)
from foreband.tables.time.zones import both_ways, is_place, is_zone, zone_of_column

_START = r"\b(?:\w*start\w*|begin\w*|from|von|anfang|debut|desde|van)\b"
_END = r"\b(?:end\w*|\w*end(?:ing|time)|he|to|until|bis|fin|hasta|tot)\b|^settlementdate$"
_QUALIFIER = r"(?:(?:delivery|trading|trade|opr|oper\w*|settlement|market|local|utc|start|end) )?"
_HOUR = _QUALIFIER + (
    r"(?:hours?|hr|he|hourending|hora|ora|heures?|stunde|uur|time|hhmm)"
    r"(?: end\w*| beg\w*| start\w*| of day| number)?(?: [a-z]{2}t| utc| hhmm)?"
)
_PERIOD = _QUALIFIER + r"(?:\w*period[eo]?|sp|interval|ptu|isp)(?: id| no| number)?"
_PARTS = {
    "year": ("year|yr|yyyy", r"(?:18|19|20)?\d\d(?:\.0)?"),
    "month": ("month|mo|mm", r"(?:0?[1-9]|1[0-2])(?:\.0)?|\pL[\pL\pM]{2,}\.?"),
    "day": ("day|dy|dd", r"(?:[0-2]?\d|3[01])(?:\.0)?"),
}
"""The usual names of a date's parts, and what their cells look like."""
_YEAR = r"(?:18|19|20)\d\d(?:\.0)?"
_CLOCK = r"\d\d?[AB]?[:h]\d\d.*|\d\d? ?- ?\d\d?|\d\d? ?[AaPp][Mm]|[^ -~]{2} ?\d\d?:\d\d.*"
_COUNT = r"(?:HE ?|H)?\d{1,4}(?:\.0)?[XxAaBb*時时시]?"
_PLAIN_ZONE = r"(?:UTC|GMT).*|CES?T|EES?T|MES?Z|[ECMP]DT|PST|JST|AE[SD]T"
"""Abbreviations that are zones under any column name. WEST and EST may be other things."""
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


def read_times(
    cells: pd.DataFrame,
    groups: Codes,
    options: ReadOptions,
    stated: StatedZone | None,
    notes: Notes,
) -> WrittenTimes:
    """Find and parse the time among `cells`. Rows with equal `groups` are one sequence."""
    samples = {name: _sample(cells[name]) for name in cells.columns}
    dates = [name for name, sample in samples.items() if _holds_dates(name, sample)]
    clocks = sorted((n for n, s in samples.items() if _mostly(s, _CLOCK)), key=_preference)
    hours, periods = _counts(samples, _HOUR), _counts(samples, _PERIOD)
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
        elif dates := dates or _counting_up(samples):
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
        if not re.fullmatch(_PERIOD, words(of_day[0])):
            hours.append(of_day[0])
        minutes = of_day[1:] or minutes
    elif within_day and len(pd.unique(stamps.day)) == len(cells) > 1:
        within_day = [name for name in within_day if name in clocks]  # a day needs no numbering
    elif not (within_day or stamps.clock.any()) and _days_repeat(stamps.day, groups):
        others = {name: sample for name, sample in samples.items() if name not in columns}
        within_day = hours = _foreign_counts(others, "hour")
    if hours and not minutes and not stamps.clock.any():
        minutes = [n for n in _like_minutes(samples) if any_language().calls("minute", n)]
    minutes = minutes if hours else []
    zoning = [n for n, s in samples.items() if _holds_zones(n, s)][:1]
    flagging = [n for n in samples if re.search(r"\bdst|repeated hour|daylight sav", words(n))][:1]
    columns += within_day[:1] if of_day or not stamps.clock.any() else []

    zone = zone_of_column(" ".join(columns), options.timezone)
    if places := [n for n, s in samples.items() if _holds_places(n, s)]:
        stated = _one_place(cells[places[0]]) if (stamps.zone == "").any() else None
    has_clock = stamps.clock.any() or bool(within_day)
    is_local = re.search(r"\blo[ck]al", words(" ".join(columns)))
    if zone is None and stated and has_clock and not zoning and (stamps.zone == "").any():
        if is_local and str(stated.zone) == "UTC":
            stated = replace(stated, zone=None, is_labelled=False)
        zone = stated.applied(options.timezone, notes)
    named = [name for usual, _ in _PARTS.values() for name in _named(samples, usual)]
    spare = [*dates, *within_day, *minutes, *(n for own in (parts, named) if own[1:] for n in own)]
    times = WrittenTimes(stamps, columns, spare, zone or ZoneInfo(options.timezone))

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


def tells_only_days(cells: pd.DataFrame) -> bool:
    """Whether some columns give each row a date, and none a time of day."""
    samples = {name: _sample(cells[name]) for name in cells.columns}
    dates = [name for name, sample in samples.items() if _holds_dates(name, sample)]
    if _counts(samples, _HOUR) or any(_mostly(sample, _CLOCK) for sample in samples.values()):
        return False
    if _date_parts(samples, dates)[2:]:
        return True
    timed = r"[1-9]\d?:\d\d|:0?[1-9]|^\d{9}|^\d{5}[.,]\d*[1-9]|[T ]\d\d?[.h]\d\d$|^\d{4}$"
    first = (dates or _counting_up(samples))[:1]
    return any(not holds(labels(cells[name]).categories, timed).any() for name in first)


def _date_parts(samples: dict[str, pd.Series], dates: list[str]) -> list[str]:
    """The columns of the year, the month and the day, as far as there are such."""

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
    """Of the columns in `--time`, those of the date and those of the time of day."""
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
    return count_repeats(paired(ranks(day)[0], groups)) > len(day) / 4


def _foreign_counts(samples: dict[str, pd.Series], unit: str) -> list[str]:
    counts = (name for name, sample in samples.items() if _mostly(sample, _COUNT))
    return sorted((name for name in counts if any_language().calls(unit, name)), key=len)[:1]


def _like_minutes(samples: dict[str, pd.Series]) -> list[str]:
    return [n for n, s in samples.items() if len(s) and fits(s, "[0-5]?[05]").all()]


def _holds_places(name: str, sample: pd.Series) -> bool:
    said = words(name)
    return bool(len(sample) and ZONE_LABEL.search(said) and all(map(is_place, sample.unique())))


def _one_place(column: pd.Series) -> StatedZone:
    """The zone in a column of names such as Europe/Paris."""
    names = labels(column).categories.drop("", errors="ignore").tolist()
    zone = ZoneInfo(names[0]) if len(names) == 1 else None
    return StatedZone(column.index[0], " and ".join(names[:3]), zone, is_labelled=zone is not None)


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
    if not len(sample) or not is_zone(sample.iloc[0].upper()):
        return False
    is_named = re.search(f"zone|offset|{ZONE_LABEL.pattern}", words(name))
    is_meant = is_named or fits(sample, _PLAIN_ZONE).any()
    return bool(is_meant and all(map(is_zone, sample.str.upper())))


def _named(samples: dict[str, pd.Series], pattern: str) -> list[str]:
    return [name for name in samples if re.fullmatch(pattern, words(name))]


def _counts(samples: dict[str, pd.Series], pattern: str) -> list[str]:
    return [name for name in _named(samples, pattern) if _mostly(samples[name], _COUNT)]


def _given(cells: pd.DataFrame, time: str | None) -> list[str]:
    if time is None:
        return []
    names = [time] if time in cells.columns else time.split(",")
    return [find_column(cells, name, "--time") for name in names]


def _preference(name: str) -> tuple[bool, bool]:
    return bool(re.search(_END, words(name))), not re.search(r"\b(?:utc|gmt)\b", words(name))


def _rank(name: str, sample: pd.Series) -> tuple[object, ...]:
    """Lowest for the column that gives each row's own start, in the least doubtful way."""
    has_clock = holds(sample, r"[1-9]\d?:\d\d|:[1-9]|^\d{10}").any()
    is_end, is_local = _preference(name)
    has_zone = _mostly(sample, r".*:\d\d(?:\.\d+)? ?(?:Z|UTC|[-+]\d\d:?\d\d)")
    return (
        bool(re.search(BOOKKEEPING, words(name))),
        not has_clock,
        # Names such as "Pro 12" are a month in some language.
        bool(sample.str.contains(r"^\D+\d\d$").all()),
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
    text = with_am_and_pm(plain(as_text(distinct.cells)))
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
            remedy = "leave out --label start" if options.label == "start" else "see --time"
            raise fault(column, clock > DAY, f"lies beyond the end of its day; {remedy}")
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
        problem = (
            f"lies beyond the end of its day in {times.zone}; give a --timezone where it is longer"
        )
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

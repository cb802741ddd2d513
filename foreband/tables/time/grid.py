"""Convert written times to interval starts in UTC, and infer the grid that they lie on.

Times are milliseconds since 1970, and lengths are milliseconds.
"""

from dataclasses import dataclass, replace
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError
from foreband.schemas.step import DAY, HOUR, MINUTE, SECOND, Step
from foreband.tables.base.cells import WARNING, Codes, Integers, Mask, Notes, fault, labels
from foreband.tables.base.keys import count_repeats, paired, ranks
from foreband.tables.base.options import ReadOptions
from foreband.tables.time.combining import WrittenTimes
from foreband.tables.time.stamps import read_stamps
from foreband.tables.time.zones import (
    Placed,
    candidate_instants,
    place,
    to_index,
    to_wall,
    written_offsets,
)

_USUAL_STEPS = np.array(
    [n * unit for unit in (SECOND, MINUTE) for n in (1, 2, 3, 5, 6, 10, 12, 15, 20, 30)]
    + [n * HOUR for n in (1, 2, 3, 4, 6, 8, 12)]
)
_SAY_WHICH = "give --label end if they are ends, or else --label start"
_FIRST_MONDAY = 4
"""The number of days from 1 January 1970 to the first Monday."""
_JITTER = 0.1
"""The distance that a time may lie from the grid, as a share of the step."""


@dataclass(frozen=True)
class Grid:
    """The times of a table's rows, and the step and offset of their grid. Arrays are [rows]."""

    time: Integers
    """The start of each row's interval in UTC."""
    skipped: Mask
    """A mask of the rows whose wall-clock time a clock change skipped."""
    filler: Mask
    """A mask of the rows that have no reading and lie between the steps."""
    step: Step
    offset: str
    zone: tzinfo
    """The zone of the times that were written without one."""
    may_be_ends: bool
    """True if the times were taken for starts unasked, and as ends none would be skipped."""

    def number(self, time: Integers, timezone: str) -> Integers:
        """Return the number of the step that each time falls in.

        Only differences have a meaning.
        """
        step = self.step
        if step.unit == "s":
            phase = 0 if self.offset == "0s" else Step.parse(self.offset).milliseconds
            return (time - phase + int(_JITTER * step.milliseconds)) // step.milliseconds
        days = (to_wall(time, ZoneInfo(timezone)) // DAY).astype("M8[D]")
        if step.unit == "bd":
            return np.busday_count(days.min(), days).astype(np.int64)
        units = days.astype("M8[M]" if step.unit == "mo" else "M8[D]").astype(np.int64)
        return np.asarray((units - units.min()) // step.count)


def lay_out(
    times: WrittenTimes,
    groups: Codes,
    series: Codes,
    filled: Mask,
    options: ReadOptions,
    notes: Notes,
    any_times: bool = False,
) -> Grid:
    """Infer the step and the offset, and return the start in UTC of each row's interval.

    `groups`, `series` and `filled` are [rows]. A group is one series in one revision, whose rows
    form a sequence. The step is judged by `series`, since a revision of the covariates may hold
    only some of the times. `filled` marks the rows that have a reading.

    Raises DataError if no step was given and the times do not show one, or too many are off it.
    With `any_times`, as for a table of covariates, neither is an error.
    """
    if times.numbered:  # a number names the end of its period, by the old clock or by the new
        ends = replace(times.stamps, clock=times.stamps.clock + times.numbered)
        placed = _starts(replace(times, stamps=ends), groups, times.numbered, options.timezone)
    else:
        placed = to_utc(times, groups, options.timezone)
    given = Step.parse(options.step) if options.step else None
    own = _own_step(placed.time, series, filled) or given
    if own is None and not any_times:
        raise DataError("one time alone does not tell the step; give --step")
    own = own or Step(1, "s")
    # Readings may come faster than the step that was asked for, and keep their own intervals.
    if given and given.milliseconds <= own.milliseconds:
        own = given
    is_end = times.label != "start" and (options.label or times.label) == "end"
    is_end = is_end and not options.cumulative
    notes.append(("label", "end; moved back by a step" if is_end else "start"))
    may_be_ends = not (options.label or times.label or options.cumulative)

    filler, is_lenient = np.zeros(len(filled), dtype=bool), any_times or given is not None
    if own.unit == "s":
        if is_end:
            placed = _starts(times, groups, own.milliseconds, options.timezone)
        elif may_be_ends and _look_like_ends(times, placed, own, options.timezone):
            warning = f"the times run from {own} after midnight to midnight, as interval ends do"
            notes.append((WARNING, f"{warning}, but are read as starts; {_SAY_WHICH}"))
        if may_be_ends and placed.skipped.any():
            as_ends = _starts(times, groups, own.milliseconds, options.timezone)
            may_be_ends = not as_ends.skipped.any()
        if repeats := placed.repeated.sum():
            text = f"{repeats} rows in repeated hours, told apart by flag or by order; a time that "
            unless = ", unless only the second is on the grid" * any_times
            notes.append(("clock changes", f"{text}comes only once is taken as the first{unless}"))
        time, skipped = placed.time, placed.skipped
        phase, off_grid = _phase(time, filled, own.milliseconds)
        if any_times and (unsure := placed.repeated & off_grid).any():
            # Coarse values meet a repeated hour only once, and the grid tells in which pass.
            later = candidate_instants(to_wall(time, times.zone), times.zone)[1]
            is_later = unsure & ((later - phase) % own.milliseconds == 0)
            time, off_grid = np.where(is_later, later, time), off_grid & ~is_later
        _check_strays(times, off_grid & filled, own, is_lenient, notes)
        filler = off_grid & ~filled
        offset = str(Step(phase // SECOND, "s")) if phase and (given or own).unit == "s" else "0s"
    else:
        days = _days(times, placed, options.timezone, notes)
        if given is None and own == Step(1, "d") and _skips_weekends(days[filled]):
            own = Step(1, "bd")
        days, offset, off_grid = _calendar_starts(days, own, is_end)
        _check_strays(times, off_grid & filled, own, is_lenient, notes)
        time, skipped = candidate_instants(days * DAY, ZoneInfo(options.timezone))[0], filler
    notes.append(("step", f"{given or own}" + (f", offset {offset}" if offset != "0s" else "")))
    return Grid(time, skipped, filler, given or own, offset, times.zone, may_be_ends)


def _look_like_ends(times: WrittenTimes, placed: Placed, step: Step, timezone: str) -> bool:
    """Return whether the times run from one step after a midnight to a midnight, as ends do.

    Midnight may be by the file's own clock, or in `timezone`.
    """
    edges = [placed.time.argmin(), placed.time.argmax()]
    clocks = (times.stamps.clock[edges], to_wall(placed.time[edges], ZoneInfo(timezone)))
    spans = [(each % DAY).tolist() for each in clocks]
    length = step.milliseconds
    return length <= 6 * HOUR and [length, 0] in spans and [0, DAY - length] not in spans


def to_utc(times: WrittenTimes, groups: Codes, timezone: str, back: int = 0) -> Placed:
    """Convert each row's time to UTC, after moving its wall-clock time `back` milliseconds.

    A time with no zone of its own is in `times.zone`. `timezone` is the user's, and gives the
    meaning of abbreviations such as CST. Raises DataError for a zone that it cannot resolve.
    """
    stamps = times.stamps
    nowhere = np.zeros(len(groups), dtype=bool)
    if times.elapsed:
        return Placed(
            candidate_instants(stamps.day, times.zone)[0] + stamps.clock, nowhere, nowhere
        )
    offsets = written_offsets(stamps.cells, stamps.zone, timezone)
    bare, east = np.isnan(offsets)[stamps.zone.codes], np.nan_to_num(offsets).astype(np.int64)
    wall = stamps.day + stamps.clock
    wall -= back
    if not bare.any():
        wall -= east[stamps.zone.codes]
        return Placed(wall, nowhere, nowhere)
    if str(times.zone) == "UTC" and east.any():
        raise fault(stamps.cells, bare, "has no zone, though other times do; give --timezone")
    placed = place(wall, times.zone, groups, times.flags)
    if bare.all():
        return placed
    time = np.where(bare, placed.time, wall - east[stamps.zone.codes])
    return Placed(time, placed.skipped & bare, placed.repeated & bare)


def read_instants(
    cells: pd.Series, date_order: str | None, zone: tzinfo, timezone: str, later: bool = False
) -> np.ndarray:
    """Parse a column of times that lie on no grid into datetime64 in UTC, with NaT for no time.

    A time that states no zone is in `zone`. With `later`, one in a repeated hour is the second.
    """
    filled = labels(cells) != ""
    instants = np.full(len(cells), np.datetime64("NaT"), dtype="datetime64[ms]")
    if filled.any():
        stamps = read_stamps(cells[filled], date_order)
        placed = to_utc(WrittenTimes(stamps, [], [], zone), np.zeros_like(stamps.day), timezone)
        second = candidate_instants(stamps.day + stamps.clock, zone)[1]
        instants[filled] = to_index(np.where(placed.repeated & later, second, placed.time))
    return instants


def _starts(times: WrittenTimes, groups: Codes, length: int, timezone: str) -> Placed:
    """Convert interval ends to starts, in the way that gives fewer duplicate or skipped times.

    Some files label the interval before a clock change by the old clock, and some by the new.
    """

    def clashes(placed: Placed) -> int:
        return count_repeats(paired(ranks(placed.time)[0], groups)) + int(placed.skipped.sum())

    ends = to_utc(times, groups, timezone)
    by_new_clock = Placed(ends.time - length, ends.skipped, ends.repeated)
    return min(to_utc(times, groups, timezone, length), by_new_clock, key=clashes)


def _gaps(time: Integers, groups: Codes) -> tuple[Integers, Integers]:
    """Return the distinct gaps between a group's successive times, ascending, and their counts."""
    key, distinct = ranks(time)
    key = paired(groups, key)
    key.sort()
    key %= max(len(distinct), 1)
    key = distinct[key]
    gaps = np.diff(key)
    del key
    gaps = gaps[(np.diff(np.sort(groups)) == 0) & (gaps > 0)]
    gaps = np.diff(distinct) if len(gaps) < len(distinct) / 2 else gaps
    return np.unique(gaps, return_counts=True)


def _commonest(values: Integers, counts: Integers | None = None) -> int:
    """Return the mode of the values, weighted by any `counts`. A tie goes to the smallest."""
    distinct, places = np.unique(values, return_inverse=True)
    return int(distinct[np.argmax(np.bincount(places, counts))])


def _own_step(time: Integers, groups: Codes, filled: Mask) -> Step | None:
    """Infer the step from the usual gap between readings, or return None if there is no gap.

    With under 20 gaps between readings, the rows with no reading count too.
    """
    gaps, counts = _gaps(time, groups) if filled.all() else _gaps(time[filled], groups[filled])
    if counts.sum() < 20:
        gaps, counts = _gaps(time, groups)
    if not len(gaps):
        return None
    typical = gaps[np.searchsorted(np.cumsum(counts), (counts.sum() - 1) // 4, side="right")]
    if typical >= 27 * DAY and not (gaps == 28 * DAY).all():
        return Step(_commonest(np.maximum(np.round(gaps / (30.44 * DAY)), 1), counts), "mo")
    if typical >= 22 * HOUR:
        days = np.maximum(np.round(gaps / DAY), 1)
        return Step(1 if typical < 1.5 * DAY else _commonest(days, counts), "d")
    usual = _USUAL_STEPS[np.abs(np.log(gaps[:, None] / _USUAL_STEPS)).argmin(axis=1)]
    close = np.abs(gaps - usual) <= 2 * _JITTER * usual
    exact = _commonest(gaps, counts)
    if counts.max() <= counts.sum() / 2 or counts.max() < 3:
        exact = _commonest(np.where(close, usual, gaps), counts)
    if exact < SECOND:
        return Step(1, "s")
    return Step.parse(f"{round(exact / SECOND)}s")


def _phase(time: Integers, filled: Mask, length: int) -> tuple[int, Mask]:
    """Return the grid's shift from multiples of the step, and a mask of the rows off the grid."""
    places, phases = ranks(time % length)
    counts = np.bincount(places[filled] if filled.any() else places, minlength=len(phases))
    phase = _commonest(phases, counts) // SECOND * SECOND
    near_zero = np.minimum(phases, length - phases) <= _JITTER * length
    if counts[phases == phase].sum() <= counts.sum() / 2 <= counts[near_zero].sum():
        phase = 0
    distance = (phases - phase) % length
    return phase, (np.minimum(distance, length - distance) > _JITTER * length)[places]


def _check_strays(
    times: WrittenTimes, off_grid: Mask, own: Step, is_lenient: bool, notes: Notes
) -> None:
    """Note the rows that are off the grid. Over 2% of them is an error, unless `is_lenient`."""
    if not is_lenient and off_grid.mean() > 0.02:
        problem = f"is one of {off_grid.sum()} times that are off the grid of {own}; give --step"
        raise fault(times.stamps.cells, off_grid, problem)
    if off_grid.any():
        notes.append(("off the grid", f"{off_grid.sum()} rows, kept at their own times"))


def _days(times: WrittenTimes, placed: Placed, timezone: str, notes: Notes) -> Integers:
    """Return the calendar day of each row, in days since 1970."""
    local = to_wall(placed.time, ZoneInfo(timezone))
    if not (local % DAY).any():
        return local // DAY
    stamps = times.stamps
    wall = stamps.day + stamps.clock
    # Midnight somewhere else, written in UTC, falls in the evening or moves with the seasons.
    steady = np.ptp(wall % DAY) == 0 and wall[0] % DAY < 18 * HOUR
    if not steady and stamps.zone.isin(["Z", "UTC", "+00:00"]).all():
        if np.ptp(local % DAY) > 0 or timezone == "UTC":
            problem = f"is not midnight in {timezone}; give the --timezone in which days begin"
            raise fault(stamps.cells, local % DAY != 0, problem)
        wall = local
    notes.append(("days", f"each row stands for its date, from midnight in {timezone}"))
    return wall // DAY


def _skips_weekends(days: Integers) -> bool:
    """Return whether under a quarter of the span's weekend days appear, as with trading days."""
    if not len(days):
        return False
    span, present = np.arange(days.min(), days.max() + 1), pd.unique(days)
    possible, found = (((each - _FIRST_MONDAY) % 7 >= 5).sum() for each in (span, present))
    return bool(possible >= 2 and found < possible / 4)


def _calendar_starts(days: Integers, step: Step, is_end: bool) -> tuple[Integers, str, Mask]:
    """Return the first day of each row's interval, the grid's offset, and the rows off it."""
    if step.unit == "bd":
        if is_end:
            days = np.busday_offset(days.astype("M8[D]"), -1, roll="forward").astype(np.int64)
        return days, "0s", np.zeros(len(days), dtype=bool)
    if step.unit == "d":
        days = days - step.count * is_end
        phases = (days - _FIRST_MONDAY) % step.count
    else:
        months = days.astype("M8[D]").astype("M8[M]").astype(np.int64)
        day_of_month = to_index(days * DAY).day.to_numpy()
        if (day_of_month >= 25).all():  # the last day, or the last working day
            months -= step.count - 1
        elif is_end:
            months -= step.count
        days, phases = months.astype("M8[M]").astype("M8[D]").astype(np.int64), months % step.count
    phase = _commonest(phases)
    return days, f"{phase}{step.unit}" if phase else "0s", phases != phase

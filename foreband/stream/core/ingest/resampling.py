"""Resampling: the value of a covariate for each step, from values that are stamped at any times.

Only the values that were available at the cutoff take part, also in judging how far apart they
usually lie, which is their *spacing*. docs/covariates.md states the rules.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Floats, Integers
from foreband.jit import kernel, routine
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import DAY, HOUR
from foreband.stream.core.base.grid import Grid

REVISION = np.dtype([("time", "<i8"), ("available_at", "<i8"), ("value", "<f8")])
"""One published value: the time that it is for, the time from which it is available (both in
milliseconds since 1970), and the value."""
CONTEXT = 4
"""The number of values on either side of a step that can have a bearing on it."""
_SLACK = 1.15
"""The factor within which two gaps count as equal. Months differ by up to 1.11."""
_PERIOD = 22 * HOUR
"""The spacing from which a value describes a whole period, such as a day, and not an instant."""


class Resampling(NamedTuple):
    """The properties of a grid that resampling needs. Lengths are milliseconds."""

    step: int
    tolerance: int
    """The distance from a step's start within which a value counts as stamped at it."""
    longest_step: int
    """The most that a step covers. A Friday of business days does not cover the weekend."""
    widest_spacing: int
    """The spacing beyond which values count as isolated."""
    by_calendar: bool
    """True if steps are days or longer, so that a step's value may be stamped anywhere in it."""
    at_instants: bool
    """True if a reading is taken as its step starts, so that the rest of the step is the future."""

    @classmethod
    def of(cls, settings: ForecastSettings) -> "Resampling":
        """Return the properties of the grid in `settings`."""
        grid = Grid(settings)
        step, unit = grid.step.milliseconds, grid.step.unit
        return cls(
            step=step,
            tolerance=grid.tolerance,
            longest_step=step if unit == "bd" else 2 * step,
            widest_spacing=max(32 * DAY, 13 * step),
            by_calendar=unit != "s",
            at_instants=settings.cumulative and not settings.aggregate,
        )

    @property
    def reach(self) -> int:
        """The distance from a step beyond which no value has a bearing on it."""
        return CONTEXT * self.widest_spacing


def context_start(table: np.ndarray, time: int, cutoff: int) -> int | None:
    """Return the earliest time in `table` that steps from `time` on need, as of `cutoff` or later.

    It is None if the table does not go back far enough to tell.
    """
    times = np.unique(table["time"][(table["time"] <= time) & (table["available_at"] <= cutoff)])
    return int(times[-CONTEXT]) if len(times) >= CONTEXT else None


@kernel
def look_up(
    table: np.ndarray,
    lead: int,
    packed: Integers,
    is_past: bool,
    lines: Integers,
    edges: Integers,
    cutoff: Integers,
    column: int,
    out: Floats,
) -> None:
    """Write one covariate's as-of values to `out[lines, column]`, leaving the steps that have none.

    `table` holds sorted `REVISION` records, none of them available over `lead` milliseconds before
    its time. `packed` is a `Resampling` as an array, which is quicker to pass for each series of a
    fleet. `edges` [all lines, steps + 1] has the start of each step and the end of the last.
    A past covariate gets only the first step, from values that lie before its end.
    """
    grid = Resampling(packed[0], packed[1], packed[2], packed[3], packed[4] > 0, packed[5] > 0)
    scratch, count = np.empty(len(table), REVISION), 1 if is_past else out.shape[2]
    reach = CONTEXT * grid.widest_spacing
    for line in lines:
        first, last = edges[line, 0] - grid.tolerance, edges[line, count]
        # Without `lead`, a history would be searched far beyond the end of each forecast run.
        latest = last - 1 if is_past else min(last + reach, cutoff[line] + lead)
        row = _first_row(table, first, first - reach, cutoff[line])
        known = scratch[: _collect(table[row:], last, latest, cutoff[line], scratch)]
        low = 0
        for h in range(count):
            start = edges[line, h]
            end = min(edges[line, h + 1], start + grid.longest_step)
            while low < len(known) and known[low]["time"] < start - grid.tolerance:
                low += 1
            high = low
            while high < len(known) and known[high]["time"] < end - grid.tolerance:
                high += 1
            # This is what `_value` gives for the usual case, only sooner.
            is_single = high == low + 1 and high < len(known)
            if is_single and not is_past and known[low]["time"] == start:
                value = known[low]["value"]
            else:
                value = _value(known, low, high, start, end, grid, is_past)
            if not np.isnan(value):
                out[line, column, h] = value


@routine
def _first_row(table: np.ndarray, time: int, earliest: int, cutoff: int) -> int:
    """Return the row from which `CONTEXT` times before `time` have a value as of `cutoff`."""
    row, end = 0, len(table)
    while row < end:
        middle = (row + end) // 2
        if table[middle]["time"] < time:
            row = middle + 1
        else:
            end = middle
    found = 0
    while row > 0 and found < CONTEXT and table[row - 1]["time"] >= earliest:
        row -= 1
        if table[row]["time"] < time and table[row]["available_at"] <= cutoff:
            found, time = found + 1, table[row]["time"]
    return row


@routine
def _collect(table: np.ndarray, end: int, latest: int, cutoff: int, out: np.ndarray) -> int:
    """Copy each time's newest revision as of `cutoff` to `out`, and return how many there are.

    It stops after `CONTEXT` times from `end` on, or at the time `latest`.
    """
    count, beyond, previous = 0, 0, NEVER
    for row in range(len(table)):
        time = table[row]["time"]
        if time > latest or (beyond == CONTEXT and time > previous):
            break
        if table[row]["available_at"] <= cutoff:
            if time > previous:
                count, beyond, previous = count + 1, beyond + (time >= end), time
            out[count - 1] = table[row]
    return count


@routine
def _value(
    known: np.ndarray, low: int, high: int, start: int, end: int, grid: Resampling, is_past: bool
) -> float:
    """Return the value of the step from `start` to `end`, which has `known[low:high]`, or NaN."""
    if grid.at_instants:
        high = min(high, low + 1)
    elif high == len(known) >= CONTEXT and high > low and not is_past:
        # Finer values that stop in the first half of a step do not stand for all of it.
        span = known[high - 1]["time"] - known[high - CONTEXT]["time"]
        if span > 2 * grid.tolerance and 2 * (high - low) * span < (CONTEXT - 1) * (end - start):
            return np.nan
    is_inside = high > low and known[high - 1]["time"] > start + grid.tolerance
    if is_inside and high > low + 1:
        return _mean(known[low:], start, end)
    is_own = high > low and (grid.by_calendar or not is_inside)
    at = low - 1
    if is_own:  # of several that are stamped about the start, the newest counts
        at = low
        for other in range(low + 1, high):
            if known[other]["available_at"] >= known[at]["available_at"]:
                at = other
    value = np.nan
    if at >= 0:
        spacing = _spacing(known, at, at - CONTEXT + 1, grid)
        if is_past and spacing >= _PERIOD and spacing > _SLACK * grid.step:
            return _last_period(known, at, start, end, spacing)
        value = known[at]["value"] if is_own else _after(known, at, start, spacing, grid, is_past)
    if np.isnan(value) and is_inside and not grid.at_instants:
        return float(known[low]["value"])
    return value


@routine
def _mean(known: np.ndarray, start: int, end: int) -> float:
    total, count = 0.0, 0
    for at in range(len(known)):
        if known[at]["time"] >= end:
            break
        if known[at]["time"] >= start:
            total, count = total + known[at]["value"], count + 1
    return total / count


@routine
def _last_period(known: np.ndarray, at: int, start: int, end: int, spacing: int) -> float:
    """Return a past covariate's value for the last period, such as yesterday, that is known.

    `known[at]` is the newest value. Unless it says when it became available, that was when its
    period ended, so it stands in during the next one.
    """
    if known[at]["available_at"] == NEVER and end < known[at]["time"] + spacing:
        at -= 1
    return (
        float(known[at]["value"]) if at >= 0 and start < known[at]["time"] + 2 * spacing else np.nan
    )


@routine
def _after(
    known: np.ndarray, at: int, time: int, spacing: int, grid: Resampling, is_past: bool
) -> float:
    """Return the value at a `time` between `known[at]` and the next one, or NaN in a hole.

    `spacing` is that of the values up to `at`.
    """
    value, since = float(known[at]["value"]), time - known[at]["time"]
    # One value for each day or month belongs to that alone, wherever in it it is stamped.
    least = _SLACK * grid.step if grid.by_calendar else 0.0
    if not is_past and at + 1 < len(known):
        gap = known[at + 1]["time"] - known[at]["time"]
        usual = max(spacing, _spacing(known, at, at, grid), grid.step)
        # Values that follow a local clock have one gap a year that is an hour longer.
        if gap <= max(_SLACK * usual, usual + HOUR * (usual >= 2 * HOUR)) and usual > least:
            if gap >= _PERIOD or _is_flag(known[max(at - 1, 0) : at + 3]):
                return value
            return float(value + (known[at + 1]["value"] - value) * since / gap)
    return value if spacing > least and since + grid.tolerance < spacing else np.nan


@routine
def _spacing(known: np.ndarray, at: int, first: int, grid: Resampling) -> int:
    """Return the usual length of the `CONTEXT` gaps from `known[first]` on, or 0 if it is unclear.

    At either end of `known`, other gaps near the value `at` are taken. The usual length is the
    median, but the shortest if that is no longer than a step: then the longer ones are holes.
    """
    first = max(min(first, len(known) - 1 - CONTEXT), at - CONTEXT + 1, 0)
    last = min(first + CONTEXT, len(known) - 1)
    shortest = second = -NEVER
    for i in range(first, last):
        gap = known[i + 1]["time"] - known[i]["time"]
        shortest, second = min(shortest, gap), min(second, max(shortest, gap))
    if shortest <= _SLACK * grid.step:
        return shortest
    usual = second if last - first > 2 else shortest
    # A lone gap of over a day is more likely a hole.
    if usual > (grid.widest_spacing if last - first > 1 else _SLACK * DAY):
        return 0
    longest = usual  # so that a value lasts for all of a long month
    for i in range(first, last):
        gap = known[i + 1]["time"] - known[i]["time"]
        if gap <= _SLACK * usual:
            longest = max(longest, gap)
    return longest


@routine
def _is_flag(known: np.ndarray) -> bool:
    count = 0
    for at in range(len(known)):
        count += known[at]["value"] == 0 or known[at]["value"] == 1
    return count == len(known)

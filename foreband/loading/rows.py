"""Checks a table's readings against a deployment, and turns them into the pieces to store.

Times are milliseconds since 1970.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Integers
from foreband.history.merge import Histories
from foreband.schemas.decoding.fields import read_name
from foreband.schemas.errors import DataError, RecordError
from foreband.schemas.events import describe, span
from foreband.schemas.messages import to_datetime
from foreband.schemas.settings import Limits
from foreband.schemas.step import milliseconds
from foreband.stream.groups import Groups
from foreband.tables import Table
from foreband.training.data.history import as_milliseconds


class Rows(NamedTuple):
    """New readings of one series, which replace what it had from `start` to before `end`."""

    series: str
    times: Integers
    values: Floats
    start: int
    end: int


def rows_of(table: Table, groups: Groups, limits: Limits, now: int) -> Iterator[Rows]:
    """Yield each series' readings, for the period from its first value to its last.

    Raises `DataError` for readings that a worker would refuse.
    """
    valued = table.readings[table.readings["value"].notna()]
    for name, own in valued.groupby("series", observed=True, sort=False):
        times, values = as_milliseconds(own["time"]), own["value"].to_numpy(float)
        group = groups.group_of(name)
        settings, grid = groups.settings[group], groups.grids[group]
        try:
            read_name(name, "series", limits)
        except RecordError as error:
            raise DataError(f"cannot load {name[:60]!r}: {error}") from None
        if times[-1] > now + milliseconds(settings.max_ahead):
            cause = f"a reading for {_text(times[-1])}, which is in the future"
            raise DataError(f"{name!r} has {cause}; see --timezone")
        if settings.aggregate:
            yield Rows(name, times, values, int(times[0]), int(times[-1]) + 1)
            continue
        slots, is_on_grid = grid.snap(times)
        if milliseconds(table.step) != milliseconds(settings.step):
            raise DataError(
                f"the table's step is {table.step}, but the workers forecast {name!r} at "
                f"{settings.step}; see --step and --group"
            )
        if not is_on_grid.all():
            raise DataError(
                f"{name!r} has a reading for {_text(times[~is_on_grid][0])}, which is not on the "
                "workers' grid; see the settings step, offset and timezone"
            )
        start, end = (grid.start(np.array([slots[0], slots[-1] + 1])) - grid.tolerance).tolist()
        yield Rows(name, times, values, start, end)


def under_names_of_their_time(rows: Rows, histories: Histories) -> Iterator[Rows]:
    """Divide a series' readings among the names that it has had, so that either name will do.

    Raises `DataError` if the series has been retired.
    """
    waiting, seen = [rows], set[str]()
    while waiting:
        rows = waiting.pop()
        for event in (e for e in histories.events.of_series(rows.series) if e.id not in seen):
            time = span(histories.timed(event))[0]
            if event.kind == "retire" and rows.series == event.series and rows.times[0] >= time:
                raise DataError(f"cannot load after {describe(event)}; withdraw {event.id} first")
            if event.kind == "rename" and event.other:
                seen.add(event.id)
                count = int(rows.times.searchsorted(time))
                before = rows.times[:count], rows.values[:count], rows.start, min(rows.end, time)
                after = rows.times[count:], rows.values[count:], max(rows.start, time), rows.end
                parts = Rows(event.series, *before), Rows(event.other, *after)
                waiting += (each for each in parts if len(each.times))
                break
        else:
            yield rows


def _text(time: int) -> str:
    return f"{to_datetime(int(time)):%Y-%m-%dT%H:%MZ}"

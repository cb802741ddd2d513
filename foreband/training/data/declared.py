"""Checks a table of events against the groups and the readings, and adds them to a `Table`."""

import difflib
import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import msgspec

from foreband.schemas.errors import DataError
from foreband.schemas.events import (
    ENDINGS,
    PERIODS,
    describe,
    handover_of,
    identified,
    needed_series,
)
from foreband.schemas.messages import Event
from foreband.schemas.step import milliseconds
from foreband.stream.events.effects import check_groups
from foreband.stream.groups import Groups
from foreband.tables import Table
from foreband.tables.base.cells import listing
from foreband.tables.events import EventRow, EventSource, blamed, read_rows, without_clashes

log = logging.getLogger(__name__)

_HINT = "is not read with it; see --target and the groups"


def read_declared(
    source: EventSource | None,
    groups: Groups,
    only: str | None = None,
    date_order: str | None = None,
) -> list[EventRow]:
    """Read any events, with each one's times in the zone of its series' group, or of `only` one."""

    def zone_of(series: str) -> str:
        return groups.settings[only or groups.group_of(series)].timezone

    rows = [] if source is None else read_rows(source, zone_of, date_order)
    for place, event in rows:
        with blamed(place):
            check_groups(event, groups)
    return rows


def with_events(table: Table, rows: Sequence[EventRow]) -> Table:
    """Return a table with the events that concern its series, each with the time that it needs.

    Raises DataError for an unknown series or a clash.
    """
    if not rows:
        return table
    times = table.readings.dropna(subset="value").groupby("series", observed=True)["time"]
    first = {str(name): time.to_pydatetime() for name, time in times.min().items()}
    step = timedelta(milliseconds=milliseconds(table.step))
    after = {str(name): time.to_pydatetime() + step for name, time in times.max().items()}
    handovers = [pair for _, event in rows if (pair := handover_of(event))]
    ours, left_out = set(table.names), set(table.left_out)
    known = ours | {new for _, new in handovers}

    def is_left_out(name: str) -> bool:
        # In a long table with several targets, a series is named after its row and its column.
        return name in left_out or name.rpartition("/")[2] in left_out

    while more := {b for a, b in handovers if a in ours and not is_left_out(b)} - ours:
        ours |= more
    kept = []
    for place, event in rows:
        with blamed(place):
            for name in needed_series(event):
                if name not in known and not is_left_out(name):
                    raise _unknown(name, sorted(known | left_out))
            if own := _among(event, ours, place):
                kept.append(EventRow(place, _timed(own, first, after)))
    return _without_blanks(replace(table, events=tuple(without_clashes(kept))))


def _unknown(name: str, known: list[str]) -> DataError:
    spelt = {each.casefold(): each for each in known}
    near = difflib.get_close_matches(name.casefold(), spelt, n=1)
    hint = f"did you mean {spelt[near[0]]!r}?" if near else f"there are {listing(known, 5)}"
    return DataError(f"there is no series {name!r}; {hint}")


def _among(event: Event, ours: Collection[str], place: str) -> Event | None:
    """Return what an event means for the series `ours`, if anything."""
    if event.kind == "transfer":
        if event.series in ours and event.other not in ours:
            raise DataError(f"{event.series!r} carries {event.other!r}, which {_HINT}")
        return event if event.other in ours else None
    source, new = handover_of(event) or (event.series, event.series)
    if new in ours and source not in ours:
        log.warning("warning: %s: %r starts afresh, since %r %s", place, new, source, _HINT)
    if event.kind == "rename" and source in ours and new not in ours:
        return identified(msgspec.structs.replace(event, kind="retire", other=None))
    return event if source in ours and new in ours else None


def _timed(event: Event, first: Mapping[str, datetime], after: Mapping[str, datetime]) -> Event:
    """Give a `from` to an event that happens once, since "at once" means nothing in a history.

    `first` has the time of each series' first value, and `after` the end of its last one's step.
    """
    source, new = handover_of(event) or (event.series, "")
    if event.kind == "rename" and event.start and first.get(new, event.start) < event.start:
        since = f"{first[new]:%Y-%m-%dT%H:%MZ}"
        raise DataError(f"{describe(event)} clashes with the readings of {new!r} since {since}")
    if event.start or event.kind in PERIODS:
        return event
    if event.kind == "reset" and not event.available_at:
        raise DataError("from: in a history, a reset needs its time")
    last = after.get(source) or max(after.values(), default=None)
    start = first.get(new) or event.available_at or last
    return identified(msgspec.structs.replace(event, start=start))


def _without_blanks(table: Table) -> Table:
    """Drop the blank cells that a wide table has before a series begins, and after it has ended."""
    readings = table.readings
    blank = readings[readings["value"].isna()]
    by_series, dropped = blank.groupby("series", observed=True).indices, set()
    for event in table.events:
        new = (handover_of(event) or ("", ""))[1]
        before = blank["time"].iloc[by_series.get(new, [])]
        later = blank["time"].iloc[by_series.get(event.series, []) if event.kind in ENDINGS else []]
        if len(before) or len(later):
            dropped |= {*before.index[before < event.start], *later.index[later >= event.start]}
    if not dropped:
        return table
    return replace(table, readings=readings.drop(index=list(dropped)).reset_index(drop=True))

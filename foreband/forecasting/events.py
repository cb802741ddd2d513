"""Prepares a table's events for a forecast from its end, and says which of them it shows."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from msgspec import structs

from foreband.schemas.events import (
    ENDINGS,
    PERIODS,
    Events,
    describe,
    handover_of,
    identified,
    span,
)
from foreband.schemas.messages import Event, to_datetime
from foreband.schemas.step import DAY
from foreband.stream.core.base.grid import Grid
from foreband.tables import Table
from foreband.training.data.history import History


def at_the_end(history: History) -> Table:
    """Return a history's table with every event known from the start.

    The core forecasts only after a reading. So a new series that begins within the horizon, and has
    none yet, is given some: all those of its old name, or for `like` an excluded one.
    """
    table, settings = history.table, history.settings
    if not table.events:
        return table
    events = [structs.replace(each, available_at=None) for each in history.events]
    table = replace(table, events=tuple(events))
    reach = _after(history, settings.horizon + 1) + 2 * DAY * bool(settings.gate)
    for identity in [each.id for each in sorted(events, key=span) if handover_of(each)]:
        event, names = next(each for each in table.events if each.id == identity), table.names
        source, new = handover_of(event) or ("", "")
        if source in names and new not in names and span(event)[0] < reach:
            is_like = event.kind == "like"
            table = _begun(table, event, history) if is_like else _renamed(table, event)
    return table


def ended(history: History) -> set[str]:
    """Return the series that are retired or renamed by the step after the newest reading."""
    step = Grid(history.settings).step.milliseconds
    end = max(_after(history, 1), int(history.time[-1]) + step)
    return {e.series for e in history.events if e.kind in ENDINGS and span(e)[0] <= end}


def in_words(event: Event) -> str:
    """Return an event as a phrase, with its note."""
    return describe(event) + f" ({event.note})" * bool(event.note)


def at_targets(events: Iterable[Event], times: list[int], grid: Grid) -> Iterator[str]:
    """Yield the events that change a forecast at each of its target `times`, as one text each."""
    ends = grid.label(grid.labelling(np.array(times)) + 1).tolist()
    spans = [(in_words(each), each.kind == "exclude", *span(each)) for each in events]
    for time, end in zip(times, ends, strict=True):
        yield "; ".join(text for text, is_all, a, b in spans if is_all or (a < end and time < b))


def _after(history: History, steps: int) -> int:
    """Return the time at which a step begins, counting from that of the newest reading."""
    grid = Grid(history.settings)
    return int(grid.start(grid.containing(history.time[-1:]) + steps)[0])


def _renamed(table: Table, rename: Event) -> Table:
    """Return the table as if a series had always had its new name."""
    old, new, start = rename.series, rename.other, span(rename)[0]
    # Readings from then on are not the series' own.
    is_later = (table.readings["series"] == old) & (table.readings["time"] >= rename.start)
    frames = table.readings[~is_later].reset_index(drop=True), table.covariates
    readings, covariates = (
        each.assign(series=each["series"].astype(object).replace({old: new}).astype("category"))
        for each in frames
    )
    events = []
    for event in table.events:
        if names := {k: new for k in ("series", "other") if getattr(event, k) == old}:
            if event.id == rename.id or span(event)[0] >= start:
                continue
            end = to_datetime(min(span(event)[1], start)) if event.kind in PERIODS else None
            event = structs.replace(event, end=end, **names)
        events.append(event)
    return replace(table, readings=readings, covariates=covariates, events=tuple(Events(events)))


def _begun(table: Table, like: Event, history: History) -> Table:
    """Start a series with a copy of the other's last reading, which an exclusion then hides."""
    own = History(table.of_series([like.other or ""]), history.settings)
    # A register needs two readings for a step.
    copied = own.table.readings[own.is_chosen].dropna().tail(1 + history.settings.cumulative)
    if copied.empty:
        return table
    readings = pd.concat([table.readings, copied.assign(series=like.series)])
    readings = readings.astype({"series": "category"}).sort_values("time", kind="stable")
    moved = structs.replace(like, start=copied["time"].iloc[0].to_pydatetime())
    end, note = to_datetime(_after(own, 1)), "it has no reading yet"
    unread = identified(Event(series=like.series, kind="exclude", end=end, note=note))
    events = *(moved if each.id == like.id else each for each in table.events), unread
    return replace(table, readings=readings.reset_index(drop=True), events=events)

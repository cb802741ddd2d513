"""Turns the events that last for a time into the core's periods."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from foreband.arrays import NEVER
from foreband.schemas.events import PERIODS, span
from foreband.schemas.messages import Event
from foreband.stream.core import reissue
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.features import estimates
from foreband.stream.core.features.extension import profiles
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.periods import Period, Profile

_MOST_KNOTS = 1008
"""The most times at which a profile is given, which is as fine as the long season is kept."""


def periods_of(series: str, events: Iterable[Event], grid: Grid) -> Iterator[Period]:
    """Yield the period that each of a series' events gives it, of every step that it touches."""
    for event in (each for each in events if each.kind in PERIODS):
        (first, has_before), (last, has_after) = (_slot_at(time, grid) for time in span(event))
        is_carrier = event.kind == "transfer" and event.series == series
        is_limited = event.kind == "outage" and bool(event.value)
        yield Period(
            event.id,
            "excluded" if event.kind == "exclude" else "outage" if not event.other else "transfer",
            first,
            last + has_after,
            partial=(first,) * has_before + (last,) * has_after,
            is_zero=not (event.kind == "exclude" or is_carrier or is_limited),
            limit=event.value if is_limited else None,
            carries=is_carrier,
        )


def update(forecaster: Forecaster, series: str, events: Sequence[Event]) -> bool:
    """Give a series the periods of its `events`, and return whether that changed its state.

    Readings that it has already had from a new period are taken back, as far as its window goes.
    """
    old = forecaster.periods.by_series.get(series, ())
    known = {period.event: period for period in old}
    if known.keys() == {event.id for event in events if event.kind in PERIODS}:
        return False
    new = [known.get(each.event, each) for each in periods_of(series, events, forecaster.grid)]
    row, added = forecaster.series_index.rows.get(series), []
    for n, period in enumerate(new):
        # An event that ends an open one takes its place, and must not undo the same steps again.
        opened = replace(period, event="", end=-NEVER, partial=())
        earlier = [p for p in old if replace(p, event="", partial=(), carried=None) == opened]
        if period.event not in known and earlier:
            new[n] = replace(period, carried=earlier[0].carried)
        elif period.event not in known:
            added.append(period)
    forecaster.periods.set(series, new)
    if row is None:
        return False
    state, newest = forecaster.features.state, int(forecaster.features.state.window.newest[row])
    for period in (each for each in added if each.first <= newest > NEVER):
        clock = int(forecaster.calendar.clocks(np.array([newest]))[0])
        cut_at = np.nan if period.limit is None else period.cut_at
        estimates.take_back(state, row, forecaster.sizes, period.first, period.end, clock, cut_at)
    reissue.outdate(forecaster, row)
    return True


def profile_of(forecaster: Forecaster, series: str, start: int) -> Profile | None:
    """Return a series' seasonal profile from the time `start` on, or None if it has none yet."""
    sizes, row = forecaster.sizes, forecaster.series_index.rows[series]
    first = forecaster.grid.labelling(np.array([start]))[0]
    slots = first + np.linspace(0, sizes.long, min(sizes.long, _MOST_KNOTS) + 1).astype(np.int64)
    *times, end = forecaster.grid.label(slots).tolist()
    clocks, rows = forecaster.calendar.clocks(slots[:-1]), np.full(len(times), row)
    values, errors, error = profiles(forecaster.features.state, sizes, rows, clocks)
    if not (
        np.isfinite(values).all() and forecaster.features.state.outliers.seen[row] > sizes.cycle
    ):
        return None
    known = tuple(values.tolist()), tuple(errors.tolist())
    return Profile(tuple(times), end - times[0], *known, float(error[0]))


def carry(forecaster: Forecaster, series: str, event: str, profile: Profile) -> None:
    """Give a series the `profile` of the one that it carries, in the transfer `event`."""
    own = forecaster.periods.by_series.get(series, ())
    forecaster.periods.set(
        series, [replace(p, carried=profile) if p.event == event else p for p in own]
    )
    if (row := forecaster.series_index.rows.get(series)) is not None:
        reissue.outdate(forecaster, row)


def _slot_at(time: int, grid: Grid) -> tuple[int, bool]:
    """Return the slot that covers a time, and whether it begins earlier. `±NEVER` is kept."""
    if abs(time) == -NEVER:
        return time, False
    slots = grid.labelling(np.array([time]))
    return int(slots[0]), bool(grid.label(slots)[0] < time)

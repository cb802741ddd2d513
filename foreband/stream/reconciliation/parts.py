"""The message in which a series sends its base forecast to the reconciliation of its tree.

Earlier releases pass over the fields from `declared` on. A schedule or a notice never has the shape
of a forecast, so they drop those.
"""

import math
import zlib
from collections.abc import Iterable, Iterator
from datetime import date

import msgspec
import numpy as np
from msgspec.structs import replace

from foreband.arrays import NEVER, Floats
from foreband.schemas.events import Events, span
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import Hierarchy
from foreband.schemas.messages import FALLBACK, WARNINGS, Event, Status
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.hierarchy.stand_in import stand_in
from foreband.stream.core.periods import PERIOD_WARNINGS, Period
from foreband.stream.core.reissue import Reissued
from foreband.stream.encoding.forecasts import model_of, status_of
from foreband.stream.events.effects import Effects

_UNUSUAL, _ABSENT = (1 << WARNINGS.index(each) for each in ("unusual_reading", "member_absent"))


class Declared(msgspec.Struct, array_like=True, frozen=True):
    """The declared periods that bear on a forecast, with their events."""

    periods: list[Period]
    events: list[Event]
    undisturbed: bytes
    """The part's `quantiles` as they would be without any outage or transfer."""
    is_hidden: bool
    is_belied: bool
    """As in `Disturbed`."""


class Scheduled(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The gate of a schedule, with the fields of `Gate`."""

    time: int
    day: date
    first: int
    steps: int
    is_late: bool


class Part(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """One series' base forecast and reading at one origin, or its schedule at one gate.

    A part without quantiles is a *notice*, which says that the series has been retired.
    """

    series: str
    slot: int
    """The slot of the newest reading behind the forecast."""
    layout: int
    """The `layout_of` the settings under which the forecast was made, plus 1 for a schedule."""
    reading: float | None
    """The reading at the origin, or None if there is no usable one."""
    is_suspect: bool
    """True if the reading should not be learnt from, as when it may be an outlier."""
    quantiles: bytes
    """[horizon, levels] The published quantiles, as little-endian float64. Those of a schedule
    begin with its day, and are padded."""
    resolution: float
    status: Status
    model: str
    version: int
    warnings: int = 0
    declared: Declared | None = None
    end: int | None = None
    """The slot from which the series is retired, if that is known."""
    gate: Scheduled | None = None

    @property
    def is_notice(self) -> bool:
        """True if this only says that the series has been retired."""
        return not self.quantiles and self.end is not None


def layout_of(settings: ForecastSettings) -> int:
    """Return a checksum of the settings that must agree for forecasts to be added up.

    These are the step, the offset, the horizon and the coverages.
    """
    shared = settings.step, settings.offset, settings.horizon, settings.coverages
    return zlib.crc32(msgspec.json.encode(shared))


def parts_of(
    hierarchy: Hierarchy, forecaster: Forecaster, issued: Issued, events: Events | None = None
) -> list[Part]:
    """Return a part for each origin in a batch that is not stale, and is in the hierarchy."""
    observed, origins = issued.observed, issued.observed.origins
    layout, quantiles = layout_of(forecaster.settings), np.asarray(issued.quantiles, "<f8")
    # A stuck meter's reading is not scored, but it still counts in the total for its parent.
    is_stuck = origins.stuck & ~origins.is_estimated
    readings = np.where(is_stuck, observed.steps.value[observed.advancing], origins.reading)
    is_suspect = np.isnan(origins.outcome) & ~origins.stuck
    parts = []
    for n, i in enumerate(observed.advancing.tolist()):
        series, slot = observed.readings.series[i], int(origins.slot[n])
        if observed.stale[n] or not (node := _node_of(hierarchy, events, forecaster, series, slot)):
            continue
        reading, source = float(readings[n]), int(issued.source[n])
        part = Part(
            node,
            slot,
            layout,
            None if math.isnan(reading) else reading,
            bool(is_suspect[n]),
            quantiles[n].tobytes(),
            float(origins.resolution[n]),
            status_of(bool(issued.warm[n]), source),
            *model_of(issued, source),
            int(issued.warnings[n]),
        )
        if part.warnings & PERIOD_WARNINGS:
            periods = _bearing(forecaster, series, slot, slot + 1 + len(quantiles[n]))
            part = _declare(part, periods, events, issued.undisturbed[n], origins.is_estimated[n])
        if events and (ending := _ending_of(hierarchy, events, series)) and ending.start:
            part = replace(part, end=_first_slot(forecaster, ending))
        parts.append(part)
    return parts


def schedule_parts(
    hierarchy: Hierarchy, forecaster: Forecaster, issued: Reissued, is_late: bool, events: Events
) -> Iterator[Part]:
    """Yield a part for each of one gate's schedules that is in the hierarchy.

    Call it before the forecaster takes further readings.
    """
    gate, latest, sizes = issued.gate, forecaster.outlooks.latest.state, forecaster.sizes
    assert gate
    scheduled = Scheduled(gate.time, gate.day, gate.first, gate.steps, is_late)
    padded = np.pad(issued.quantiles, [(0, 0), (0, sizes.horizon - gate.steps), (0, 0)], "edge")
    layout, targets = layout_of(forecaster.settings) + 1, gate.first + np.arange(sizes.horizon)
    for n, row in enumerate(issued.rows.tolist()):
        series, slot = forecaster.series_index.names[row], int(latest.slot[row])
        if not (node := _node_of(hierarchy, events, forecaster, series, gate.first)):
            continue
        key = issued.makers.keys[n]
        model, _, version = (key or f"{FALLBACK}:0").rpartition(":")
        part = Part(
            node,
            slot,
            layout,
            None,
            False,
            np.asarray(padded[n], "<f8").tobytes(),
            float(latest.resolution[row]),
            status_of(bool(latest.warm[row]), 0 if key and not issued.is_extended[n] else -1),
            model,
            int(version),
            int(issued.warnings[n]) & ~(0 if issued.makers.absent[n].any() else _ABSENT),
            gate=scheduled,
        )
        if part.warnings & PERIOD_WARNINGS:
            # Within a period, the rolling forecast tells what the schedule would have been.
            periods = _bearing(forecaster, series, slot, gate.first + gate.steps)
            real = np.minimum(targets, gate.first + gate.steps - 1)
            within = [
                (p.first <= real) & (real < p.end) for p in periods if p.warning != "excluded"
            ]
            age = np.array([max(gate.first - 1 - slot, 0)])
            rolling = stand_in(latest.quantiles[[row]], age, sizes.cycle)[0]
            undisturbed = np.where(np.any(within, axis=0)[..., None], rolling, padded[n])
            part = _declare(part, periods, events, undisturbed, False)
        yield part


def notices(hierarchy: Hierarchy, effects: Effects, removed: Iterable[str]) -> Iterator[Part]:
    """Yield a notice for each of the series that events have `removed` which has left its tree."""
    for series in removed:
        node = _earlier_name(hierarchy, effects.events, series)[0]
        ending = _ending_of(hierarchy, effects.events, series)
        if node and ending and ending.id in effects.done:
            yield Part(node, NEVER, 0, None, False, b"", 0.0, "ok", "", 0, end=NEVER)


def _node_of(
    hierarchy: Hierarchy, events: Events | None, forecaster: Forecaster, series: str, slot: int
) -> str | None:
    """Return the name under which a series is in the hierarchy at `slot`, if it is."""
    if series in hierarchy or not events:
        return series if series in hierarchy else None
    node, rename = _earlier_name(hierarchy, events, series)
    return None if rename and rename.start and slot < _first_slot(forecaster, rename) else node


def _earlier_name(
    hierarchy: Hierarchy, events: Events, series: str
) -> tuple[str | None, Event | None]:
    """Return a series' newest name that is in the hierarchy, and its last rename since then."""
    renames: list[Event] = []
    while series not in hierarchy:
        found = (e for e in events.of_series(series) if e.kind == "rename" and e.other == series)
        if (rename := next(found, None)) is None or rename in renames:
            return None, None
        renames.append(rename)
        series = rename.series
    return series, renames[0] if renames else None


def _ending_of(hierarchy: Hierarchy, events: Events, series: str) -> Event | None:
    """Return the event by which a series leaves its tree, with no new name to take its place."""
    ending = events.ending_of(series)
    return ending if ending and (ending.kind == "retire" or ending.other in hierarchy) else None


def _first_slot(forecaster: Forecaster, event: Event) -> int:
    """Return the first slot that begins at or after an event's `from`."""
    return int(forecaster.grid.labelling(np.array([span(event)[0] - 1]))[0]) + 1


def _bearing(forecaster: Forecaster, series: str, origin: int, end: int) -> list[Period]:
    """Return the periods that bear on a forecast, without their profiles, which are large."""
    periods, slots = forecaster.periods.by_series.get(series, ()), np.array([origin, end])
    return [replace(each, carried=None) for each in periods if each.bears_on(*slots)]


def _declare(
    part: Part, periods: list[Period], events: Events | None, undisturbed: Floats, is_hidden: bool
) -> Part:
    known = events.by_id if events else {}
    own = [known[each.event] for each in periods if each.event in known]
    usual, is_belied = np.asarray(undisturbed, "<f8").tobytes(), bool(part.warnings & _UNUSUAL)
    return replace(part, declared=Declared(periods, own, usual, bool(is_hidden), is_belied))

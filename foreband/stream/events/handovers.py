"""What one series passes to another, which may lie in another shard: its state, or its profile."""

from typing import Literal

import msgspec
import numpy as np

from foreband.arrays import NEVER, Floats, Integers
from foreband.schemas.errors import StateError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.batches import Readings
from foreband.stream.core.features import relearning
from foreband.stream.core.forecaster import Forecaster, StoredSeries
from foreband.stream.core.ingest.steps import GAP
from foreband.stream.core.migration import migrate
from foreband.stream.core.periods import Profile

_OWN = ("presence", "gates", "revisions")
"""The components that say what a series has sent and published, which it keeps if it has them."""


class Handover(msgspec.Struct, gc=False):
    """The state or the profile that `series` is to get. `kind` is an event's, or `load`."""

    series: str
    kind: Literal["transfer", "rename", "like", "load"]
    event: str = ""
    """The event's id."""
    profile: Profile | None = None
    settings: bytes = b""
    """The `ForecastSettings` under which the arrays were learnt, as JSON."""
    arrays: StoredSeries = {}
    size: float | None = None
    """For `like`, the series' size as a multiple of the other's, if that was given."""
    start: int = NEVER
    """The event's `from`, or the time of a load's newest reading, in milliseconds since 1970."""

    @classmethod
    def of(
        cls,
        forecaster: Forecaster,
        source: str,
        series: str,
        kind: Literal["rename", "like", "load"],
    ) -> "Handover":
        """Return the handover of the state of `source` to `series`."""
        settings = ForecastSettings(**forecaster.settings.forecast_fields()).model_dump_json()
        arrays = forecaster.dump(source)
        if kind == "like":  # another series' errors say little about this one's
            arrays = {"observer": arrays["observer"]}
        elif kind == "rename":
            arrays.pop("periods", None)
        return cls(series, kind, settings=settings.encode(), arrays=arrays)


def take_over(forecaster: Forecaster, handover: Handover, now: int) -> None:
    """Replace a series' state by that of a handover, and then teach it its own later readings.

    Those are taken from its window, so no model sees them again. `now` is the wall clock in
    milliseconds since 1970. Whatever it raises, such as `StateError`, it changes nothing.
    """
    series, learnt_with = handover.series, ForecastSettings.model_validate_json(handover.settings)
    arrays = migrate(handover.arrays, learnt_with, forecaster.settings)
    is_held, periods = series in forecaster.series_index.rows, forecaster.periods.dump(series)
    own = forecaster.dump(series) if is_held else {}
    slots, values = _window(forecaster, series) if is_held else (np.empty(0, int), np.empty(0))
    if is_held and handover.kind != "load":
        _check_young(forecaster, handover, slots)
    try:
        forecaster.load(series, arrays if handover.kind == "load" else arrays | periods)
        _catch_up(forecaster, handover, own, slots, values)
    except Exception:
        forecaster.load(series, own | periods)
        if not is_held:
            forecaster.series_index.forget(series)
        raise
    row, presence = forecaster.series_index.rows[series], forecaster.presence.state
    presence.heard_at[row], presence.silent[row] = now, False
    if forecaster.outlooks.gates and not is_held and handover.kind != "rename":
        for marks in forecaster.outlooks.marks.state:
            marks[row] = now  # no gate of the past is due
    elif (gates := forecaster.outlooks.gates) and handover.kind == "load":
        passed = forecaster.outlooks.marks.state.in_history
        passed[row] = max(passed[row], gates.complete_at(np.array([handover.start]))[0] - 1)


def _catch_up(
    forecaster: Forecaster, handover: Handover, own: StoredSeries, slots: Integers, values: Floats
) -> None:
    """Add to a series' new state what it keeps of its `own`, whose window held these `values`."""
    series = handover.series
    row = forecaster.series_index.rows[series]
    newest = int(forecaster.features.state.window.newest[row])
    if handover.kind == "like":
        _resize(forecaster, handover, slots, values)
    if (is_later := (slots > newest) & ~np.isnan(values)).any():
        _learn(forecaster, series, newest, slots[is_later], values[is_later])
    # Another meter has its own register and its own clock.
    is_behind = not len(slots) or slots[-1] < newest
    kept = _OWN if handover.kind == "load" and is_behind else (*_OWN, "intake")
    arrays = forecaster.dump(series) | {name: own[name] for name in kept if name in own}
    if "intake" in kept and not own:
        del arrays["intake"]
    # An overload that stood in the history was never published, and must still raise its alert.
    arrays["lookout"] = {
        name: own.get("lookout", {}).get(name, bytes(len(data))) if "overload" in name else data
        for name, data in arrays["lookout"].items()
    }
    forecaster.load(series, arrays)


def _window(forecaster: Forecaster, series: str) -> tuple[Integers, Floats]:
    """Return the slots of a series' window, oldest first, and its values with NaN for a gap."""
    window, row = forecaster.features.state.window, forecaster.series_index.rows[series]
    slots = window.newest[row] + np.arange(1 - forecaster.sizes.window, 1)
    return slots, window.values[row, slots % len(slots)]


def _check_young(forecaster: Forecaster, handover: Handover, slots: Integers) -> None:
    """Raise `StateError` if a series that is taken to be new has had a history of its own."""
    row, steps = forecaster.series_index.rows[handover.series], forecaster.sizes.window
    if handover.start != NEVER:
        steps = max(steps, slots[-1] + 1 - forecaster.grid.labelling(np.array([handover.start]))[0])
    if forecaster.features.state.outliers.seen[row] > steps:
        raise StateError("it has a history of its own, which would be lost; reset it first")


def _resize(forecaster: Forecaster, handover: Handover, slots: Integers, values: Floats) -> None:
    """Scale a copy of another series to this one's size, and put its own `values` in the window."""
    state, row = forecaster.features.state, forecaster.series_index.rows[handover.series]
    copied_slots, copied = _window(forecaster, handover.series)
    shared, ours, theirs = np.intersect1d(slots, copied_slots, return_indices=True)
    is_read = ~np.isnan(values[ours] + copied[theirs])
    sums = np.abs(values[ours][is_read]).sum(), np.abs(copied[theirs][is_read]).sum()
    size = handover.size or (sums[0] / sums[1] if min(sums) > 0 else 1.0)
    relearning.start_like(state, row, float(size))
    state.window.values[row, shared[is_read] % len(copied)] = values[ours][is_read]


def _learn(
    forecaster: Forecaster, series: str, newest: int, slots: Integers, values: Floats
) -> None:
    """Teach a series the `values` of whole steps after the slot `newest`, and publish nothing."""
    row = forecaster.series_index.rows[series]
    forecaster.watermarks.reset([row])
    forecaster.watermarks.state.watermark[row] = newest
    steps = Readings.of([series] * len(slots), forecaster.grid.start(slots), values)
    as_steps = forecaster.rules._replace(aggregate=0, cumulative=False, absent=GAP)
    observed = forecaster.observe(steps, rules=as_steps)
    forecaster.issue(observed._replace(stale=np.ones_like(observed.stale)), replay=True)

"""Writes the notes that tell a user of `foreband forecast` why a forecast may be unreliable.

Each helper gives notes as pairs of a heading and a text.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime

import numpy as np

from foreband.forecasting.events import in_words
from foreband.forecasting.newest import Newest
from foreband.schemas.events import ENDINGS, PERIODS, span
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import ReconciledForecast
from foreband.schemas.members import column_of
from foreband.schemas.messages import FALLBACK, Event, Forecast, WarningKind, to_milliseconds
from foreband.stream.core.base.grid import Grid
from foreband.tables.base.cells import listing

_WARNINGS: dict[WarningKind, str] = {
    "excluded": "The newest readings are excluded, so the intervals are wider.",
    "outage": "The forecast allows for a declared outage or limit.",
    "transfer": "The forecast allows for a declared transfer.",
    "unusual_reading": "The newest readings are outliers or a great surprise, so the intervals "
    "allow for a fault and for a real change.",
    "stuck": "The readings have stopped moving, as those of a stuck meter do.",
    "sparse": "Many steps have no reading. If that means zero or no change, the forecast is wrong "
    "until you give --absent zero or --absent hold.",
    "covariate": "A covariate is missing, frozen or implausible, and the model left it out.",
    "model_outperformed": "Every model that answered kept losing to the fallback.",
}
"""The explanation of each warning that a forecast can carry. An absent member has its own note, and
so has an outage or a transfer that the forecast lists."""
_MOST_EVENTS = 10


def notes_on_events(declared: Sequence[Event], newest: Newest) -> list[str]:
    """Return a note on each event that changes a forecast, or explains why a series has none."""
    messages, notes = newest.messages, []
    allowed_for = {event.id for message in messages.values() for event in message.events}
    last = max(to_milliseconds(each.target_times[-1]) for each in messages.values())
    first = min((each.index[0] for each in newest.recent.values()), default=last)
    retired = [e.series for e in declared if e.kind == "retire" and e.series not in messages]
    unread = {name for name, readings in newest.recent.items() if readings.isna().all()}
    for event in sorted(declared, key=span, reverse=True):
        is_shown = event.kind not in PERIODS and first <= span(event)[0] <= last
        is_gone = event.kind in ENDINGS and event.series not in messages
        is_new = event.kind == "like" and event.series in unread
        if event.id in allowed_for or is_shown or is_new or (is_gone and event.kind == "rename"):
            notes.append(f"Declared: {in_words(event)}.")
    if len(notes) > _MOST_EVENTS:
        notes[_MOST_EVENTS:] = [f"Declared: {len(notes) - _MOST_EVENTS:,} more events."]
    return notes + [f"No forecast, since retired: {listing(retired, 5)}."] * bool(retired)


def notes_on(
    messages: Mapping[str, Forecast], newest: Newest, settings: ForecastSettings, has_model: bool
) -> list[str]:
    """Return the notes on the forecasts in `messages`, which are keyed by series.

    Each note is given once, and names the series that it concerns. `has_model` is true if a model
    or a member was meant to answer, so that a forecast from the fallback deserves a note.
    """
    concerned: dict[tuple[str, str], list[str]] = defaultdict(list)
    end = max(each.issued_at for each in messages.values())
    for name, message in messages.items():
        lacking = newest.lacking.get(name, {})
        said = {"member_absent", *(event.kind for event in message.events)}
        for note in (
            *_on_status(message, has_model),
            *_on_reach(message, settings, end),
            *(_on_covariate(c, lacking[c], message) for c in settings.known if c in lacking),
            # A reconciled message does not name the absent members, but the series' own does.
            *_on_members(newest.messages.get(name, message), settings, lacking),
            *((f"Warning {k}", _WARNINGS[k]) for k in message.warnings if k not in said),
        ):
            concerned[note].append(name)
    notes = [f"{what} ({listing(names, 5)}): {text}" for (what, text), names in concerned.items()]
    if newest.reconciled and (settings.totals or settings.scenarios):
        notes.append("Totals and scenarios are from before reconciliation.")
    return notes


def _on_status(message: Forecast, has_model: bool) -> Iterator[tuple[str, str]]:
    """Yield notes if the forecast is warming up, is from the fallback, or lacks a reading."""
    if message.status == "warming_up":
        yield "Warming up", "There are too few readings so far, so do not rely on the intervals."
    if has_model and message.model == FALLBACK:
        yield "From the fallback", "The model was not used, and the fallback answered instead."
    if isinstance(message, ReconciledForecast) and message.missing:
        yield (
            "Incomplete",
            "This series, or one below it, lacks the newest reading, so an older forecast "
            "stands in for that one.",
        )


def _on_reach(
    message: Forecast, settings: ForecastSettings, end: datetime
) -> Iterator[tuple[str, str]]:
    """Yield notes if the series ends early, or its schedule reaches beyond the horizon.

    `end` is the time of the newest reading of any series.
    """
    if message.issued_at < end:
        yield (
            "Ends early",
            "The last reading is older than that of other series, and the forecast starts from it.",
        )
    times = [to_milliseconds(each) for each in (message.issued_at, message.target_times[-1])]
    origin, last = Grid(settings).labelling(np.array(times)).tolist() if settings.gate else (0, 0)
    if last - origin > settings.horizon:
        yield (
            "Beyond the horizon",
            f"The day ends {last - origin} steps after the last reading, and the horizon is "
            f"{settings.horizon}. The rest is the seasonal profile, with wide intervals; give a "
            "longer --horizon, in training too.",
        )


def _on_covariate(name: str, count: int, message: Forecast) -> tuple[str, str]:
    """Return the note that the known covariate `name` has no value for `count` targets."""
    return "Covariate lacking", _without_values(name, count, message)


def _on_members(
    message: Forecast, settings: ForecastSettings, lacking: Mapping[str, int]
) -> Iterator[tuple[str, str]]:
    """Yield a note on each member that was absent from some or all of a forecast.

    `lacking` has the number of targets at which a column has no value.
    """
    for member in dict.fromkeys([*settings.member_names, *message.absent]):
        if count := lacking.get(column_of(member) or ""):
            yield "Member absent", _without_values(member, count, message)
        elif member in message.absent:
            cause = "gave no usable answer, or one too far off to trust"
            yield "Member absent", f"{member!r} {cause}, so the others share its weight."


def _without_values(name: str, count: int, message: Forecast) -> str:
    return (
        f"{name!r} has no value yet for {count} of the {len(message.target_times)} targets. Add "
        "rows for those times that have it, and leave their target blank, or give them in a "
        "file of --covariates."
    )

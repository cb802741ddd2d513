"""Formats the events of the models topic for people to read."""

from foreband.schemas import model_events as events
from foreband.schemas.model_events import ModelEvent


def describe(event: ModelEvent) -> str:
    """Return one line that says what happened, starting with the event's time if it has one.

    It is empty for the workers' reports, `PairedLoss` and `Fleet`.
    """
    time, text = None, ""
    match event:
        case events.Adopted():
            text = f"version {event.version} was the first to serve"
        case events.Shadowed():
            text = f"version {event.version} went into shadow"
        case events.Undecided(figures=figures):
            time = figures.time
            text = f"version {event.version} stays in shadow (p = {figures.p_value:.2g})"
        case events.Promoted(by="promote" | "rollback"):
            text = f"version {event.version} became the champion: {event.reason}"
        case events.Promoted() | events.Rejected():
            time = event.figures.time if event.figures else None
            verb = "promoted" if isinstance(event, events.Promoted) else "rejected"
            text = f"version {event.version} was {verb}: {event.reason}"
        case events.JobStarted():
            time, text = event.time, f"job {event.job} started: {event.reason}"
        case events.JobEnded():
            result = f"failed: {event.error}" if event.error else f"gave version {event.version}"
            text = f"job {event.job} {result}"
    return f"{time:%Y-%m-%dT%H:%MZ} {text}" if time else text

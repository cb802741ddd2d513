"""Formats the events of the models topic for people to read."""

from foreband.schemas import model_events as events
from foreband.schemas.model_events import ModelEvent
from foreband.stream.models.registry import ModelStatus

_TIME = "%Y-%m-%dT%H:%MZ"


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
            if event.recommended_until:
                text = f"version {event.version} was recommended: {comparison(figures)}"
            elif event.probation:
                text = f"version {event.champion} stays on probation (p = {figures.p_value:.2g})"
            else:
                text = f"version {event.version} stays in shadow (p = {figures.p_value:.2g})"
        case events.Rejected(probation=True):
            time = event.figures.time if event.figures else None
            text = f"the probation of version {event.champion} ended: {event.reason}"
        case events.Promoted(by="promote" | "rollback"):
            time = event.figures.time if event.figures else None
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
    return f"{time:{_TIME}} {text}" if time else text


def comparison(figures: events.Figures) -> str:
    """Return a phrase that compares a challenger's loss with the champion's."""
    return (
        f"its loss was {figures.challenger_loss:.4g} against the champion's "
        f"{figures.champion_loss:.4g} over {figures.steps} steps (p = {figures.p_value:.2g})"
    )


def pending(status: ModelStatus) -> list[str]:
    """Return a line for each thing that is under way, or that needs a person's attention."""
    lines = []
    if waiting := status.recommendation:
        lines.append(
            f"version {waiting.version} awaits approval until {waiting.recommended_until:{_TIME}}; "
            f"use `models promote {waiting.version}` or `models decline {waiting.version}`"
        )
    if status.probation:
        lines.append(f"version {status.champion} is on probation against version {status.shadow}")
    failure = status.outcome if status.outcome and status.outcome.error else None
    if job := status.running_job or failure:
        lines.append(describe(job))
    return lines

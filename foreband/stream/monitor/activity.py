"""Says what is happening to a group's models, for the live page."""

from collections.abc import Iterator
from typing import NamedTuple

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.model_events import Promoted, Rejected, Undecided
from foreband.stream.models.formatting import comparison
from foreband.stream.models.registry import ModelStatus, Registry


class Activity(NamedTuple):
    """One thing that is under way or was last decided, as a word or two and as a sentence."""

    state: str
    text: str


def activities(registry: Registry, settings: ForecastSettings) -> list[Activity]:
    """Return the activities of a group's model and members. A pinned version has none."""
    statuses = (registry.get(name) for name in (settings.model, *settings.members))
    return [each for status in statuses if status for each in (*_under_way(status), *_past(status))]


def _under_way(status: ModelStatus) -> Iterator[Activity]:
    model, champion = status.model, status.champion
    if job := status.running_job:
        yield Activity("training", f"Job {job.job} is training a version of {model}: {job.reason}.")
    if status.probation:
        text = f"Version {champion} of {model} is on probation against version {status.shadow}."
        yield Activity("probation", text)
    if not status.challenger:
        return
    challenger, look = f"Version {status.challenger} of {model}", status.verdicts[status.challenger]
    so_far = f" So far, {comparison(look.figures)}." if isinstance(look, Undecided) else ""
    if status.recommendation:
        yield Activity("awaiting approval", f"{challenger} has passed the gate.{so_far}")
    else:
        text = f"{challenger} is scored against version {champion}, but not published."
        yield Activity("in shadow", text + so_far)


def _past(status: ModelStatus) -> Iterator[Activity]:
    """Yield the newest job's failure, the newest version's rejection and the last promotion."""
    model, verdicts = status.model, status.verdicts
    if (outcome := status.outcome) and outcome.error:
        yield Activity("failed", f"Job {outcome.job} of {model} failed: {outcome.error}")
    if isinstance(newest := verdicts.get(max(verdicts, default=0)), Rejected):
        text = f"Version {newest.version} of {model} was rejected: {newest.reason}."
        yield Activity("rejected", text)
    if isinstance(change := verdicts.get(status.champion or 0), Promoted):
        state = "rolled back" if change.by == "rollback" else "promoted"
        yield Activity(state, f"Version {change.version} of {model} now serves: {change.reason}.")

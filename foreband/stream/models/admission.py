"""Decides what happens to a new version that has appeared in the model repository."""

from collections.abc import Callable, Sequence

from foreband.inference.repository import UnavailableError
from foreband.schemas.errors import ModelError
from foreband.schemas.model_events import Adopted, ModelEvent, Rejected, Shadowed
from foreband.stream.models.registry import ModelStatus


def admit(
    status: ModelStatus,
    versions: Sequence[int],
    fault: Callable[[int], ModelError | None],
    may_replace: bool = True,
) -> list[ModelEvent]:
    """Return the events that make the newest usable version the champion or the challenger.

    `versions` are the repository's, ascending. Those newer than any that has run are tried, newest
    first, with `fault`, which returns the error that keeps a version from serving, or None. A
    faulty version is rejected, and one that is only unavailable is skipped for now.

    The first usable version becomes the champion if there is none. Otherwise it becomes the
    challenger, and supersedes the current challenger and any untried older versions. If
    `may_replace` is false, it waits for the current challenger or probation instead. Otherwise a
    job that publishes daily would end every comparison before the gate's first test.

    `status` is not changed, and events that it would ignore are left out.
    """
    model, champion = status.model, status.champion
    fresh = [version for version in versions if version > max(status.has_run, default=0)]
    found: list[ModelEvent] = []
    while fresh:
        version = fresh.pop()
        error = fault(version)
        if isinstance(error, UnavailableError):
            continue
        if error:
            cause = str(error)
            found.append(
                Rejected(
                    model=model, version=version, champion=champion, kind="unsound", reason=cause
                )
            )
            continue
        if champion is None:
            found.append(Adopted(model=model, version=version))
        elif may_replace or not status.shadow:
            reason = f"version {version} is newer"
            found += [
                Rejected(
                    model=model, version=old, champion=champion, kind="superseded", reason=reason
                )
                for old in (status.challenger, *fresh)
                if old
            ]
            found.append(Shadowed(model=model, version=version))
        break
    return [event for event in found if status.accepts(event)]

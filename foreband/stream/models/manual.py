"""Builds the events for a promotion or a rollback by hand, which bypass the promotion gate."""

from collections.abc import Sequence

from foreband.schemas.errors import ModelError
from foreband.schemas.model_events import Promoted
from foreband.stream.models.registry import ModelStatus


def promotion(status: ModelStatus, versions: Sequence[int], version: int | None) -> Promoted:
    """Return the event that makes `version`, or by default the challenger, the champion.

    `versions` are those in the repository. Raises `ModelError` if there is no such version, or if
    it is the champion already.
    """
    name = f"model {status.model!r}"
    version = status.challenger if version is None else version
    if version is None:
        raise ModelError(f"{name} has no challenger; say which version to promote")
    if version == status.champion:
        raise ModelError(f"{name} version {version} serves already")
    if version not in versions and version not in status.has_run:
        raise ModelError(f"{name} has no version {version}; see --model and --repository")
    return Promoted(
        model=status.model,
        version=version,
        champion=status.champion,
        by="promote",
        reason="promoted by hand",
    )


def rollback(status: ModelStatus, versions: Sequence[int]) -> Promoted:
    """Return the event that restores the previous champion.

    If the models topic records none, it picks the newest of the repository's `versions` that is
    older than any that has run. Raises `ModelError` if there is no such version either.
    """
    first = min(status.has_run, default=0)
    earlier = status.former or [each for each in versions if each < first]
    if not earlier:
        raise ModelError(f"model {status.model!r} has no earlier champion to roll back to")
    return Promoted(
        model=status.model,
        version=earlier[-1],
        champion=status.champion,
        by="rollback",
        reason=f"rolled back from version {status.champion}",
    )

"""Builds the events by which a person promotes, declines or rolls back a version."""

from collections.abc import Sequence

from foreband.schemas.errors import ModelError
from foreband.schemas.model_events import Promoted, Rejected
from foreband.schemas.retraining_settings import RetrainingSettings
from foreband.stream.models.registry import ModelStatus


def promotion(
    status: ModelStatus,
    versions: Sequence[int],
    version: int | None,
    retraining: RetrainingSettings,
) -> Promoted:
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
    is_approval = status.recommendation and version == status.challenger
    return Promoted(
        model=status.model,
        version=version,
        champion=status.champion,
        by="promote",
        reason="approved by hand" if is_approval else "promoted by hand",
        probation_from=status.probation_start(retraining),
    )


def refusal(status: ModelStatus, version: int | None) -> Rejected:
    """Return the event that rejects the challenger, whether or not the gate has recommended it.

    Raises `ModelError` if there is no challenger, or if `version` is given and is another.
    """
    if status.challenger is None:
        raise ModelError(f"model {status.model!r} has no challenger to decline")
    if version not in (None, status.challenger):
        raise ModelError(
            f"the challenger of model {status.model!r} is version {status.challenger}, "
            f"not {version}"
        )
    return Rejected(
        model=status.model,
        version=status.challenger,
        champion=status.champion,
        kind="not_better",
        reason="declined by hand",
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

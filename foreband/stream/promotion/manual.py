"""Changes of champion that a person asks for. They pass no gate."""

from collections.abc import Sequence

from foreband.schemas.errors import ModelError
from foreband.schemas.model_events import Promoted
from foreband.stream.promotion.standing import Standing


def promotion(standing: Standing, versions: Sequence[int], version: int | None) -> Promoted:
    """Make `version`, or else the challenger, the champion. `versions` are the repository's."""
    name = f"model {standing.model!r}"
    version = standing.challenger if version is None else version
    if version is None:
        raise ModelError(f"{name} has no challenger; say which version to promote")
    if version == standing.champion:
        raise ModelError(f"{name} version {version} serves already")
    if version not in versions and version not in standing.has_run:
        raise ModelError(f"{name} has no version {version}; see --model and --repository")
    return Promoted(
        model=standing.model,
        version=version,
        champion=standing.champion,
        by="promote",
        reason="promoted by hand",
    )


def rollback(standing: Standing, versions: Sequence[int]) -> Promoted:
    """Go back to the champion before, or else to a version that is older than the record."""
    first = min(standing.has_run, default=0)
    earlier = standing.former or [each for each in versions if each < first]
    if not earlier:
        raise ModelError(f"model {standing.model!r} has no earlier champion to roll back to")
    return Promoted(
        model=standing.model,
        version=earlier[-1],
        champion=standing.champion,
        by="rollback",
        reason=f"rolled back from version {standing.champion}",
    )

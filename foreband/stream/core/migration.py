"""Carries a series' stored state over to changed settings."""

from foreband.schemas.errors import StateError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import Step
from foreband.stream.core.forecaster import StoredSeries
from foreband.stream.core.slow import context
from foreband.stream.core.slow.members import context_length

_MEANING_OF_HISTORY = ("step", "offset", "aggregate", "cumulative")
"""The settings that determine what stored readings mean, and so cannot be changed."""
_SHAPE_OF_FORECASTS = ("horizon", "coverages", "compensation", "calibrator")
"""The settings whose change invalidates everything that was learnt from past forecasts."""
_ABOUT_FORECASTS = ("model:", "member:", "ensemble", "errors:", "paths", "latest", "revisions")
"""The prefixes of the components that such a change drops."""


def check_meaning(old: ForecastSettings, new: ForecastSettings) -> None:
    """Raise `StateError` if the readings stored under `old` mean something else under `new`."""
    # Days and months are counted on the local calendar.
    by_calendar = ("timezone",) if Step.parse(old.step).unit != "s" else ()
    for name in (*_MEANING_OF_HISTORY, *by_calendar):
        if getattr(old, name) != getattr(new, name):
            raise StateError(
                f"the state was learnt with {name} {getattr(old, name)!r}, not "
                f"{getattr(new, name)!r}; set it back to go on with that state"
            )


def migrate(arrays: StoredSeries, old: ForecastSettings, new: ForecastSettings) -> StoredSeries:
    """Return those of the `arrays`, learnt under `old`, that remain valid under `new`.

    The rest start fresh when the result is loaded. The series' history of readings is always kept:
    a change that would invalidate it raises `StateError`.
    """
    check_meaning(old, new)
    kept = dict(arrays)
    if old.covariates != new.covariates:
        kept.pop("covariates", None)
        kept.pop("covariate_faults", None)
    if (old.known, old.past, old.member_names) != (new.known, new.past, new.member_names):
        kept.pop("latest", None)
    if "context" in kept and new.slow_members:
        covariates = old.covariates, new.covariates
        kept["context"] = context.relaid(kept["context"], *covariates, context_length(new))
    if (old.horizon, old.levels, old.slow_every) != (new.horizon, new.levels, new.slow_every):
        kept = {name: part for name, part in kept.items() if not name.startswith("held:")}
    if (old.known, old.horizon) != (new.known, new.horizon):
        kept["observer"] = _without(kept["observer"], ("regression.", "kept."))
    if any(getattr(old, name) != getattr(new, name) for name in _SHAPE_OF_FORECASTS):
        kept = {name: part for name, part in kept.items() if not name.startswith(_ABOUT_FORECASTS)}
        kept["observer"] = _without(kept["observer"], "fallback.")
    return kept


def _without(arrays: dict[str, bytes], prefix: str | tuple[str, ...]) -> dict[str, bytes]:
    return {name: data for name, data in arrays.items() if not name.startswith(prefix)}

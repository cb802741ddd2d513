"""The settings that shape a forecast. The core sees these and no others."""

from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from foreband.schemas.errors import SettingsError
from foreband.schemas.manifest import Manifest
from foreband.schemas.step import Step, milliseconds


def _duration(text: str) -> str:
    return str(Step.parse(text)) if milliseconds(text) else "0s"


def _timezone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; use a name like Europe/Paris") from None
    return name


def _country(code: str) -> str:
    import holidays  # slow to import, and most commands never get here

    country, _, subdivision = code.upper().partition("-")
    try:
        holidays.country_holidays(country, subdiv=subdivision or None)
    except NotImplementedError:
        raise ValueError(f"no holidays are known for {code!r}; write FR or AU-VIC") from None
    return code.upper()


def _coverages(values: tuple[float, ...]) -> tuple[float, ...]:
    if not 0 < len(values) <= 16 or not all(0.01 <= value <= 0.999 for value in values):
        raise ValueError("give 1 to 16 coverages, each from 0.01 to 0.999")
    return tuple(sorted(set(values)))


Duration = Annotated[str, AfterValidator(_duration)]
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,99}$")]
"""Safe as part of a path, a topic name or a metric label."""

_FIXED_BY_MODEL = ("step", "offset", "horizon", "timezone", "country", "known", "past")


class Section(BaseModel):
    """A frozen table of settings in which a misspelt name is an error."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, hide_input_in_errors=True
    )


class ForecastSettings(Section):
    """How a set of series is forecast. docs/settings.md describes each field."""

    step: Annotated[str, AfterValidator(lambda text: str(Step.parse(text)))] = "1h"
    offset: Duration = "0s"
    horizon: int = Field(24, ge=1, le=1008)
    coverages: Annotated[tuple[float, ...], AfterValidator(_coverages)] = (0.5, 0.8, 0.9, 0.95)
    timezone: Annotated[str, AfterValidator(_timezone)] = "UTC"
    country: Annotated[str, AfterValidator(_country)] | None = None
    min: float | None = None
    max: float | None = None
    unit: str | None = None
    known: tuple[str, ...] = ()
    past: tuple[str, ...] = ()

    model: Name = "default"
    compensation: bool = True
    calibrator: Literal["tracker", "split", "cqr", "aci", "pid", "none"] = "tracker"

    jitter: float = Field(0.1, ge=0, lt=0.5)
    grace: Duration | None = None
    max_ahead: Duration = "1h"
    aggregate: Literal["mean", "sum", "last"] | None = None
    cumulative: bool = False
    stuck_after: Duration = "1d"
    silent_after: Duration | None = None
    expire_after: Duration | None = None

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError(f"min ({self.min}) must be below max ({self.max})")
        if len(set(self.covariates)) < len(self.covariates):
            raise ValueError("a covariate may be named only once among known and past")
        if self.cumulative and self.aggregate in ("mean", "sum"):
            raise ValueError('a cumulative register can only be aggregated with "last"')
        return self

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.known + self.past

    @property
    def levels(self) -> tuple[float, ...]:
        """The quantile levels that bound the intervals, ascending, with the median in the middle.

        >>> ForecastSettings(coverages=(0.5, 0.9)).levels
        (0.05, 0.25, 0.5, 0.75, 0.95)
        """
        tails = [round((1 - coverage) / 2, 9) for coverage in self.coverages]
        return (*reversed(tails), 0.5, *(round(1 - tail, 9) for tail in tails))

    def for_model(self, manifest: Manifest) -> Self:
        """Take from the manifest whatever was left unsaid, and refuse what contradicts it."""
        for name in self.model_fields_set.intersection(_FIXED_BY_MODEL):
            ours, theirs = getattr(self, name), getattr(manifest, name)
            if ours != theirs:
                raise SettingsError(
                    f"model {self.model!r} was trained with {name} {theirs!r}, not {ours!r}; "
                    "leave the setting out, or train a model with it"
                )
        unsaid = {*_FIXED_BY_MODEL, "min", "max"} - self.model_fields_set
        return self.model_copy(update={name: getattr(manifest, name) for name in unsaid})

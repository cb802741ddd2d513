"""The settings of `foreband weather`, which are `place` and the section `[weather]`."""

import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, SecretStr, model_validator

from foreband.schemas.forecast_settings import PositiveDuration, Section
from foreband.schemas.url import Url


def _place(given: object) -> tuple[float, float]:
    """Validate a pair of numbers, or the text `LATITUDE,LONGITUDE`."""
    pair = given.split(",") if isinstance(given, str) else given
    try:
        latitude, longitude = map(float, pair if isinstance(pair, list | tuple) else ())
    except (TypeError, ValueError):
        raise ValueError("write a latitude and a longitude, such as [52.52, 13.41]") from None
    if not (abs(latitude) <= 90 and abs(longitude) <= 180):
        raise ValueError("give a latitude from -90 to 90, and then a longitude from -180 to 180")
    return latitude, longitude


Place = Annotated[tuple[float, float], BeforeValidator(_place)]
"""A latitude and a longitude, in degrees north and east."""

_Parameter = Literal[
    "models",
    "cell_selection",
    "tilt",
    "azimuth",
    "temperature_unit",
    "wind_speed_unit",
    "precipitation_unit",
]


class WeatherSettings(Section):
    """What is fetched from Open-Meteo, and how. docs/weather.md describes each field."""

    places: dict[str, Place] = Field({})
    """The places of single series, by their names."""
    variables: dict[str, str] = Field({})
    """Open-Meteo's variable for a `known` covariate of another name, or "" to leave one out."""
    every: PositiveDuration = "1h"
    decimals: int = Field(2, ge=0, le=5)
    """The decimals to which coordinates are rounded. Places that then agree are fetched once."""
    parameters: dict[_Parameter, str | float] = Field({})
    """Further parameters of each request."""
    api_key: SecretStr | None = None
    url: Url | None = None
    history_url: Url | None = None
    free_limits: bool | None = None
    """Whether to keep within the free API's limits. The default is to do so without a key."""

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if pattern := next((name for name in self.places if "*" in name), None):
            raise ValueError(f"places takes whole names; for {pattern!r}, give a group a place")
        if not all(re.fullmatch(r"[A-Za-z0-9_]*", name) for name in self.variables.values()):
            raise ValueError("each of variables is one name, such as temperature_2m")
        if any("," in str(value) for value in self.parameters.values()):
            raise ValueError("each of parameters takes one value")
        if self.api_key and not re.fullmatch(r"[!-~]+", self.api_key.get_secret_value().strip()):
            raise ValueError("api_key is printable ASCII with no spaces")
        if re.search("[?#]", f"{self.url}{self.history_url}"):
            raise ValueError("a url takes no query; see api_key and parameters")
        return self

    @property
    def is_limited(self) -> bool:
        """True if requests must keep within the limits of the free API."""
        return not self.api_key if self.free_limits is None else self.free_limits

"""The division of a model's inputs into a few groups that mean something to a reader."""

import math
from dataclasses import dataclass

import numpy as np

from foreband.arrays import Integers
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.features.origins import PATH_FEATURES, TARGET_FEATURES

UNITS = "units"
"""The key under which each origin's centre and scale are kept beside the model's inputs.

The array is [origins, 2]. The model's answer times the scale, plus the centre, is in the series'
units.
"""

_SSA = "SSA"
_PATHS = {
    "fallback": "fallback forecast",
    "spread": "fallback forecast",
    "profile": "seasonal profile",
    "anchored": "seasonal profile",
    "ssa": _SSA,
    "envelope": "clear-sky envelope",
    "clear_sky": "clear-sky envelope",
}
"""The group of each target feature that comes from a simple forecast."""


@dataclass(frozen=True)
class Groups:
    """A partition of the model's inputs: every number belongs to exactly one named group."""

    names: list[str]
    owners: dict[str, Integers]
    """The group of each element of each input, as indices into `names`.

    An input's array broadcasts to the shape that the input has at one origin.
    """

    @classmethod
    def of(cls, settings: ForecastSettings, ahead: int) -> "Groups":
        """Return the groups for explaining the target that lies `ahead` steps after the origin.

        >>> Groups.of(ForecastSettings(step="1mo"), ahead=1).names[1:4]
        ['older history', 'same time 1 year earlier', 'recent readings']
        """
        labels = {
            UNITS: ["level and spread of the window"],
            "window": _window(Sizes.of(settings), ahead),
            "parts": [_SSA],
            "targets": [_target(name, settings.country) for name in TARGET_FEATURES],
            "covariates": [f"{name} (covariate)" for name in settings.covariates],
        }
        names = list(dict.fromkeys(label for each in labels.values() for label in each))
        owners = {
            name: np.array([names.index(label) for label in each], np.int64)
            for name, each in labels.items()
        }
        owners["covariates"] = owners["covariates"][:, None, None]
        # A response model's inputs hold the window's calendar, and the series' units in its own.
        owners["calendar"] = owners["targets"][len(PATH_FEATURES) :, None]
        return cls(names, owners | {"series": owners[UNITS][:1]})


def _target(feature: str, country: str | None) -> str:
    """Return the name of the group that a feature of the targets belongs to."""
    is_holiday = country and feature.startswith("holiday")
    return _PATHS.get(feature, "holidays" if is_holiday else "calendar")


def _window(sizes: Sizes, ahead: int) -> list[str]:
    """Return the group's name for each step of the window, oldest first.

    Where several apply, "recent readings" wins over the long season, and that over the short one.
    """
    labels = np.full(sizes.window, "older history", object)
    age = np.arange(sizes.window)[::-1]
    reach = int(sizes.short >= 12)  # at fine steps, a reading's two neighbours join its group
    for period, unit in ((sizes.short, "day"), (sizes.long, "week" if sizes.fine else "year")):
        if period > 1:
            count = math.ceil(ahead / period)
            near = np.abs(age + ahead - count * period) <= reach
            labels[near] = f"same time {count} {unit}{'s' * (count > 1)} earlier"
    labels[age < min(max(sizes.short // 4, 3), 12)] = "recent readings"
    return list(labels)

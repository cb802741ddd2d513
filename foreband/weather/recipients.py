"""Work out from the settings which series and groups get which weather, and from which place."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from foreband.arrays import Floats, Integers
from foreband.schemas.decoding.fields import read_name
from foreband.schemas.errors import SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY
from foreband.schemas.weather_settings import Place
from foreband.stream.core.base.grid import Grid
from foreband.stream.groups import Groups
from foreband.weather.variables import Periods, is_variable, to_periods

log = logging.getLogger(__name__)


class Need:
    """The weather that one group needs. `renamed` is the setting `weather.variables`."""

    def __init__(self, group: str, settings: ForecastSettings, renamed: dict[str, str]) -> None:
        self.group, self.grid = group, Grid(settings)
        self.variables = {
            name: variable
            for name in settings.known
            if (variable := renamed.get(name, name if is_variable(name) else ""))
        }
        """Open-Meteo's variable for each covariate."""
        self.reach = settings.horizon * self.grid.step.milliseconds
        """The milliseconds from the end of an origin's step to the end of its last target."""
        if self.grid.step.unit == "bd":
            self.reach += -(-settings.horizon // 5) * 2 * DAY

    def periods(self, times: Integers, values: Floats, fetched: Sequence[str]) -> Periods:
        """Return the group's covariates, from one place's `values` [fetched, times]."""
        wanted = list(self.variables.values())
        return to_periods(times, values[[*map(fetched.index, wanted)]], wanted, self.grid)


@dataclass(frozen=True)
class Recipient:
    """A series, or a whole group if `series` is None, with the rounded place of its weather."""

    series: str | None
    need: Need
    place: Place


def find_recipients(settings: Settings) -> list[Recipient]:
    """Return each group and series that has a place and a `known` covariate that is weather.

    Raises SettingsError if there is none, or if the settings are at odds with each other.
    """
    weather, groups = settings.weather, Groups.of(settings)
    known = {name for group in groups.settings.values() for name in group.known}
    if stray := weather.variables.keys() - known:
        raise SettingsError(f"setting weather.variables: {min(stray)!r} is not among known")
    needs = {name: Need(name, each, weather.variables) for name, each in groups.settings.items()}
    if not any(need.variables for need in needs.values()):
        raise SettingsError(
            "no known covariate is weather; put a variable of Open-Meteo such as temperature_2m in "
            "known, or say in [weather.variables] which variable a covariate is"
        )
    own = {name: group.place for name, group in settings.groups.items()}
    placed: list[tuple[str | None, Need, Place | None]] = [
        (None, need, own.get(name) or settings.place) for name, need in needs.items()
    ]
    for series, given in weather.places.items():
        read_name(series, "setting weather.places", settings.limits)
        placed.append((series, needs[groups.group_of(series)], given))
    recipients = [
        Recipient(series, need, (round(at[0], weather.decimals), round(at[1], weather.decimals)))
        for series, need, at in placed
        if at and need.variables
    ]
    if not recipients:
        raise SettingsError(
            "no series or group that needs weather has a place; set place = [LATITUDE, LONGITUDE], "
            "or list series in [weather.places]"
        )
    served = needs_of(recipients)
    for name, need in needs.items():
        if need in served and need.grid.step.milliseconds > 7 * DAY:
            raise SettingsError(f"group {name}: weather needs a step of at most a week")
        fetched = need.variables if need in served else {}
        if left := [each for each in groups.settings[name].known if each not in fetched]:
            cause = "it has no place" if need.variables and not fetched else "see weather.variables"
            log.warning("warning: group %s gets no %s; %s", name, ", ".join(left), cause)
    return recipients


def needs_of(recipients: Iterable[Recipient]) -> list[Need]:
    """Return the distinct needs of some recipients."""
    return list(dict.fromkeys(each.need for each in recipients))


def variables_of(recipients: Iterable[Recipient]) -> list[str]:
    """Return the variables that any of the recipients needs."""
    return sorted({name for need in needs_of(recipients) for name in need.variables.values()})


def by_place(recipients: Iterable[Recipient]) -> dict[Place, dict[Need, list[str | None]]]:
    """Return the `series` of the recipients, by their place and then by their need."""
    found: dict[Place, dict[Need, list[str | None]]] = {}
    for each in recipients:
        found.setdefault(each.place, {}).setdefault(each.need, []).append(each.series)
    return found

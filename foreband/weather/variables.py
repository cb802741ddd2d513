"""Open-Meteo's hourly variables: their names, and the times that their values are for."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Integers
from foreband.schemas.step import HOUR
from foreband.stream.core.base.grid import Grid

_RADIATION = (
    "(shortwave|direct|diffuse|terrestrial)_radiation|(direct_normal|global_tilted)_irradiance"
)
_OF_PRECEDING_HOUR = re.compile(
    f"{_RADIATION}|sunshine_duration|precipitation(_probability)?|rain|showers"
    "|snowfall(_water_equivalent)?|(et0_fao_)?evapotranspiration|wind_?gusts_10m"
)
"""The variables that are a mean, sum, maximum or probability over the hour before their time."""
_INSTANTANEOUS = re.compile(
    f"({_RADIATION})_instant|(temperature|wind_speed|wind_direction)_[0-9]+m"
    "|(relative_humidity|dew_point|wet_bulb_temperature)_2m|apparent_temperature"
    "|pressure_msl|surface_pressure|cloud_cover(_low|_mid|_high)?|vapour_pressure_deficit|cape"
    "|weather_code|snow_depth|freezing_level_height|visibility|is_day"
    "|soil_(temperature|moisture)_([0-9]+_to_)?[0-9]+cm"
)


def is_variable(name: str) -> bool:
    """Return whether a name is that of a documented hourly variable.

    >>> is_variable("wind_speed_100m"), is_variable("temperature")
    (True, False)
    """
    return bool(_OF_PRECEDING_HOUR.fullmatch(name) or _INSTANTANEOUS.fullmatch(name))


class Periods(NamedTuple):
    """The values of one place for some hours or steps. Times are milliseconds since 1970."""

    starts: Integers
    ends: Integers
    values: Floats
    """[variables, periods] NaN where there is no value."""


def to_periods(times: Integers, values: Floats, variables: Sequence[str], grid: Grid) -> Periods:
    """Label Open-Meteo's `values` [variables, times] by the start of their hour, as readings are.

    `times` are consecutive hours. A value of the preceding hour moves back by one, so the last time
    is dropped. If the step is longer than an hour, each step gets the mean of its hours, or NaN if
    one of them is lacking.
    """
    is_late = np.array([bool(_OF_PRECEDING_HOUR.fullmatch(name)) for name in variables])
    times, values = times[:-1], np.where(is_late[:, None], values[:, 1:], values[:, :-1])
    if grid.step.milliseconds <= HOUR:
        return Periods(times, times + HOUR, values)
    # A blank hour at each end makes NaN of a step that was fetched only in part.
    times = np.concatenate([times[:1] - HOUR, times, times[-1:] + HOUR])
    values = np.pad(values, ((0, 0), (1, 1)), constant_values=np.nan)
    if grid.step.unit == "bd":
        _, is_weekday = grid.snap(times)
        times, values = times[is_weekday], values[:, is_weekday]
    slots, firsts, counts = np.unique(grid.containing(times), return_index=True, return_counts=True)
    means = np.add.reduceat(values, firsts, axis=1) / counts
    # The mean of 350 and 10 degrees is 0, and not 180.
    is_angle = np.array(["direction" in name for name in variables])
    vectors = np.add.reduceat(np.exp(1j * np.radians(values[is_angle])), firsts, axis=1)
    means[is_angle] = np.angle(vectors, deg=True).round(3) % 360
    return Periods(grid.start(slots), times[firsts + counts - 1] + HOUR, means.round(3))

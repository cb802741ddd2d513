"""The two further inputs of a graph with a response model, made for training and serving alike."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from foreband.arrays import Floats, Integers, Singles
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.manifest import Response
from foreband.stream.core.base.calendar import Calendar
from foreband.stream.core.base.grid import Grid

_UNSEEN = (0, 0.0, 0.0)
"""A series that the model has not met is in pool 0, and a spread of 0 says that it has no units."""
_LARGEST = 1e6


def response_inputs(
    response: Response,
    settings: ForecastSettings,
    series: Sequence[str],
    slots: Integers,
    centre: Floats,
    scale: Floats,
) -> dict[str, Singles]:
    """Return the inputs for some origins, each with its series, slot and standardisation.

    `calendar` has the features of the steps that lie `response.ages` before the origin. `series`
    has the series' pool, and its usual level and spread in the origin's standardised units.
    """
    reach = max(response.ages)
    dates = _calendar(settings, reach).around(slots - reach)
    known = np.array([response.series.get(name, _UNSEEN) for name in series], float).reshape(-1, 3)
    known[:, 1] -= centre
    with np.errstate(over="ignore"):
        known[:, 1:] /= scale[:, None]
    # The origins of a batch mostly share their time.
    origins, line = np.unique(dates.origin, return_inverse=True)
    calendar = dates.features[origins[:, None] + reach - np.array(response.ages)]
    return {
        "calendar": np.ascontiguousarray(calendar.swapaxes(1, 2))[line],
        "series": known.clip(-_LARGEST, _LARGEST).astype(np.float32),
    }


@lru_cache(maxsize=64)
def _calendar(settings: ForecastSettings, reach: int) -> Calendar:
    return Calendar(Grid(settings), settings.country, reach)

"""The message in which a series sends its base forecast to the reconciliation of its tree."""

import math
import zlib

import msgspec
import numpy as np

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import Hierarchy
from foreband.schemas.messages import Status
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.encoding.forecasts import model_of, status_of


class Part(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """One series' base forecast and reading at one origin."""

    series: str
    slot: int
    layout: int
    """The `layout_of` the settings under which the forecast was made."""
    reading: float | None
    """The reading at the origin, or None if there is no usable one."""
    is_suspect: bool
    """True if the reading should not be learnt from, as when it may be an outlier."""
    quantiles: bytes
    """[horizon, levels] The published quantiles, as little-endian float64."""
    resolution: float
    status: Status
    model: str
    version: int
    warnings: int = 0


def layout_of(settings: ForecastSettings) -> int:
    """Return a checksum of the settings that must agree for forecasts to be added up.

    These are the step, the offset, the horizon and the coverages.
    """
    shared = settings.step, settings.offset, settings.horizon, settings.coverages
    return zlib.crc32(msgspec.json.encode(shared))


def parts_of(hierarchy: Hierarchy, forecaster: Forecaster, issued: Issued) -> list[Part]:
    """Return a part for each origin in a batch that is not stale, and is in the hierarchy."""
    observed, origins = issued.observed, issued.observed.origins
    layout, quantiles = layout_of(forecaster.settings), np.asarray(issued.quantiles, "<f8")
    # A stuck meter's reading is not scored, but it still counts in the total for its parent.
    readings = np.where(origins.stuck, observed.steps.value[observed.advancing], origins.reading)
    is_suspect = np.isnan(origins.outcome) & ~origins.stuck
    parts = []
    for n, i in enumerate(observed.advancing.tolist()):
        if (series := observed.readings.series[i]) in hierarchy and not observed.stale[n]:
            reading, source = float(readings[n]), int(issued.source[n])
            parts.append(
                Part(
                    series,
                    int(origins.slot[n]),
                    layout,
                    None if math.isnan(reading) else reading,
                    bool(is_suspect[n]),
                    quantiles[n].tobytes(),
                    float(origins.resolution[n]),
                    status_of(bool(issued.warm[n]), source),
                    *model_of(issued, source),
                    int(issued.warnings[n]),
                )
            )
    return parts

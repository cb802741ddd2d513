"""What a series tells its tree at each origin."""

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
    """One base forecast."""

    series: str
    slot: int
    layout: int
    """See `layout_of`."""
    reading: float | None
    doubted: bool
    """The reading may be an outlier."""
    quantiles: bytes
    """float64 [horizon, levels], as published."""
    resolution: float
    status: Status
    model: str
    version: int
    warnings: int = 0


def layout_of(settings: ForecastSettings) -> int:
    """A checksum of the settings that give slots and quantiles their meaning."""
    shared = settings.step, settings.offset, settings.horizon, settings.coverages
    return zlib.crc32(msgspec.json.encode(shared))


def parts_of(hierarchy: Hierarchy, forecaster: Forecaster, issued: Issued) -> list[Part]:
    """A part for each origin of a series in the hierarchy."""
    observed, origins = issued.observed, issued.observed.origins
    layout, quantiles = layout_of(forecaster.settings), np.asarray(issued.quantiles, "<f8")
    # A stuck meter is not scored, but its parent's sum still holds what it reads.
    readings = np.where(origins.stuck, observed.steps.value[observed.advancing], origins.reading)
    doubted = np.isnan(origins.outcome) & ~origins.stuck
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
                    bool(doubted[n]),
                    quantiles[n].tobytes(),
                    float(origins.resolution[n]),
                    status_of(bool(issued.warm[n]), source),
                    *model_of(issued, source),
                    int(issued.warnings[n]),
                )
            )
    return parts

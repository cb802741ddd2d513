"""Encodes reconciled forecasts and schedules as JSON."""

import math
from typing import Any

import msgspec
import numpy as np

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import ReconciledForecast, ReconciledSchedule
from foreband.schemas.messages import WARNINGS, Interval, to_datetime
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.hierarchy.closed import Closed

_encode = msgspec.json.Encoder().encode


def encode_reconciled(closed: Closed, settings: ForecastSettings) -> list[tuple[str, bytes]]:
    """Return the series and the JSON message of each published node, from the root down."""
    grid, middle = Grid(settings), len(settings.coverages)
    labels = grid.label(closed.slot + np.arange(closed.quantiles.shape[1] + 1)).tolist()
    issued_at, *target_times = map(to_datetime, labels)
    encoded, step = [], grid.step.iso
    for node in np.flatnonzero(closed.published).tolist():
        quantiles, remainder = closed.quantiles[node].T.tolist(), closed.remainder[node]
        (model, version), warnings = closed.models[node], closed.warnings[node]
        fields: dict[str, Any] = {"issued_at": issued_at}
        if gate := closed.gate:
            newest = int(grid.label(gate.issued[[node]])[0])
            fields = {
                "issued_at": to_datetime(newest),
                "gate": to_datetime(gate.time),
                "day": gate.day,
                "age_seconds": (gate.time - newest) / 1000,
                "late": gate.is_late,
            }
        forecast = (ReconciledSchedule if gate else ReconciledForecast)(
            schema_version=1,
            series=closed.names[node],
            step=step,
            status=closed.status[node],
            model=model,
            model_version=version,
            warnings=[name for bit, name in enumerate(WARNINGS) if warnings >> bit & 1],
            target_times=target_times,
            median=quantiles[middle],
            intervals=[
                Interval(coverage, quantiles[middle - k], quantiles[middle + k])
                for k, coverage in enumerate(settings.coverages, 1)
            ],
            unit=settings.unit,
            level=int(closed.levels[node]),
            parent=closed.names[closed.parents[node]] if node else None,
            remainder=None if math.isnan(remainder[0]) else remainder.tolist(),
            missing=int(closed.missing[node]),
            events=closed.events.get(node, []),
            **fields,
        )
        encoded.append((forecast.series, _encode(forecast)))
    return encoded

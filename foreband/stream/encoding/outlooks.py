"""Encodes schedules and revisions as JSON, and adds totals and scenarios to forecasts.

Unlike plain forecasts, these are built one message at a time.
"""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import msgspec
import numpy as np

from foreband.arrays import Floats
from foreband.schemas.messages import (
    FALLBACK,
    WARNINGS,
    Forecast,
    Interval,
    Schedule,
    Total,
    TotalInterval,
    to_datetime,
)
from foreband.stream.core.base.rounding import rounded
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.paths.paths import Outlook
from foreband.stream.core.reissue import Reissued
from foreband.stream.encoding.exceedance import exceedance_fields
from foreband.stream.encoding.forecasts import status_of
from foreband.stream.encoding.weights import place_names, rounded_weights, weights_by_name

_encode = msgspec.json.Encoder().encode


def with_outlook(
    forecaster: Forecaster, forecasts: list[bytes], outlook: Outlook, resolution: Floats
) -> list[bytes]:
    """Return the JSON `forecasts` with the totals and scenarios of `outlook` appended.

    `resolution` [forecasts] sets the digits to which they are rounded.
    """
    extras = _extras(forecaster, outlook, resolution, forecaster.settings.horizon)
    return [
        b"%b,%b" % (forecast[:-1], _encode(extra)[1:])
        for forecast, extra in zip(forecasts, extras, strict=True)
    ]


def encode_reissued(
    forecaster: Forecaster, reissued: Reissued, late: bool
) -> Iterator[tuple[str, int, bytes]]:
    """Yield the series, the revision number and the JSON message of each schedule or revision.

    A schedule's revision number is 0, and `late` becomes its field of that name.
    """
    settings, grid, state = forecaster.settings, forecaster.grid, forecaster.outlooks.latest.state
    rows, gate, middle = reissued.rows, reissued.gate, len(settings.coverages)
    steps, extras = reissued.quantiles.shape[1], [dict[str, Any]() for _ in rows]
    if reissued.outlook:
        extras = list(_extras(forecaster, reissued.outlook, state.resolution[rows], steps))
    if reissued.risks:
        chances = exceedance_fields(
            reissued.risks, reissued.outlook.any if reissued.outlook else None
        )
        extras = [own | more for own, more in zip(extras, chances, strict=True)]
    for n, (row, fields) in enumerate(zip(rows.tolist(), extras, strict=True)):
        slots = np.append(state.slot[row], reissued.first[n] + np.arange(steps))
        issued_at, *targets = grid.label(slots).tolist()
        makers = reissued.makers
        key, weights, absent = makers.keys[n], makers.weights[n], makers.absent[n]
        model, _, version = (key or f"{FALLBACK}:0").rpartition(":")
        by_model, warnings = key and not reissued.is_extended[n], int(reissued.warnings[n])
        if not absent.any():
            warnings &= ~(1 << WARNINGS.index("member_absent"))
        names = place_names(settings, [key])
        levels = reissued.quantiles[n].T.tolist()
        if gate:
            age = (gate.time - issued_at) / 1000
            fields |= {
                "gate": to_datetime(gate.time),
                "day": gate.day,
                "age_seconds": age,
                "late": late,
            }
        message = (Schedule if gate else Forecast)(
            schema_version=1,
            series=forecaster.series_index.names[row],
            issued_at=to_datetime(issued_at),
            revision=0 if gate else int(forecaster.outlooks.revisions.state.number[row]),
            step=grid.step.iso,
            status=status_of(state.warm[row], 0 if by_model else -1),
            model=model,
            model_version=int(version),
            warnings=[name for bit, name in enumerate(WARNINGS) if warnings >> bit & 1],
            absent=[*compress(names, absent)] if settings.members else [],
            weights=weights_by_name(names, rounded_weights(weights)) if key else {},
            target_times=list(map(to_datetime, targets)),
            median=levels[middle],
            intervals=[
                Interval(coverage, levels[middle - k], levels[middle + k])
                for k, coverage in enumerate(settings.coverages, 1)
            ],
            unit=settings.unit,
            **fields,
        )
        yield message.series, message.revision, _encode(message)


def _extras(
    forecaster: Forecaster, outlook: Outlook, resolution: Floats, steps: int
) -> Iterator[dict[str, Any]]:
    """Yield each forecast's `sum`, `peak` and `scenarios`, if the settings ask for them."""
    settings, limits = forecaster.settings, (forecaster.plan.minimum, forecaster.plan.maximum)
    middle, totals = len(settings.coverages), {}
    if settings.totals:
        totals["sum"] = rounded(outlook.sum, resolution).tolist()
        totals["peak"] = rounded(outlook.peak, resolution).clip(*limits).tolist()
    if settings.scenarios:
        scenarios = rounded(outlook.scenarios[:, :, :steps], resolution).clip(*limits)
    for n in range(len(resolution)):
        fields: dict[str, Any] = {}
        for name, each in totals.items():
            intervals = [
                TotalInterval(coverage, each[n][middle - k], each[n][middle + k])
                for k, coverage in enumerate(settings.coverages, 1)
            ]
            fields[name] = Total(each[n][middle], intervals)
        if settings.scenarios:
            fields["scenarios"] = scenarios[n].tolist()
        yield fields

"""Builds alert messages from what the core found in a batch."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.schemas.messages import Alert, AlertKind, to_datetime
from foreband.stream.core.batches import Issued, Observed
from foreband.stream.core.cleaning.covariate_faults import Fault
from foreband.stream.core.detection.capacity import DIRECTIONS, overloads
from foreband.stream.core.features.origins import NEWLY_SPARSE
from foreband.stream.core.features.update import Finding
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.reissue import Reissued
from foreband.stream.encoding.forecasts import model_of

_ALERTS: dict[int, AlertKind] = {
    Finding.SPIKE: "spike",
    Finding.LEVEL_SHIFT: "level_shift",
    Finding.NEWLY_STUCK: "stuck",
}
_SPARSE = (
    "many steps have no reading; if that means zero or no change, set absent to zero or hold "
    "(--absent zero, --absent hold)"
)


def alert(group: str, series: str, time: int, kind: AlertKind, **evidence: float | str) -> Alert:
    """Build an alert about the step whose timestamp is `time`, in milliseconds since 1970.

    Its id is a hash of the kind, the time, the series, and any covariate, reverse direction or day.
    An alert that is raised again, by any worker, therefore has the same id.
    """
    about = f"\0{evidence['covariate']}" if "covariate" in evidence else ""
    about += "\0reverse" * (evidence.get("direction") == "reverse")
    about += f"\0{evidence['day']}" if "day" in evidence else ""
    digest = hashlib.sha256(f"{kind}\0{time}\0{series}{about}".encode()).hexdigest()
    return Alert(
        id=digest[:32],
        series=series,
        group=group,
        time=to_datetime(time),
        kind=kind,
        evidence=evidence,
    )


def alerts_of(group: str, forecaster: Forecaster, issued: Issued) -> list[Alert]:
    """Return every alert of a batch, in the order of the readings that caused them."""
    found = [
        *_about_readings(group, forecaster, issued.observed),
        *_about_forecasts(group, forecaster, issued),
    ]
    return [each for _, each in sorted(found, key=lambda pair: pair[0])]


def schedule_alerts(group: str, forecaster: Forecaster, schedules: Reissued) -> list[Alert]:
    """Return a capacity alert for each likely overload in a gate's schedules, the worst first."""
    gate, rows = schedules.gate, schedules.rows
    if not (gate and schedules.risks):
        return []
    is_warm = forecaster.outlooks.latest.state.warm[rows]
    asked = schedules.quantiles, schedules.first, schedules.risks.limits, np.tile(is_warm, (2, 1))
    names, day = forecaster.series_index.names, gate.day.isoformat()
    return [
        alert(group, names[rows[n]], gate.time, "capacity", **evidence, day=day)
        for n, evidence in _overloads(forecaster, *asked)
    ]


def _overloads(
    forecaster: Forecaster, quantiles: Floats, first: Integers, limits: Floats, wanted: Flags
) -> Iterator[tuple[int, dict[str, float | str]]]:
    """Yield the index and the evidence of each forecast's likely overloads.

    `first` [forecasts] is the slot of the first target, and `wanted` [2, forecasts] says which
    directions of which forecasts count.
    """
    if not len(lines := np.flatnonzero(wanted.any(axis=0))):
        return
    slots = first[lines, None] + np.arange(quantiles.shape[1])
    times = forecaster.grid.label(slots.ravel()).reshape(slots.shape)
    levels, threshold = forecaster.plan.levels, forecaster.settings.capacity_alert
    for each in overloads(
        quantiles[lines], levels, times, limits[:, lines], threshold, forecaster.bounds
    ):
        if wanted[DIRECTIONS.index(each.direction), n := int(lines[each.forecast])]:
            evidence: dict[str, float | str] = {
                "capacity": each.capacity,
                "probability": each.probability,
                "target_time": f"{to_datetime(each.time):%Y-%m-%dT%H:%M:%SZ}",
                "direction": each.direction,
                "excess": each.excess,
            }
            yield n, evidence


def _about_forecasts(
    group: str, forecaster: Forecaster, issued: Issued
) -> Iterator[tuple[int, Alert]]:
    """Yield the drift, covariate, sparse and capacity alerts, each with its reading's index."""
    observed, detections = issued.observed, issued.detections

    def about(origin: int) -> tuple[str, str, int]:
        time = int(observed.dates.time[observed.dates.origin[origin]])
        return group, forecaster.series_index.names[observed.origins.row[origin]], time

    for origin, signal, surprise in detections.drifts:
        # If the fallback is published in the champion's place, the alert still names the champion,
        # since that is the model to retrain.
        source = issued.source[origin]
        if issued.chosen.gave_way[origin]:
            source = issued.chosen.lineups[0].members[0]
        model, version = model_of(issued, source)
        yield (
            observed.advancing[origin],
            alert(
                *about(origin),
                "drift",
                signal=signal,
                surprise=surprise,
                model=model,
                model_version=version,
            ),
        )
    for origin, column in np.argwhere(observed.new_faults).tolist():
        name, fault = forecaster.settings.covariates[column], Fault(observed.faults[origin, column])
        yield (
            observed.advancing[origin],
            alert(*about(origin), "covariate", covariate=name, fault=fault.name.lower()),
        )
    for origin in np.flatnonzero(observed.origins.sparse == NEWLY_SPARSE).tolist():
        yield observed.advancing[origin], alert(*about(origin), "sparse", cause=_SPARSE)
    if risks := detections.risks:
        asked = issued.quantiles, observed.origins.slot + 1, risks.limits, detections.raised
        for origin, evidence in _overloads(forecaster, *asked):
            _, series, time = about(origin)
            yield observed.advancing[origin], alert(group, series, time, "capacity", **evidence)


def _about_readings(
    group: str, forecaster: Forecaster, observed: Observed
) -> Iterator[tuple[int, Alert]]:
    """Yield the spike, level shift, stuck, reset and silent alerts, each with its reading's
    index.
    """
    readings, steps = observed.readings, observed.steps
    notable = np.isin(observed.findings, list(_ALERTS)) | steps.reset | readings.silence
    if not notable.any():
        return
    times = forecaster.grid.label(steps.slot).tolist()
    expected = np.full(len(times), np.nan)
    expected[observed.advancing] = observed.origins.split[:, :3].sum(axis=1)
    for i in np.flatnonzero(notable).tolist():
        about = group, readings.series[i], times[i]
        if kind := _ALERTS.get(observed.findings[i]):
            evidence: dict[str, Any] = {"value": float(steps.value[i])}
            if kind == "stuck":
                evidence["steps"] = forecaster.sizes.stuck
            elif kind == "spike" and np.isfinite(expected[i]):
                evidence["expected"] = float(expected[i])
            yield i, alert(*about, kind, **evidence)
        if steps.reset[i]:
            yield i, alert(*about, "reset", cause="the register fell; this step is masked")
        if readings.silence[i]:
            heard_at = int(forecaster.presence.state.heard_at[observed.rows[i]])
            yield (
                i,
                alert(*about, "silent", silent_seconds=(int(readings.now[i]) - heard_at) / 1000),
            )

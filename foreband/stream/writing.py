"""From the core's arrays to alerts, and to the reasons for refusing a reading."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from foreband.schemas.errors import RecordError
from foreband.schemas.messages import Alert, AlertKind, to_datetime
from foreband.stream.core.batches import Issued, Observed
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.intake import Verdict
from foreband.stream.core.learning import Finding
from foreband.stream.forecast_text import model_of

REFUSALS = ("off_grid", "in_future", "too_late")
"""The core's reasons for a dead letter, beside the decoders'."""

_ALERTS: dict[int, AlertKind] = {
    Finding.SPIKE: "spike",
    Finding.LEVEL_SHIFT: "level_shift",
    Finding.NEWLY_STUCK: "stuck",
}


def alert(group: str, series: str, time: int, kind: AlertKind, **evidence: float | str) -> Alert:
    """An alert about the step labelled `time`. Its id is the same whoever raises it, and when."""
    digest = hashlib.sha256(f"{kind}\0{time}\0{series}".encode()).hexdigest()
    return Alert(
        id=digest[:32],
        series=series,
        group=group,
        time=to_datetime(time),
        kind=kind,
        evidence=evidence,
    )


def alerts(group: str, forecaster: Forecaster, issued: Issued) -> list[Alert]:
    """In the order of the readings that brought them about."""
    found = [
        *_about_readings(group, forecaster, issued.observed),
        *_about_forecasts(group, forecaster, issued),
    ]
    return [each for _, each in sorted(found, key=lambda pair: pair[0])]


def _about_forecasts(
    group: str, forecaster: Forecaster, issued: Issued
) -> Iterator[tuple[int, Alert]]:
    observed, seen = issued.observed, issued.sightings

    def label(origin: int, ahead: int = 0) -> int:
        return int(observed.pages.time[observed.pages.origin[origin] + ahead])

    def about(origin: int) -> tuple[str, str, int]:
        return group, forecaster.roster.names[observed.origins.row[origin]], label(origin)

    for origin, signal, surprise in seen.drifts:
        model, version = model_of(issued, issued.source[origin])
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
    for origin in seen.overloads:
        assert seen.exceedance is not None and forecaster.settings.capacity is not None
        worst = int(seen.exceedance[origin].argmax())
        yield (
            observed.advancing[origin],
            alert(
                *about(origin),
                "capacity",
                capacity=forecaster.settings.capacity,
                probability=float(seen.exceedance[origin, worst]),
                target_time=f"{to_datetime(label(origin, worst + 1)):%Y-%m-%dT%H:%M:%SZ}",
            ),
        )


def _about_readings(
    group: str, forecaster: Forecaster, observed: Observed
) -> Iterator[tuple[int, Alert]]:
    readings, steps = observed.readings, observed.steps
    notable = np.isin(observed.findings, list(_ALERTS)) | steps.reset | readings.silence
    if not notable.any():
        return
    times = forecaster.grid.start(steps.slot).tolist()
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


def refusals(forecaster: Forecaster, observed: Observed) -> Iterator[tuple[int, RecordError]]:
    """Each reading that the core refused, and why."""
    settings, verdicts = forecaster.settings, observed.steps.verdict
    for i in np.flatnonzero(verdicts >= Verdict.OFF_GRID).tolist():
        reason, cause = {
            Verdict.OFF_GRID: (
                "off_grid",
                "is not on a trading day"
                if forecaster.grid.step.unit == "bd"
                else f"is more than {forecaster.grid.tolerance / 1000:g} s off the {settings.step} "
                "grid; see the settings step, offset, jitter and aggregate",
            ),
            Verdict.AHEAD: ("in_future", f"is more than {settings.max_ahead} in the future"),
            Verdict.LATE: (
                "too_late",
                f"is more than {forecaster.rules.grace} steps behind its series",
            ),
            Verdict.CLOSED: ("too_late", "is in a step that has been closed"),
        }[verdicts[i]]
        time = to_datetime(int(observed.readings.time[i])).isoformat()
        yield i, RecordError(reason, "time", f"{time} {cause}")

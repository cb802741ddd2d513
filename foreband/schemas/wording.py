"""Puts alerts, events and lengths of time into words, for pages and terminals.

Every result is plain text that may hold a user's own words, so a page must escape it.
"""

from datetime import datetime
from typing import Any

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import Alert, Event
from foreband.schemas.step import Step

_CLOCK_UNITS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_CALENDAR_UNITS = {"d": "day", "bd": "trading day", "mo": "month"}
_DRIFTS = {
    "loss": "The model's errors have grown against the fallback's",
    "coverage": "More readings fall outside their interval",
    "shape": "The readings have left their daily or weekly pattern",
    "level": "The trend moves faster than it used to",
}
_COVARIATE_FAULTS = {
    "missing": "has no value",
    "frozen": "has stopped moving",
    "implausible": "is far outside its usual range",
}


def alert_sentence(alert: Alert, settings: ForecastSettings) -> str:
    """Return what an alert says, in the unit of its group's `settings` and with times in UTC.

    It leaves out the alert's own series and time. A kind that only a later release knows gets its
    evidence listed.
    """
    facts: dict[str, Any] = alert.evidence

    def amount(name: str) -> str:
        return _amount(facts[name], settings.unit)

    match alert.kind:
        case "spike" if "expected" in facts:
            return f"A reading of {amount('value')} is far from the expected {amount('expected')}."
        case "spike":
            return f"A reading of {amount('value')} is far outside the usual range."
        case "level_shift":
            return f"The readings have moved to a new level, and are now at {amount('value')}."
        case "stuck":
            lasted = length(Step.parse(settings.step), int(facts["steps"]))
            return f"The reading has stayed at {amount('value')} for {lasted}."
        case "silent":
            return f"No reading has come for {_rounded_length(facts['silent_seconds'])}."
        case "drift":
            size = f"{facts['surprise']:.1f} standard deviations above the usual"
            return f"{_DRIFTS[facts['signal']]} ({size})."
        case "covariate":
            return f"The covariate {facts['covariate']} {_COVARIATE_FAULTS[facts['fault']]}."
        case "capacity":
            return _overload(facts, settings.unit)
        case "split_series":
            return (
                f"The series was seen on partition {facts['partition']:.0f}, and {facts['cause']}."
            )
    text = facts.get("cause") or ", ".join(f"{name} {value}" for name, value in facts.items())
    return f"{text[:1].upper()}{text[1:]}."


def event_name(event: Event, series: str, unit: str | None = None) -> str:
    """Say in a few words what an event is, as one of its series sees it."""
    if event.kind == "outage" and event.value:
        return f"limit of {_amount(event.value, unit)}"
    if event.other is None:
        return event.kind
    own, others = {
        "transfer": ("transfer from", "transfer to"),
        "rename": ("rename to", "rename from"),
        "like": ("like", "pattern for"),
    }[event.kind]
    return f"{own} {event.other}" if series == event.series else f"{others} {event.series}"


def length(step: Step, count: int = 1) -> str:
    """Return the exact length of `count` steps.

    >>> [length(Step.parse(step), 48) for step in ("30min", "1h", "1min", "1bd")]
    ['24 hours', '2 days', '48 minutes', '48 trading days']
    """
    total = count * step.count
    if step.unit != "s":
        return _counted(total, _CALENDAR_UNITS[step.unit])
    whole = (unit for unit, seconds in _CLOCK_UNITS.items() if total % seconds == 0)
    unit = "hour" if total == _CLOCK_UNITS["day"] else next(whole)
    return _counted(total // _CLOCK_UNITS[unit], unit)


def _overload(facts: dict[str, Any], unit: str | None) -> str:
    chance = f"{facts['probability']:.0%}" if facts["probability"] < 0.995 else "over 99%"
    way = "falling below the lower" if facts.get("direction") == "reverse" else "passing the"
    source = f"In the schedule for {facts['day']}, the" if "day" in facts else "The"
    time = f"{datetime.fromisoformat(facts['target_time']):%Y-%m-%d %H:%M} UTC"
    text = f"{source} chance of {way} limit of {_amount(facts['capacity'], unit)} is {chance}"
    excess = float(f"{facts.get('excess', 0):.2g}")
    size = f" The overload would be about {_amount(excess, unit)}." if excess else ""
    return f"{text} at {time}.{size}"


def _amount(value: float, unit: str | None) -> str:
    """Format a value to five significant digits, or in full from there to 10^12, with its unit."""
    text = f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value + 0:,.5g}"
    return f"{text} {unit}" if unit else text


def _rounded_length(seconds: float) -> str:
    unit = next((unit for unit, each in _CLOCK_UNITS.items() if seconds >= 2 * each), "second")
    return _counted(round(seconds / _CLOCK_UNITS[unit]), unit)


def _counted(count: int, unit: str) -> str:
    return f"{count:,} {unit}{'s' * (count != 1)}"

"""Validate and convert one name, number or time, whichever format it came in.

In each function, `found` is the parsed value, and `field` names it in the `RecordError` that is
raised if it breaks a rule.
"""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime
from fractions import Fraction
from typing import Any

import msgspec

from foreband.schemas.decoding.reasons import (
    BAD_NAME,
    BAD_TIME,
    BAD_VALUE,
    MALFORMED,
    MISSING_FIELD,
    OVER_LIMIT,
    excerpt,
)
from foreband.schemas.errors import RecordError
from foreband.schemas.messages import to_milliseconds
from foreband.schemas.settings import Limits

LARGEST = 1e100
"""The largest magnitude accepted. It is beyond any real quantity, yet its square is finite."""
EARLIEST, _EARLIEST_EPOCH, TOO_LATE = (
    to_milliseconds(datetime(year, 1, 1, tzinfo=UTC)) for year in (1700, 1980, 2201)
)
"""The bounds on a time, in milliseconds since 1970.

A time given as a number starts at 1980, so that a wrong unit is noticed.
"""
DECIMAL = r"[+-]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
# Stricter than float(), which also takes "1_000" and the digits of other scripts.
_NUMBER = re.compile(rf"{DECIMAL}|[+-]?(?:nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_CONTROL_OR_SURROGATE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_ISO = re.compile(
    r"""(?P<year>\d{4}) -? (?P<month>\d\d) -? (?P<day>\d\d)
    (?: [T ] (?P<hour>\d\d) :? (?P<minute>\d\d)
        (?: :? (?P<second>\d\d) (?: [.,] (?P<fraction>\d+) )? )?
        (?: [ ]? (?P<zone> Z | UTC | (?P<hours>[+-]\d\d) (?: :? (?P<minutes>\d\d) )? ) )?
    )?""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)


def required(record: dict[str, Any], field: str) -> Any:
    """Return a field of the record, or raise RecordError if it is absent."""
    if field not in record:
        raise RecordError(MISSING_FIELD, field, "the record has no such field")
    return record[field]


def read_object(found: object, field: str) -> dict[str, Any]:
    """Return `found` if it is a JSON object, and else raise RecordError."""
    if not isinstance(found, dict):
        raise RecordError(MALFORMED, field, f"expected a JSON object, found {excerpt(found)}")
    return found


def read_name(found: object, field: str, limits: Limits) -> str:
    """Return the name of a series, group or covariate. An integer id becomes its text."""
    name = str(found) if type(found) is int else found
    if not isinstance(name, str) or not name:
        raise RecordError(BAD_NAME, field, f"expected a name, found {excerpt(found)}")
    if len(name) > limits.name_length:
        detail = f"a name of {len(name)} characters; limits.name_length is {limits.name_length}"
        raise RecordError(OVER_LIMIT, field, detail)
    if _CONTROL_OR_SURROGATE.search(name):
        detail = f"{excerpt(name)} holds a control character or invalid Unicode"
        raise RecordError(BAD_NAME, field, detail)
    return name


def is_numeric(text: str) -> bool:
    """Return whether the text is a decimal number, NaN or infinity, with any spaces around it."""
    return _NUMBER.fullmatch(text.strip()) is not None


def read_number(found: object, field: str) -> float | None:
    """Return a finite number, or None for null, NaN and blank text. It may be written as text."""
    if found is None or (isinstance(found, str) and not found.strip()):
        return None
    number = float(found.strip()) if isinstance(found, str) and is_numeric(found) else found
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise RecordError(BAD_VALUE, field, f"expected a number, found {excerpt(found)}")
    if abs(number) > LARGEST:
        detail = f"{excerpt(found)} is infinite, or beyond {LARGEST:g} in magnitude"
        raise RecordError(BAD_VALUE, field, detail)
    return None if math.isnan(number) else float(number)


def read_covariates(found: object, field: str, limits: Limits) -> dict[str, float]:
    """Return covariates by name. Booleans become 0 or 1, and other non-numbers are left out."""
    given = read_object(found, field)
    if len(given) > limits.covariates:
        detail = f"{len(given)} covariates; limits.covariates is {limits.covariates}"
        raise RecordError(OVER_LIMIT, field, detail)
    covariates = {}
    for name, raw in given.items():
        read_name(name, field, limits)
        # One sensor that says "unavailable" must not cost the values beside it.
        with suppress(RecordError):
            number = float(raw) if isinstance(raw, bool) else read_number(raw, name)
            if number is not None:
                covariates[name] = number
    return covariates


def read_time(found: object, field: str, unit: str | None) -> int:
    """Return milliseconds since 1970, rounded down, from an ISO time or an epoch time in `unit`."""
    if isinstance(found, str):
        text = found.strip()
        if not is_numeric(text):
            return _iso_time(text, field)
        # A float cannot hold a count of nanoseconds exactly.
        found = int(text) if text.isdigit() and len(text) < 30 else float(text)
    if isinstance(found, bool) or not isinstance(found, int | float):
        raise RecordError(BAD_TIME, field, f"expected a time, found {excerpt(found)}")
    return _epoch_time(found, field, unit)


def _epoch_time(count: float, field: str, unit: str | None) -> int:
    if unit is None:
        detail = f"{excerpt(count)} has no unit; set input.time_unit, or send an ISO time"
        raise RecordError(BAD_TIME, field, detail)
    nanoseconds = count * _NANOSECONDS[unit]
    if not _EARLIEST_EPOCH * 10**6 <= nanoseconds < TOO_LATE * 10**6:
        detail = f"{excerpt(count)} {unit} is not in 1980 to 2200; is input.time_unit wrong?"
        raise RecordError(BAD_TIME, field, detail)
    if isinstance(nanoseconds, int):
        return nanoseconds // 10**6
    # Round to microseconds first, or a fraction such as .123 may fall just short of itself.
    return round(Fraction(count) * _NANOSECONDS[unit] / 1000) // 1000


def _iso_time(text: str, field: str) -> int:
    match = _ISO.fullmatch(text)
    if not match:
        detail = f"{excerpt(text)} is not a time like 2026-03-01T12:00:00Z"
        raise RecordError(BAD_TIME, field, detail)
    if not match["zone"]:
        detail = f"{excerpt(text)} has no zone; end the time with Z or an offset like +01:00"
        raise RecordError(BAD_TIME, field, detail)
    # Rewritten as RFC 3339 and parsed by msgspec, so that the fast path and this one agree.
    offset = f"{match['hours']}:{match['minutes'] or '00'}" if match["hours"] else "Z"
    local = "{year}-{month}-{day}T{hour}:{minute}:{second}.{fraction}".format_map(
        match.groupdict("00")
    )
    try:
        time = to_milliseconds(msgspec.convert(local + offset, datetime))
    except msgspec.ValidationError:
        raise RecordError(BAD_TIME, field, f"there is no such time as {excerpt(text)}") from None
    if not EARLIEST <= time < TOO_LATE:
        raise RecordError(BAD_TIME, field, f"{excerpt(text)} is not in 1700 to 2200")
    return time

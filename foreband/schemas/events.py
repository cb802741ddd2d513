"""The events by which operators say what they know, and the rules by which one is refused."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any, Literal, NamedTuple, get_args

import msgspec
from msgspec.structs import replace

from foreband.arrays import NEVER
from foreband.schemas.decoding import fields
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
from foreband.schemas.messages import Event, EventKind, to_datetime, to_milliseconds
from foreband.schemas.settings import Limits

DEAD_LETTERS = CLASH, UNKNOWN_SERIES, RETIRED = "clash", "unknown_series", "retired"
"""The kinds of dead letter for an event that is sound in itself, and for a reading of a series that
an event has ended."""
KINDS: tuple[EventKind, ...] = get_args(EventKind)
PERIODS = ("exclude", "outage", "transfer")
"""The kinds that last for a period. The others happen once."""
ENDINGS = ("retire", "rename")
"""The kinds after which a series takes no more readings."""
MOST_EVENTS = 100_000

_FIELDS = ("series", "kind", "from", "to", "value", "other", "note", "available_at")
_OWN_FIELDS = ("schema_version", "id", "status", "reason", "offset")
_OTHER = {
    "transfer": "the series that is carried",
    "rename": "the new name",
    "like": "the series to start from",
}
_LONGEST_NOTE = 200


def read_event(found: object, limits: Limits | None = None) -> Event:
    """Check the fields of one event, and return it with its id. Raises `RecordError`.

    Unlike a reading, an event may have no unknown field, since a misspelt `to` would last for ever.

    >>> read_event({"series": "a", "kind": "exclude", "from": "2026-03-02T00:00Z"}).id
    'be6aa47fed02'
    """
    given = {k: v for k, v in fields.read_object(found, "record").items() if v not in (None, "")}
    limits = limits or Limits()
    if unknown := sorted(given.keys() - {*_FIELDS, *_OWN_FIELDS}):
        cause = f"there is no field {excerpt(unknown[0])}; an event has {', '.join(_FIELDS)}"
        raise RecordError(MALFORMED, "record", cause)
    series = fields.read_name(fields.required(given, "series"), "series", limits)
    if (kind := fields.required(given, "kind")) not in KINDS:
        cause = f"there is no kind {excerpt(kind)}; use one of {', '.join(KINDS)}"
        raise RecordError(BAD_VALUE, "kind", cause)
    note = str(given.get("note", ""))
    if len(note) > _LONGEST_NOTE or not note.isprintable():
        raise RecordError(BAD_VALUE, "note", f"give one line of up to {_LONGEST_NOTE} characters")
    start, end, available_at = (_time(given, name) for name in ("from", "to", "available_at"))
    event = Event(
        schema_version=1,
        series=series,
        kind=kind,
        start=start,
        end=end,
        value=fields.read_number(given.get("value"), "value"),
        other=fields.read_name(given["other"], "other", limits) if "other" in given else None,
        note=note,
        available_at=available_at,
    )
    _check_fields(event)
    if kind == "withdraw":
        return replace(event, id=fields.read_name(fields.required(given, "id"), "id", limits))
    return identified(event)


def identified(event: Event) -> Event:
    """Return an event with the id that follows from what it says, so that a repeat is harmless."""
    # A series may be reset any number of times, and only the time of asking tells those apart.
    start = event.start or (event.available_at if event.kind == "reset" else None)
    said = event.series, event.kind, start, event.end, event.value, event.other
    return replace(event, id=hashlib.sha256(msgspec.json.encode(said)).hexdigest()[:12])


def span(event: Event) -> tuple[int, int]:
    """Return an event's `from` and `to` in milliseconds since 1970, as `±NEVER` where absent."""
    return (
        to_milliseconds(event.start) if event.start else NEVER,
        to_milliseconds(event.end) if event.end else -NEVER,
    )


def needed_series(event: Event) -> list[str]:
    """Return the series that must exist for an event, which leaves out any that it creates."""
    if event.kind == "withdraw":
        return []
    names = {"transfer": [event.series, event.other], "like": [event.other]}
    return [name for name in names.get(event.kind, [event.series]) if name]


def handover_of(event: Event) -> tuple[str, str] | None:
    """Return the series whose state a `rename` or a `like` passes on, and the new series."""
    pair = event.series, event.other or ""
    return {"rename": pair, "like": pair[::-1]}.get(event.kind)


def describe(event: Event) -> str:
    """Return an event as a phrase, with its times in UTC.

    >>> describe(read_event({"series": "a", "kind": "rename", "other": "b"}))
    "the rename of 'a' to 'b'"
    """
    series, other = repr(event.series), repr(event.other)
    what = {
        "exclude": f"the exclusion of {series}",
        "outage": f"the limit of {event.value:g} on {series}"
        if event.value is not None
        else f"the outage of {series}",
        "transfer": f"the transfer of {other} to {series}",
        "retire": f"the retirement of {series}",
        "reset": f"the reset of {series}",
        "rename": f"the rename of {series} to {other}",
        "like": f"the start of {series} from {other}",
        "withdraw": f"the withdrawal of {event.id}",
    }[event.kind]
    times = (("from", event.start), ("to", event.end))
    return " ".join([what, *(f"{word} {at:%Y-%m-%dT%H:%MZ}" for word, at in times if at)])


class _Claim(NamedTuple):
    """What an event says about one series, from `start` to before `end`."""

    role: Literal["excluded", "zero", "capped", "carried", "carrier", "ended", "reset", "begun"]
    start: int
    end: int
    event: Event


class Events:
    """The events that stand, in the order in which they were added.

    The result depends only on that order, so every reader of the events topic finds the same.
    """

    def __init__(self, events: Iterable[Event] = ()) -> None:
        self.by_id: dict[str, Event] = {}
        self._claims: dict[str, list[_Claim]] = {}
        for event in events:
            self.add(event)

    def __iter__(self) -> Iterator[Event]:
        return iter(self.by_id.values())

    def __len__(self) -> int:
        return len(self.by_id)

    def of_series(self, series: str) -> list[Event]:
        """Return the events that say anything about a series."""
        return [claim.event for claim in self._claims.get(series, ())]

    def ending_of(self, series: str) -> Event | None:
        """Return the event that retires or renames a series, if there is one."""
        return next((c.event for c in self._claims.get(series, ()) if c.role == "ended"), None)

    def add(self, event: Event) -> None:
        """Add or withdraw an event, or raise `RecordError` and change nothing.

        A repeat changes nothing. An event that only adds `to` to an earlier one replaces that.
        """
        if event.kind == "withdraw":
            if event.id not in self.by_id or self.by_id[event.id].series != event.series:
                cause = f"{event.series!r} has no event {excerpt(event.id)}"
                raise RecordError(BAD_NAME, "id", cause)
            return self._remove(event.id)
        if event.id in self.by_id:
            return None
        if len(self) >= MOST_EVENTS:
            raise RecordError(OVER_LIMIT, "record", f"{MOST_EVENTS} events stand; withdraw some")
        open_ended = identified(replace(event, end=None)).id
        for series, claim in _claims_of(event).items():
            for earlier in self._claims.get(series, ()):
                if earlier.event.id != open_ended and _clash(earlier, claim):
                    cause = f"it clashes with {describe(earlier.event)} (id {earlier.event.id})"
                    raise RecordError(CLASH, "kind", cause)
        if open_ended in self.by_id:
            self._remove(open_ended)
        self.by_id[event.id] = event
        for series, claim in _claims_of(event).items():
            self._claims.setdefault(series, []).append(claim)
        return None

    def follow(self, record: bytes | None) -> Event | None:
        """Apply a record of the events topic if it is an accepted event, and return any answer.

        An *answer* is the copy of an event that a worker writes, with its `status`.
        """
        try:
            answer = msgspec.json.decode(record or b"", type=Event)
            if answer.status == "accepted":
                checked = read_event(msgspec.to_builtins(answer))
                with suppress(RecordError):
                    self.add(checked)
        except (ValueError, RecursionError):
            return None
        return answer if answer.status else None

    def _remove(self, identity: str) -> None:
        for series in _claims_of(self.by_id.pop(identity)):
            self._claims[series] = [c for c in self._claims[series] if c.event.id != identity]


def _time(given: Mapping[str, Any], name: str) -> datetime | None:
    return to_datetime(fields.read_time(given[name], name, None)) if name in given else None


def _check_fields(event: Event) -> None:
    """Raise `RecordError` if an event lacks a field that its kind needs, or has one too many."""
    kind, (start, end) = event.kind, span(event)
    if kind in _OTHER and event.other is None:
        raise RecordError(MISSING_FIELD, "other", f"{kind} needs it, to name {_OTHER[kind]}")
    if kind in ("outage", "transfer") and event.start is None:
        raise RecordError(MISSING_FIELD, "from", f"{kind} needs the time at which it begins")
    for name, given, kinds in (
        ("other", event.other, tuple(_OTHER)),
        ("value", event.value, ("outage", "like")),
        ("to", event.end, PERIODS),
    ):
        if given is not None and kind not in kinds:
            raise RecordError(MALFORMED, name, f"{kind} takes none; it is for {', '.join(kinds)}")
    if event.other == event.series:
        raise RecordError(BAD_NAME, "other", f"it must name a series other than {event.series!r}")
    if kind == "like" and event.value is not None and not 1e-9 <= event.value <= 1e9:
        raise RecordError(BAD_VALUE, "value", "the size must be a factor from 1e-9 to 1e9")
    if end <= start:
        times = f"{event.end:%Y-%m-%dT%H:%MZ} is not after {event.start:%Y-%m-%dT%H:%MZ}"
        raise RecordError(BAD_TIME, "to", f"the period is reversed or empty: {times}")


def _claims_of(event: Event) -> dict[str, _Claim]:
    outage = "capped" if event.value else "zero"
    roles: dict[str, tuple[Any, ...]] = {
        "exclude": ("excluded",),
        "outage": (outage,),
        "transfer": ("carrier", "carried"),
        "retire": ("ended",),
        "reset": ("reset",),
        "rename": ("ended", "begun"),
        "like": ("begun",),
    }
    names = zip((event.series, event.other or ""), roles[event.kind], strict=False)
    return {name: _Claim(role, *span(event), event) for name, role in names}


def _clash(one: _Claim, other: _Claim) -> bool:
    """Return whether two claims about the same series cannot both be true."""
    roles = {one.role, other.role}
    if "ended" in roles:
        ended, rest = (one, other) if one.role == "ended" else (other, one)
        # An ending without a time happens when it is declared, so it follows all earlier events.
        is_later = rest.start >= ended.start if ended.event.start else rest is other
        return len(roles) == 1 or (is_later and rest.role != "excluded")
    if roles & {"excluded", "reset", "begun"}:
        return roles == {"begun"}
    agree = roles in ({"carrier"}, {"zero"}, {"zero", "carried"}) or (
        roles == {"capped"} and one.event.value == other.event.value
    )
    return one.start < other.end and other.start < one.end and not agree

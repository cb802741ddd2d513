"""The messages on Foreband's topics. Fields may be added; none is ever removed or changed."""

from datetime import UTC, date, datetime, timedelta
from typing import Literal, get_args

import msgspec

DEFAULT_GROUP = "default"
FALLBACK = "fallback"
"""The `model` of a forecast that no trained model made. Its `model_version` is 0."""

Status = Literal["warming_up", "fallback", "ok"]
AlertKind = Literal[
    "spike",
    "level_shift",
    "stuck",
    "silent",
    "reset",
    "split_series",
    "drift",
    "capacity",
    "covariate",
    "sparse",
]
WarningKind = Literal[
    "unusual_reading",
    "stuck",
    "sparse",
    "covariate",
    "model_outperformed",
    "member_absent",
    "excluded",
    "outage",
    "transfer",
]
EventKind = Literal[
    "exclude", "outage", "transfer", "retire", "reset", "rename", "like", "withdraw"
]
WARNINGS: tuple[WarningKind, ...] = get_args(WarningKind)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)


def to_datetime(time: int) -> datetime:
    """Convert milliseconds since 1970 to a UTC datetime."""
    return _EPOCH + timedelta(milliseconds=time)


def to_milliseconds(time: datetime) -> int:
    """Convert a datetime with a zone to milliseconds since 1970, rounded down."""
    return (time - _EPOCH) // _MILLISECOND


class Reading(msgspec.Struct, gc=False):
    """A decoded reading. `time` is the start of its interval, in milliseconds since 1970."""

    series: str
    time: int
    value: float | None
    covariates: dict[str, float] | None = None
    source: str | None = None
    """The measurement and tags of a Telegraf or Influx point, if the Kafka key named its series."""


class Covariates(msgspec.Struct, gc=False):
    """Decoded covariates for one `series` or, if that is None, for all series of `group`.

    `time` is the time that the values are for, and `available_at` is when they became known. Both
    are in milliseconds since 1970.
    """

    time: int
    covariates: dict[str, float]
    series: str | None = None
    group: str = DEFAULT_GROUP
    available_at: int | None = None


class Event(msgspec.Struct, kw_only=True, omit_defaults=True, frozen=True, gc=False):
    """Something that an operator knows about a series, from the time `from` to before `to`.

    A worker answers each event on the same topic, with a copy that has its `id` and `status`.
    docs/events.md describes each kind and field.
    """

    schema_version: int = 0
    id: str = ""
    series: str
    kind: EventKind
    start: datetime | None = msgspec.field(default=None, name="from")
    end: datetime | None = msgspec.field(default=None, name="to")
    value: float | None = None
    other: str | None = None
    note: str = ""
    available_at: datetime | None = None
    status: Literal["accepted", "refused"] | None = None
    reason: str = ""
    """Why the event was refused."""
    offset: int | None = None
    """The Kafka offset of the record that is answered."""


class Interval(msgspec.Struct, gc=False):
    """A prediction interval, with a `lower` and an `upper` bound for each target time.

    On average, the share `coverage` of the readings should fall between the bounds.
    """

    coverage: float
    lower: list[float]
    upper: list[float]


class TotalInterval(msgspec.Struct, gc=False):
    """A prediction interval that should hold a sum or a peak with the probability `coverage`."""

    coverage: float
    lower: float
    upper: float


class Total(msgspec.Struct, gc=False):
    """The forecast of one figure over all the target times: their sum, or their peak."""

    median: float
    intervals: list[TotalInterval]


class Exceedance(msgspec.Struct, omit_defaults=True, gc=False):
    """The probability of passing a limit: at each target time, and at `any` of them.

    In `exceedance` that is a reading above `capacity`, and in `reverse_exceedance` one below it. If
    the limit changes within the forecast, `capacities` has it for each target time, with null where
    there is none, and `capacity` is the tightest.
    """

    capacity: float
    probability: list[float]
    any: float | None = None
    capacities: list[float | None] = []


class Forecast(msgspec.Struct, kw_only=True, omit_defaults=True, gc=False):
    """The forecast of one series: a median and prediction intervals for each of `target_times`.

    `issued_at` is the time of the newest reading that was used, and not the clock time.
    docs/messages.md describes each field.
    """

    schema_version: int
    series: str
    issued_at: datetime
    revision: int = 0
    step: str
    status: Status
    model: str
    model_version: int
    warnings: list[WarningKind] = []
    absent: list[str] = []
    weights: dict[str, float] = {}
    target_times: list[datetime]
    median: list[float]
    intervals: list[Interval]
    unit: str | None = None
    exceedance: Exceedance | None = None
    reverse_exceedance: Exceedance | None = None
    sum: Total | None = None
    peak: Total | None = None
    scenarios: list[list[float]] | None = None
    events: list[Event] = []


class Schedule(Forecast, kw_only=True):
    """A forecast of every step of the next local `day`, issued at a set time, the `gate`.

    It uses the readings that had arrived by the gate. `age_seconds` is the time from `issued_at` to
    the gate. `late` is true if the schedule was made well after the gate.
    """

    gate: datetime
    day: date
    age_seconds: float
    late: bool


class Alert(msgspec.Struct, kw_only=True):
    """An event in a series that a person or the retrainer should know of.

    `time` is event time, and the keys of `evidence` depend on `kind`. The same event always has the
    same `id`.
    """

    schema_version: int = 1
    id: str
    series: str
    group: str
    time: datetime
    kind: AlertKind
    evidence: dict[str, float | str]


class DeadLetter(msgspec.Struct, kw_only=True):
    """A record that was refused, with the reason and its place in its topic.

    `key` and `original` are the record's own bytes, as base64 in JSON. If they had to be cut
    short, `reason` says so.
    """

    schema_version: int = 1
    topic: str
    partition: int
    offset: int
    """The record's Kafka offset. From `pipe` it is the line number, and `topic` is `stdin`."""
    kind: str
    """The class of the fault, from a small fixed set such as `malformed` or `too_late`."""
    field: str
    reason: str
    key: bytes | None
    original: bytes

"""Decide which forecasts and schedules the broker should retain, and until when."""

import re
from collections.abc import Collection
from datetime import date, datetime
from typing import Annotated, NamedTuple

import msgspec

from foreband.mqtt.topics import as_level
from foreband.schemas.messages import Alert, to_milliseconds
from foreband.schemas.step import DAY, HOUR, MINUTE, SECOND

_STEP = re.compile(r"^P(T?)([0-9]+)([SMHD])$")
_UNITS = {"TS": SECOND, "TM": MINUTE, "TH": HOUR, "D": DAY, "M": 31 * DAY}
_SCHEDULE_LIFE = 50 * HOUR
"""The longest time from a gate to the end of the next day, with room for a change of the clocks."""
_Time = Annotated[datetime, msgspec.Meta(tz=True)]


class _Forecast(msgspec.Struct, gc=False):
    """The fields of any forecast or schedule that say how new it is, and how far it reaches."""

    series: str
    issued_at: _Time
    step: str
    target_times: Annotated[list[_Time], msgspec.Meta(min_length=1)]
    revision: int = 0
    gate: _Time | None = None
    day: date | None = None


class Outgoing(NamedTuple):
    """A message to publish. `expires` is in milliseconds since 1970, and None for a deletion."""

    kind: str
    topic: str
    payload: bytes = b""
    expires: int | None = None


class _Newest(NamedTuple):
    series: str
    order: tuple[datetime, int]
    expires: int


class Retained:
    """The newest message for each topic under `root`, and the changes that the broker lacks.

    A forecast lasts until its last step ends, or for `max_age` milliseconds after a worker
    published it. A schedule lasts until its day ends. All times are milliseconds since 1970.
    """

    def __init__(self, root: str, max_age: int) -> None:
        self._root, self._max_age = root, max_age
        self._newest: dict[str, _Newest] = {}
        self._unsent: dict[str, Outgoing] = {}
        self._alerts: list[Outgoing] = []
        self._on_broker: dict[str, int] = {}
        """The hash of the payload in each topic that the broker is known to retain."""

    def life(self, kind: str) -> int:
        """Return the longest time for which a record of a Kafka topic may be worth publishing."""
        return _SCHEDULE_LIFE if kind.endswith("schedules") else self._max_age

    def found(self, topic: str, payload: bytes) -> None:
        """Note a message that the broker had retained before this bridge connected."""
        self._on_broker.setdefault(topic, hash(payload))

    def offer(self, kind: str, payload: bytes, published: int, now: int) -> None:
        """Take a record of the Kafka topic `kind`. Raises ValueError if no worker wrote it so."""
        if kind == "alerts":
            return self._offer_alert(payload, published, now)
        forecast = msgspec.json.decode(payload, type=_Forecast)
        topic = f"{self._root}/{kind}/{as_level(forecast.series)}"
        if forecast.day:  # or tomorrow's schedule would replace the one that is in force
            topic += f"/{forecast.day}"
        end = to_milliseconds(forecast.target_times[-1]) + _length(forecast.step)
        expires = min(end, published + self.life(kind))
        order = forecast.gate or forecast.issued_at, forecast.revision
        held = self._newest.get(topic)
        if expires > now and not (held and held.expires > now and held.order > order):
            self._newest[topic] = _Newest(forecast.series, order, expires)
            self._unsent[topic] = Outgoing(kind, topic, payload, expires)
        return None

    def changes(self, now: int, retired: Collection[str]) -> list[Outgoing]:
        """Return the messages that bring the broker up to date, and take them as published."""
        for topic, held in list(self._newest.items()):
            if held.expires <= now or held.series in retired:
                del self._newest[topic]
        changes, self._alerts = self._alerts, []
        for topic, message in self._unsent.items():
            if topic in self._newest and self._on_broker.get(topic) != hash(message.payload):
                self._on_broker[topic] = hash(message.payload)
                changes.append(message)
        self._unsent.clear()
        for topic in self._on_broker.keys() - self._newest.keys():
            del self._on_broker[topic]
            changes.append(Outgoing("deletions", topic))
        return changes

    def _offer_alert(self, payload: bytes, published: int, now: int) -> None:
        alert = msgspec.json.decode(payload, type=Alert)
        if alert.kind == "capacity":
            target = msgspec.convert(alert.evidence.get("target_time"), _Time)
            expires = min(published, to_milliseconds(target)) + self._max_age
            if expires > now:
                topic = f"{self._root}/alerts/{as_level(alert.series)}"
                self._alerts.append(Outgoing("alerts", topic, payload, expires))


def _length(step: str) -> int:
    """Return the milliseconds in a forecast's `step`, such as PT15M. A month has 31 days."""
    if not (found := _STEP.match(step)) or found[1] + found[3] not in _UNITS:
        raise ValueError("its step is not a duration")
    return int(found[2]) * _UNITS[found[1] + found[3]]

"""Decode the payloads that field devices publish into readings."""

import re
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from foreband.mqtt.topics import is_output, match
from foreband.schemas.decoding import fields
from foreband.schemas.decoding.reasons import BAD_TIME, BAD_VALUE, MISSING_FIELD, excerpt
from foreband.schemas.decoding.text import read_json, read_text
from foreband.schemas.errors import RecordError
from foreband.schemas.messages import Reading
from foreband.schemas.mqtt_settings import PLACEHOLDER, Source
from foreband.schemas.settings import InputSettings, Limits

_NO_VALUE = ("unavailable", "unknown")
"""The states that Home Assistant publishes for a sensor without a value."""
_LOCAL_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?", re.ASCII)
_ABSENT = object()


class Message(NamedTuple):
    """An MQTT message that arrived at `arrival`, in milliseconds since 1970."""

    topic: str
    payload: bytes
    arrival: int
    is_retained: bool = False
    """The broker had stored it before the subscription, so it may be of any age."""
    is_redelivered: bool = False


class PayloadDecoder:
    """A decoder for the topics of `sources`, which passes over the bridge's own under `root`."""

    def __init__(
        self, sources: tuple[Source, ...], root: str, input: InputSettings, limits: Limits
    ) -> None:
        self._sources, self._root, self._limits = sources, root, limits
        self._time_unit = input.time_unit
        self._stamps: dict[str, int] = {}
        self._last_stamp = 0

    def decode(self, message: Message) -> list[Reading | RecordError]:
        """Return a reading, or why there is none, for each source that takes the message."""
        # An empty payload only deletes a retained message.
        if not message.payload or is_output(self._root, message.topic):
            return []
        found: list[Reading | RecordError] = []
        for source in self._sources:
            if (levels := match(source.topic, message.topic)) is not None:
                try:
                    if reading := self._reading(source, levels, message):
                        found.append(reading)
                except RecordError as error:
                    found.append(error.with_traceback(None))  # its frames hold the whole payload
        return found

    def _reading(self, source: Source, levels: dict[str, str], message: Message) -> Reading | None:
        limits = self._limits
        text = read_text(message.payload, "payload", limits).strip()
        content = read_json(text, "payload", limits) if text.startswith(("{", "[", '"')) else text
        is_bare = isinstance(content, str)
        stated = _at(content, source.time or "time")
        if stated is _ABSENT and message.is_retained:
            return None
        if source.template:
            name: object = PLACEHOLDER.sub(lambda each: levels[each[1]], source.template)
        else:
            name = _required(content, "series")
        series = fields.read_name(name, "series", limits)
        raw = content if is_bare else _required(content, source.value)
        if isinstance(raw, dict | list):
            detail = f"it is {excerpt(raw)}; give the path to a number in mqtt.readings.value"
            raise RecordError(BAD_VALUE, source.value, detail)
        value = None if raw in _NO_VALUE else fields.read_number(raw, source.value)
        covariates = None
        if (given := _at(content, "covariates")) not in (_ABSENT, None):
            covariates = fields.read_covariates(given, "covariates", limits)
        if source.time or stated is not _ABSENT:
            path = source.time or "time"
            time = self._time(_required(content, path), path, source, message.arrival)
        elif message.is_redelivered:
            detail = "it has none and was delivered before, so it might count twice"
            raise RecordError(BAD_TIME, "time", detail)
        else:
            time = self._stamp(series, message.arrival)
        return Reading(series, time, value, covariates or None)

    def _time(self, found: object, path: str, source: Source, arrival: int) -> int:
        if not (isinstance(found, str) and _LOCAL_TIME.fullmatch(found)):
            return fields.read_time(found, path, source.time_unit or self._time_unit)
        if not source.timezone:
            detail = f"{excerpt(found)} has no zone; set mqtt.readings.timezone"
            raise RecordError(BAD_TIME, path, detail)
        as_utc = fields.read_time(f"{found}Z", path, None)
        local, zone = datetime.fromisoformat(found), ZoneInfo(source.timezone)
        # When the clocks go back an hour comes twice, and the arrival tells which is meant.
        offsets = (zone.utcoffset(local.replace(fold=fold)) for fold in (0, 1))
        times = (as_utc - int(each.total_seconds()) * 1000 for each in offsets if each is not None)
        return min(times, key=lambda time: abs(time - arrival))

    def _stamp(self, series: str, arrival: int) -> int:
        """Return the arrival, or a little later: a worker counts two readings of a time as one."""
        if arrival > self._last_stamp:
            self._stamps.clear()
        stamp = self._stamps[series] = max(arrival, self._stamps.get(series, 0) + 1)
        self._last_stamp = max(self._last_stamp, stamp)
        return stamp


def _at(content: object, path: str) -> object:
    """Return what a path such as `ENERGY.Power.0` leads to, or `_ABSENT`."""
    if isinstance(content, dict) and path in content:  # a field's own name may hold a dot
        return content[path]
    for part in path.split("."):
        inner = _ABSENT
        if isinstance(content, dict):
            inner = content.get(part, _ABSENT)
        elif isinstance(content, list):
            with suppress(ValueError, IndexError):
                inner = content[int(part)]
        content = inner
    return content


def _required(content: object, path: str) -> object:
    if (found := _at(content, path)) is _ABSENT:
        raise RecordError(MISSING_FIELD, path, "the payload has no such field")
    return found

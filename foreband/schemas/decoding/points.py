"""Parse Telegraf JSON and Influx line protocol, which both write points with tags and fields."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from foreband.schemas.decoding.fields import DECIMAL, read_object, read_time, required
from foreband.schemas.decoding.reasons import MALFORMED, MISSING_FIELD, excerpt
from foreband.schemas.errors import RecordError

# Possessive quantifiers keep every match linear in the length of the record.
_WORD = r"(?:[^\\,= \n]++|\\.)++"
_BOOLEAN = "true|True|TRUE|t|T|false|False|FALSE|f|F"
_VALUE = rf'"(?:[^"\\]++|\\[\s\S])*+"|[+-]?[0-9]++i|[0-9]++u|{DECIMAL}|NaN|{_BOOLEAN}'
_LINE = re.compile(
    rf"(?P<measurement>(?:[^\\, \n]++|\\.)++)(?P<tags>(?:,{_WORD}={_WORD})*+)"
    rf" ++(?P<fields>{_WORD}=(?:{_VALUE})(?:,{_WORD}=(?:{_VALUE}))*+)"
    r"(?: ++(?P<timestamp>-?[0-9]++))?[ \t\r]*+(?:\n|\Z)"
)
_TAG = re.compile(rf",({_WORD})=({_WORD})")
_FIELD = re.compile(rf"({_WORD})=({_VALUE})(?:,|\Z)")
_BLANKS_AND_COMMENTS = re.compile(r"(?:[ \t\r\n]++|#[^\n]*+)*+")
_ESCAPED = re.compile(r"\\([\\,= ])")
_PART = re.compile(r"(?:[^\\,]++|\\.)++")
_SEPARATOR = re.compile(r"[\\,=]")


class Point(NamedTuple):
    """One Telegraf metric or Influx line. `time` is in milliseconds since 1970."""

    measurement: str
    tags: dict[str, str]
    fields: dict[str, Any]
    time: int

    @property
    def identity(self) -> str:
        """The measurement and its sorted tags as one name, escaped so that it is unique.

        >>> Point("power", {"site": "north", "phase": "a"}, {}, 0).identity
        'power,phase=a,site=north'
        """
        tags = (f"{_escape(tag)}={_escape(text)}" for tag, text in sorted(self.tags.items()))
        return ",".join((_escape(self.measurement), *tags))


def has_tag(identity: str, tag: str, text: str) -> bool:
    """Return whether a point's `identity` includes `tag` with the value `text`.

    >>> has_tag("power,host=gw1", "host", "gw1"), has_tag("power,host=gw10", "host", "gw1")
    (True, False)
    """
    return f"{_escape(tag)}={_escape(text)}" in _PART.findall(identity)


def is_telegraf(record: dict[str, Any]) -> bool:
    """Return whether a JSON object has Telegraf's shape.

    A plain reading, with `time`, never has.
    """
    return "time" not in record and (
        isinstance(record.get("metrics"), list)
        or (isinstance(record.get("fields"), dict) and "timestamp" in record)
    )


def telegraf_points(record: dict[str, Any], unit: str | None) -> Iterator[Point]:
    """Yield the points of one Telegraf metric or a batch. Times are in `unit`, or in seconds."""
    metrics = record.get("metrics", [record])
    if not isinstance(metrics, list):
        raise RecordError(MALFORMED, "metrics", f"expected a list, found {excerpt(metrics)}")
    for found in metrics:
        metric = read_object(found, "metrics")
        fields = read_object(required(metric, "fields"), "fields")
        tags = read_object(metric.get("tags") or {}, "tags")
        yield Point(
            _label(required(metric, "name"), "name"),
            {tag: _label(text, "tags") for tag, text in tags.items()},
            fields,
            read_time(required(metric, "timestamp"), "timestamp", unit or "s"),
        )


def is_influx(text: str) -> bool:
    """Return whether the text starts with a whole Influx line with a timestamp, and not as JSON."""
    start = _next_line(text, 0)
    if text.startswith(("{", "[", '"'), start):
        return False
    line = _LINE.match(text, start)
    return line is not None and line["timestamp"] is not None


def influx_points(text: str, unit: str | None) -> Iterator[Point]:
    """Yield a point for each line of Influx line protocol. Times are in `unit`, or nanoseconds.

    Raises RecordError at a line that is malformed or has no timestamp.
    """
    start = _next_line(text, 0)
    while start < len(text):
        line = _LINE.match(text, start)
        if not line:
            number = text.count("\n", 0, start) + 1
            detail = f"line {number} is not Influx line protocol: {excerpt(text[start:])}"
            raise RecordError(MALFORMED, "record", detail)
        if line["timestamp"] is None:
            # Influx would use the time of arrival, which no replay could reproduce.
            raise RecordError(MISSING_FIELD, "timestamp", f"{excerpt(line[0])} has none")
        yield Point(
            _unescape(line["measurement"]),
            {_unescape(tag): _unescape(label) for tag, label in _TAG.findall(line["tags"])},
            {_unescape(name): _field(token) for name, token in _FIELD.findall(line["fields"])},
            read_time(line["timestamp"], "timestamp", unit or "ns"),
        )
        start = _next_line(text, line.end())


def _next_line(text: str, start: int) -> int:
    skipped = _BLANKS_AND_COMMENTS.match(text, start)
    return skipped.end() if skipped else start


def _field(token: str) -> str | bool | float:
    if token[0] == '"':
        return token[1:-1]  # only a number is of use, and a number has no escapes
    if token[0] in "tTfF":
        return token[0] in "tT"
    return float(token.rstrip("iu"))


def _label(found: object, field: str) -> str:
    if not isinstance(found, str | int) or isinstance(found, bool):
        raise RecordError(MALFORMED, field, f"expected text, found {excerpt(found)}")
    return str(found)


def _unescape(word: str) -> str:
    return _ESCAPED.sub(r"\1", word) if "\\" in word else word


def _escape(word: str) -> str:
    return _SEPARATOR.sub(r"\\\g<0>", word)

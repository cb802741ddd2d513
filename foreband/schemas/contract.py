"""Generate JSON Schema and AsyncAPI documents from the message types.

`python -m deploy.generate` writes them to docs/schemas/. The docstring of each message class
becomes its description there.
"""

import inspect
from collections.abc import Iterator
from datetime import datetime
from importlib.metadata import version
from typing import Annotated, Any, NamedTuple

import msgspec
from msgspec import inspect as types

from foreband.schemas.decoding.fields import LARGEST
from foreband.schemas.hierarchy import ReconciledForecast, ReconciledSchedule
from foreband.schemas.messages import Alert, DeadLetter, Event, Forecast, Schedule
from foreband.schemas.model_events import ModelEvent
from foreband.schemas.settings import Settings

Document = dict[str, Any]

_Name = Annotated[str, msgspec.Meta(min_length=1, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]
_Number = Annotated[float, msgspec.Meta(ge=-LARGEST, le=LARGEST)]


class Reading(msgspec.Struct):
    """One value of one series. `time` is the start of its interval, and a missing `value` is null.

    This is the plain form. docs/input.md lists the other forms that are accepted.
    """

    series: _Name
    time: datetime
    value: _Number | None
    covariates: dict[_Name, _Number | None] | None = None


class Covariates(msgspec.Struct):
    """Values for a future `time`, such as a weather forecast, for one `series` or a `group`.

    A forecast uses the newest revision whose `available_at` has passed, in event time.
    """

    time: datetime
    covariates: dict[_Name, _Number | None]
    series: _Name | None = None
    group: _Name | None = None
    available_at: datetime | None = None


class _Topic(NamedTuple):
    message: str
    payload: Any
    key: str
    actions: tuple[str, ...]
    """The AsyncAPI actions, "send" or "receive", that Foreband takes on the topic."""
    event_id: str | None = None
    """The meaning of `ce_id`, where records have CloudEvents headers."""


_SERIES = "The name of the series."
_TOPICS = {
    "readings": _Topic("reading", Reading, _SERIES, ("receive",)),
    "covariates": _Topic("covariates", Covariates, "The series or the group.", ("receive",)),
    "events": _Topic("event", Event, _SERIES, ("send", "receive")),
    "forecasts": _Topic(
        "forecast", Forecast, _SERIES, ("send",), "ISSUED_AT/SERIES, or ISSUED_AT~REVISION/SERIES"
    ),
    "schedules": _Topic("schedule", Schedule, _SERIES, ("send",), "gate/GATE/SERIES"),
    "reconciled": _Topic(
        "reconciled", ReconciledForecast, _SERIES, ("send",), "reconciled/ISSUED_AT/SERIES"
    ),
    "reconciled-schedules": _Topic(
        "reconciled-schedule", ReconciledSchedule, _SERIES, ("send",), "reconciled/gate/GATE/SERIES"
    ),
    "alerts": _Topic("alert", Alert, _SERIES, ("send", "receive"), "The alert's id."),
    "dead-letters": _Topic(
        "dead-letter", DeadLetter, "The refused record's key.", ("send",), "TOPIC/PARTITION/OFFSET"
    ),
    "models": _Topic(
        "model-event", ModelEvent, "Begins with MODEL/.", ("send", "receive"), "Random."
    ),
}


def documents() -> dict[str, Document]:
    """Return a JSON Schema for each topic's messages, and the AsyncAPI document, by file name."""
    schemas = {f"{t.message}.schema.json": _json_schema(t.payload) for t in _TOPICS.values()}
    return schemas | {"asyncapi.json": _asyncapi()}


def _json_schema(payload: Any) -> Document:
    (schema,), definitions = _schemas([payload], "#/$defs/{name}")
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, **schema, "$defs": definitions}


def _asyncapi() -> Document:
    payloads, definitions = _schemas(
        [topic.payload for topic in _TOPICS.values()], "#/components/schemas/{name}"
    )
    defaults = Settings()
    prefix = {"description": "The setting `prefix`.", "default": defaults.prefix}
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "Foreband",
            "version": version("foreband"),
            "description": "Subscribers must set `isolation.level=read_committed`.",
        },
        "defaultContentType": "application/json",
        "servers": {"local": {"host": defaults.brokers, "protocol": "kafka"}},
        "channels": {
            name: {
                "address": f"{{prefix}}.{name}",
                "parameters": {"prefix": prefix},
                "messages": {topic.message: _message(topic, payload)},
            }
            for (name, topic), payload in zip(_TOPICS.items(), payloads, strict=True)
        },
        "operations": {
            f"{action}-{name}": {"action": action, "channel": {"$ref": f"#/channels/{name}"}}
            for name, topic in _TOPICS.items()
            for action in topic.actions
        },
        "components": {"schemas": definitions},
    }


def _message(topic: _Topic, payload: Document) -> Document:
    key = {"type": "string", "description": topic.key}
    message = {"payload": payload, "bindings": {"kafka": {"key": key, "bindingVersion": "0.5.0"}}}
    if topic.event_id:
        headers = {
            "content-type": {"const": "application/json"},
            "ce_specversion": {"const": "1.0"},
            "ce_type": {"const": f"foreband.{topic.message}"},
            "ce_source": {"type": "string", "pattern": "^/foreband/"},
            "ce_id": {"type": "string", "description": topic.event_id},
            "ce_time": {"type": "string", "format": "date-time"},
        }
        message["headers"] = {"type": "object", "properties": headers, "required": list(headers)}
    return message


def _schemas(payloads: list[Any], reference: str) -> tuple[tuple[Document, ...], Document]:
    """Return the schema of each payload, and the definitions that they refer to."""
    schemas, definitions = msgspec.json.schema_components(payloads, ref_template=reference)
    for schema in schemas:
        schema.pop("discriminator", None)  # OpenAPI's keyword, which AsyncAPI spells otherwise
    for info in types.multi_type_info(payloads):
        for struct in _parts(info):
            if isinstance(struct, types.StructType):
                _complete(definitions[struct.cls.__name__], struct)
    return schemas, definitions


def _complete(definition: Document, struct: types.StructType) -> None:
    """Tidy a struct's description and mark its times as `date-time`, in place."""
    definition["description"] = inspect.cleandoc(definition.get("description", ""))
    for field in struct.fields:
        # msgspec marks a time only if its type demands a zone. On the wire, all have one.
        schema = definition["properties"][field.encode_name]
        if isinstance(field.type, types.ListType):
            kind, schema = field.type.item_type, schema["items"]
        else:
            kind = field.type
        if any(isinstance(each, types.DateTimeType) for each in getattr(kind, "types", [kind])):
            schema["format"] = "date-time"


def _parts(info: types.Type) -> Iterator[types.Type]:
    """Yield a type, and every type nested within it."""
    yield info
    if isinstance(info, types.StructType):
        for field in info.fields:
            yield from _parts(field.type)
    elif isinstance(info, types.UnionType):
        for member in info.types:
            yield from _parts(member)
    elif isinstance(info, types.ListType):
        yield from _parts(info.item_type)

"""The kinds of schema that the id in a Confluent frame can stand for.

A frame is the five bytes that Confluent's serializers put before a record: a zero, and the id of
its schema in the registry.
"""

from collections.abc import Callable
from dataclasses import dataclass

from foreband.schemas.decoding.reasons import MALFORMED


@dataclass(frozen=True)
class JsonSchema:
    """A JSON Schema. The payload is read as ordinary JSON, and is not validated against it."""


@dataclass(frozen=True)
class AvroSchema:
    """An Avro schema. `read` decodes a payload into JSON-like values, or raises ValueError."""

    read: Callable[[bytes], object]


@dataclass(frozen=True)
class UnusableSchema:
    """A schema whose records are all refused. `detail` completes the sentence "schema 7 ..."."""

    detail: str
    reason: str = MALFORMED


Schema = JsonSchema | AvroSchema | UnusableSchema
Schemas = Callable[[int], Schema]
"""A function that looks up a schema by its id. It may raise `SchemaUnavailable`."""

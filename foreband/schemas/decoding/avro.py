"""Build a reader for an Avro schema, whose work is bounded by the length of a record.

Some Avro values, such as null, take no bytes. A schema can therefore make a tiny record expand
without limit, and such schemas are refused.
"""

import io
import json
import math
import uuid
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

import fastavro
from fastavro.read import LOGICAL_READERS

from foreband.schemas.decoding.framed import AvroSchema, UnusableSchema
from foreband.schemas.decoding.reasons import OVER_LIMIT, excerpt
from foreband.schemas.settings import Limits

_VALUES_A_BYTE = 8
"""The number of decoded values that each byte of a record is allowed to yield."""
_MAX_SURPLUS = 1000
"""The most values that a record may yield beyond that allowance."""
_DECIMAL_BYTES = 128
_EPOCH = datetime(1970, 1, 1)
_NANOSECONDS = {"millis": 10**6, "micros": 10**3, "nanos": 1}
_SCALARS = ("boolean", "int", "long", "float", "double", "bytes", "string", "enum", "fixed")
_LOGICAL_TYPE_PREFIX = "foreband-"


def avro_schema(
    text: str, references: Sequence[str], limits: Limits
) -> AvroSchema | UnusableSchema:
    """Parse the schema `text`, and return a reader for its records or the reason to refuse them.

    `references` are the texts of the schemas that it uses, each after those that it uses itself.
    """
    named: dict[str, Any] = {}
    try:
        for reference in references:
            _parse_reference(_load(reference), named)
        # Only a record keeps the named types that it refers to. This one adds no bytes, and
        # has no namespace, which the types within it would inherit.
        fields = [{"name": "content", "type": _load(text)}]
        whole: Any = fastavro.parse_schema(
            {"type": "record", "name": "_ForebandFrame", "fields": fields}, named
        )
        cost = _Costs(named).of(whole["fields"][0]["type"])
        if cost.surplus > _MAX_SURPLUS:
            raise _Unbounded("has too many fields that take no bytes")
        if cost.depth > limits.nesting:
            raise _Unbounded(f"is nested too deep; limits.nesting is {limits.nesting}")
    except _Unbounded as error:
        return UnusableSchema(str(error), OVER_LIMIT)
    except Exception as error:  # fastavro raises whatever a wrong shape leads to
        return UnusableSchema(f"is not valid Avro: {excerpt(str(error))}")
    return AvroSchema(partial(_read, whole))


def _read(schema: Any, payload: bytes) -> object:
    stream = io.BytesIO(payload)
    try:
        whole: Any = fastavro.schemaless_reader(stream, schema, None)
    except Exception:  # fastavro raises many types, with messages of no use to a producer
        raise ValueError("it is damaged or cut short") from None
    if left := len(payload) - stream.tell():
        raise ValueError(f"{left} bytes are left over")
    return whole["content"]


def _parse_reference(schema: Any, named: dict[str, Any]) -> None:
    """Add a referenced schema's types to `named`, with a call to fastavro for each.

    Two references may define the same type, which a single call would refuse.
    """
    for each in schema if isinstance(schema, list) else [schema]:
        fastavro.parse_schema(each, named)


def _load(text: str) -> Any:
    return json.loads(text, object_hook=_adapt)


def _adapt(part: dict[str, Any]) -> dict[str, Any]:
    """Prepare one JSON object of a schema for fastavro, and send logical types to `_READERS`."""
    # Reading needs no default, and registries hold some that fastavro would refuse.
    part.pop("default", None)
    # fastavro trusts a schema with these keys to be parsed already.
    part.pop("__fastavro_parsed", None)
    part.pop("__named_schemas", None)
    if "logicalType" in part:
        part["logicalType"] = f"{_LOGICAL_TYPE_PREFIX}{part['logicalType']}"
    return part


class _Unbounded(Exception):
    """The schema lets a record of a few bytes take unlimited time, memory or stack."""


class _Cost(NamedTuple):
    """The worst case of decoding a type: its nesting `depth`, and its `surplus`.

    The surplus is the most values that it yields beyond `_VALUES_A_BYTE` for each byte.
    """

    depth: int
    surplus: int


class _Costs:
    """A measure of a schema's cost, taken before any record is read, as fastavro has no limits."""

    def __init__(self, named: dict[str, Any]) -> None:
        self._named = named
        self._records: dict[int, _Cost | None] = {}

    def of(self, schema: Any) -> _Cost:
        if isinstance(schema, list):
            branches = [self.of(branch) for branch in schema] or [_Cost(0, 0)]
            depth, surplus = map(max, zip(*branches, strict=True))
            return _Cost(depth, surplus - _VALUES_A_BYTE + 1)
        kind = schema if isinstance(schema, str) else schema["type"]
        if kind in ("record", "error"):
            return self._record(schema)
        if kind in ("array", "map"):
            item = self.of(schema["items" if kind == "array" else "values"])
            if item.surplus > (0 if kind == "array" else _VALUES_A_BYTE):
                raise _Unbounded("has an array or map whose items take next to no bytes")
            return _Cost(item.depth + 1, 1 - _VALUES_A_BYTE)
        if kind == "null" or (kind == "fixed" and schema["size"] < 1):
            return _Cost(0, 1)
        if kind in _SCALARS:
            return _Cost(0, 1 - _VALUES_A_BYTE)
        return self.of(self._named[kind])

    def _record(self, schema: dict[str, Any]) -> _Cost:
        # The key is not the name, which a schema and its references may define differently.
        which = id(schema)
        if which not in self._records:
            self._records[which] = None
            fields = [self.of(field["type"]) for field in schema["fields"]]
            depth = max((field.depth for field in fields), default=0)
            self._records[which] = _Cost(depth + 1, 1 + sum(field.surplus for field in fields))
        if (cost := self._records[which]) is None:
            raise _Unbounded(f"is recursive: {excerpt(schema['name'])} contains itself")
        return cost


def _time(nanoseconds: int, zone: str, count: int, *_: object) -> str:
    try:
        return (_EPOCH + timedelta(microseconds=count * nanoseconds // 1000)).isoformat() + zone
    except OverflowError:
        return f"{count} (out of range)"


def _decimal(data: bytes, schema: dict[str, Any], *_: object) -> float:
    if len(data) > _DECIMAL_BYTES:
        return math.inf
    unscaled, scale = int.from_bytes(data, signed=True), schema.get("scale", 0)
    return float(f"{unscaled}e{-scale}") if scale else unscaled


def _uuid(data: bytes, *_: object) -> str | bytes:
    return str(uuid.UUID(bytes=data)) if len(data) == 16 else data


# Logical types become what JSON would hold, so that the same rules judge them. fastavro's own
# readers would fail a whole record for one odd value in a field that is not even used.
_READERS: dict[tuple[str, str], Callable[..., Any]] = {
    ("int", "date"): partial(_time, 86_400 * 10**9, ""),
    ("bytes", "decimal"): _decimal,
    ("fixed", "decimal"): _decimal,
    ("fixed", "uuid"): _uuid,
    **{
        ("long", f"{kind}-{unit}"): partial(_time, nanoseconds, zone)
        for kind, zone in (("timestamp", "Z"), ("local-timestamp", ""))
        for unit, nanoseconds in _NANOSECONDS.items()
    },
}
LOGICAL_READERS.update(
    {f"{base}-{_LOGICAL_TYPE_PREFIX}{name}": read for (base, name), read in _READERS.items()}
)

"""A client and cache for a Confluent-compatible schema registry.

Schemas are fetched on a thread. A caller waits for a second at most, and then gets
`SchemaUnavailable` and may try again, so that an outage holds up only the records that need it.
"""

import asyncio
import base64
import logging
import math
import ssl
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar
from urllib.parse import quote

import aiohttp
import msgspec

from foreband.schemas.decoding import Decoder
from foreband.schemas.decoding.framed import JsonSchema, Schema, UnusableSchema
from foreband.schemas.decoding.reasons import OVER_LIMIT, excerpt
from foreband.schemas.errors import SchemaUnavailable, SettingsError
from foreband.schemas.settings import SchemaRegistrySettings, Settings

_FIRST_WAIT_SECONDS = 1.0
_RETRY_SECONDS = 1.0
_REQUEST_SECONDS = 5.0
_ABANDON_SECONDS = 60.0
_NOT_FOUND_SECONDS = 30.0
_RETRY_SECONDS = 30.0
_MOST_SCHEMAS = 1000
_MOST_REFERENCES = 100
_MOST_BYTES = 2**22
_HIGHEST_ID = 2**31 - 1
_SCHEMA_NOT_FOUND = 40403
_NOT_FOUND = UnusableSchema("is not in the registry")

_Result = TypeVar("_Result")

log = logging.getLogger(__name__)


def decoder_for(
    settings: Settings, on_failure: Callable[[str], None] = lambda cause: None
) -> Decoder:
    """Return a decoder of readings and covariates, which uses the schema registry if one is set.

    `on_failure` is called, on another thread, with the cause of each failed call to the registry.
    """
    if settings.schema_registry.url is None:
        return Decoder(settings.input, settings.limits)
    return Decoder(settings.input, settings.limits, _Cache(_Client(settings), on_failure).schema)


async def decode_with_retries(
    decode: Callable[[bytes | None, bytes | None], _Result], value: bytes | None, key: bytes | None
) -> _Result:
    """Return `decode(value, key)`, retrying for 30 seconds while a schema is unavailable.

    After that, `SchemaUnavailable` is raised. This suits commands and jobs, which should not hang.
    """
    deadline = time.monotonic() + _RETRY_SECONDS
    while True:
        try:
            return decode(value, key)
        except SchemaUnavailable:
            if time.monotonic() > deadline:
                raise
        await asyncio.sleep(0.1)


class _Reference(msgspec.Struct, frozen=True):
    subject: str
    version: int


class _Entry(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None


class _Error(msgspec.Struct):
    error_code: int


class _Failed(Exception):
    """The registry gave no answer that settles what a schema is."""

    def __init__(self, cause: str, error_code: int | None = None) -> None:
        super().__init__(cause)
        self.error_code = error_code


class _TooLarge(Exception):
    """A schema is larger, or has more references, than any real one would."""


class _Client:
    """A client of the registry's REST API."""

    def __init__(self, settings: Settings) -> None:
        try:
            from foreband.schemas.decoding.avro import avro_schema
        except ModuleNotFoundError as error:
            raise SettingsError(
                f"schema_registry.url needs {error.name}; install foreband[avro]"
            ) from None
        registry = settings.schema_registry
        self.url = (registry.url or "").rstrip("/")
        self._avro_schema, self._limits = avro_schema, settings.limits
        self._headers = _authorization(registry)
        try:
            self._tls = ssl.create_default_context(cafile=registry.ca_file)
        except OSError:
            raise SettingsError("setting schema_registry.ca_file: it is not a PEM file") from None

    async def fetch(self, schema_id: int) -> Schema:
        timeout = aiohttp.ClientTimeout(total=_REQUEST_SECONDS)
        async with aiohttp.ClientSession(headers=self._headers, timeout=timeout) as session:
            try:
                return await self._schema(session, schema_id)
            except _TooLarge:
                return UnusableSchema("is too large, or has too many references", OVER_LIMIT)

    async def _schema(self, session: aiohttp.ClientSession, schema_id: int) -> Schema:
        try:
            entry = await self._get(session, f"schemas/ids/{schema_id}")
        except _Failed as error:
            if error.error_code == _SCHEMA_NOT_FOUND:
                return _NOT_FOUND
            raise
        kind = entry.schema_type or "AVRO"
        if kind == "JSON":
            return JsonSchema()
        if kind != "AVRO":
            name = "Protobuf" if kind == "PROTOBUF" else excerpt(kind)
            return UnusableSchema(f"is {name}, which is not read; send Avro or JSON")
        references = await self._references(session, entry, set())
        return self._avro_schema(entry.schema, references, self._limits)

    async def _references(
        self, session: aiohttp.ClientSession, entry: _Entry, seen: set[_Reference]
    ) -> list[str]:
        """Return the schemas that `entry` refers to, each after its own dependencies."""
        texts = []
        for reference in entry.references or ():
            if reference not in seen:
                seen.add(reference)
                if len(seen) > _MOST_REFERENCES:
                    raise _TooLarge
                subject = quote(reference.subject, safe="")
                path = f"subjects/{subject}/versions/{reference.version}?deleted=true"
                used = await self._get(session, path)
                texts += [*await self._references(session, used, seen), used.schema]
        return texts

    async def _get(self, session: aiohttp.ClientSession, path: str) -> _Entry:
        body = b""
        try:
            # A redirect could take the credentials to another host.
            url = f"{self.url}/{path}"
            async with session.get(url, ssl=self._tls, allow_redirects=False) as answer:
                while len(body) <= _MOST_BYTES and (more := await answer.content.readany()):
                    body += more
        except TimeoutError:
            raise _Failed("no answer in time") from None
        except aiohttp.ClientSSLError:
            raise _Failed("TLS failed; check schema_registry.ca_file and the URL") from None
        except (aiohttp.ClientError, OSError):
            raise _Failed("nothing answers there, or it hung up") from None
        if answer.status != 200:
            raise _failure(answer.status, body)
        if len(body) > _MOST_BYTES and answer.content_type.endswith("json"):
            raise _TooLarge
        try:
            return msgspec.json.decode(body, type=_Entry, strict=False)
        except (ValueError, RecursionError):
            raise _Failed("its answer is no schema; check schema_registry.url") from None


def _authorization(registry: SchemaRegistrySettings) -> dict[str, str]:
    if registry.token:
        return {"Authorization": f"Bearer {registry.token.get_secret_value().strip()}"}
    if registry.password:
        pair = f"{registry.username}:{registry.password.get_secret_value()}"
        return {"Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}"}
    return {}


def _failure(status: int, body: bytes) -> _Failed:
    """Describe an error response, without quoting a body in which a proxy may echo credentials."""
    cause = f"it answered with status {status}"
    if status in (401, 403):
        return _Failed(f"{cause}; check the credentials in schema_registry, and their rights")
    if status >= 500 or status == 429:
        return _Failed(cause)
    try:
        code = msgspec.json.decode(body, type=_Error).error_code
    except (ValueError, RecursionError):
        return _Failed(f"{cause}; check schema_registry.url")
    if code in (40401, 40402):
        return _Failed(f"it lacks a subject or version that is referred to (error {code})")
    return _Failed(f"{cause} and error {code}; check schema_registry.url", code)


@dataclass
class _Lookup:
    asked_at: float
    due_at: float = 0.0
    cause: str = "no answer yet"
    tried: threading.Event = field(default_factory=threading.Event)


class _Cache:
    """A cache of schemas by id. Its thread runs for as long as a wanted schema is missing."""

    def __init__(self, client: _Client, on_failure: Callable[[str], None]) -> None:
        self._client, self._on_failure = client, on_failure
        self._schemas: dict[int, Schema] = {}
        # Apart from the schemas, which a stream of garbage would otherwise push out.
        self._not_found_until: dict[int, float] = {}
        self._lookups: dict[int, _Lookup] = {}
        self._lock = threading.Condition()

    def schema(self, schema_id: int) -> Schema:
        if known := self._known(schema_id):
            return known
        with self._lock:
            if known := self._known(schema_id):
                return known
            # With a lookup outstanding the registry is slow or down, and waiting would be in vain.
            is_first = not self._lookups
            lookup = self._lookups.setdefault(schema_id, _Lookup(0.0))
            lookup.asked_at = time.monotonic()
            self._lock.notify()
            if is_first:
                threading.Thread(target=self._run, name="schema-registry", daemon=True).start()
        if (
            is_first
            and lookup.tried.wait(_FIRST_WAIT_SECONDS)
            and (known := self._known(schema_id))
        ):
            return known
        raise SchemaUnavailable(self._describe(schema_id, lookup.cause))

    def _known(self, schema_id: int) -> Schema | None:
        if schema := self._schemas.get(schema_id):
            return schema
        # A registry calls a higher id a wrong URL, which would stop the partition for good.
        if schema_id > _HIGHEST_ID:
            return _NOT_FOUND
        is_missing = time.monotonic() < self._not_found_until.get(schema_id, -math.inf)
        return _NOT_FOUND if is_missing else None

    def _describe(self, schema_id: int, cause: str) -> str:
        return f"cannot get schema {schema_id} from the registry at {self._client.url}: {cause}"

    def _run(self) -> None:
        while True:
            with self._lock:
                schema_id, lookup = min(self._lookups.items(), key=lambda item: item[1].due_at)
                if (early := lookup.due_at - time.monotonic()) > 0:
                    self._lock.wait(early)
                    continue
            schema = self._fetch(schema_id, lookup)
            with self._lock:
                now = time.monotonic()
                lookup.due_at = now + _RETRY_SECONDS
                if schema is _NOT_FOUND:
                    _remember(self._not_found_until, schema_id, now + _NOT_FOUND_SECONDS)
                elif schema:
                    _remember(self._schemas, schema_id, schema)
                if schema or now - lookup.asked_at > _ABANDON_SECONDS:
                    del self._lookups[schema_id]
                lookup.tried.set()
                if not self._lookups:
                    return

    def _fetch(self, schema_id: int, lookup: _Lookup) -> Schema | None:
        """Return a schema, or None on failure. It never raises, as no thread would take over."""
        try:
            return asyncio.run(self._client.fetch(schema_id))
        except Exception as error:
            lookup.cause = str(error) if isinstance(error, _Failed) else type(error).__name__
        try:
            self._on_failure(self._describe(schema_id, lookup.cause))
        except Exception:
            log.exception("cannot report a failure of the schema registry")
        return None


def _remember(cache: dict[int, _Result], schema_id: int, entry: _Result) -> None:
    cache.pop(schema_id, None)
    cache[schema_id] = entry
    if len(cache) > _MOST_SCHEMAS:
        del cache[next(iter(cache))]

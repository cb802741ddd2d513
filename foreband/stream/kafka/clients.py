"""Kafka clients for the commands, which publish records, follow topics and manage models."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Collection, Iterable
from contextlib import asynccontextmanager, suppress
from functools import partial

import msgspec
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError

from foreband.schemas.decoding import Decoder
from foreband.schemas.decoding.framed import KEY_HEADER, VALUE_HEADER, Headers
from foreband.schemas.decoding.text import is_framed
from foreband.schemas.errors import ForebandError, RecordError
from foreband.schemas.model_events import ModelEvent
from foreband.schemas.settings import Settings
from foreband.stream.kafka import feeds
from foreband.stream.kafka.connection import Connection
from foreband.stream.kafka.model_topic import ModelTopic
from foreband.stream.kafka.partitioners import Partitioner, murmur2
from foreband.stream.kafka.schema_registry import decode_with_retries, decoder_for
from foreband.stream.kafka.topics import Topics, ensure_topics
from foreband.stream.models.registry import Registry

_UNCONFIRMED = 10_000
_CONFIRM_SECONDS = 30

log = logging.getLogger(__name__)


class TopicReader:
    """A reader of committed records, which goes on in each topic from where it last stopped.

    Topics have their short names. One that does not exist counts as empty. `consumer` must have no
    other use, and only one task may read at a time.
    """

    def __init__(self, consumer: AIOKafkaConsumer, settings: Settings, topics: Topics) -> None:
        self.settings, self.topics, self._consumer = settings, topics, consumer
        self._offsets: dict[TopicPartition, int] = {}

    def sources(self, name: str) -> list[TopicPartition]:
        """Return the partitions of a topic."""
        count = self.topics.partitions.get(name, 0)
        return [TopicPartition(self.settings.topic(name), number) for number in range(count)]

    async def ends(self, name: str) -> list[int]:
        """Return the offset after the last committed record of each partition."""
        sources = self.sources(name)
        ends = await feeds.end_offsets(self._consumer, sources) if sources else {}
        return [ends[source] for source in sources]

    async def trimmed(self, name: str) -> set[int]:
        """Return the numbers of the partitions whose first records have been deleted."""
        starts = await feeds.start_offsets(self._consumer, self.sources(name))
        return {source.partition for source, start in starts.items() if start}

    async def skip(self, name: str) -> None:
        """Pass over all that a topic holds now."""
        self._offsets.update(zip(self.sources(name), await self.ends(name), strict=True))

    def rewind(self, name: str) -> None:
        """Have the next `read` of a topic begin at its first record."""
        self._offsets.update(dict.fromkeys(self.sources(name), 0))

    async def read(
        self,
        name: str,
        partitions: Collection[int] | None = None,
        progress: Callable[[float], None] | None = None,
    ) -> AsyncIterator[ConsumerRecord]:
        """Yield the records up to a topic's present end, and give `progress` each share of them."""
        unread = {
            source: range(self._offsets.get(source, 0), end)
            for source, end in zip(self.sources(name), await self.ends(name), strict=True)
            if partitions is None or source.partition in partitions
        }
        total = sum(map(len, unread.values()))
        # One at a time, or a long read of the others would look like a stall of this one.
        for source, offsets in (each for each in unread.items() if each[1]):
            self._consumer.assign([source])
            self._consumer.seek(source, offsets.start)
            async for records in feeds.read_up_to(self._consumer, {source: offsets.stop}):
                for record in (each for each in records if each.offset < offsets.stop):
                    yield record
                if progress:
                    progress(len(records) / total)
            self._offsets[source] = offsets.stop


@asynccontextmanager
async def topic_reader(connection: Connection, topics: Topics) -> AsyncIterator[TopicReader]:
    """Give a reader that begins at the start of each topic."""
    # Each change of partition waits for the fetch that is under way.
    async with connection.consumer(fetch_max_wait_ms=20) as consumer:
        yield TopicReader(consumer, connection.settings, topics)


async def publish(
    settings: Settings,
    records: Iterable[tuple[str, bytes | None, bytes]],
    rate: float | None = None,
    partitioner: Partitioner = murmur2,
) -> int:
    """Send `records` in order, at most `rate` a second, and return how many were sent.

    Each is a short topic name, a key and a value. A record is stored before any later one for
    another topic is sent, so that a worker has the covariates that came before a reading.
    """
    sent: deque[asyncio.Future[object]] = deque()

    async def confirm(leaving: int) -> None:
        async with asyncio.timeout(_CONFIRM_SECONDS):
            while len(sent) > leaving:
                await sent.popleft()

    options = {"enable_idempotence": True, "max_batch_size": 2**18}
    async with (
        connected(settings) as (connection, topics),
        connection.started(AIOKafkaProducer, **options) as producer,
    ):
        count, previous, start = 0, "", time.monotonic()
        for topic, key, value in records:
            if topic != previous or len(sent) >= _UNCONFIRMED:
                await confirm(0 if topic != previous else _UNCONFIRMED // 2)
            if rate and (early := start + count / rate - time.monotonic()) > 0:
                await asyncio.sleep(early)
            partition = None if key is None else partitioner(key, topics.partitions[topic])
            sent.append(await producer.send(settings.topic(topic), value, key, partition))
            count, previous = count + 1, topic
        await confirm(0)
    return count


async def follow(
    settings: Settings,
    topic_name: str,
    from_start: bool,
    series: Collection[str] = (),
    to_end: bool = False,
) -> AsyncGenerator[bytes]:
    """Yield the values of a topic's committed records for ever, or with `to_end` up to its end.

    `topic_name` is a short name such as `forecasts`. If `series` is given, only their records are
    yielded. Readings and covariates that use the schema registry are decoded to text.
    """
    has_schemas = settings.schema_registry.url and topic_name in ("readings", "covariates")
    decoder = decoder_for(settings) if has_schemas else None
    async with (
        connected(settings, [topic_name]) as (connection, topics),
        connection.consumer(auto_offset_reset="earliest" if from_start else "latest") as consumer,
    ):
        warn_if_new(settings, topics)
        reader = TopicReader(consumer, settings, topics)
        consumer.assign(reader.sources(topic_name))
        async for record in reader.read(topic_name) if to_end else consumer:
            if record.value is None:
                continue
            if decoder and _names_schema(record):
                unframe = partial(_unframed, decoder, topic_name)
                text, named = await decode_with_retries(
                    unframe, record.value, record.key, record.headers
                )
                if not series or (named or _series_of(record)) in series:
                    yield text
            elif not series or _series_of(record) in series:
                yield record.value


def _names_schema(record: ConsumerRecord) -> bool:
    in_header = any(name in (VALUE_HEADER, KEY_HEADER) for name, _ in record.headers)
    return in_header or is_framed(record.value) or is_framed(record.key or b"")


def _unframed(
    decoder: Decoder, topic_name: str, value: bytes | None, key: bytes | None, headers: Headers
) -> tuple[bytes, str | None]:
    """Return a record as text, or why it cannot be read, and its series if that can be told."""
    try:
        text = decoder.text(value or b"", headers, topic_name)
    except RecordError as error:
        return msgspec.json.encode({"error": str(error), "original": value}), None
    with suppress(RecordError):
        if topic_name == "covariates":
            return text, decoder.covariates(value, key, headers).series
        return text, decoder.readings(value, key, headers)[0].series
    return text, None


def _series_of(record: ConsumerRecord) -> str:
    """Return the series that a record's value names, or else its key, as for a dead letter."""
    with suppress(ValueError, RecursionError, AttributeError):
        if (named := msgspec.json.decode(record.value).get("series")) is not None:
            return str(named)
    return bytes(record.key or b"").decode(errors="replace")


def warn_if_new(settings: Settings, topics: Topics) -> None:
    """Warn if the topics had to be created, as the user has then probably mistaken the prefix."""
    if topics.are_new:
        log.warning(
            "warning: there were no topics with the prefix %r, so empty ones were created; "
            "see --prefix and --brokers",
            settings.prefix,
        )


def read_registry(settings: Settings) -> Registry:
    """Read the models topic to its end, and return the model registry that it describes."""

    async def read() -> Registry:
        async with connected(settings) as (_, topics), ModelTopic(settings).opened() as topic:
            warn_if_new(settings, topics)
            return topic.registry

    return asyncio.run(read())


def write_event(settings: Settings, event: ModelEvent) -> bool:
    """Publish an event on the models topic, and return whether it took effect.

    It does not if an earlier event has made it void.
    """

    async def write() -> bool:
        async with connected(settings), ModelTopic(settings).opened() as topic:
            took_effect = bool(await topic.write([event]))
            await topic.sweep()
            return took_effect

    return asyncio.run(write())


@asynccontextmanager
async def connected(
    settings: Settings, also: Collection[str] = ()
) -> AsyncIterator[tuple[Connection, Topics]]:
    """Connect to the brokers, and give the connection and the topics, which are created if absent.

    `also` names topics to create although the settings do not call for them. A timeout or a failure
    of Kafka within the block is raised as a `ForebandError` of one line.
    """
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # it logs every retry
    connection = Connection(settings)
    try:
        yield connection, await ensure_topics(connection, also)
    except TimeoutError:
        raise ForebandError(f"Kafka at {settings.brokers} has stopped answering") from None
    except KafkaError as error:
        raise ForebandError(f"Kafka at {settings.brokers} failed: {error}") from None

"""Sends operators' events, and waits for the workers' answers, for `foreband event`."""

import asyncio
import time
from collections.abc import Sequence

import msgspec
from aiokafka import AIOKafkaProducer

from foreband.schemas.errors import DataError, ForebandError, RecordError
from foreband.schemas.events import Events, describe
from foreband.schemas.messages import Event
from foreband.schemas.settings import Settings
from foreband.stream.kafka.clients import TopicReader, connected, topic_reader, warn_if_new
from foreband.stream.kafka.feeds import STALL_SECONDS

_POLL_SECONDS = 0.1


async def standing_events(settings: Settings) -> Events:
    """Return the events that stand."""
    async with connected(settings) as (connection, topics):
        warn_if_new(settings, topics)
        async with topic_reader(connection, topics) as reader:
            return await _read(reader)


async def send_events(
    settings: Settings, events: Sequence[Event], seconds: float
) -> list[Event | None]:
    """Send `events` in order, and return the answer to each, or None where it is still queued.

    It waits until no answer has come for `seconds`. Raises `DataError`, and sends nothing, if one
    of them clashes with those that stand.
    """
    async with connected(settings) as found, topic_reader(*found) as reader:
        connection, topics = found
        if "events" not in topics.partitions:
            raise ForebandError(f"the topic {settings.topic('events')} cannot be created")
        warn_if_new(settings, topics)
        standing = await _read(reader)
        for event in events:
            try:
                standing.add(event)
            except RecordError as error:
                raise DataError(f"{describe(event)} is refused: {error}") from None
        async with connection.started(AIOKafkaProducer, enable_idempotence=True) as producer:
            sent = [
                await producer.send(
                    settings.topic("events"), msgspec.json.encode(each), each.series.encode(), 0
                )
                for each in events
            ]
            stored = await asyncio.wait_for(asyncio.gather(*sent), STALL_SECONDS)
        answers: dict[int | None, Event | None] = dict.fromkeys(each.offset for each in stored)
        deadline = time.monotonic() + seconds
        while not all(answers.values()) and time.monotonic() < deadline:
            await asyncio.sleep(_POLL_SECONDS)
            async for record in reader.read("events"):
                if (answer := Events().follow(record.value)) and answer.offset in answers:
                    answers[answer.offset], deadline = answer, time.monotonic() + seconds
        return list(answers.values())


async def _read(reader: TopicReader) -> Events:
    events = Events()
    async for record in reader.read("events"):
        events.follow(record.value)
    return events

"""The ceiling: Foreband's transactions around no computation. Settings come from `FOREBAND_*`.

For each reading it writes a forecast and state records that Foreband has really made.
"""

import asyncio
from collections import defaultdict
from itertools import cycle
from pathlib import Path
from types import SimpleNamespace

import msgspec
from aiokafka import TopicPartition

from foreband.schemas.settings import load_settings
from foreband.stream.kafka import feeds
from foreband.stream.kafka.checkpoint import Checkpoint
from foreband.stream.kafka.commits import Commit
from foreband.stream.kafka.connection import Connection
from foreband.stream.kafka.outbox import Outbox
from foreband.stream.kafka.partition import Partition
from foreband.stream.kafka.topics import ensure_topics
from foreband.stream.kafka.writer import Writer

MOST_READINGS = 2000


def commit(partition, records, prepared):
    forecasts, state, number = [], [], partition.source.partition
    for record, (forecast, headers, values) in zip(records, prepared, strict=False):
        forecasts.append((record.key, forecast, headers))
        state += [(record.key, value, []) for value in values]
    written = {("forecasts", number): forecasts, ("state", number): state}
    outbox = SimpleNamespace(records=written, changelog=("state", number))
    checkpoint = Checkpoint(partition, outbox, planned=Commit(records[-1].offset + 1))
    return checkpoint.write(SimpleNamespace(transaction_failed=lambda: None))


def prepare(settings, topics, written):
    outbox = Outbox(settings, topics, 0)
    for forecast, _ in written:
        outbox.forecast("series", forecast)
    (records,) = outbox.records.values()
    return cycle([(*r[1:], values) for r, (_, values) in zip(records, written, strict=True)])


async def serve(settings, written):
    connection, group = Connection(settings), settings.topic("workers")
    topics = await ensure_topics(connection)
    prepared = prepare(settings, topics, written)
    numbers = range(topics.partitions["readings"])
    sources = [TopicPartition(settings.topic("readings"), number) for number in numbers]
    writers = {source: Writer(connection, topics, source, group) for source in sources}
    await asyncio.gather(*(writer.start() for writer in writers.values()))
    partitions = {source: Partition(source, writer) for source, writer in writers.items()}
    async with connection.consumer() as consumer:
        consumer.assign(sources)
        while True:
            polled = defaultdict(list)
            for source, records in await feeds.poll(consumer, MOST_READINGS):
                polled[source] += records
            await asyncio.gather(*(commit(partitions[s], r, prepared) for s, r in polled.items()))


def run(sample):
    """`sample` is a file of `Warm.written`."""
    asyncio.run(serve(load_settings(), msgspec.msgpack.decode(Path(sample).read_bytes())))

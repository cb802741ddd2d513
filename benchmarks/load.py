"""Load on a deployment, and what it costs: CPU time, memory, latency and bytes. Linux only."""

import asyncio
import gc
import os
import time
from collections import defaultdict, deque
from itertools import islice
from pathlib import Path

import numpy as np
from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from foreband.stream.kafka.topics import ensure_topics
from tests.system.harness import PATIENCE_SECONDS

COMPACTION_SECONDS = 3
_SEND_SECONDS = 0.01


def cpu_seconds(pid):
    """User and system time of a process and its living descendants."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    own = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    parents = {
        int(stat.parent.name): text.rpartition(")")[2].split()[1]
        for stat in Path("/proc").glob("[0-9]*/stat")
        if (text := _read(stat))
    }
    return own + sum(cpu_seconds(child) for child, its in parents.items() if its == str(pid))


def _read(path):
    try:
        return path.read_text()
    except OSError:  # the process has ended
        return ""


def megabytes(pid, field="VmRSS"):
    """Resident memory; `VmHWM` is its peak since `forget_peak`."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def forget_peak(pid):
    Path(f"/proc/{pid}/clear_refs").write_text("5")


def stored_bytes(broker, service, topic):
    """What the broker's disk holds of a topic, without segments that are about to be deleted."""
    segments = broker.directory.glob(f"data/{service.settings.topic(topic)}-*/*.log")
    return sum(segment.stat().st_size for segment in segments)


def compact_eagerly(service):
    """Close the state topic's segments after seconds, where the default is an hour."""
    eager = {"cleanup.policy": "compact", "segment.ms": "2000", "min.cleanable.dirty.ratio": "0.01"}
    state = ConfigResource(ConfigResourceType.TOPIC, service.settings.topic("state"), eager)
    service.admin(lambda admin: admin.alter_configs([state]))


def publish(service, topic, records):
    """Send (partition, key, value) in large batches, so that they arrive faster than any worker."""

    async def send():
        await ensure_topics(service.connection)
        options = {"max_batch_size": 900_000}
        async with service.connection.started(AIOKafkaProducer, **options) as producer:
            remaining = iter(records)
            while some := list(islice(remaining, 20_000)):
                await _send(producer, service.settings.topic(topic), some)

    asyncio.run(send())


async def _send(producer, topic, records):
    batches = defaultdict(lambda: [producer.create_batch()])
    for partition, key, value in records:
        while batches[partition][-1].append(timestamp=None, key=key, value=value) is None:
            batches[partition].append(producer.create_batch())

    async def in_order(partition):
        for batch in batches[partition]:
            await (await producer.send_batch(batch, topic, partition=partition))

    await asyncio.gather(*map(in_order, batches))


def _partitions(service, topic):
    count = service.settings.kafka.partitions
    return [TopicPartition(service.settings.topic(topic), number) for number in range(count)]


def work_off(service, fleet, count):
    """Publish a burst of readings, and return the seconds until all of them are committed."""

    async def wait():
        group = service.settings.topic("workers")
        async with (
            service.connection.consumer(group_id=group) as consumer,
            asyncio.timeout(PATIENCE_SECONDS),
        ):
            partitions = _partitions(service, "readings")
            while sum([await consumer.committed(each) or 0 for each in partitions]) < fleet.sent:  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            return time.monotonic() - began

    records = fleet.readings(count)
    began = time.monotonic()
    publish(service, "readings", records)
    return asyncio.run(wait())


def latencies(service, fleet, rate, seconds, meanwhile=None):
    """Milliseconds from when each reading was due to be sent, until a subscriber had its forecast.

    Counting from the schedule keeps a sender that falls behind from hiding a delay.
    `meanwhile` is called on a thread of its own.
    """
    records, due, delays = fleet.readings(int(rate * seconds)), defaultdict(deque), []

    async def send(producer):
        began, sent = time.monotonic(), 0
        while sent < len(records):
            await asyncio.sleep(max(began + sent / rate - time.monotonic(), 0))
            now = time.monotonic()
            some = records[sent : int((now - began) * rate) + 1]
            for number, (_, key, _) in enumerate(some, sent):
                due[key].append(began + number / rate)
            sent += len(some)
            await _send(producer, service.settings.topic("readings"), some)
            await asyncio.sleep(max(now + _SEND_SECONDS - time.monotonic(), 0))

    async def receive(consumer):
        while len(delays) < len(records):
            polled, now = await consumer.getmany(timeout_ms=1000), time.monotonic()
            delays.extend(now - due[r.key].popleft() for some in polled.values() for r in some)

    async def run():
        async with (
            service.connection.started(AIOKafkaProducer) as producer,
            service.connection.consumer(
                auto_offset_reset="latest", fetch_max_wait_ms=10
            ) as consumer,
            asyncio.timeout(seconds + PATIENCE_SECONDS),
        ):
            consumer.assign(partitions := _partitions(service, "forecasts"))
            for partition in partitions:
                await consumer.position(partition)
            await producer.partitions_for(service.settings.topic("readings"))
            events = [asyncio.to_thread(meanwhile)] if meanwhile else []
            await asyncio.gather(send(producer), receive(consumer), *events)

    gc.disable()  # a walk through all the records would be a delay of the benchmark's own
    try:
        asyncio.run(run())
    finally:
        gc.enable()
    return 1000 * np.array(delays)


def percentiles(delays):
    figures = np.percentile(delays, [50, 99, 100]).tolist()
    return dict(zip(("median ms", "p99 ms", "worst ms"), figures, strict=True))

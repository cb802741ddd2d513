"""Publish the newest committed forecasts and schedules to the MQTT broker, as retained messages."""

import asyncio
import math
import time
from collections.abc import Mapping
from typing import Any

from aiokafka import TopicPartition
from paho.mqtt.client import MQTTMessage

from foreband.mqtt.link import Link
from foreband.mqtt.monitor import BridgeMonitor
from foreband.mqtt.retained import Retained
from foreband.mqtt.topics import STATUS
from foreband.schemas.events import ENDINGS, Events, span
from foreband.schemas.settings import Settings
from foreband.schemas.step import HOUR, SECOND, milliseconds
from foreband.stream.kafka import feeds
from foreband.stream.kafka.clients import connected

_PAUSE_SECONDS = 0.2
_STATUS_SECONDS = 30
"""`online` is published this often, and expires in three times as long, since a broker that
crashes publishes no will."""


class Outbound:
    """The way from the workers' topics to MQTT.

    It stores no offsets. Each connection reads back as far as a message can still be current, so
    it also refills a broker that has lost what it retained.
    """

    def __init__(self, settings: Settings, monitor: BridgeMonitor) -> None:
        self._settings, self._monitor, mqtt = settings, monitor, settings.mqtt
        self._root = mqtt.root or settings.prefix
        step = max(milliseconds(settings.group(name).step) for name in (None, *settings.groups))
        self._max_age = milliseconds(mqtt.max_age) if mqtt.max_age else 3 * max(step, HOUR)
        self._alerts_sent: dict[TopicPartition, int] = {}
        """The offsets up to which alerts have been published. The broker cannot tell us."""
        monitor.expect("publishing")

    async def run(self) -> None:
        """Work until cancelled. Raises SettingsError."""
        await self._monitor.keep_trying("publishing", self._publish)

    async def _publish(self) -> None:
        settings, mqtt = self._settings, self._settings.mqtt
        retained, events = Retained(self._root, self._max_age), Events()
        status, status_due = f"{self._root}/{STATUS}", 0.0

        def on_message(_: Link, message: MQTTMessage) -> None:
            if message.retain:
                retained.found(message.topic, bytes(message.payload))

        name = f"{mqtt.client_id or settings.prefix}-out"
        async with (
            connected(settings) as (connection, topics),
            Link(mqtt, name, on_message, (status, b"offline"), self._on_refusal).opened() as link,
            connection.consumer(fetch_max_wait_ms=50) as consumer,
        ):
            # This shows what is there already, and what should no longer be.
            own = [f"{self._root}/{kind}/#" for kind in mqtt.publish]
            if await link.subscribe(own, qos=0):
                self._monitor.warn("may not read its own topics, so old messages may stay there")
            kinds = {
                TopicPartition(settings.topic(kind), number): kind
                for kind in ("events", *mqtt.publish)
                for number in range(topics.partitions.get(kind, 0))
            }
            await self._rewind(consumer, kinds, retained)
            while True:
                # Only the newest of a round is sent, so a slow broker never falls further behind.
                await self._read(consumer, kinds, retained, events)
                if own:
                    await link.unsubscribe(own)
                    own = []
                await self._send(link, retained, events)
                for source in (each for each in kinds if kinds[each] == "alerts"):
                    self._alerts_sent[source] = await consumer.position(source)
                if time.monotonic() > status_due:
                    await link.publish(status, b"online", True, 3 * _STATUS_SECONDS)
                    await link.flush()
                    status_due = time.monotonic() + _STATUS_SECONDS
                self._monitor.working("publishing")
                await asyncio.sleep(_PAUSE_SECONDS)

    async def _rewind(
        self, consumer: Any, kinds: Mapping[TopicPartition, str], retained: Retained
    ) -> None:
        """Move to the first record of each partition that may still be current."""
        consumer.assign(list(kinds))
        ends = await feeds.end_offsets(consumer, list(kinds))
        times = {
            source: 0 if kind == "events" else max(_now() - retained.life(kind), 0)
            for source, kind in kinds.items()
        }
        async with asyncio.timeout(feeds.STALL_SECONDS):
            for source, first in (await consumer.offsets_for_times(times)).items():
                offset = first.offset if first else ends[source]
                consumer.seek(source, max(offset, self._alerts_sent.get(source, 0)))

    async def _read(
        self, consumer: Any, kinds: Mapping[TopicPartition, str], retained: Retained, events: Events
    ) -> None:
        """Read to the present end. Asking for it is also what shows that Kafka still answers."""
        names = {source.topic: kind for source, kind in kinds.items()}
        ends = await feeds.end_offsets(consumer, list(kinds))
        async for records in feeds.read_up_to(consumer, ends):
            now = _now()
            for record in records:
                if (kind := names[record.topic]) == "events":
                    events.follow(record.value)
                    continue
                try:
                    retained.offer(kind, record.value or b"", record.timestamp, now)
                except (ValueError, RecursionError) as error:
                    self._monitor.unpublished.labels("malformed").inc()
                    self._monitor.warn("skipped a record", topic=record.topic, reason=str(error))
            await asyncio.sleep(0)  # a poll of fetched records lets no other task run

    async def _send(self, link: Link, retained: Retained, events: Events) -> None:
        now = _now()
        retired = {each.series for each in events if each.kind in ENDINGS and span(each)[0] <= now}
        for kind, topic, payload, expires in retained.changes(now, retired):
            seconds = expires and max(math.ceil((expires - _now()) / SECOND), 1)
            await link.publish(topic, payload, kind != "alerts", seconds)
            self._monitor.published.labels(kind).inc()
        await link.flush()

    def _on_refusal(self, topic: str, cause: str) -> None:
        self._monitor.unpublished.labels("refused").inc()
        self._monitor.warn("the MQTT broker refused a message", topic=topic, reason=cause)


def _now() -> int:
    return time.time_ns() // 10**6

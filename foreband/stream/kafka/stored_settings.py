"""Finding the settings under which the workers last ran, from the end of the state topic."""

from collections.abc import Collection

from aiokafka import TopicPartition

from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.groups import Groups
from foreband.stream.kafka import feeds
from foreband.stream.kafka.connection import Connection
from foreband.stream.kafka.pieces import Pieces, is_piece
from foreband.stream.kafka.topics import ensure_topics
from foreband.stream.state.log import settings_in

_FIRST_RECORDS = 1000
"""The number of each partition's last offsets that are read first. They hold dozens of snapshots.
"""


async def stored_settings(
    connection: Connection, groups: Groups, wanted: Collection[str]
) -> dict[str, ForecastSettings] | None:
    """Return the newest stored settings of each of the `wanted` groups that has a series.

    All partitions are searched, so that a worker agrees with the others even if its own are empty.
    The result is None if the state topic has never been written to.
    """
    if not wanted:
        return {}
    topic = connection.settings.topic("state")
    count = (await ensure_topics(connection)).partitions["state"]
    partitions = [TopicPartition(topic, number) for number in range(count)]
    newest: dict[str, tuple[int, ForecastSettings]] = {}
    async with connection.consumer() as consumer:
        consumer.assign(partitions)
        ends, span = await feeds.end_offsets(consumer, partitions), _FIRST_RECORDS
        if not any(ends.values()):
            return None
        while True:
            for partition, end in ends.items():
                consumer.seek(partition, max(end - span, 0))
            # A record's pieces follow it directly.
            latest: dict[int, dict[bytes, bytes]] = {number: {} for number in range(count)}
            async for records in feeds.read_up_to(consumer, ends):
                for record in (each for each in records if each.key and each.value):
                    group = groups.group_of(record.key.partition(b"\0")[0].decode(errors="replace"))
                    values = latest[record.partition]
                    if not is_piece(record.key):
                        values.clear()
                    values[record.key] = record.value
                    if group in wanted and record.timestamp >= newest.get(group, (-1,))[0]:
                        for key, packed in Pieces().join(values).items():
                            if found := settings_in(key, packed):
                                newest[group] = record.timestamp, found
            if len(newest) == len(wanted) or span >= max(ends.values()):
                return {group: found for group, (_, found) in newest.items()}
            span *= 16

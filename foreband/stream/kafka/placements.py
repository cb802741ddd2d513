"""The placements topic, on which workers tell each other where a series has begun.

Producers that hash keys differently put one series on two partitions. Only here can the worker that
has had the series learn that another has now taken it on.
"""

import logging
from collections.abc import Sequence

import msgspec
from aiokafka import ConsumerRecord

from foreband.schemas.messages import Alert
from foreband.stream.encoding.alerts import alert
from foreband.stream.groups import Groups
from foreband.stream.kafka.outbox import Placement
from foreband.stream.kafka.partition import Partition

_decode = msgspec.json.Decoder(Placement).decode

log = logging.getLogger(__name__)


def split_alert(groups: Groups, placement: Placement) -> Alert:
    about = groups.group_of(placement.series), placement.series, placement.time
    cause = "it is on another partition too; key every reading by its series"
    return alert(*about, "split_series", partition=placement.partition, cause=cause)


def find_splits(records: Sequence[ConsumerRecord], partitions: Sequence[Partition]) -> None:
    """Leave an alert with each of a worker's partitions that holds a series placed elsewhere."""
    owners = [(each, each.state.shard) for each in partitions if each.state]
    own = {partition.source.partition for partition, _ in owners}
    for record in records:
        try:
            placement = _decode(record.value or b"")
        except (ValueError, RecursionError):
            log.warning("passed over a placement", extra={"offset": record.offset})
            continue
        if placement.partition in own and placement.is_checked:
            continue
        for partition, shard in owners:
            is_other = partition.source.partition != placement.partition
            if is_other and record.offset >= partition.placements and placement.series in shard:
                partition.splits.append(split_alert(shard.groups, placement))
    for partition, _ in owners if records else ():
        partition.placements = max(partition.placements, records[-1].offset + 1)

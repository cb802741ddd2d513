"""Detecting a series whose readings are split between partitions.

Producers that hash keys differently put one series on two partitions. So a worker announces each
new series on the placements topic, and a worker that already holds that series raises an alert.
The topic also says which series exist, and where, so all are announced again every week.
"""

import logging
from collections.abc import Sequence

import msgspec
from aiokafka import ConsumerRecord

from foreband.schemas.messages import Alert
from foreband.schemas.step import DAY
from foreband.stream.encoding.alerts import alert
from foreband.stream.groups import Groups
from foreband.stream.kafka.checkpoint import Checkpoint
from foreband.stream.kafka.outbox import Placement
from foreband.stream.kafka.partition import Partition
from foreband.stream.shard import Shard

_ANNOUNCE_EVERY = 7 * DAY
_decode = msgspec.json.Decoder(Placement).decode

log = logging.getLogger(__name__)


def split_alert(groups: Groups, placement: Placement) -> Alert:
    """Return the `split_series` alert for a placement of a series that another partition holds."""
    about = groups.group_of(placement.series), placement.series, placement.time
    cause = "it is on another partition too; key every reading by its series"
    return alert(*about, "split_series", partition=placement.partition, cause=cause)


def announce(checkpoint: Checkpoint, shard: Shard, now: int) -> None:
    """Announce all of a partition's series again, if that is due at `now`, in ms since 1970."""
    partition = checkpoint.partition
    if len(shard) and not 0 <= now - partition.commit.announced < _ANNOUNCE_EVERY:
        checkpoint.moves["announced"] = now
        for series in shard.names:
            again = Placement(series, partition.source.partition, now, is_repeat=True)
            checkpoint.outbox.placement(again)


def find_splits(records: Sequence[ConsumerRecord], partitions: Sequence[Partition]) -> None:
    """Check new records of the placements topic against the series of a worker's partitions.

    A partition that holds a series which was placed elsewhere gets an alert in its `splits`. Each
    partition's `placements` offset moves past the records.
    """
    owners = [(each, each.state.shard) for each in partitions if each.state]
    own = {partition.source.partition for partition, _ in owners}
    for record in records:
        try:
            placement = _decode(record.value or b"")
        except (ValueError, RecursionError):
            log.warning("passed over a placement", extra={"offset": record.offset})
            continue
        if placement.is_repeat or (placement.partition in own and placement.is_checked):
            continue
        for partition, shard in owners:
            is_other = partition.source.partition != placement.partition
            if is_other and record.offset >= partition.placements and placement.series in shard:
                partition.splits.append(split_alert(shard.groups, placement))
    for partition, _ in owners if records else ():
        partition.placements = max(partition.placements, records[-1].offset + 1)

"""Puts events and handovers into effect on a partition, and adds what they change to its outbox."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice

from foreband.schemas.errors import RecordError, StateError
from foreband.schemas.messages import Reading
from foreband.stream.events.handovers import Handover
from foreband.stream.kafka.checkpoint import Checkpoint
from foreband.stream.kafka.event_feed import News
from foreband.stream.kafka.memory import PartitionState
from foreband.stream.kafka.outbox import Placement
from foreband.stream.kafka.partitioners import PARTITIONERS
from foreband.stream.shard import Shard
from foreband.stream.state.records import pack, unpack

Admit = Callable[[Iterable[Reading]], dict[str, RecordError]]
"""A function that returns the reason for each of some new series that there is no room for."""
_SAMPLE = 50


def take(checkpoint: Checkpoint, state: PartitionState, news: News, admit: Admit, now: int) -> None:
    """Bring a partition up to date with `news`. `now` is in milliseconds since 1970."""
    outbox, commit, effects = checkpoint.outbox, checkpoint.partition.commit, state.shard.effects
    if checkpoint.partition.source.partition == 0 and news.answered_to is not None:
        checkpoint.moves["events"] = news.answered_to
        for record, answer, cause in news.answers:
            if answer:
                outbox.answer(answer)
            if cause:
                outbox.dead_letter(record, cause, now)
    if state.declared != news.version:
        number = checkpoint.partition.source.partition
        effects.place = partial(_place, state.shard, number, outbox.partitions)
        state.declared = news.version
        effects.declare(news.events, now)
    if news.handed_to is None or commit.handovers == news.handed_to:
        return
    # A partition may be further on than the others, or its offset may be from a deleted topic.
    is_ahead = news.handed_to < commit.handovers <= news.handovers_end
    for record in () if is_ahead else news.handovers:
        if record.offset >= commit.handovers or commit.handovers > news.handovers_end:
            try:
                _receive(checkpoint, state, record.key, record.value, admit, now)
            except RecordError as error:
                outbox.dead_letter(record, error, now)
    if not is_ahead:
        checkpoint.moves["handovers"] = news.handed_to


def store(checkpoint: Checkpoint, state: PartitionState, now: int) -> None:
    """Add to the outbox all that events have changed. Call it before the batch's own changes."""
    changes, outbox, shard = state.shard.effects.take_changes(), checkpoint.outbox, state.shard
    outbox.state(state.forget(changes.removed))
    outbox.state(state.log.mark_done(changes.done))
    state.log.require_snapshots(changes.changed)
    checkpoint.removed += [series for series in changes.removed if series not in shard]
    for series in (each for each in changes.begun if each in shard):
        outbox.placement(Placement(series, checkpoint.partition.source.partition, now))
    for partition, handover in changes.handovers:
        outbox.handover(partition, handover.series, pack(handover))


def _place(shard: Shard, number: int, count: int, series: str) -> int | None:
    """Return the partition to which a series' readings will come, or None if it is this one.

    This is partition `number` of `count`. Producers are taken to use the first partitioner that
    explains the series which it has. If none does, the series stays here.
    """
    names = (name for each in shard.forecasters.values() for name in each.series_index.rows)
    keys = [name.encode() for name in islice(names, _SAMPLE)]
    for partitioner in PARTITIONERS.values():
        if all(partitioner(key, count) == number for key in keys):
            found = partitioner(series.encode(), count)
            return None if found == number else found
    return None


def _receive(
    checkpoint: Checkpoint,
    state: PartitionState,
    key: bytes | None,
    packed: bytes,
    admit: Admit,
    now: int,
) -> None:
    """Take a handover if it is for this partition, or raise `RecordError` if it cannot be used."""
    shard, number = state.shard, checkpoint.partition.source.partition
    address, _, name = (key or b"").decode(errors="replace").partition("/")
    if not (shard.has(name) or address == str(number)):
        return
    try:
        handover = unpack(packed, Handover)
    except StateError as error:
        raise RecordError("unusable_state", "record", str(error)) from None
    is_new = not (handover.profile or shard.has(handover.series))
    if is_new and (refused := admit([Reading(handover.series, now, None)])):
        raise refused[handover.series]
    shard.effects.receive(handover, now)

"""Taking a batch from the front of the partitions' backlogs, and decoding it."""

from bisect import bisect_left

from foreband.schemas.decoding import Decoder
from foreband.schemas.errors import RecordError, SchemaUnavailable
from foreband.schemas.step import DAY
from foreband.stream.groups import Groups
from foreband.stream.kafka.checkpoint import Checkpoint
from foreband.stream.kafka.memory import PartitionState
from foreband.stream.kafka.sources import Sources

INTERNAL = "internal"
"""This is the kind of dead letter for a record that triggered a bug in Foreband."""


def decode(
    checkpoint: Checkpoint, decoder: Decoder, groups: Groups, share: int, room: int, now: int
) -> None:
    """Fill an empty checkpoint from its backlog, until it has `share` records or `share` readings.

    It gets no more than `room` readings. If that cuts a record short, the next batch goes on with
    it. Covariates are only checked here, for their dead letters. Parts are decoded when reconciled.
    No series learns anything. `now` is in milliseconds since 1970.
    """
    partition, readings = checkpoint.partition, checkpoint.readings
    is_past_gate = _GateWatch(checkpoint, now)
    for index, record in enumerate(partition.backlog):
        if max(index, len(readings)) >= min(share, room) or is_past_gate():
            break
        try:
            if partition.state:
                own = decoder.readings(record.value, record.key, record.headers)
                first = partition.commit.taken if record.offset == partition.commit.offset else 0
                last = first + room - len(readings)
                readings += own[first:last]
                checkpoint.record_indexes += [index] * len(own[first:last])
                checkpoint.taken = last if last < len(own) else 0
            elif not partition.memory:
                covariates = decoder.covariates(record.value, record.key, record.headers)
                groups.stores[groups.place(covariates)].check(covariates.time, now)
        except SchemaUnavailable:
            partition.awaits_schema = True
            break
        except Exception as error:
            checkpoint.refused[index] = refusal(error)
        checkpoint.records.append(record)
    if (state := partition.state) and readings:
        if any(each.source for each in readings):
            _name_sources(checkpoint, state, Sources(decoder.limits))
        if state.shard.has_stops:
            _stop_at_gate(checkpoint, state, now)


class _GateWatch:
    """Tells when a gate has cut a batch short, so that decoding more would be in vain.

    A history that is sent series by series is cut after each day. The shard is asked only once, as
    soon as one series' readings span over a day, which live readings seldom do.
    """

    def __init__(self, checkpoint: Checkpoint, now: int) -> None:
        self._checkpoint, self._now, self._first = checkpoint, now, dict[str, int]()
        state = checkpoint.partition.state
        self._shard = state.shard if state and state.shard.has_gates else None

    def __call__(self) -> bool:
        checkpoint, shard = self._checkpoint, self._shard
        if shard is None or not (readings := checkpoint.readings):
            return False
        newest = readings[-1]
        if newest.time - self._first.setdefault(newest.series, newest.time) <= DAY:
            return False
        self._shard = None
        return shard.until_gate(readings, _arrivals(checkpoint), self._now)[0] < len(readings)


def refusal(error: Exception) -> RecordError:
    """Return the reason for the dead letter of a record that raised `error`."""
    if isinstance(error, RecordError):
        # Its frames would form a cycle with the checkpoint, and keep the batch's bytes in memory.
        error.__traceback__ = error.__context__ = error.__cause__ = None
        return error
    return RecordError(INTERNAL, "record", f"Foreband failed on it with {error!r}"[:300])


def _name_sources(checkpoint: Checkpoint, state: PartitionState, sources: Sources) -> None:
    sources.owners = dict(state.owners)  # a copy: a rebalance may yet discard this batch
    keys = [reading.series for reading in checkpoint.readings]
    changed = sources.name(checkpoint.readings, state.newest)
    named = zip(keys, checkpoint.readings, strict=True)
    state.shared_keys.update(key for key, reading in named if reading.series != key)
    checkpoint.owners = {key: sources.owners[key] for key in changed}


def _arrivals(checkpoint: Checkpoint) -> list[int]:
    return [checkpoint.records[index].timestamp or 0 for index in checkpoint.record_indexes]


def _stop_at_gate(checkpoint: Checkpoint, state: PartitionState, now: int) -> None:
    """Cut the batch short at a gate, so that the gate's schedules use no later reading."""
    records, readings = checkpoint.records, checkpoint.readings
    indexes, refused, owners = checkpoint.record_indexes, checkpoint.refused, checkpoint.owners
    count, checkpoint.batch = state.shard.until_gate(readings, _arrivals(checkpoint), now)
    if count == len(readings):
        return
    # A gate among one record's readings does not cut it, since each cut costs decoding it again.
    kept = max(indexes[count], indexes[0] + 1) if count else 0
    if kept < len(records):
        kept_readings, checkpoint.taken = bisect_left(indexes, kept), 0
        del records[kept:], readings[kept_readings:], indexes[kept_readings:]
        checkpoint.refused = {index: why for index, why in refused.items() if index < kept}
        named = {(reading.series, reading.source) for reading in readings}
        checkpoint.owners = {key: each for key, each in owners.items() if (key, each) in named}

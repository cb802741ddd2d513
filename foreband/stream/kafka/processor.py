"""From fetched records to what each transaction must write. It blocks, and knows no broker."""

import logging
import time
from bisect import bisect_left
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from aiokafka import ConsumerRecord

from foreband.schemas.decoding import Decoder
from foreband.schemas.errors import ForebandError, InferenceError, RecordError, SchemaUnavailable
from foreband.schemas.messages import DEFAULT_GROUP, Alert, Reading
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY
from foreband.stream.core.batches import ModelOutput
from foreband.stream.core.detection import drift
from foreband.stream.groups import Groups
from foreband.stream.kafka import second_stage
from foreband.stream.kafka.outbox import Outbox, Placement
from foreband.stream.kafka.partition import Partition, PartitionState, TreeState
from foreband.stream.kafka.placements import split_alert
from foreband.stream.kafka.sources import Sources
from foreband.stream.kafka.topics import CHANGELOGS, Topics
from foreband.stream.models.active import ActiveModels
from foreband.stream.monitor import Monitor
from foreband.stream.reconciliation.setup import Trees
from foreband.stream.shard import Batch, Output
from foreband.stream.state.covariates import HeldCovariates
from foreband.stream.state.records import pack

INTERNAL = "internal"
"""The kind of dead letter for a reading that made Foreband itself fail."""

_MOST_READINGS = 2000
_MOST_BYTES = 2**27
"""Of state in one batch, should every reading need a snapshot."""
_TICK_MS = 1000
_FAILED_TICK_MS = 600_000

log = logging.getLogger(__name__)


@dataclass
class Work:
    """One partition's share of a batch, and so one transaction."""

    partition: Partition
    outbox: Outbox
    records: list[ConsumerRecord] = field(default_factory=list)
    """From the front of the backlog."""
    readings: list[Reading] = field(default_factory=list)
    origins: list[int] = field(default_factory=list)
    """For each reading, its place in `records`."""
    refused: dict[int, RecordError] = field(default_factory=dict)
    """By place in `records`."""
    batch: Batch = field(default_factory=Batch)
    output: Output = field(default_factory=Output)
    splits: list[Alert] = field(default_factory=list)
    owners: dict[str, str] = field(default_factory=dict)
    """The sources that have come to own a key's name."""
    expired: list[str] = field(default_factory=list)
    reconciled: second_stage.Outcome | None = None
    failed: bool = False
    """The core raised. Nothing may be committed, and the state must be restored."""


@dataclass
class Round:
    """One batch across partitions."""

    works: list[Work] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    """By stage."""
    failures: list[tuple[str, InferenceError]] = field(default_factory=list)

    lacking: dict[HeldCovariates, dict[str, int]] = field(default_factory=dict)
    """The series whose covariates must be fetched first, each with the time from which."""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] = time.perf_counter() - start


class Processor:
    """Drives the shards. Only one thread may use it at a time."""

    def __init__(
        self,
        settings: Settings,
        groups: Groups,
        active_models: Mapping[str, ActiveModels],
        decoder: Decoder,
        trees: Trees | None = None,
    ) -> None:
        self._trees = trees
        self.settings, self.groups = settings, groups
        self.most = _MOST_READINGS
        """Readings in one batch."""
        self.uses_covariates = any(group.covariates for group in groups.settings.values())
        self._active_models = active_models
        self._decoder = decoder

    def warm_up(self) -> None:
        """Compile the kernels, and fit the size of a batch to that of a series' state."""
        drift.warm_up()
        for settings in self.groups.settings.values():
            groups = Groups({DEFAULT_GROUP: settings})
            for name in settings.covariates:
                groups.stores[DEFAULT_GROUP].add(None, name, 0, 0, 0.0)
            state = PartitionState(groups, self.settings.input)
            times = state.shard.forecaster_of("trial").grid.start(np.arange(3)).tolist()
            batch = state.shard.observe([Reading("trial", at, 1.0) for at in times], times[-1])
            shape = (
                len(batch.observed[DEFAULT_GROUP].wanted),
                settings.horizon,
                len(settings.levels),
            )
            answer = ModelOutput("trial:1", np.zeros(shape, np.float32))
            output = state.shard.issue(batch, {DEFAULT_GROUP: [answer]})
            Monitor(groups, self.settings).record(state.shard, output)
            arrays = state.shard.forecaster_of("trial").dump("trial")
            # A model keeps about as much again as the fallback.
            size = 2 * sum(len(data) for part in arrays.values() for data in part.values())
            size += max(len(each.forecast) for each in output.forecasts)  # with its scenarios
            self.most = max(1, min(self.most, _MOST_BYTES // size))
            state.shard.issue(state.shard.tick(times[-1] + 400 * DAY, is_last=True), {})

    def decode(self, partitions: Sequence[Partition], topics: Topics, now: int) -> Round:
        """Take a batch from the front of the backlogs. They and the state are left as they are."""
        busy = [each for each in partitions if each.backlog and not each.awaits_schema]
        turn = Round([self._work(partition, topics) for partition in busy])
        with turn.stage("decode"):
            for work in turn.works:
                self._decode(work, max(1, self.most // len(busy)))
            for work, state in _with_state(turn):
                self._stop_at_gate(work, state, now)
                if self.uses_covariates and (lacking := state.covariates.lacks(work.readings)):
                    turn.lacking[state.covariates] = lacking
        return turn

    def process(
        self, turn: Round, partitions: Sequence[Partition], awaited: Sequence[Partition], now: int
    ) -> Round:
        """Answer a decoded batch, once it has its covariates. The `awaited` are being restored."""
        states = [partition.state for partition in partitions if partition.state]
        with turn.stage("observe"):
            for work, state in _with_state(turn):
                if not work.batch.asked:
                    self._screen(work, state, now)
                    with _contained(work):
                        self._observe(work, state, states, awaited, now)
        for work in turn.works:
            self._reconcile(work, now, is_caught_up=False)
        self._finish(turn, now)
        return turn

    def tick(self, clocks: Mapping[Partition, int], topics: Topics) -> Round:
        """Find silent and idle series, given when each partition was last seen to be caught up."""
        turn = Round([self._work(partition, topics) for partition in clocks])
        for work, state in _with_state(turn):
            now = clocks[work.partition]
            with _contained(work):
                work.expired = state.shard.expire(now)
                work.outbox.state(state.forget(work.expired))
                work.batch = state.shard.tick(now, max(1, self.most // len(clocks)))
        for work in turn.works:
            partition, now = work.partition, clocks[work.partition]
            # After a rebalance, the workers that have the children may still be restoring them.
            partition.caught_up_at = partition.caught_up_at or now
            if self._trees:
                self._reconcile(work, now, now - partition.caught_up_at >= self._trees.deadline_ms)
        self._finish(turn, 0)
        for work in turn.works:
            pause = (
                _FAILED_TICK_MS
                if work.failed
                else 0
                if work.batch.questions or work.outbox.records
                else _TICK_MS
            )
            work.partition.tick_due = clocks[work.partition] + pause
        return turn

    def _work(self, partition: Partition, topics: Topics) -> Work:
        changelog = CHANGELOGS["parts" if isinstance(partition.memory, TreeState) else "readings"]
        return Work(partition, Outbox(self.settings, topics, partition.source.partition, changelog))

    def _reconcile(self, work: Work, now: int, is_caught_up: bool) -> None:
        if isinstance(trees := work.partition.memory, TreeState):
            with _contained(work):
                # Sums have no part of their own, so more must go out than comes in.
                work.reconciled = second_stage.reconcile(
                    trees.reconciliation,
                    work.records,
                    work.outbox,
                    now,
                    is_caught_up,
                    2 * self.most,
                )

    def _decode(self, work: Work, most: int) -> None:
        for place, record in enumerate(work.partition.backlog):
            if max(place, len(work.readings)) >= most:
                break
            try:
                if work.partition.state:
                    readings = self._decoder.readings(record.value, record.key)
                    work.readings += readings
                    work.origins += [place] * len(readings)
                elif not work.partition.memory:
                    self.groups.place(self._decoder.covariates(record.value, record.key))
            except SchemaUnavailable:
                work.partition.awaits_schema = True
                break
            except Exception as error:
                work.refused[place] = _refusal(error)
            work.records.append(record)
        if (state := work.partition.state) and any(each.source for each in work.readings):
            sources = Sources(self.settings.limits)
            sources.owners = dict(state.owners)  # a rebalance may yet void this batch
            keys = [reading.series for reading in work.readings]
            changed = sources.name(work.readings, state.newest)
            named = zip(keys, work.readings, strict=True)
            state.shared_keys.update(key for key, reading in named if reading.series != key)
            work.owners = {key: sources.owners[key] for key in changed}

    def _stop_at_gate(self, work: Work, state: PartitionState, now: int) -> None:
        """Leave the records that came after a gate for a later batch than its schedules."""
        if not (state.shard.has_gates and work.readings):
            return
        arrivals = [work.records[place].timestamp or 0 for place in work.origins]
        count, work.batch = state.shard.until_gate(work.readings, arrivals, now)
        if count < len(work.readings):
            # A record is taken whole, even if a gate lies among its readings.
            kept = max(work.origins[count], work.origins[0] + 1) if count else 0
            readings = bisect_left(work.origins, kept)
            del work.records[kept:], work.readings[readings:], work.origins[readings:]
            work.refused = {place: why for place, why in work.refused.items() if place < kept}
            named = {(reading.series, reading.source) for reading in work.readings}
            work.owners = {key: each for key, each in work.owners.items() if (key, each) in named}

    def _screen(self, work: Work, state: PartitionState, now: int) -> None:
        """Refuse the readings that make the core raise, by trying them on copies of a series."""
        everyone = work.partition.faulted
        if not (everyone or state.suspects):
            return
        trial, stored = (
            PartitionState(state.shard.groups, self.settings.input),
            dict[str, dict[bytes, bytes]](),
        )
        kept: list[tuple[Reading, int]] = []
        for reading, place in zip(work.readings, work.origins, strict=True):
            series = reading.series
            try:
                if everyone or series in state.suspects:
                    if series not in stored:
                        held = [state.log.snapshot(series)] if series in state.shard else []
                        stored[series] = dict(held)
                    if series not in trial.shard:
                        trial.log.restore(stored[series])
                    batch = trial.shard.observe([reading], now)
                    trial.log.changes(
                        trial.shard.issue(batch, _answer(self._active_models, [batch], [])[0])
                    )
                    if series in trial.shard:
                        stored[series] = dict([trial.log.snapshot(series)])
            except Exception as error:
                work.refused.setdefault(place, _refusal(error))
                state.suspects.add(series)
                trial = PartitionState(state.shard.groups, self.settings.input)
            else:
                kept.append((reading, place))
        work.readings, work.origins = [pair[0] for pair in kept], [pair[1] for pair in kept]

    def _observe(
        self,
        work: Work,
        state: PartitionState,
        states: Collection[PartitionState],
        awaited: Collection[Partition],
        now: int,
    ) -> None:
        shard = state.shard
        unmet = {each.series: each for each in reversed(work.readings) if each.series not in shard}
        room = self.settings.limits.series - sum(len(each.shard) for each in states)
        room -= sum(each.commit.series for each in awaited)
        work.batch = shard.observe(work.readings, now, room)
        for position, error in sorted(work.batch.refused, key=lambda refusal: refusal[0]):
            work.refused.setdefault(work.origins[position], error)
        for series, first in unmet.items():
            if series in shard:
                placement = Placement(
                    series, work.partition.source.partition, first.time, not awaited
                )
                if sum(series in each.shard for each in states) > 1:
                    work.splits.append(split_alert(self.groups, placement))
                else:
                    work.outbox.placement(placement)

    def _finish(self, turn: Round, now: int) -> None:
        sound, active_models = list(_with_state(turn)), dict(self._active_models)
        with turn.stage("inference"):
            answers = _answer(active_models, [work.batch for work, _ in sound], turn.failures)
        with turn.stage("issue"):
            for (work, state), answered in zip(sound, answers, strict=True):
                with _contained(work):
                    work.output = state.shard.issue(work.batch, answered)
                    work.outbox.state(state.log.changes(work.output))
                    for _, series, forecast, revision in work.output.forecasts:
                        work.outbox.forecast(series, forecast, revision)
                    for _, series, schedule, _ in work.output.schedules:
                        work.outbox.schedule(series, schedule)
                    if trees := self._trees:
                        for part in trees.parts(state.shard, work.output):
                            work.outbox.part(trees.hierarchy.root_of(part.series), pack(part))
                    work.outbox.state(state.change_owners(work.owners))
                    work.outbox.state(state.covariates.changes(work.readings))
                    work.output.alerts += work.splits + work.partition.splits
                    for each in work.output.alerts:
                        work.outbox.alert(each)
                    if self.settings.repository:  # last, so that no later failure voids the sums
                        batch = active_models, state.shard.forecasters, work.output.issued
                        for event in work.partition.paired_losses.events(*batch):
                            work.outbox.model_event(event)
            for work in turn.works:
                for place, error in sorted(work.refused.items()):
                    work.outbox.dead_letter(work.records[place], error, now)


def _answer(
    active_models: Mapping[str, ActiveModels],
    batches: Sequence[Batch],
    failures: list[tuple[str, InferenceError]],
) -> list[dict[str, list[ModelOutput]]]:
    """One call to each model, for all the batches."""
    answers: list[dict[str, list[ModelOutput]]] = [{} for _ in batches]
    for group, active in active_models.items():
        asking = [i for i, batch in enumerate(batches) if group in batch.questions]
        answered, failed = active.answer([batches[i].questions[group] for i in asking])
        failures += [(group, error) for error in failed]
        for i, answer in zip(asking, answered, strict=True):
            answers[i][group] = answer
    return answers


def _with_state(turn: Round) -> Iterator[tuple[Work, PartitionState]]:
    for work in turn.works:
        if work.partition.state and not work.failed:
            yield work, work.partition.state


@contextmanager
def _contained(work: Work) -> Iterator[None]:
    """Keep a failure of the core to its partition. One that no single series causes is raised."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ForebandError) or work.partition.faulted:
            raise
        log.exception("a batch failed", extra={"partition": work.partition.source.partition})
        work.failed = True


def _refusal(error: Exception) -> RecordError:
    if isinstance(error, RecordError):
        return error
    return RecordError(INTERNAL, "record", f"Foreband failed on it with {error!r}"[:300])

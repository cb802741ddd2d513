"""Turning fetched records into the checkpoints to commit. This code blocks, and uses no broker."""

import logging
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

from foreband.schemas.decoding import Decoder
from foreband.schemas.errors import ForebandError, InferenceError, RecordError
from foreband.schemas.messages import Reading
from foreband.schemas.settings import Settings
from foreband.stream.core import due
from foreband.stream.core.batches import ModelOutput
from foreband.stream.groups import Groups
from foreband.stream.kafka import decoding, event_stage, heap, second_stage
from foreband.stream.kafka.admission import Admission
from foreband.stream.kafka.checkpoint import Checkpoint
from foreband.stream.kafka.event_feed import News
from foreband.stream.kafka.intake import OVERDUE_MS
from foreband.stream.kafka.memory import PartitionState, TreeState
from foreband.stream.kafka.outbox import Outbox, Placement
from foreband.stream.kafka.partition import LONGEST_PAUSE_MS, Partition
from foreband.stream.kafka.placements import announce, split_alert
from foreband.stream.kafka.topics import CHANGELOGS, Topics
from foreband.stream.models.active import ActiveModels, answer_batches
from foreband.stream.reconciliation.setup import Trees
from foreband.stream.state.records import pack

_TICK_MS = 1000

log = logging.getLogger(__name__)


@dataclass
class BatchStats:
    """Measurements of one batch across all its partitions, for the metrics."""

    seconds: dict[str, float] = field(default_factory=dict)
    """The duration of each stage, by its name."""
    failures: list[tuple[str, InferenceError]] = field(default_factory=list)
    """The calls to models that failed, each with its group."""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time the body of a `with` block as the stage `name`."""
        start = time.perf_counter()
        yield
        self.seconds[name] = time.perf_counter() - start


class Processor:
    """Feeds a worker's shards, one batch at a time across all its partitions.

    A batch of records takes `decode` and then `process`. The passing of time takes `tick`. Both
    give one checkpoint for each partition, and call each model once for all of them. Times are
    milliseconds since 1970. Only one thread may use a processor at a time. Making one takes as long
    as compiling the kernels.
    """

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
        self.admission = Admission(settings, groups)
        self._active_models = active_models
        self._decoder = decoder
        self.stats = BatchStats()
        """The measurements of the latest batch, which `decode` and `tick` start afresh."""

    def overdue(self, partitions: Sequence[Partition], now: int) -> dict[str, int]:
        """Return how many series are overdue for `schedules`, and trees to be `reconciled`."""
        forecasters = (f for p in partitions if p.state for f in p.state.shard.forecasters.values())
        stages = (p.memory.reconciliation for p in partitions if isinstance(p.memory, TreeState))
        return {
            "schedules": sum(len(due.by_clock(each, now - OVERDUE_MS)) for each in forecasters),
            "reconciled": sum(each.overdue(now) for each in stages),
        }

    def decode(self, partitions: Sequence[Partition], topics: Topics, now: int) -> list[Checkpoint]:
        """Decode a batch from the front of the backlogs, and return a checkpoint for each.

        The batch is shared equally among the partitions that have records to decode. The records
        stay in the backlogs and no series learns from them, so a rebalance may still discard the
        batch. Provide the covariates that each checkpoint is `lacking` before calling `process`.
        """
        busy = [each for each in partitions if each.backlog and not each.awaits_schema]
        checkpoints, room = self._begin(busy, topics), self.admission.most_readings
        share = max(1, room // max(len(busy), 1))
        with self.stats.stage("decode"):
            for n, checkpoint in enumerate(checkpoints):
                if not room:
                    return checkpoints[:n]
                decoding.decode(checkpoint, self._decoder, self.groups, share, room, now)
                room -= len(checkpoint.readings)
                if self.groups.uses_covariates and (state := checkpoint.partition.state):
                    checkpoint.lacking = state.covariates.lacks(checkpoint.readings)
        return checkpoints

    def process(
        self,
        checkpoints: list[Checkpoint],
        partitions: Sequence[Partition],
        restoring: Sequence[Partition],
        now: int,
    ) -> list[Checkpoint]:
        """Forecast from decoded checkpoints, fill their outboxes in place, and return them.

        This changes the partitions' memories, so each checkpoint must then be committed.
        `partitions` are all that the worker serves, and `restoring` those that it is still
        restoring. The series of both count towards the worker's limit.
        """
        busy = {reading.series for checkpoint in checkpoints for reading in checkpoint.readings}
        with self.stats.stage("observe"):
            for checkpoint, state in _with_state(checkpoints):
                if not checkpoint.batch.asked:
                    self._refuse_poison_readings(checkpoint, state, now)
                    with _contained(checkpoint):
                        self._observe(checkpoint, state, partitions, restoring, busy, now)
        self.admission.share_parts(partitions)
        for checkpoint in checkpoints:
            self._reconcile(checkpoint, now, is_caught_up=False)
        self._answer_and_issue(checkpoints, now)
        return checkpoints

    def tick(self, clocks: Mapping[Partition, int], topics: Topics) -> list[Checkpoint]:
        """Return checkpoints with the work that is due by the clock, and schedule the next tick.

        That work is expiring idle series, reporting silent ones, issuing schedules and revisions,
        and reconciling at a deadline. `clocks` gives the time when each partition was last seen to
        be caught up. As after `process`, each checkpoint must be committed.
        """
        checkpoints = self._begin(clocks, topics)
        for checkpoint, state in _with_state(checkpoints):
            now = clocks[checkpoint.partition]
            with _contained(checkpoint):
                checkpoint.expired = state.shard.expire(now)
                checkpoint.outbox.state(state.forget(checkpoint.expired))
                if _forget_displaced(checkpoint, state) or checkpoint.expired:
                    _release_rows(state)
                share = max(1, self.admission.most_readings // len(clocks))
                checkpoint.batch = state.shard.tick(now, share)
                announce(checkpoint, state.shard, now)
        for checkpoint in checkpoints:
            partition, now = checkpoint.partition, clocks[checkpoint.partition]
            # After a rebalance, other workers may still be restoring a hierarchy's children. So
            # deadlines count only once this partition has been caught up for a whole deadline.
            partition.caught_up_at = min(partition.caught_up_at or now, now)
            if self._trees:
                is_caught_up = now - partition.caught_up_at >= self._trees.deadline_ms
                self._reconcile(checkpoint, now, is_caught_up)
        self._answer_and_issue(checkpoints, max(clocks.values()))
        for checkpoint in checkpoints:
            has_more = checkpoint.batch.questions or checkpoint.outbox.records
            pause = LONGEST_PAUSE_MS if checkpoint.failed else 0 if has_more else _TICK_MS
            checkpoint.partition.tick_due = clocks[checkpoint.partition] + pause
        return checkpoints

    def take_news(
        self,
        news: News,
        partitions: Sequence[Partition],
        restoring: Sequence[Partition],
        topics: Topics,
        now: int,
    ) -> list[Checkpoint]:
        """Return checkpoints with what events and handovers change. Each must be committed."""
        checkpoints = self._begin((each for each in partitions if each.state), topics)
        admit = partial(self.admission.admit, partitions=partitions, restoring=restoring, busy=())
        for checkpoint, state in _with_state(checkpoints):
            with _contained(checkpoint):
                event_stage.take(checkpoint, state, news, admit, now)
        self._answer_and_issue(checkpoints, now)
        return checkpoints

    def _begin(self, partitions: Iterable[Partition], topics: Topics) -> list[Checkpoint]:
        """Start a batch: reset `stats`, and return an empty checkpoint for each partition."""
        self.stats, checkpoints = BatchStats(), []
        for partition in partitions:
            name = "parts" if isinstance(partition.memory, TreeState) else "readings"
            outbox = Outbox(self.settings, topics, partition.source.partition, CHANGELOGS[name])
            checkpoints.append(Checkpoint(partition, outbox))
        return checkpoints

    def _reconcile(self, checkpoint: Checkpoint, now: int, is_caught_up: bool) -> None:
        if isinstance(trees := checkpoint.partition.memory, TreeState):
            with _contained(checkpoint):
                # Sums are published without an input record, so allow more out than comes in.
                checkpoint.reconciled = second_stage.reconcile(
                    trees.reconciliation,
                    checkpoint.records,
                    checkpoint.outbox,
                    now,
                    is_caught_up,
                    2 * self.admission.most_readings,
                )

    def _refuse_poison_readings(
        self, checkpoint: Checkpoint, state: PartitionState, now: int
    ) -> None:
        """Refuse the readings that make the core raise, by trying each on a copy of its series.

        After a failed batch all readings are tried, and otherwise only those of suspect series.
        """
        everyone = checkpoint.partition.faulted
        if not (everyone or state.suspects):
            return
        trial, stored = (
            PartitionState(state.shard.groups, self.settings.input),
            dict[str, dict[bytes, bytes]](),
        )
        kept: list[tuple[Reading, int]] = []
        for reading, index in zip(checkpoint.readings, checkpoint.record_indexes, strict=True):
            series = reading.series
            try:
                if everyone or series in state.suspects:
                    if series not in stored:
                        held = [state.log.snapshot(series)] if series in state.shard else []
                        stored[series] = dict(held)
                    if series not in trial.shard:
                        trial.log.restore(stored[series])
                    batch = trial.shard.observe([reading], now)
                    (answers,), _ = answer_batches(self._active_models, [batch])
                    trial.log.changes(trial.shard.issue(batch, answers))
                    if series in trial.shard:
                        stored[series] = dict([trial.log.snapshot(series)])
            except Exception as error:
                checkpoint.refused.setdefault(index, decoding.refusal(error))
                state.suspects.add(series)
                trial = PartitionState(state.shard.groups, self.settings.input)
            else:
                kept.append((reading, index))
        checkpoint.readings = [reading for reading, _ in kept]
        checkpoint.record_indexes = [index for _, index in kept]

    def _observe(
        self,
        checkpoint: Checkpoint,
        state: PartitionState,
        partitions: Collection[Partition],
        restoring: Collection[Partition],
        busy: Collection[str],
        now: int,
    ) -> None:
        """Pass the readings to the shard, and add a placement or an alert for each new series.

        `busy` names the series that have a reading anywhere in the batch.
        """
        if _forget_displaced(checkpoint, state):
            _release_rows(state)
        shard, readings = state.shard, checkpoint.readings
        if not len(shard):  # each series will be announced as it begins
            checkpoint.moves["announced"] = now
        new = shard.unknown(readings)
        unwelcome = self.admission.admit(new, partitions, restoring, busy)
        _forget_displaced(checkpoint, state)
        checkpoint.batch = shard.observe(readings, now, unwelcome)
        for position, error in sorted(checkpoint.batch.refused, key=lambda each: each[0]):
            checkpoint.refused.setdefault(checkpoint.record_indexes[position], error)
        for series, first in {each.series: each for each in reversed(new)}.items():
            if series in shard:
                placement = Placement(
                    series, checkpoint.partition.source.partition, first.time, not restoring
                )
                if sum(series in each.state.shard for each in partitions if each.state) > 1:
                    checkpoint.splits.append(split_alert(self.groups, placement))
                else:
                    checkpoint.outbox.placement(placement)

    def _answer_and_issue(self, checkpoints: list[Checkpoint], now: int) -> None:
        """Call the models, and put the results and the dead letters into the outboxes."""
        healthy, active_models = list(_with_state(checkpoints)), dict(self._active_models)
        with self.stats.stage("inference"):
            batches = [checkpoint.batch for checkpoint, _ in healthy]
            answers, failures = answer_batches(active_models, batches)
            self.stats.failures += failures
        with self.stats.stage("issue"):
            for (checkpoint, state), answered in zip(healthy, answers, strict=True):
                with _contained(checkpoint):
                    event_stage.store(checkpoint, state, now)
                    self._issue(checkpoint, state, answered, active_models)
            for checkpoint in checkpoints:
                checkpoint.drop_repeated_refusal()
                for index, error in sorted(checkpoint.refused.items()):
                    checkpoint.outbox.dead_letter(checkpoint.records[index], error, now)

    def _issue(
        self,
        checkpoint: Checkpoint,
        state: PartitionState,
        answers: Mapping[str, list[ModelOutput]],
        active_models: Mapping[str, ActiveModels],
    ) -> None:
        partition, outbox = checkpoint.partition, checkpoint.outbox
        output = checkpoint.output = state.shard.issue(checkpoint.batch, answers)
        outbox.state(state.log.changes(output))
        made, output.forecasts = output.forecasts, []
        for published in made:
            position, series, forecast, revision = published
            if not (cause := outbox.forecast(series, forecast, revision)):
                output.forecasts.append(published)
            elif position >= 0:
                error = RecordError("over_limit", "forecast", f"it is too large: {cause}")
                checkpoint.refused.setdefault(checkpoint.record_indexes[position], error)
        for _, series, schedule, _ in output.schedules:
            outbox.schedule(series, schedule)
        if trees := self._trees:
            for part in trees.parts(state.shard, output, checkpoint.removed):
                outbox.part(trees.hierarchy.root_of(part.series), pack(part))
        outbox.state(state.change_owners(checkpoint.owners))
        outbox.state(state.covariates.changes(checkpoint.readings))
        output.alerts += checkpoint.splits + partition.splits
        for each in output.alerts:
            outbox.alert(each)
        if self.settings.repository:  # last, so that no later failure voids the sums of losses
            batch = active_models, state.shard.forecasters, output.issued
            for event in partition.paired_losses.events(*batch):
                outbox.model_event(event)


def _forget_displaced(checkpoint: Checkpoint, state: PartitionState) -> bool:
    """Forget the series that have given way to others, and return whether there were any."""
    displaced = state.take_displaced()
    checkpoint.outbox.state(state.forget(displaced))
    checkpoint.displaced += displaced
    return bool(displaced)


def _release_rows(state: PartitionState) -> None:
    for forecaster in state.shard.forecasters.values():
        heap.release_rows(forecaster)


def _with_state(checkpoints: list[Checkpoint]) -> Iterator[tuple[Checkpoint, PartitionState]]:
    """Yield each checkpoint of the readings that has not failed, with its partition's state."""
    for checkpoint in checkpoints:
        if checkpoint.partition.state and not checkpoint.failed:
            yield checkpoint, checkpoint.partition.state


@contextmanager
def _contained(checkpoint: Checkpoint) -> Iterator[None]:
    """Mark the checkpoint as failed if the core raises, so that other partitions go on.

    A `ForebandError` is raised on. So is a second failure on the same records, since the readings
    that fail by themselves have been refused by then.
    """
    try:
        yield
    except Exception as error:
        if isinstance(error, ForebandError) or checkpoint.partition.faulted:
            raise
        log.exception("a batch failed", extra={"partition": checkpoint.partition.source.partition})
        checkpoint.failed = True

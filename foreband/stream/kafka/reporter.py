"""The metrics and log lines that report what the engine does."""

import logging
import time
from collections import Counter
from collections.abc import Collection, Mapping
from functools import partial

from foreband.schemas.capacity_file import CapacityFile
from foreband.schemas.errors import MemberError
from foreband.stream.kafka.checkpoint import Checkpoint
from foreband.stream.kafka.intake import Lag
from foreband.stream.kafka.processor import BatchStats
from foreband.stream.models.active import ActiveModels
from foreband.stream.models.request_queue import RequestQueue
from foreband.stream.monitor import Monitor
from foreband.stream.monitor.metrics import ROLES
from foreband.stream.monitor.queues import Queues
from foreband.stream.shard import Shard

_REPEAT_SECONDS = 30

log = logging.getLogger(__name__)


class Reporter:
    """The recorder of the engine's events, in the monitor's metrics and in the log.

    Call it on the event loop, and pass a shard only while no batch is being computed on it. An
    argument `number` is that of a partition, and `topic` is a short name such as `readings`.
    """

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._metrics = monitor, monitor.metrics
        self._series: dict[int, int] = {}
        """The number of series on each partition."""
        self._quiet_until: dict[str, float] = {}
        self._risks: set[str] = set()

    def waiting(self, cause: str) -> None:
        """Report that no broker can be reached."""
        self._metrics.kafka_failures.inc()
        self._warn("waiting for the brokers", cause=cause)

    def interrupted(self, cause: str) -> None:
        """Report a failure of Kafka, after which the worker rejoins the group."""
        self._metrics.kafka_failures.inc()
        log.warning("joining the group anew", extra={"cause": cause})

    def schema_unavailable(self, cause: str) -> None:
        """Report a failed call to the schema registry. This is safe on any thread."""
        self._metrics.schema_registry_failures.inc()
        self._warn("waiting for the schema registry", cause=cause)

    def risks(self, warnings: Collection[str]) -> None:
        """Log those warnings about the topics that the previous call did not have."""
        for cause in sorted(set(warnings) - self._risks):
            log.warning("the topics are not as they should be", extra={"cause": cause})
        self._risks = set(warnings)

    def skipped(self, topic: str, number: int, count: int) -> None:
        """Report that `count` records were deleted before the worker read them."""
        self._metrics.skipped_records.labels(topic).inc(count)
        about = {"topic": topic, "partition": number, "records": count}
        log.error("records were deleted before they were read", extra=about)

    def reset(self, topic: str, number: int) -> None:
        """Report that a partition has been cut short or recreated, and is read from its start."""
        self._metrics.offset_resets.labels(topic).inc()
        log.error("the topic has lost records", extra={"topic": topic, "partition": number})

    def rewriting(self, number: int) -> None:
        """Report that a state partition has lost records, and is being refilled from memory."""
        self._metrics.state_rewrites.inc()
        log.error("the state topic has lost records", extra={"partition": number})

    def limits(self, memory: int, series: int) -> None:
        """Publish the bytes that the worker may use, and the number of series that it may hold."""
        self._metrics.memory_limit.set(memory)
        self._metrics.series_limit.set(series)

    def capacities(self, file: CapacityFile) -> None:
        """Report that the file of capacities has been read, or why it cannot be used."""
        self._metrics.capacities_series.set(len(file.capacities))
        self._metrics.capacities_unusable.set(file.fault is not None)
        if file.fault:
            log.error("the last good capacities stay in force", extra={"cause": file.fault})
        else:
            log.info("read the capacities", extra={"series": len(file.capacities)})

    def covariates_dropped(self, count: int) -> None:
        """Report values that were dropped for want of memory. This is safe on any thread."""
        if count:
            self._metrics.dropped_covariates.inc(count)
            self._warn("covariates were dropped for want of memory")

    def overdue(self, counts: Mapping[str, int]) -> None:
        """Publish how much is overdue, by the name of the output."""
        for output, count in counts.items():
            self._metrics.overdue.labels(output).set(count)

    def foreign_state(self, number: int) -> None:
        """Report that a state partition holds records which no commit accounts for."""
        log.warning("something else has written to the state topic", extra={"partition": number})

    def other_partitions(self, asked: int, found: int) -> None:
        """Warn that the topics do not have the number of partitions that the settings ask for."""
        cause = f"the topics exist with {found} partitions, not {asked}; another prefix starts anew"
        self._warn("kafka.partitions has no effect", cause=cause)

    def serving(self, active_models: Mapping[str, ActiveModels]) -> None:
        """Publish the version of every champion and challenger, members' too, with 0 for none."""
        for group, active in active_models.items():
            for each in active.versioned:
                for role, model in zip(ROLES, (each.champion, each.challenger), strict=True):
                    if each.name:
                        gauge = self._metrics.member_version.labels(group, each.name, role)
                    else:
                        gauge = self._metrics.model_version.labels(group, role)
                    gauge.set(model.version if model else 0)

    def watch(self, queues: Mapping[tuple[str, str], RequestQueue]) -> None:
        """Export the metrics of the slow members' queues, and report the calls that fail there."""
        self._metrics.registry.register(Queues(queues))
        for (group, member), queue in queues.items():
            queue.on_failure = partial(self._member_failed, group, member)

    def assigned(self, numbers: Collection[int]) -> None:
        """Record a new assignment of partitions of the readings, and clear the old lags."""
        self._metrics.partitions.set(len(numbers))
        self._metrics.consumer_lag.clear()

    def restored(self, number: int, shard: Shard, seconds: float) -> None:
        """Report that a partition has been restored, and how long that took."""
        self._count(number, len(shard))
        self._metrics.restore_seconds.observe(seconds)
        about = {"partition": number, "series": len(shard), "seconds": round(seconds, 3)}
        log.info("restored", extra=about)

    def dropped(self, number: int, shard: Shard) -> None:
        """Remove the series of a shard that the worker has dropped from the metrics."""
        self._count(number, 0)
        for forecaster in shard.forecasters.values():
            self._monitor.forget(list(forecaster.series_index.rows))

    def polled(self, lags: Mapping[int, Lag]) -> None:
        """Record that a poll has returned, with the lag of each partition."""
        self._metrics.last_progress.set_to_current_time()
        for number, lag in lags.items():
            self._metrics.consumer_lag.labels(str(number)).set(lag.records)
        self.overdue({"forecasts": sum(lag.overdue for lag in lags.values())})

    def committed(self, checkpoint: Checkpoint) -> None:
        """Record the outputs, the latency and the dead letters of a committed checkpoint."""
        if state := checkpoint.partition.state:
            self._count(checkpoint.partition.source.partition, len(state.shard))
            self._monitor.forget(checkpoint.displaced)
            self._metrics.displaced_series.inc(len(checkpoint.displaced))
            try:
                self._monitor.record(state.shard, checkpoint.output)
            except Exception as error:  # the forecasts are out, and matter more than their metrics
                self._warn("the monitor failed", cause=repr(error))
            self._monitor.forget(checkpoint.expired + checkpoint.removed)
        if outcome := checkpoint.reconciled:
            self._metrics.reconciled.labels("complete").inc(outcome.complete)
            self._metrics.reconciled.labels("incomplete").inc(outcome.incomplete)
            for cause, count in outcome.unused.items():
                self._metrics.unused_parts.labels(cause).inc(count)
                self._warn(f"forecasts were left out of the hierarchy as {cause}")
            if outcome.unheard:
                self._warn("the hierarchy names unknown series", cause="; ".join(outcome.unheard))
        for topic, cause in checkpoint.outbox.oversized:
            self._metrics.oversized.labels(topic).inc()
            self._warn(f"a record was too large for the {topic} topic", cause=cause)
        # A record need not have a timestamp.
        if checkpoint.readings and (checkpoint.records[0].timestamp or 0) > 0:
            oldest = checkpoint.records[0].timestamp / 1000
            self._metrics.latency_seconds.observe(max(time.time() - oldest, 0))
        for (topic, kind), count in Counter(checkpoint.outbox.refusals).items():
            self._metrics.dead_letters.labels(kind).inc(count)
            self._warn(f"dead letters of kind {kind}", topic=topic)

    def transaction_failed(self) -> None:
        """Count a failed transaction."""
        self._metrics.transaction_failures.inc()

    def batch_done(self, checkpoints: Collection[Checkpoint], stats: BatchStats) -> None:
        """Record a batch's failed model calls and, if it had records, its size and timings."""
        if records := sum(len(checkpoint.records) for checkpoint in checkpoints):
            self._metrics.batch_size.observe(records)
            for stage, seconds in stats.seconds.items():
                self._metrics.stage_seconds.labels(stage).observe(seconds)
        for group, error in stats.failures:
            if isinstance(error, MemberError):
                self._member_failed(group, error.member, str(error))
                continue
            self._metrics.inference_failures.labels(group).inc()
            message = f"the fallback serves group {group}"
            if (settings := self._monitor.groups[group]).members:
                message = f"group {group} goes without member {settings.model}"
            self._warn(message, cause=str(error))

    def _member_failed(self, group: str, member: str, cause: str) -> None:
        self._metrics.member_failures.labels(group, member).inc()
        self._warn(f"group {group} goes without member {member}", cause=cause)

    def _count(self, number: int, series: int) -> None:
        self._series[number] = series
        self._metrics.series.set(sum(self._series.values()))

    def _warn(self, message: str, **fields: str) -> None:
        """Log a warning, but the same message at most once in `_REPEAT_SECONDS`."""
        now = time.monotonic()
        if now >= self._quiet_until.get(message, now):
            self._quiet_until[message] = now + _REPEAT_SECONDS
            log.warning(message, extra=fields)

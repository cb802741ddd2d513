"""The worker's main loop, which fetches readings, forecasts, and commits the results.

This order gives exactly one forecast for each reading (see docs/guarantees.md):

1. On assignment, start each partition's producer, which fences the previous owner.
2. Only then read the partition's last commit, and bring its memory in line with it (`ownership`).
3. For each batch, write the outputs, the state and the offset in one transaction (`checkpoint`).
4. After any failure of Kafka, ask the group for a new assignment. A worker that only restarted its
   producer might have been replaced meanwhile, and would fence the rightful owner.
"""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from foreband.schemas.errors import SchemaUnavailable
from foreband.schemas.settings import Settings
from foreband.schemas.step import milliseconds
from foreband.stream.groups import Groups
from foreband.stream.kafka import feeds, heap, unpacking, workarounds
from foreband.stream.kafka.checkpoint import Checkpoint, TransactionFailed
from foreband.stream.kafka.commits import read_commits
from foreband.stream.kafka.connection import DENIED, Connection, Unreachable, close, denial
from foreband.stream.kafka.covariate_feed import CovariateFeed
from foreband.stream.kafka.event_feed import EventFeed
from foreband.stream.kafka.health import Health
from foreband.stream.kafka.intake import Intake
from foreband.stream.kafka.membership import JOIN_SECONDS, Membership
from foreband.stream.kafka.ownership import Ownership
from foreband.stream.kafka.partition import Partition
from foreband.stream.kafka.placements import find_splits
from foreband.stream.kafka.processor import Processor
from foreband.stream.kafka.reporter import Reporter
from foreband.stream.kafka.schema_registry import decoder_for
from foreband.stream.kafka.topics import Topics, ensure_topics
from foreband.stream.kafka.writer import TRANSACTION_SECONDS, Writer
from foreband.stream.models.active import ActiveModels
from foreband.stream.reconciliation.setup import Trees
from foreband.stream.state.covariates import HeldCovariates

_Result = TypeVar("_Result")
_INTERRUPTIONS = (KafkaError, OSError, TransactionFailed)
"""These failures make the worker rejoin the group, unless they are also among `DENIED`."""
_RETRY_SECONDS = 0.5
_CHECK_SECONDS = 5
_RESTORE_WAIT_SECONDS = 0.5
_STILL_READY_SECONDS = 2
"""A worker that reads covariates for no longer than this counts as ready throughout."""
_NO_PARTITION = TopicPartition("", 0)
"""Polling this partition returns nothing, but keeps the consumer in the group."""
_AWAITING_SCHEMA = "waiting for the schema registry"

log = logging.getLogger(__name__)


@dataclass
class _Clients:
    """The consumers of one connection to the brokers, and the latest description of the topics."""

    topics: Topics
    member: Any
    """The consumer that is a member of the group, and fetches the input partitions."""
    idle: Any
    """A consumer that fetches nothing, and so can say at once where committed records end."""
    uncommitted: Any
    """Another idle consumer, whose end offsets include open transactions."""
    covariates: Any
    """The consumer that reads the whole covariates topic."""
    placements: Any
    """The consumer that reads the placements topic."""


class Engine:
    """The service that turns the readings of its assigned partitions into committed forecasts.

    `active_models` holds each group's models, which another task replaces as new versions appear.
    No reading is taken before `models_loaded` is set. `health` tells the probes how the engine is
    doing.
    """

    _processor: Processor
    _ownership: Ownership

    def __init__(
        self,
        settings: Settings,
        groups: Groups,
        active_models: Mapping[str, ActiveModels],
        models_loaded: asyncio.Event,
        reporter: Reporter,
    ) -> None:
        self._active_models, self._models_loaded = active_models, models_loaded
        self._settings, self._groups, self._reporter = settings, groups, reporter
        self._session_seconds = milliseconds(settings.kafka.session_timeout) / 1000
        # A batch calls each group's champion and challenger, and each may try two replicas.
        deadlines = 4 * settings.inference.deadline_seconds * len(groups.settings)
        self.health = Health(3 * self._session_seconds + deadlines)
        self._group_id = settings.topic("workers")
        self._connection = Connection(settings)
        self._decoder = decoder_for(settings, reporter.schema_unavailable)
        self._events = EventFeed(self._connection, groups)
        self._inputs = ["readings", "covariates", *(["parts"] if settings.hierarchy else [])]
        # One thread, so that covariates are never added in the middle of a batch.
        self._core = ThreadPoolExecutor(1, "core")
        self._busy = asyncio.Lock()
        self._ready_until = 0.0

    async def run(self) -> None:
        """Serve until cancelled, and let the batch in progress finish first.

        Outages of Kafka are waited out. A fault that only a person can mend, such as a denied right
        or lost state, raises `ForebandError`.
        """
        heap.raise_gc_threshold()
        await self._off_loop(self._prepare)
        self._report([])
        while True:
            try:
                await self._serve_with_new_clients()
            except DENIED as error:
                raise denial(error) from None
            except Unreachable as error:
                self.health.recovered()  # a restart would not bring the brokers back
                self._reporter.waiting(str(error))
            except _INTERRUPTIONS as error:
                self._interrupted(error)
            await asyncio.sleep(_RETRY_SECONDS)

    def _prepare(self) -> None:
        """Read the hierarchy, compile the kernels, and measure what the memory can hold."""
        settings, groups = self._settings, self._groups
        trees = Trees.of(settings, groups)
        self._processor = Processor(settings, groups, self._active_models, self._decoder, trees)
        budget = self._processor.admission.budget
        self._ownership = Ownership(self._connection, groups, trees, self._reporter, budget)

    def _interrupted(self, error: Exception) -> int:
        """Report a failure of Kafka, and return how many have come in a row."""
        self._reporter.interrupted(repr(error))
        return self.health.failed(repr(error))

    async def _serve_with_new_clients(self) -> None:
        """Connect, join the group and serve, until a second failure in a row."""
        topics, consumer = await self._ensure_topics(), self._connection.consumer
        # Otherwise the first readings would get the fallback, and the shards would drop the
        # calibration of the models that did not answer.
        self.health.progress("loading the models", math.inf)
        await self._models_loaded.wait()
        self.health.progress("waiting for the brokers", JOIN_SECONDS)
        session_ms = int(1000 * self._session_seconds)
        in_group = consumer(
            group_id=self._group_id,
            auto_offset_reset="none",
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=session_ms // 10,
            rebalance_timeout_ms=1000 * TRANSACTION_SECONDS,
        )
        async with (
            consumer() as idle,
            consumer(isolation_level="read_uncommitted") as uncommitted,
            consumer() as covariates,
            consumer(fetch_max_wait_ms=1000) as placements,
            in_group as member,
        ):
            workarounds.wait_for_polls(member)
            clients = _Clients(topics, member, idle, uncommitted, covariates, placements)
            inputs = [self._settings.topic(name) for name in self._inputs]
            membership = Membership(member, inputs, self._busy)
            while True:
                self.health.progress("joining the group", JOIN_SECONDS)
                try:
                    await membership.serve(partial(self._serve, clients))
                except DENIED:
                    raise
                except _INTERRUPTIONS as error:
                    if self._interrupted(error) > 1:
                        return
                    # Stay in the group: leaving would shuffle every worker's partitions, and each
                    # partition that moves must be restored.
                    clients.topics = await self._ensure_topics()
                    membership.join()

    async def _ensure_topics(self) -> Topics:
        self.health.progress("waiting for the brokers", JOIN_SECONDS)
        topics = await ensure_topics(self._connection)
        kafka, found = self._settings.kafka, topics.partitions["readings"]
        if "partitions" in kafka.model_fields_set and kafka.partitions != found:
            self._reporter.other_partitions(kafka.partitions, found)
        self._reporter.risks(topics.warnings)
        return topics

    async def _serve(self, clients: _Clients, assigned: list[TopicPartition]) -> None:
        """Serve one assignment, until a rebalance cancels this or Kafka fails."""
        readings, topics = self._settings.topic("readings"), clients.topics
        numbers = [source.partition for source in assigned if source.topic == readings]
        for name in self._inputs:
            count = len(clients.member.partitions_for_topic(self._settings.topic(name)) or ())
            if count != topics.partitions[name]:
                raise KafkaError(f"the partitions of the {name} topic have changed")
        self._ownership.keep(assigned)
        self._events.unread.clear()
        self._bound_polls(len(assigned))
        self._reporter.assigned(numbers)
        self.health.progress("fencing the last owners", 2 * TRANSACTION_SECONDS)
        await self._connection.check()
        partitions = [
            Partition(source, Writer(self._connection, topics, source, self._group_id))
            for source in assigned
        ]
        taking: dict[Partition, asyncio.Task[None]] = {}
        try:
            # Fence the previous owners first, or they could commit again after this read.
            await _finish_all(partition.writer.start() for partition in partitions)
            commits = await read_commits(clients.member, assigned)
            for partition in partitions:
                partition.commit = commits[partition.source]
                taking[partition] = asyncio.create_task(self._take(clients, partition))
            self.health.is_restoring = True
            if taking:  # wait a moment, so that partitions with little state begin together
                await asyncio.wait(taking.values(), timeout=_RESTORE_WAIT_SECONDS)
            while True:
                await self._serve_taken(clients, taking)
        finally:
            for task in taking.values():
                task.cancel()
            await asyncio.gather(*taking.values(), return_exceptions=True)
            await close(*(partition.writer.producer for partition in partitions))

    def _bound_polls(self, partitions: int) -> None:
        """Share the bytes of a poll among `partitions`, each of which `feeds.poll` asks twice."""
        share = self._processor.admission.budget.poll // (2 * max(partitions, 1))
        for name in self._inputs:
            bounds = unpacking.Bounds(share)
            if name != "parts":  # those are our own, and may be longer than a reading
                bounds = bounds._replace(record=self._settings.limits.message_bytes)
            unpacking.BOUNDS[self._settings.topic(name)] = bounds

    def _report(self, partitions: list[Partition]) -> None:
        """Publish the limits, and what is overdue by the clock. Call it between batches."""
        admission = self._processor.admission
        self._reporter.limits(admission.budget.total, admission.series_limit(partitions))
        self._reporter.overdue(self._processor.overdue(partitions, _now()))

    async def _take(self, clients: _Clients, partition: Partition) -> None:
        """Prepare a partition's memory, and move the consumer to its committed offset."""
        keep_alive = partial(self._keep_alive, clients)
        await self._ownership.take(partition, clients.topics, clients.idle, keep_alive)
        clients.member.seek(partition.source, partition.commit.offset)

    async def _serve_taken(
        self, clients: _Clients, taking: Mapping[Partition, asyncio.Task[None]]
    ) -> None:
        """Serve the partitions that are ready, and return when another restore has ended."""
        pending = {each: task for each, task in taking.items() if not task.done()}
        if any(task.done() and task.exception() for task in taking.values()):
            await _finish_all(taking.values())
        # Reconciliation waits for all restores, or it would publish sums without some children.
        parts = self._settings.topic("parts")
        taken = [
            p for p in taking if p not in pending and not (pending and p.source.topic == parts)
        ]
        with_series = [partition for partition in taken if partition.state]
        if with_series and "placements" in clients.topics.partitions:
            clients.placements.assign([placed := self._partitions(clients.topics, "placements")[0]])
            clients.placements.seek(placed, min(each.placements for each in with_series))
        self._ready_until = 0
        feed = await self._open_covariate_feed(clients, taken)
        if not pending:
            await self._off_loop(heap.release_memory)
            self.health.is_restoring = False
        if with_series or not pending:
            log.info("serving", extra={"partitions": [p.source.partition for p in with_series]})
        await self._consume(clients, taken, feed, pending)

    async def _open_covariate_feed(
        self, clients: _Clients, partitions: list[Partition]
    ) -> CovariateFeed:
        """Return a feed of covariates for `partitions` that has caught up with the topic."""
        holders = [partition.state.covariates for partition in partitions if partition.state]
        is_used = holders and self._groups.uses_covariates
        sources = self._partitions(clients.topics, "covariates") if is_used else []
        run_on_core = partial(self._run_on_core, clients)
        most_bytes = partial(self._processor.admission.covariate_bytes, partitions)
        feed = CovariateFeed(self._groups, self._decoder, self._reporter, run_on_core, most_bytes)
        await feed.attach(clients.covariates, clients.idle, sources, holders)
        await feed.catch_up(clients.idle)
        return feed

    async def _run_on_core(
        self, clients: _Clients, task: Callable[..., None], *arguments: Any
    ) -> None:
        """Run a covariate task on the core's thread, and retry while a schema is unavailable."""
        while True:
            try:
                await self._off_loop(task, *arguments)
            except SchemaUnavailable:  # readings wait too, or they would lack their covariates
                await self._keep_alive(clients, _AWAITING_SCHEMA)
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                is_ready = time.monotonic() < self._ready_until
                return await self._keep_alive(clients, None if is_ready else "reading covariates")

    async def _keep_alive(self, clients: _Clients, doing: str | None) -> None:
        """Tell the probes and the consumer group that a long task is making progress."""
        self.health.progress(doing, 2 * feeds.STALL_SECONDS)
        await clients.member.getmany(_NO_PARTITION)

    async def _consume(
        self,
        clients: _Clients,
        partitions: list[Partition],
        feed: CovariateFeed,
        pending: Mapping[Partition, asyncio.Task[None]],
    ) -> None:
        """Poll, compute and commit in a loop, until one of the `pending` restores ends."""
        intake = Intake(clients.member, partitions, self._session_seconds)
        check_due = time.monotonic() + _CHECK_SECONDS
        restoring = [
            each for each in pending if each.source.topic == self._settings.topic("readings")
        ]
        while not any(task.done() for task in pending.values()):
            await intake.poll(self._processor.admission.most_readings)
            clocks, lags = await intake.caught_up(_now())
            self._reporter.polled(lags)
            if lags and clients.placements.assignment():
                for records in (await clients.placements.getmany()).values():
                    find_splits(records, partitions)
            if is_active := bool(clocks) or intake.has_work:
                self.health.allow(feeds.STALL_SECONDS)
                self._ready_until = time.monotonic() + _STILL_READY_SECONDS
                await feed.catch_up(clients.idle)
                if failed := await self._take_news(clients, partitions, restoring):
                    feed = await self._restore_failed(clients, partitions, failed)
                    continue
            while intake.has_work:
                decode, process = self._processor.decode, self._processor.process
                checkpoints = await self._off_loop(decode, partitions, clients.topics, _now())
                if lacking := _lacking_covariates(checkpoints):
                    self._ready_until = time.monotonic() + _STILL_READY_SECONDS
                    await feed.provide(lacking)
                compute = partial(process, checkpoints, partitions, restoring, _now())
                if failed := await self._run_batch(compute):
                    feed = await self._restore_failed(clients, partitions, failed)
                    break  # a restored partition must be given the events first
            if clocks := {each: at for each, at in clocks.items() if not each.backlog}:
                compute = partial(self._processor.tick, clocks, clients.topics)
                if failed := await self._run_batch(compute):
                    feed = await self._restore_failed(clients, partitions, failed)
                feed.drop_prefetched()
            if time.monotonic() > check_due:
                self.health.allow(feeds.STALL_SECONDS)
                await self._off_loop(self._report, partitions)
                await self._ownership.check(partitions, clients.uncommitted)
                check_due = time.monotonic() + _CHECK_SECONDS
            if intake.is_unanswered:
                self.health.progress("waiting for the brokers")
            else:
                is_held = any(partition.backlog for partition in partitions)
                self.health.progress(_AWAITING_SCHEMA if is_held else None)
                is_idle = not any(partition.memory for partition in partitions)
                if (is_active or is_idle) and not pending:
                    self.health.recovered()

    async def _take_news(
        self, clients: _Clients, partitions: list[Partition], restoring: list[Partition]
    ) -> list[Partition]:
        """Put any new events and handovers into effect, and return the partitions that failed."""
        keep_alive, topics = partial(self._keep_alive, clients, None), clients.topics
        if not (news := await self._events.poll(partitions, topics, clients.idle, keep_alive)):
            return []
        take = self._processor.take_news
        return await self._run_batch(partial(take, news, partitions, restoring, topics, _now()))

    async def _run_batch(self, compute: Callable[[], list[Checkpoint]]) -> list[Partition]:
        """Compute one batch and commit it, and return the partitions on which the core raised.

        A rebalance or a shutdown waits for this, so it never cuts a transaction short.
        """
        async with self._busy:
            self.health.allow(0)
            checkpoints = await self._off_loop(compute)
            self.health.allow(TRANSACTION_SECONDS)
            stats, unconfirmed = self._processor.stats, self._ownership.unconfirmed
            with stats.stage("commit"):
                await _finish_all(each.commit(unconfirmed, self._reporter) for each in checkpoints)
            self._reporter.batch_done(checkpoints, stats)
        return [each.partition for each in checkpoints if each.failed]

    async def _restore_failed(
        self, clients: _Clients, partitions: list[Partition], failed: list[Partition]
    ) -> CovariateFeed:
        """Restore the `failed` partitions, and return a new covariate feed for all `partitions`."""
        keep_alive = partial(self._keep_alive, clients)
        for partition in failed:
            await self._ownership.restore(partition, clients.idle, keep_alive)
        self._events.unread.clear()
        return await self._open_covariate_feed(clients, partitions)

    def _partitions(self, topics: Topics, name: str) -> list[TopicPartition]:
        topic = self._settings.topic(name)
        return [TopicPartition(topic, number) for number in range(topics.partitions[name])]

    def _off_loop(
        self, task: Callable[..., _Result], *arguments: object
    ) -> asyncio.Future[_Result]:
        """Run `task` on the core's thread, so that the event loop stays free for heartbeats."""
        return asyncio.get_running_loop().run_in_executor(self._core, task, *arguments)


def _lacking_covariates(checkpoints: list[Checkpoint]) -> dict[HeldCovariates, dict[str, int]]:
    return {
        each.partition.state.covariates: each.lacking
        for each in checkpoints
        if each.partition.state and each.lacking
    }


async def _finish_all(steps: Iterable[Awaitable[None]]) -> None:
    """Run `steps` concurrently, and raise a failure only once all of them have ended.

    If several fail, one that no retry would mend is raised in preference.
    """
    outcomes = await asyncio.gather(*steps, return_exceptions=True)
    if failures := [each for each in outcomes if isinstance(each, BaseException)]:
        raise min(
            failures, key=lambda e: isinstance(e, _INTERRUPTIONS) and not isinstance(e, DENIED)
        )


def _now() -> int:
    return time.time_ns() // 1_000_000

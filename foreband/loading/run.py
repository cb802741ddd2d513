"""Stores loaded readings, replays their series, and hands the result to the workers.

Each step may be repeated, so a load that was cut off is mended by running it again. Times are
milliseconds since 1970.
"""

import asyncio
import os
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import msgspec
from aiokafka import AIOKafkaProducer

from foreband.arrays import NEVER
from foreband.history.merge import Histories
from foreband.history.pieces import MOST_READINGS, pieces_of
from foreband.history.topics import HistoryReader
from foreband.loading import workers
from foreband.loading.links import Links
from foreband.loading.replay import Replay
from foreband.loading.rows import Rows, rows_of, under_names_of_their_time
from foreband.schemas.errors import DataError, ForebandError
from foreband.schemas.events import Events
from foreband.schemas.messages import DeadLetter, to_datetime
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY, milliseconds
from foreband.stream.groups import Groups
from foreband.stream.kafka.clients import TopicReader, connected, publish, topic_reader
from foreband.stream.kafka.commits import read_commits
from foreband.stream.kafka.connection import Connection
from foreband.stream.kafka.feeds import STALL_SECONDS
from foreband.stream.kafka.outbox import OVERHEAD, handover_key
from foreband.stream.kafka.partitioners import Partitioner, murmur2
from foreband.stream.models.active import ActiveModels
from foreband.stream.models.registry import Registry
from foreband.stream.models.unversioned import PythonMember
from foreband.stream.state.records import pack
from foreband.tables import Table
from foreband.tables.records import covariate_records
from foreband.training.recipe import Progress

_MOST_ROWS, _MOST_SERIES = 400_000, 200
"""One thread replays about this much at a time."""
_MOST_THREADS = 4
_MEMORY_DAYS = 63
"""A series' state reaches back about this far, so losing older history costs it little."""
_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Options:
    """The choices of one load."""

    drop_earlier: bool = False
    """The table replaces all earlier history of its series too."""
    force: bool = False
    """Go on although the workers' settings differ, or retention has left little history."""
    partitioner: Partitioner = murmur2
    """The hash by which producers will place a new series."""
    wait_seconds: float = 30
    """How long the workers may make no progress before the handovers are left queued."""
    jobs: int | None = None
    progress_bar: Callable[[str], AbstractContextManager[Progress]] = lambda task: nullcontext(
        lambda share: None
    )


@dataclass
class Outcome:
    """What a load has done."""

    stored: int = 0
    """The number of readings that were stored."""
    handed: dict[int, str] = field(default_factory=dict)
    """The series of each handover, by its offset."""
    is_queued: bool = False
    """Some partition has not taken its handovers yet."""
    refused: dict[str, str] = field(default_factory=dict)
    """The reason for each series whose state was not taken."""
    warnings: list[str] = field(default_factory=list)


async def load(
    settings: Settings,
    registry: Registry,
    table: Table | None,
    series: Collection[str],
    options: Options,
) -> Outcome:
    """Store the readings of `table`, and rebuild its series and `series` from all their history.

    `registry` is that of the models topic. A fault of the table or of the settings raises
    `ForebandError` before anything is stored.
    """
    groups = workers.groups_of(settings, registry)
    given = list(rows_of(table, groups, settings.limits, _now())) if table else []
    if not (given or series):
        raise DataError("the table has no readings to load")
    async with connected(settings, ["history"]) as found, topic_reader(*found) as reader:
        connection, topics = found
        if "handovers" not in topics.partitions:
            raise ForebandError(f"the topic {settings.topic('handovers')} cannot be created")
        events = Events()
        async for record in reader.read("events"):
            events.follow(record.value)
        reader.rewind("events")
        links, named = Links(events), {*series, *(each.series for each in given)}
        # Readings from before a rename go to the old name, which is among those that are needed.
        needed = links.needed(links.affected(named))
        used = {*map(groups.group_of, needed)}
        if not options.force:
            await workers.check_settings(connection, groups, used)
        sending = {"enable_idempotence": True, "max_request_size": max(topics.largest.values())}
        with workers.running_models(settings, groups, registry, used) as models:
            async with connection.started(AIOKafkaProducer, **sending) as producer:
                placed = await workers.read_placements(reader)
                run = _Load(reader, producer, groups, needed, placed, options)
                given = await run.prepare(given, series)
                affected = links.affected({*series, *(each.series for each in given)})
                await run.check_retention(affected, given)
                if table and given:
                    own = sorted({groups.group_of(each.series) for each in given})
                    await publish(settings, covariate_records(table, own))
                    await run.store(given)
                await run.replay(affected, links, models)
        await run.wait(connection)
    return run.outcome


class _Load:
    """The steps of one load, in their order, with what they share."""

    def __init__(
        self,
        reader: TopicReader,
        producer: Any,
        groups: Groups,
        needed: Collection[str],
        placed: Mapping[str, workers.Placed],
        options: Options,
    ) -> None:
        self.outcome = Outcome()
        self._reader, self._producer = reader, producer
        self._placed, self._options = placed, options
        used = [groups.settings[group] for group in {*map(groups.group_of, needed)}]
        covariates = sorted({name for each in used for name in each.stored_covariates})
        # A stamp from a wrong clock, which the worker refused, must not end up as the newest.
        bounds = NEVER, _now() + max(milliseconds(each.max_ahead) for each in used)
        self._histories = Histories(groups, needed.__contains__, covariates, bounds)
        partitions = None
        if all(name in placed for name in needed):
            partitions = {number for name in needed for number in placed[name].partitions}
        self._history = HistoryReader(reader, self._histories, partitions)
        self._offsets: list[int] = []
        self._reading, self._has_stopped = asyncio.Lock(), threading.Event()

    async def prepare(self, given: Iterable[Rows], series: Iterable[str]) -> list[Rows]:
        """Read the history so far, and return the new readings under the names to store them by."""
        await self._reader.skip("dead-letters")
        self._offsets = await self._reader.ends("readings")
        with self._options.progress_bar("reading the topics") as progress:
            await self._history.catch_up(progress)
        histories = self._histories
        for name in series:
            if not (histories.count(name) or histories.events.of_series(name)):
                raise DataError(f"the topics hold no history of {name!r}")
        if self._options.drop_earlier:
            given = (each._replace(start=NEVER) for each in given)
        return [part for rows in given for part in under_names_of_their_time(rows, histories)]

    async def check_retention(self, names: Iterable[str], given: Iterable[Rows]) -> None:
        """Warn if series have learnt from history that is gone, or raise if little is left."""
        trimmed = {name: await self._reader.trimmed(name) for name in ("readings", "history")}
        new, left = {each.series: each for each in given}, dict[str, tuple[int, int]]()
        for name in names if any(trimmed.values()) else ():
            placed, rows = self._placed.get(name), new.get(name)
            starts = [each.start for each in self._histories.pieces(name)]
            if not placed or NEVER in starts or (rows and rows.start == NEVER):
                continue
            times = self._histories.readings(name).time.tolist()
            ends = [*times[:1], *times[-1:], *(rows.times[[0, -1]].tolist() if rows else ())]
            key = murmur2(name.encode(), self._reader.topics.partitions["history"])
            is_whole = bool(times) and times[0] <= (placed.began or NEVER)
            is_cut = not is_whole and trimmed["readings"].intersection(placed.partitions)
            if ends and (is_cut or key in trimmed["history"]):
                left[name] = max(ends) - min(ends), min(ends)
        if not left:
            return
        length, first = left[shortest := min(left, key=left.__getitem__)]
        cause = (
            f"retention has deleted history that {len(left)} of the series may have learnt from: "
            f"{shortest!r} has {length / DAY:.0f} days left, from {to_datetime(first):%Y-%m-%d}"
        )
        if length < _MEMORY_DAYS * DAY and not self._options.force:
            raise DataError(f"{cause}; load the earlier history too, or forget it with --force")
        self.outcome.warnings.append(f"{cause}, and is rebuilt from those alone")

    async def store(self, given: Iterable[Rows]) -> None:
        """Put the new readings on the topic `history`."""
        topics, topic = self._reader.topics, self._reader.settings.topic("history")
        most, sent = min(MOST_READINGS, (topics.largest["history"] - OVERHEAD) // 17), []
        for series, times, values, start, end in given:
            partition = murmur2(key := series.encode(), topics.partitions["history"])
            for piece in pieces_of(series, times, values, (start, end), self._offsets, most):
                sent.append(await self._producer.send(topic, pack(piece), key, partition))
            self.outcome.stored += len(times)
        await asyncio.wait_for(asyncio.gather(*sent), STALL_SECONDS)

    async def replay(
        self, names: Collection[str], links: Links, models: Mapping[str, ActiveModels]
    ) -> None:
        """Replay a share of the series at a time on each thread, and hand each share over."""
        await self._history.catch_up()
        threads = self._options.jobs or min(os.cpu_count() or 1, _MOST_THREADS)
        if any(isinstance(m, PythonMember) for each in models.values() for m in each.members):
            threads = 1  # a user's class need not be safe for threads

        def size(name: str) -> int:
            return max(self._histories.count(name), _MOST_ROWS // _MOST_SERIES)

        total = sum(map(size, names))
        turns = threads * -(-total // (threads * _MOST_ROWS))
        shares: Iterator[set[str]] = links.shares(names, size, -(-total // turns))

        async def work(progress: Progress) -> None:
            for share in shares:
                weight = sum(map(size, share)) / total
                await self._hand_over(share, links.needed(share), models, progress, weight)

        with self._options.progress_bar("replaying") as progress:
            tasks = [asyncio.create_task(work(progress)) for _ in range(threads)]
            try:
                await asyncio.gather(*tasks)
            finally:
                self._has_stopped.set()
                for task in tasks:
                    task.cancel()

    async def _hand_over(
        self,
        share: Collection[str],
        needed: Collection[str],
        models: Mapping[str, ActiveModels],
        progress: Progress,
        weight: float,
    ) -> None:
        histories = self._histories

        def report(done: float) -> None:
            if self._has_stopped.is_set():  # a thread cannot be interrupted
                raise CancelledError
            progress(done * weight)

        def basis() -> list[object]:
            return [(histories.events.of_series(n), len(histories.pieces(n))) for n in needed]

        before = None
        while before != basis():  # an event or another load has come meanwhile
            async with self._reading:
                before, seen = basis(), len(self._history.recent)
                replay = Replay(histories, needed, models)
            await asyncio.to_thread(replay.run, report)
            async with self._reading:
                await self._history.catch_up()
        replay.catch_up(self._history.recent[seen:], _now())
        topics, sent = self._reader.topics, {}
        topic = self._reader.settings.topic("handovers")
        for handover in replay.handovers(share):
            name, packed = handover.series, pack(handover)
            if len(packed) + OVERHEAD > topics.largest["handovers"]:
                remedy = f"raise its max.message.bytes to {2 * len(packed)}"
                self.outcome.refused[name] = f"its state is too large for {topic}; {remedy}"
                continue
            partition = self._options.partitioner(name.encode(), topics.partitions["readings"])
            partition = self._placed[name].partitions[-1] if name in self._placed else partition
            sent[name] = await self._producer.send(topic, packed, handover_key(partition, name), 0)
        for name, stored in sent.items():
            self.outcome.handed[(await asyncio.wait_for(stored, STALL_SECONDS)).offset] = name

    async def wait(self, connection: Connection) -> None:
        """Wait until every partition has passed the handovers, and note those that were refused."""
        outcome, settings, seconds = self.outcome, connection.settings, self._options.wait_seconds
        if not outcome.handed:
            return
        sources, reached, deadline = self._reader.sources("readings"), None, 0.0
        async with connection.consumer(group_id=settings.topic("workers")) as consumer:
            while True:
                offsets = [c.handovers for c in (await read_commits(consumer, sources)).values()]
                if offsets != reached:
                    reached, deadline = offsets, time.monotonic() + seconds
                outcome.is_queued = min(offsets) <= max(outcome.handed)
                if not outcome.is_queued or time.monotonic() >= deadline:
                    break
                await asyncio.sleep(_POLL_SECONDS)
        await asyncio.sleep(_POLL_SECONDS)  # a transaction's topics do not all hear of it at once
        async for record in self._reader.read("dead-letters"):
            with suppress(ValueError):
                letter = msgspec.json.decode(record.value or b"", type=DeadLetter)
                if letter.topic == settings.topic("handovers") and letter.offset in outcome.handed:
                    outcome.refused[outcome.handed[letter.offset]] = letter.reason


def _now() -> int:
    return time.time_ns() // 1_000_000

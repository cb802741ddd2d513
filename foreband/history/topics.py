"""Reads the topics of events, loads, readings and covariates into `Histories`."""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress

from aiokafka import ConsumerRecord

from foreband.history.merge import Histories
from foreband.history.pieces import Piece
from foreband.schemas.errors import RecordError
from foreband.schemas.messages import Covariates, Reading
from foreband.schemas.settings import Limits
from foreband.stream.core.ingest.resampling import Resampling
from foreband.stream.kafka.clients import TopicReader
from foreband.stream.kafka.schema_registry import decode_with_retries, decoder_for
from foreband.stream.kafka.sources import Sources
from foreband.stream.state.records import unpack_if_sound

log = logging.getLogger(__name__)


class HistoryReader:
    """A reader that fills `histories`, and can go on later with what has come since.

    Records that cannot be decoded are skipped, as the workers have sent them to the dead letters.
    If `partitions` is given, the other partitions of the readings are not read.
    """

    def __init__(
        self, reader: TopicReader, histories: Histories, partitions: Collection[int] | None = None
    ) -> None:
        self.recent: list[Reading | Covariates] = []
        """What has come for the wanted series since the first `catch_up`."""
        self._reader, self._histories, self._partitions = reader, histories, partitions
        self._decoder, self._is_following = decoder_for(reader.settings), False
        self._names: dict[int, _Names] = defaultdict(lambda: _Names(reader.settings.limits))
        # The first steps may lie between two values of a covariate.
        reach = max(Resampling.of(each).reach for each in histories.groups.settings.values())
        self._covariates_from = histories.bounds[0] - reach

    async def catch_up(self, progress: Callable[[float], None] | None = None) -> None:
        """Read each topic up to its present end. `progress` gets shares of the readings topic."""
        read, histories = self._reader.read, self._histories
        async for record in read("events"):
            histories.events.follow(record.value)
        async for record in read("history"):
            if piece := unpack_if_sound(record.value or b"", Piece):
                histories.add_piece(piece, record.timestamp)
            else:
                place = record.topic, record.partition, record.offset
                log.warning("warning: passed over the damaged record %s/%d/%d", *place)
        async for record in read("readings", self._partitions, progress):
            with suppress(RecordError):
                await self._take_readings(record)
        if histories.covariates:
            async for record in read("covariates"):
                with suppress(RecordError):
                    await self._take_covariates(record)
        self._is_following = True

    async def _take_readings(self, record: ConsumerRecord) -> None:
        decode = self._decoder.readings
        readings = await decode_with_retries(decode, record.value, record.key, record.headers)
        self._names[record.partition].give(readings)
        for reading in readings:
            self._histories.add_reading(reading, record.timestamp, record.partition, record.offset)
            if self._is_following and self._histories.wants(reading.series):
                self.recent.append(reading)

    async def _take_covariates(self, record: ConsumerRecord) -> None:
        decode, histories = self._decoder.covariates, self._histories
        found = await decode_with_retries(decode, record.value, record.key, record.headers)
        if found.time >= self._covariates_from:
            histories.add_covariates(found, record.timestamp)
            if self._is_following and (found.series is None or histories.wants(found.series)):
                self.recent.append(found)


class _Names:
    """The state needed to give one partition's readings the series names that its worker gave."""

    def __init__(self, limits: Limits) -> None:
        self._sources = Sources(limits)
        self._newest: dict[str, int] = {}

    def give(self, readings: list[Reading]) -> None:
        """Set the series names of one record's readings, in place."""
        self._sources.name(readings, self._newest.get)
        for reading in readings:
            series, time = reading.series, reading.time
            self._newest[series] = max(time, self._newest.get(series, time))

"""A shard: the series of one partition, or of one `pipe`. Messages in, messages out, no I/O."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from foreband.schemas.errors import RecordError
from foreband.schemas.messages import Alert, Reading
from foreband.stream.core import due, reissue, silence
from foreband.stream.core.base.gates import Gate
from foreband.stream.core.batches import Issued, ModelOutput, Observed, Readings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.encoding.alerts import alerts_of
from foreband.stream.encoding.forecasts import encode_forecasts
from foreband.stream.encoding.outlooks import encode_reissued, with_outlook
from foreband.stream.encoding.refusals import refusals
from foreband.stream.groups import Groups

_PUNCTUAL_MS = 60_000


@dataclass
class Batch:
    """Readings after the first half of a step. `Shard.issue` must follow before another begins."""

    observed: dict[str, Observed] = field(default_factory=dict)
    """By group."""
    positions: dict[str, list[int]] = field(default_factory=dict)
    """For each group, where its readings stood in the input."""
    refused: list[tuple[int, RecordError]] = field(default_factory=list)
    """Positions in the input."""
    asked: dict[str, reissue.Asked] = field(default_factory=dict)
    """By group: schedules or revisions, in place of readings."""

    @property
    def questions(self) -> Mapping[str, Observed | reissue.Asked]:
        """By group: what its models are to answer."""
        return {**self.observed, **self.asked}


class Published(NamedTuple):
    position: int
    """Of the reading that brought it about, in the input."""
    series: str
    forecast: bytes
    revision: int = 0


@dataclass
class Output:
    forecasts: list[Published] = field(default_factory=list)
    alerts: list[Alert] = field(default_factory=list)
    issued: dict[str, Issued] = field(default_factory=dict)
    """By group: the same as arrays, with the scores of earlier forecasts."""
    schedules: list[Published] = field(default_factory=list)
    reissued: list[tuple[str, reissue.Reissued, bool]] = field(default_factory=list)
    """Schedules and revisions as arrays, each with its group and whether it is late."""


class Shard:
    """Routes readings to a forecaster for each group. Times are milliseconds since 1970."""

    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        self.forecasters = {
            name: Forecaster(settings, groups.stores[name])
            for name, settings in groups.settings.items()
        }
        self.has_gates = any(settings.gate for settings in groups.settings.values())
        self._revising = {name: due.Revising(each) for name, each in self.forecasters.items()}
        self._first_now: int | None = None
        """Gates before this passed while the shard was not being served."""

    def __len__(self) -> int:
        return sum(len(forecaster.series_index.rows) for forecaster in self.forecasters.values())

    def __contains__(self, series: str) -> bool:
        return series in self.forecaster_of(series).series_index.rows

    def forecaster_of(self, series: str) -> Forecaster:
        return self.forecasters[self.groups.group_of(series)]

    def expect(self, series: Iterable[str]) -> None:
        """Say which series are about to be restored."""
        for group, count in Counter(map(self.groups.group_of, series)).items():
            self.forecasters[group].expected = count

    def until_gate(
        self, readings: Sequence[Reading], arrivals: Sequence[int], now: int
    ) -> tuple[int, Batch]:
        """How many readings may be observed next. If none, the schedules that must come first.

        `arrivals` says when each reading came, which is before `now` if it had to wait.
        """
        self._first_now = self._first_now or now
        free, batch = len(readings), Batch()
        groups = [self.groups.group_of(each.series) for each in readings] if self.has_gates else []
        for group in sorted(set(groups)):
            own = [i for i, name in enumerate(groups) if name == group]
            count, gates = due.before_readings(
                self.forecasters[group],
                [readings[i].series for i in own],
                np.array([readings[i].time for i in own], np.int64),
                [min(arrivals[i], now) for i in own],
            )
            free = min([free, *own[count : count + 1]])
            self._ask_for_schedules(batch, group, gates, now)
        return free, Batch() if free else batch

    def observe(self, readings: Sequence[Reading], now: int, room: float = math.inf) -> Batch:
        """The first half. At most `room` new series are taken on."""
        batch = Batch()
        admitted: set[str] = set()
        for position, reading in enumerate(readings):
            series = reading.series
            group = self.groups.group_of(series)
            if series not in self.forecasters[group].series_index.rows and series not in admitted:
                if len(admitted) >= room:
                    cause = "this worker holds as many series as limits.series allows"
                    batch.refused.append((position, RecordError("over_limit", "series", cause)))
                    continue
                admitted.add(series)
            batch.positions.setdefault(group, []).append(position)
        for group, positions in batch.positions.items():
            forecaster = self.forecasters[group]
            arrays = _as_arrays(
                [readings[i] for i in positions], forecaster.settings.covariates, now
            )
            observed = batch.observed[group] = forecaster.observe(arrays)
            batch.refused += [(positions[i], why) for i, why in refusals(forecaster, observed)]
        return batch

    def tick(self, now: int, most: int | None = None, is_last: bool = False) -> Batch:
        """The first half for the passing of time: gates, or else silent series, or else revisions.

        It takes at most `most` series of each group, and leaves the rest to the next tick. The
        tick that `is_last` neither finds silence nor waits for more covariates.
        """
        self._first_now = self._first_now or now
        batch = Batch()
        for group, forecaster in self.forecasters.items():
            if gates := due.by_clock(forecaster, now):
                self._ask_for_schedules(batch, group, dict(islice(gates.items(), most)), now)
                continue
            silences = silence.silences(forecaster, now)
            if silences.series and not is_last:
                silences = Readings._make(
                    part if part is None else part[:most] for part in silences
                )
                batch.observed[group] = forecaster.observe(silences)
                batch.positions[group] = [-1] * len(silences.series)
            elif len(rows := self._revising[group].rows(now, most, is_last)):
                batch.asked[group] = reissue.ask(forecaster, rows, now)
        return batch

    def issue(self, batch: Batch, answers: Mapping[str, Sequence[ModelOutput]]) -> Output:
        """The second half. A model that is not among a group's `answers` is no longer active."""
        output = Output()
        for group, observed in batch.observed.items():
            forecaster, positions = self.forecasters[group], batch.positions[group]
            forecaster.keep_models([answer.key for answer in answers.get(group, ())])
            issued = output.issued[group] = forecaster.issue(observed, answers.get(group, ()))
            output.forecasts += _published(forecaster, issued, positions)
            output.alerts += alerts_of(group, forecaster, issued)
        if len(batch.observed) > 1:
            output.forecasts.sort()
        for group, asked in batch.asked.items():
            forecaster = self.forecasters[group]
            for each in reissue.issue(forecaster, asked, answers.get(group, ())):
                punctual_from = max(self._first_now or 0, asked.now - _PUNCTUAL_MS)
                late = each.gate is not None and each.gate.time < punctual_from
                output.reissued.append((group, each, late))
                if each.gate and forecaster.is_stale(each.gate.time, asked.now):
                    continue
                (output.schedules if each.gate else output.forecasts).extend(
                    Published(-1, series, message, revision)
                    for series, revision, message in encode_reissued(forecaster, each, late)
                )
        return output

    def expire(self, now: int, most: int = 1000) -> list[str]:
        """Forget up to `most` series that have been idle for too long, and return their names."""
        expired: list[str] = []
        for forecaster in self.forecasters.values():
            for series in silence.expired(forecaster, now)[: most - len(expired)]:
                forecaster.series_index.forget(series)
                expired.append(series)
        return expired

    def _ask_for_schedules(
        self, batch: Batch, group: str, gates: Mapping[int, Gate], now: int
    ) -> None:
        if gates:
            rows = np.array(list(gates), np.int64)
            batch.asked[group] = reissue.ask(self.forecasters[group], rows, now, [*gates.values()])


def _published(forecaster: Forecaster, issued: Issued, positions: Sequence[int]) -> list[Published]:
    observed = issued.observed
    if observed.stale.all():
        return []
    encoded = encode_forecasts(forecaster, issued)
    if issued.outlook:
        encoded = with_outlook(forecaster, encoded, issued.outlook, observed.origins.resolution)
    lines = zip(observed.advancing.tolist(), encoded, observed.stale.tolist(), strict=True)
    return [
        Published(positions[i], observed.readings.series[i], forecast)
        for i, forecast, is_stale in lines
        if not is_stale
    ]


def _as_arrays(readings: Sequence[Reading], names: Sequence[str], now: int) -> Readings:
    covariates = None
    if names:
        given = [reading.covariates or {} for reading in readings]
        covariates = np.array([[each.get(name, np.nan) for name in names] for each in given])
    return Readings.of(
        [reading.series for reading in readings],
        [reading.time for reading in readings],
        [np.nan if reading.value is None else reading.value for reading in readings],
        covariates,
        now,
    )

"""Declared periods, in which a series' readings are not its own and its forecasts must differ.

The stages of the core see only the undisturbed series: within a period they get estimates in place
of its readings (see `features.estimates`). The period is then laid over their forecasts.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.schemas.messages import WARNINGS
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.features.estimates import Declared
from foreband.stream.core.ingest.steps import Steps, Verdict

PERIOD_WARNINGS = sum(1 << WARNINGS.index(each) for each in ("excluded", "outage", "transfer"))
"""The bits of the warnings that say why a forecast differs."""
_AT_LIMIT = 0.05
"""A reading that lies within this share of a limit is taken to have been cut off by it."""
_OWN_SHARE = 0.7
"""The share of a carried series' error, at the longest horizon, that its carrier's lacks."""
_MOST_GAIN = 20.0
"""The most by which a carried series multiplies the departures of the one that carries it."""


class Profile(msgspec.Struct, array_like=True, frozen=True):
    """The usual values of a series over one long season, which then repeats."""

    times: tuple[int, ...]
    """Milliseconds since 1970, ascending."""
    season: int
    """The length of the season in milliseconds."""
    values: tuple[float, ...]
    errors: tuple[float, ...]
    """The value and its expected absolute error at each of the times, in the series' units."""
    error: float
    """The mean absolute error over all times of day."""

    def at(self, times: Integers) -> tuple[Floats, Floats]:
        """Return the values and the errors at any times, by linear interpolation."""
        values, errors = (
            np.interp(times, self.times, each, period=self.season)
            for each in (self.values, self.errors)
        )
        return values, errors


class Period(msgspec.Struct, array_like=True, frozen=True):
    """One event's period for one series. It is stored in the series' snapshot."""

    event: str
    """The event's id."""
    warning: Literal["excluded", "outage", "transfer"]
    first: int
    end: int
    """The first slot that the period touches, and the slot after its last."""
    partial: tuple[int, ...] = ()
    """Those of the slots that it covers only in part."""
    is_zero: bool = False
    limit: float | None = None
    """The value that the series cannot pass: upwards, or if it is negative, downwards."""
    carries: bool = False
    carried: Profile | None = None
    """If the series `carries` another, the other's profile, once that is known."""

    @property
    def cut_at(self) -> float:
        """The value from which a reading is taken to have been cut off by the `limit`."""
        return (self.limit or 0.0) * (1 - _AT_LIMIT)

    def bears_on(self, origins: Integers, ends: Integers) -> Flags:
        """Return which forecasts it changes, given their origins and the slots after their last."""
        reach = origins + 1 if self.warning == "excluded" else ends
        return (self.first < reach) & (origins < self.end)


class Targets(NamedTuple):
    """Some forecasts of the undisturbed series. Arrays are [forecasts] unless stated."""

    series: Sequence[str]
    origin: Integers
    first: Integers
    """The slots of each origin, and of its first target."""
    quantiles: Floats
    """[forecasts, targets, levels] In the series' units."""
    profile: Floats
    """[forecasts, targets] The series' seasonal profile."""
    error: Floats
    """That profile's mean absolute error."""
    is_belied: Flags
    """True if the origin's own reading belies the period that it lies in; see `Periods.belied`."""


class Periods:
    """The declared periods of a `Forecaster`'s series. `shape` is `Plan.shape`."""

    def __init__(self, grid: Grid, horizon: int, shape: Floats) -> None:
        self._grid, self._horizon, self._shape = grid, horizon, shape
        self.by_series: dict[str, tuple[Period, ...]] = {}
        """The periods of each series that has any, by their first slots. It need not exist yet."""

    def set(self, series: str, periods: Sequence[Period]) -> None:
        """Replace all the periods of a series."""
        self.by_series[series] = tuple(sorted(periods, key=lambda each: (each.first, each.event)))
        if not periods:
            del self.by_series[series]

    def dump(self, series: str) -> dict[str, dict[str, bytes]]:
        """Return a series' periods as a component of its stored state, if it has any."""
        own = self.by_series.get(series)
        return {"periods": {"all": msgspec.msgpack.encode(own)}} if own else {}

    def load(self, series: str, stored: dict[str, bytes] | None) -> None:
        """Replace a series' periods by the stored component, or by none."""
        self.set(series, msgspec.msgpack.decode(stored["all"], type=list[Period]) if stored else ())

    def touching(self, series: str, first: int, end: int) -> list[Period]:
        """Return the periods of a series that touch any slot from `first` to before `end`."""
        return [p for p in self.by_series.get(series, ()) if p.first < end and first < p.end]

    def covers(self, series: Sequence[str], slots: Integers) -> Flags:
        """Return which `slots` lie in a period of their `series`."""
        found = np.zeros(len(series), bool)
        for periods, lines in self._by_series(series):
            for period in periods:
                found[lines] |= (period.first <= slots[lines]) & (slots[lines] < period.end)
        return found

    def declare(self, series: Sequence[str], steps: Steps, seen: Integers) -> Declared:
        """Say which of a batch's `steps` are hidden. `seen` [readings] is `Outliers.seen`.

        A hidden step repairs nothing, and gives no origin before the series' first real reading.
        """
        declared = Declared.nothing(len(series))
        for periods, lines in self._by_series(series):
            slots, values = steps.slot[lines], steps.value[lines]
            carried, is_unknown = np.zeros((2, len(lines))), np.zeros(len(lines), bool)
            for period in periods:
                declared.is_near[lines] |= (period.first - self._horizon <= slots) & (
                    slots < period.end
                )
                if period.limit is None:
                    later = lines[(slots > period.first) & (period.end > declared.end[lines])]
                    is_joined = period.first <= declared.end[later]
                    declared.first[later] = np.where(is_joined, declared.first[later], period.first)
                    declared.end[later] = period.end
                if not (within := (period.first <= slots) & (slots < period.end)).any():
                    continue
                if period.limit is not None:
                    within &= ~(values / period.cut_at < 1)
                    declared.limit[lines[within]] = period.limit
                declared.is_hidden[lines[within]] = True
                is_unknown |= np.isin(slots, period.partial) if period.carried else within
                if period.carried:
                    carried[0, within] += period.carried.at(self._grid.label(slots[within]))[0]
                    carried[1, within] += period.carried.error
            is_hidden, advances = declared.is_hidden[lines], steps.verdict[lines] == Verdict.ADVANCE
            is_first = seen[lines] + (advances & ~is_hidden & ~np.isnan(values)).cumsum() == 0
            steps.verdict[lines[advances & is_hidden & is_first]] = Verdict.HELD
            carried[:, is_unknown] = np.nan
            declared.carried[lines], declared.carried_error[lines] = carried
        steps.verdict[declared.is_hidden & (steps.verdict == Verdict.REPAIR)] = Verdict.HELD
        return declared

    def belied(
        self, series: Sequence[str], slots: Integers, values: Floats, error: Floats
    ) -> Flags:
        """Return which readings show that their outage is not happening as it was declared.

        They lie beyond zero or the limit by over half of `error`, the profile's usual error. Every
        argument is [readings].
        """
        found = np.zeros(len(series), bool)
        for periods, lines in self._by_series(series):
            at, read = slots[lines], values[lines]
            for period in (each for each in periods if each.is_zero or each.limit):
                beyond = (
                    (read / period.limit - 1) * abs(period.limit) if period.limit else abs(read)
                )
                within = (period.first <= at) & (at < period.end) & ~np.isin(at, period.partial)
                found[lines] |= within & (beyond > error[lines] / 2)
        return found

    def lay_over(self, targets: Targets) -> tuple[Floats, Integers]:
        """Return the quantiles as the periods leave them, and each forecast's warnings as bits."""
        quantiles, warnings = targets.quantiles.copy(), np.zeros(len(targets.series), np.int64)
        count, middle = quantiles.shape[1], len(self._shape) // 2
        for periods, own in self._by_series(targets.series):
            origins, ends = targets.origin[own], targets.first[own] + count
            for period in periods:
                if not len(lines := own[period.bears_on(origins, ends)]):
                    continue
                warnings[lines] |= 1 << WARNINGS.index(period.warning)
                slots = targets.first[lines, None] + np.arange(count)
                before = after = quantiles[lines]
                if period.carries:
                    after = before + self._carried(period, targets, lines, slots)
                elif period.is_zero:
                    after = np.zeros_like(before)
                elif period.limit is not None:
                    after = (np.minimum if period.limit > 0 else np.maximum)(before, period.limit)
                # A step may come out as either, if the period covers only part of it or is belied.
                is_belied = targets.is_belied[lines] & (targets.origin[lines] >= period.first)
                is_open = np.isin(slots, period.partial) | is_belied[:, None]
                low, high = np.minimum(before, after), np.maximum(before, after)
                centre = (before + after)[..., middle, None] / 2
                either = np.concatenate([low[..., :middle], centre, high[..., middle + 1 :]], -1)
                after = np.where(is_open[..., None], either, after)
                within = (period.first <= slots) & (slots < period.end)
                quantiles[lines] = np.where(within[..., None], after, before)
        return quantiles, warnings

    def _carried(
        self, period: Period, targets: Targets, lines: Integers, slots: Integers
    ) -> Floats:
        """Return what a carried series adds to the quantiles [lines, targets, levels].

        It is taken to depart from its profile in step with the series that carries it. That holds
        for their sum once it is being read. Its own error is added too, and until then in full.
        """
        own, middle = targets.quantiles[lines], len(self._shape) // 2
        median = own[..., middle, None]
        if period.carried is None:  # it may be anything, so allow for as much again
            return np.abs(median) * (self._shape > 0)
        usual, error = period.carried.at(self._grid.label(slots.ravel()))
        usual, error = usual.reshape(*slots.shape, 1), error.reshape(*slots.shape, 1)
        ratio = period.carried.error / (targets.error[lines] + 1e-300)
        is_read = (targets.origin[lines] >= period.first) & (ratio <= _MOST_GAIN)
        gain = ratio.clip(max=_MOST_GAIN)[:, None, None]
        leads = np.minimum((slots - targets.origin[lines, None]) / self._horizon, 1)
        share = np.where(is_read[:, None], _OWN_SHARE * np.sqrt(leads), 1)
        unread = share[..., None] * error * self._shape
        reach = np.sign(self._shape) * np.hypot((1 + gain) * (own - median), unread)
        departure = gain * (median - targets.profile[lines, :, None]) * is_read[:, None, None]
        return np.asarray(usual + departure + reach - (own - median))

    def _by_series(self, series: Sequence[str]) -> Iterator[tuple[tuple[Period, ...], Integers]]:
        """Yield the periods of each of `series` that has any, with its places in that list."""
        places: dict[str, list[int]] = {}
        for place, name in enumerate(series if self.by_series else ()):
            if name in self.by_series:
                places.setdefault(name, []).append(place)
        return ((self.by_series[name], np.array(own)) for name, own in places.items())

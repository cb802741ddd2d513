"""Decodes published messages, and turns them into parts of the archive's rows. It has no I/O.

The decoders take only the fields that are needed, and any warning or kind of alert, so the archive
can follow workers of a later release. Times are milliseconds since 1970.
"""

from collections.abc import Iterable, Iterator
from datetime import date, datetime
from functools import lru_cache
from typing import Annotated, Any

import msgspec

from foreband.archive.database import Row
from foreband.schemas.messages import Exceedance, Interval, to_milliseconds

LEAST_CHANCE = 0.025
"""Overloads that are less likely are not kept, as such chances are only extrapolated."""

_Time = Annotated[datetime, msgspec.Meta(tz=True)]
_Word = Annotated[str, msgspec.Meta(pattern=r"^[ -~]{1,200}$")]
_REFERENCE = 0.9
_encode = msgspec.json.Encoder().encode


class Published(msgspec.Struct, gc=False):
    """A forecast or a schedule, reconciled or not."""

    series: str
    issued_at: _Time
    step: str
    status: _Word
    target_times: msgspec.Raw
    """Read it as `times`."""
    median: list[float]
    intervals: list[Interval]
    revision: int = 0
    exceedance: Exceedance | None = None
    reverse_exceedance: Exceedance | None = None

    def __post_init__(self) -> None:
        count = len(self.times)
        is_even = len(self.median) == count
        for interval in self.intervals:
            is_even &= len(interval.lower) == len(interval.upper) == count
        for chances in self.exceedance, self.reverse_exceedance:
            if chances:
                limits = chances.capacities or self.median
                is_even &= len(chances.probability) == len(limits) == count
        if not (is_even and count and self.intervals):
            raise ValueError("its lists are empty, or differ in length")

    @property
    def times(self) -> tuple[int, ...]:
        """Return the target times."""
        return _times(bytes(self.target_times))

    def bounds(self, step: int) -> list[tuple[float, float, float]]:
        """Return each interval's coverage and bounds at the target time with the index `step`."""
        return [(each.coverage, each.lower[step], each.upper[step]) for each in self.intervals]

    def quantiles(self, steps: Iterable[int]) -> Iterator[Row]:
        """Yield the last columns of each step: its median, the interval nearest 90%, and all."""
        distances = [abs(each.coverage - _REFERENCE) for each in self.intervals]
        nearest = distances.index(min(distances))
        for step in steps:
            bounds = self.bounds(step)
            yield self.median[step], *bounds[nearest], _encode(bounds).decode()

    def overloads(self) -> Iterator[tuple[int, str, float, float, float]]:
        """Yield the target time, direction, chance, limit and median of each possible overload."""
        times = self.times
        for direction, found in ("forward", self.exceedance), ("reverse", self.reverse_exceedance):
            for step, chance in enumerate(found.probability if found else ()):
                if found and chance >= LEAST_CHANCE:
                    limit = found.capacities[step] if found.capacities else found.capacity
                    if limit is not None:
                        yield times[step], direction, chance, limit, self.median[step]


class PublishedSchedule(Published, kw_only=True):
    """A schedule, reconciled or not."""

    gate: _Time
    day: date


class PublishedAlert(msgspec.Struct, gc=False):
    """An alert."""

    id: _Word
    series: str
    time: _Time
    kind: _Word
    evidence: dict[str, Any]


@lru_cache(256)
def _times(text: bytes) -> tuple[int, ...]:
    """Decode a list of times. Most series have the same, and they are a third of the work."""
    return tuple(map(to_milliseconds, _decode_times(text)))


_decode_times = msgspec.json.Decoder(list[_Time]).decode
decode_forecast = msgspec.json.Decoder(Published).decode
decode_schedule = msgspec.json.Decoder(PublishedSchedule).decode
decode_alert = msgspec.json.Decoder(PublishedAlert).decode

"""The time grid, which numbers the steps of a series with consecutive integers called slots."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import to_datetime, to_milliseconds
from foreband.schemas.step import DAY, HOUR, Step, milliseconds

MONDAY = 4
"""The first Monday of the epoch (1970-01-05), in days since 1970. Weeks are counted from it."""


class Grid:
    """A mapping between times (milliseconds since 1970, UTC) and slots, applied to whole arrays.

    Steps under a day are evenly spaced in UTC, so a clock change neither repeats nor skips a slot.
    Longer steps follow the local calendar, and begin at local midnight.

    >>> grid = Grid(ForecastSettings(step="1bd"))
    >>> friday = grid.containing(np.array([1767312000000]))
    >>> to_datetime(int(grid.start(friday + 1)[0])).strftime("%A")
    'Monday'
    """

    def __init__(self, settings: ForecastSettings) -> None:
        self.step = Step.parse(settings.step)
        self._zone = ZoneInfo(settings.timezone)
        self._offset = milliseconds(settings.offset)
        # Business days get no tolerance: a closing price stamped 23:59:59 must stay in its own day,
        # or Thursday's would share a slot with Friday's.
        span = {"s": self.step.milliseconds, "bd": 0}.get(self.step.unit, HOUR)
        self.tolerance = int(settings.jitter * span)
        """The milliseconds by which a timestamp may miss the start of its slot."""
        self._lag = int(settings.cumulative and not settings.aggregate)

    def label(self, slots: Integers) -> Integers:
        """Return the time by which messages name each slot: the start of the interval it covers.

        This is the start of the slot itself, except for a cumulative register that is not
        aggregated. Its reading lies in the slot at whose start it was taken, but the increase
        happened during the slot before.
        """
        return self.start(slots - self._lag)

    def labelling(self, times: Integers) -> Integers:
        """Return the slot whose value covers each time. This is the inverse of `label`."""
        return self.containing(times) + self._lag

    def start(self, slots: Integers) -> Integers:
        """Return the time at which each slot begins."""
        count, unit = self.step.count, self.step.unit
        if unit == "s":
            return slots * self.step.milliseconds + self._offset
        if unit == "d":
            days = slots * count + MONDAY + self._offset // DAY
        elif unit == "bd":
            days = slots // 5 * 7 + slots % 5 + MONDAY
        else:
            days = (slots * count).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        distinct, index = np.unique(days, return_inverse=True)
        epoch = datetime(1970, 1, 1, tzinfo=self._zone)
        midnights = [to_milliseconds(epoch + timedelta(days=day)) for day in distinct.tolist()]
        return np.array(midnights, np.int64)[index]

    def containing(self, times: Integers) -> Integers:
        """Return the slot in which each time lies. With business days, a weekend lies in Friday."""
        count, unit = self.step.count, self.step.unit
        if unit == "s":
            return (times - self._offset) // self.step.milliseconds
        days = self.local(times) // DAY
        if unit == "d":
            return (days - MONDAY - self._offset // DAY) // count
        if unit == "bd":
            return (days - MONDAY) // 7 * 5 + np.minimum((days - MONDAY) % 7, 4)
        return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) // count

    def snap(self, times: Integers) -> tuple[Integers, Flags]:
        """Round each timestamp to its slot. Return the slots, and whether each is on the grid.

        For steps under a day, a time must lie within `tolerance` of the start of a slot. Longer
        steps accept any time, since closing prices and monthly totals are stamped in many ways.
        Only business days refuse weekends.
        """
        slots = self.containing(times + self.tolerance)
        if self.step.unit == "s":
            return slots, times - self.start(slots) <= self.tolerance
        if self.step.unit == "bd":
            return slots, (self.local(times) // DAY - MONDAY) % 7 < 5
        return slots, np.ones(len(times), bool)

    def progress(self, times: Integers, slots: Integers) -> Floats:
        """Return the fraction of its slot that has passed at each time, from 0 to 1."""
        start = self.start(slots)
        return (times - start) / (self.start(slots + 1) - start)

    def local(self, times: Integers) -> Integers:
        """Return each time plus the zone's UTC offset, which is what the local clock shows."""
        distinct, index = np.unique(times, return_inverse=True)
        shifts = [
            to_datetime(time).astimezone(self._zone).utcoffset() for time in distinct.tolist()
        ]
        return times + np.array(shifts, "timedelta64[ms]").astype(np.int64)[index]

"""Gates: the local times of day at which the schedule for the next day is due.

A gate is a deadline such as the gate closure of a day-ahead market. See docs/schedules.md.
"""

from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from foreband.schemas.errors import SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import to_datetime, to_milliseconds
from foreband.schemas.step import DAY, HOUR
from foreband.stream.core.base.grid import Grid

_A_YEAR = [date(2025, 1, 1) + timedelta(days=n) for n in range(365)]
"""The days searched for the longest horizon. Any year with the zone's clock changes will do."""


class Gate(NamedTuple):
    """One occurrence of a gate, with the local day whose schedule is then due."""

    time: int
    """The moment of the gate, in milliseconds since 1970."""
    name: str
    """The gate's local time as the settings give it, such as `10:00`."""
    day: date
    """The day that the schedule covers, which is the day after the gate."""
    first: int
    """The first slot of that day."""
    steps: int
    """The number of slots in that day, which a clock change alters."""


class Gates:
    """The recurring gates of one group of series. Times are milliseconds since 1970.

    A gate in the hour that a clock change skips comes an hour later. One in the hour that is
    repeated comes the first time. Raises `SettingsError` if the step is neither `1d` nor under a
    day, or if the horizon cannot reach from the earliest gate to the end of the next day.

    >>> paris = ForecastSettings(step="15min", horizon=156, timezone="Europe/Paris", gate="10:00")
    >>> gate = Gates(paris).before(to_milliseconds(datetime.fromisoformat("2026-03-28T12:00Z")))
    >>> str(gate.day), gate.steps
    ('2026-03-29', 92)
    """

    def __init__(self, settings: ForecastSettings) -> None:
        self._names, self._zone = settings.gate, ZoneInfo(settings.timezone)
        self._grid = grid = Grid(settings)
        if grid.step.unit != "s" and settings.step != "1d":
            raise SettingsError(f"a gate needs a step of a day or less, not {settings.step}")
        self._is_instant = bool(settings.aggregate or settings.cumulative)
        self._on = lru_cache(64)(self._gates_on)
        self.before = lru_cache(1024)(self._before)
        self.longest_day = -(-25 * HOUR // grid.step.milliseconds) if grid.step.unit == "s" else 1
        """The most steps that a day can have: 25 hours of them, or 1 for daily steps."""
        if (needed := horizon_needed(settings, 0)) > settings.horizon:
            a_day = DAY // grid.step.milliseconds
            raise SettingsError(
                f"a horizon of {settings.horizon} is too short for the gate at {self._names[0]}; "
                f"use --horizon {needed} or more, in training too, and {a_day} more for each day "
                "by which readings arrive late"
            )

    def _before(self, moment: int) -> Gate:
        """Return the last gate strictly before `moment`."""
        today = to_datetime(moment).astimezone(self._zone).date()
        near = (gate for days in (0, 1, 2) for gate in self._on(today - timedelta(days)))
        return max(gate for gate in near if gate.time < moment)

    def between(self, after: int, before: int, most: int) -> list[Gate]:
        """Return the gates strictly between two times, oldest first, but only the last `most`."""
        found: list[Gate] = []
        while len(found) < most and (gate := self.before(before)).time > after:
            found.append(gate)
            before = gate.time
        return found[::-1]

    def complete_at(self, times: np.ndarray) -> np.ndarray:
        """Return the earliest moment at which a reading stamped with each time can have been sent.

        A value that covers a step is known only at the end of that step. A register reading, or a
        sample that is to be aggregated, is known at its own time.
        """
        return times if self._is_instant else self._grid.start(self._grid.snap(times)[0] + 1)

    def _gates_on(self, today: date) -> list[Gate]:
        return gates_on(today, self._names, self._zone, self._grid)


def gates_on(today: date, names: tuple[str, ...], zone: ZoneInfo, grid: Grid) -> list[Gate]:
    """Return the gates of the local day `today`, one for each time of day in `names`."""

    def at(day: date, name: str) -> int:
        return to_milliseconds(datetime.combine(day, time.fromisoformat(name), zone))

    midnights = np.array([at(today + timedelta(days), "00:00") for days in (1, 2)])
    first, end = (grid.labelling(midnights - 1) + 1).tolist()
    return [Gate(at(today, name), name, today + timedelta(1), first, end - first) for name in names]


@lru_cache(32)
def horizon_needed(settings: ForecastSettings, delay: int) -> int:
    """Return the shortest horizon, in steps, that covers the next day at every gate of a year.

    It is counted from the newest reading that has arrived by the day's first gate, if readings
    arrive `delay` milliseconds after the end of their step.
    """
    grid, zone = Grid(settings), ZoneInfo(settings.timezone)
    gates = [gates_on(day, settings.gate[:1], zone, grid)[0] for day in _A_YEAR]
    newest = grid.labelling(np.array([gate.time - delay for gate in gates])) - 1
    return int((np.array([gate.first + gate.steps - 1 for gate in gates]) - newest).max())

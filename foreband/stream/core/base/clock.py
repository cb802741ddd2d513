"""Follows the wall clock that a caller gives, and tells time that has passed from a jump."""

from foreband.arrays import NEVER
from foreband.schemas.step import DAY, MINUTE

_LONGEST_PAUSE = MINUTE
"""No more than this of the time between two looks at the clock is taken to have really passed."""


class Clock:
    """What is known about the time, whether or not the wall clock is right.

    Times are milliseconds since 1970.

    >>> clock = Clock()
    >>> clock.note(1_000), clock.confirm(1_000), clock.note(2_000), clock.note(100 * DAY)
    (None, None, None, None)
    >>> clock.confirmed, clock.watched, clock.jumped_from
    (62000, 61000, 2000)
    """

    def __init__(self) -> None:
        self.first: int | None = None
        """The earliest time that was noted."""
        self.watched = 0
        """The milliseconds that have passed since the first look, without any jumps."""
        self.confirmed = NEVER
        """A time that has surely come."""
        self.jumped_from: int | None = None
        """The time before the clock last went ahead by over a day at once."""
        self._last = NEVER

    def note(self, now: int) -> None:
        """Take a look at the wall clock."""
        step = 0 if self.first is None else now - self._last
        if step > DAY:
            self.jumped_from = self._last
        passed = min(max(step, 0), _LONGEST_PAUSE)
        self.first, self._last = now if self.first is None else min(self.first, now), now
        self.watched += passed
        self.confirmed = min(self.confirmed + passed, now)

    def confirm(self, time: int) -> None:
        """Take a time that something other than the wall clock has shown, such as a reading."""
        self.confirmed = min(max(self.confirmed, time), self._last)

"""The inputs, outputs and settings of the ingest stage, in forms that compiled code can take."""

from enum import IntEnum
from typing import NamedTuple, Self

from foreband.arrays import Flags, Floats, Integers
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import milliseconds
from foreband.stream.core.base.sizes import Sizes

MEAN, SUM, LAST, TIME_WEIGHTED = 1, 2, 3, 4
"""The codes of the `aggregate` setting. 0 means that readings are not aggregated."""
_AGGREGATES = {None: 0, "mean": MEAN, "sum": SUM, "last": LAST, "hold": TIME_WEIGHTED}
GAP, ZERO, HOLD = range(3)
"""The codes of the `absent` setting: a step with no reading is unknown, zero, or unchanged."""
_ABSENT = {"gap": GAP, "zero": ZERO, "hold": HOLD}


class Verdict(IntEnum):
    """The outcome of ingesting one reading. `OFF_GRID` and all higher values are refusals."""

    HELD = 0
    """The reading was accepted but gave no step, as when it has no value or its step is open."""
    ADVANCE = 1
    """The reading completed a new step, which becomes the origin of a forecast."""
    REPAIR = 2
    """The reading is a late or repeated value for a step within the grace period."""
    OFF_GRID = 3
    """The reading's time is too far from the start of a step, or on a weekend for business days."""
    AHEAD = 4
    """The reading's time is too far ahead of the wall clock."""
    LATE = 5
    """The reading is older than the grace period."""
    CLOSED = 6
    """The reading's step is already aggregated or differenced, and cannot be repaired."""


class Rules(NamedTuple):
    """The settings of the ingest stage, as plain numbers."""

    aggregate: int
    """One of `MEAN`, `SUM`, `LAST` and `TIME_WEIGHTED`, or 0 for no aggregation."""
    absent: int
    """The meaning of a step with no reading: `GAP`, `ZERO` or `HOLD`."""
    cumulative: bool
    """True if readings are a register's running total."""
    jitter: float
    """The tolerance of timestamps, as a share of the spacing of readings."""
    max_ahead: int
    """The milliseconds by which a time may be ahead of the wall clock, beyond the usual lead."""
    step: int
    """The length of a step, in milliseconds."""
    grace: int
    """The allowed lateness: the most steps behind the watermark at which a reading still
    repairs.
    """
    window: int
    """`Sizes.window`, in steps."""
    cycle: int
    """`Sizes.cycle`, in steps."""

    @classmethod
    def of(cls, settings: ForecastSettings) -> Self:
        """Derive the rules from the settings. The grace period is cut to fit in the window."""
        sizes, step = Sizes.of(settings), milliseconds(settings.step)
        grace = sizes.window - 1
        if settings.grace is not None:
            grace = min(grace, milliseconds(settings.grace) // step)
        return cls(
            aggregate=_AGGREGATES[settings.aggregate],
            absent=_ABSENT[settings.absence],
            cumulative=settings.cumulative,
            jitter=settings.jitter,
            max_ahead=milliseconds(settings.max_ahead),
            step=step,
            grace=grace,
            window=sizes.window,
            cycle=sizes.cycle,
        )


class Arrivals(NamedTuple):
    """A batch of readings with their places on the grid. Every array is [readings]."""

    row: Integers
    """The row of the reading's series."""
    time: Integers
    """The reading's timestamp, in milliseconds since 1970."""
    value: Floats
    """The reading's value, or NaN if it has none."""
    slot: Integers
    """The slot that the timestamp alone suggests. The series' state may still move it by one."""
    progress: Floats
    """The fraction of its slot that has passed at that time, or 0 without aggregation."""
    on_grid: Flags
    """True if the time is acceptable for its slot; see `Grid.snap`."""
    at_midnight: Flags
    """True if the step is a day or longer, and the time is the very start of its slot."""
    hour_early: Flags
    """True if the step is a day or longer, and the next slot starts within about an hour."""
    lead: Integers
    """The milliseconds by which the time is ahead of the wall clock."""
    silence: Flags
    """True if this is no reading but a notice of silence, which closes the open step."""


class Steps(NamedTuple):
    """The result of ingesting each reading of a batch. Every array is [readings]."""

    verdict: Integers
    """The reading's `Verdict`."""
    slot: Integers
    """The slot of the step. With aggregation, a reading that advances gives the step it closed."""
    value: Floats
    """The step's value after aggregation and differencing, or NaN if the value is unknown."""
    exact: Flags
    """False for an estimate, which enters the window but is never scored."""
    absent: Floats
    """The value to give any steps that were skipped to reach this one. NaN makes them a gap."""
    reset: Flags
    """True if a register fell that does not do so routinely."""
    taken: Flags
    """True if the reading may have changed the state, so that a restore must replay it."""

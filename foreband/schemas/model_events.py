"""The messages on the models topic. Fields may be added; none is ever removed or changed.

The champion is the version that serves. A challenger runs in shadow: its forecasts are scored but
not published. The gate is the sequential test that decides between the two.

The field `type` tells the messages apart, and every `time` is event time. docs/retraining.md gives
the Kafka keys.
"""

from datetime import datetime
from typing import Annotated, Literal

import msgspec

_Time = Annotated[datetime, msgspec.Meta(tz=True)]


class _Event(msgspec.Struct, kw_only=True, frozen=True, tag_field="type"):
    schema_version: int = 1
    model: str


class Figures(msgspec.Struct, kw_only=True, frozen=True):
    """The gate's comparison of a challenger with the champion, at one of its looks.

    Losses are mean pinball losses over `steps` target times up to `time`, in units of each series'
    scale. `p_value` is one-sided, and is small if the challenger's loss is the lower.
    """

    look: int
    """The number of the gate's look at this challenger, from 1."""
    steps: int
    time: _Time
    champion_loss: float | None
    challenger_loss: float | None
    p_value: float | None
    """The one-sided p-value for the challenger's loss being lower, or None if untestable."""


class Adopted(_Event, kw_only=True, frozen=True, tag="adopted"):
    """A version becomes the model's first champion. The event is ignored if it has one already."""

    version: int


class Shadowed(_Event, kw_only=True, frozen=True, tag="shadowed"):
    """A version starts to run in shadow, as the challenger.

    The event is ignored if this version or a newer one has run before.
    """

    version: int


class Undecided(_Event, kw_only=True, frozen=True, tag="undecided"):
    """The gate has looked without deciding, so the challenger stays in shadow."""

    version: int
    champion: int
    figures: Figures


class Promoted(_Event, kw_only=True, frozen=True, tag="promoted"):
    """A version takes over from `champion`. The event is ignored unless that one was serving."""

    version: int
    champion: int | None
    by: Literal["gate", "promote", "rollback"]
    reason: str
    figures: Figures | None = None


class Rejected(_Event, kw_only=True, frozen=True, tag="rejected"):
    """A version will not serve. An `unsound` one is tried again if its files change."""

    version: int
    champion: int | None
    kind: Literal["not_better", "unsound", "superseded"]
    reason: str
    figures: Figures | None = None


class JobStarted(_Event, kw_only=True, frozen=True, tag="job_started"):
    """A training job has started, on the history up to `time`.

    The event is ignored unless `job` is the model's next job number.
    """

    job: int
    time: _Time
    cause: Literal["drift", "retry", "schedule"]
    """The trigger. A first version and a doubled history count as `schedule`."""
    reason: str
    after_version: int
    """The newest version in the repository at the start.

    Once a later one exists, the job is done.
    """
    history_steps: int | None = None
    """The steps of history that the workers had seen, in a first version's jobs on the topics."""


class JobEnded(_Event, kw_only=True, frozen=True, tag="job_ended"):
    """A training job has published a `version`, or has failed with an `error`."""

    job: int
    version: int | None = None
    error: str | None = None


class PairedLoss(_Event, kw_only=True, frozen=True, tag="paired_loss"):
    """The champion's and the challenger's losses, summed over the forecasts of one target time.

    A later message with the same key replaces this one. Sums from different `source`s add up.
    """

    version: int
    champion: int
    time: _Time
    source: str
    """An id for one worker's period of owning one partition."""
    pairs: int
    """The number of forecasts, by series and horizon, on which both versions were scored."""
    missed: int
    """The number of forecasts on which only the champion was scored."""
    champion_loss: float
    challenger_loss: float


class Fleet(_Event, kw_only=True, frozen=True, tag="fleet"):
    """One readings partition's count of the model's series, and its newest reading's time."""

    partition: int
    series: int
    time: _Time
    history_steps: int | None = None
    """The approximate number of steps in the longest series, since it last started afresh."""


ModelEvent = (
    Adopted
    | Shadowed
    | Undecided
    | Promoted
    | Rejected
    | JobStarted
    | JobEnded
    | PairedLoss
    | Fleet
)

"""The messages on the models topic. Fields may be added; none is ever removed or changed.

The champion is the version that serves. A challenger runs in shadow: its forecasts are scored but
not published. The gate is the sequential test that decides between the two. A new champion may be
on probation, during which the previous one runs in shadow.

The field `type` tells the messages apart, and every time is event time. docs/retraining.md gives
the Kafka keys. Readers may refuse a type or a value that they do not know, so a new meaning needs a
new field, without which the event must still give the same champion and challenger.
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
    scale. `p_value` is one-sided, and is small if the challenger's loss is the lower. In a
    probation, the challenger is the previous champion, and the test asks for a margin.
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
    """The gate has looked, and `version` stays in shadow."""

    version: int
    champion: int
    figures: Figures
    recommended_until: _Time | None = None
    """If set, the challenger has passed, and waits until then for a person to promote it."""
    probation: bool = False
    """True if `version` is the previous champion, and `champion` stays on probation."""


class Promoted(_Event, kw_only=True, frozen=True, tag="promoted"):
    """A version takes over from `champion`. The event is ignored unless that one was serving."""

    version: int
    champion: int | None
    by: Literal["gate", "promote", "rollback"]
    reason: str
    figures: Figures | None = None
    """The gate's comparison. A rollback has one only if the retrainer made it."""
    probation_from: _Time | None = None
    """If set, `version` is on probation from then on, unless a newer challenger is in shadow."""


class Rejected(_Event, kw_only=True, frozen=True, tag="rejected"):
    """A version will not serve. An `unsound` one is tried again if its files change."""

    version: int
    champion: int | None
    kind: Literal["not_better", "unsound", "superseded"]
    """A challenger that a person declined, or that nobody approved, counts as `not_better`."""
    reason: str
    figures: Figures | None = None
    probation: bool = False
    """True if `version` is the previous champion, and the probation of `champion` is over."""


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
    update_of: int | None = None
    """The champion from which `version` was refitted, or that it replaces with a full fit on a
    history that has grown much. Against that champion, it need only show that it is no worse."""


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

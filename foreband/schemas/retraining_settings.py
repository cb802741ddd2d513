"""The settings of the retrainer, which are the section `[retraining]`."""

from typing import Annotated, Literal

from pydantic import Field, WrapValidator

from foreband.schemas.forecast_settings import Name, PositiveDuration, Section

_Period = Annotated[
    PositiveDuration, WrapValidator(lambda text, check: text if text == "never" else check(text))
]


class RetrainingSettings(Section):
    """The triggers of a training job, and the test that its version must pass to be promoted.

    docs/retraining.md describes each field.
    """

    share: float = Field(0.2, gt=0, le=1)
    """The share of a model's series that must drift within `window` for a job to start."""
    window: PositiveDuration = "14d"
    every: _Period | None = None
    """The age of the newest training data, in event time, at which a job starts without drift.

    It may be `never`. By default, only a model that can be refitted has a schedule.
    """
    retries: int = Field(2, ge=0)
    """The most further jobs after a drift job that failed or whose version lost."""
    exclude: tuple[Name, ...] = ()
    """Models for which no job starts, such as one left to the fallback on purpose."""
    server: Literal["local", "gpu"] | None = None
    """The kind of Triton that a model's first version is published for. Later ones keep it."""
    device: str = "cpu"
    """The device that trains the default recipe's networks: cpu, auto, cuda or cuda:N."""
    history: PositiveDuration | None = None
    """The length of history that a job reads. By default it reads all the readings."""
    shadow_steps: int | None = Field(None, ge=8, le=10_000)
    """The steps that a challenger runs in shadow before the gate first looks at it."""
    significance: float = Field(0.05, gt=0, le=0.5)
    """The significance level of the gate's test, for all its looks together."""
    approval: bool = False
    """Whether the gate only recommends a promotion, and waits for a person to make it."""
    rollback: bool = True
    """Whether a new champion is on probation, and is rolled back if it proves clearly worse."""
    port: int = Field(6067, ge=1, le=65535)
    """The retrainer's HTTP port.

    It has its own, as it may share a host and settings with a worker.
    """

"""The public protocol by which any Python class becomes a forecasting model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from foreband.arrays import Flags, Floats, Integers
from foreband.schemas.errors import InferenceError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Context:
    """All that is known about one series at one origin, in the series' own units.

    The history is the series' window, which is about a week of steps. Its last value is the newest
    reading, and the first target is one step later.

    Attributes:
        series: The name of the series.
        history: [window] The readings, oldest first. A gap or an outlier is filled in from the
            series' seasonal pattern, so every value is finite.
        observed: [window] True where `history` is a reading, and False where it was filled in.
        covariates: The values [window + horizon] of each covariate by name, over the history and
            then the targets. NaN marks a missing one, so a past covariate is NaN at every target.
        levels: The quantile levels that are wanted, ascending, with 0.5 in the middle.
        milliseconds: [window + horizon] The time of each step since 1970, in UTC.
        timezone: The name of the series' time zone.
    """

    series: str
    history: Floats
    observed: Flags
    covariates: Mapping[str, Floats]
    levels: tuple[float, ...]
    milliseconds: Integers
    timezone: str = "UTC"

    @property
    def horizon(self) -> int:
        """The number of targets."""
        return len(self.milliseconds) - len(self.history)

    @cached_property
    def times(self) -> "pd.DatetimeIndex":
        """[window + horizon] The local time of each step of the history, and of each target."""
        import pandas as pd  # a worker needs it only if a model asks for this

        times = pd.DatetimeIndex(self.milliseconds.astype("datetime64[ms]"), tz=UTC)
        return times.tz_convert(self.timezone)

    @property
    def target_times(self) -> "pd.DatetimeIndex":
        """[horizon] The local time of each target."""
        return self.times[len(self.history) :]


class Model:
    """A forecasting model: a history goes in, and quantiles or points come out.

    Write `forecast`, or `forecast_many` if the model is faster on a batch. A class need not inherit
    from this one, but settings can name it only if it needs no arguments.

    A model must not learn from one call for the next. It is asked about many series in any order,
    and after a restart it is not shown earlier origins again. Foreband does the learning that needs
    a memory: it weights the model by its loss, corrects its errors, and calibrates its intervals.

    >>> class Yesterday(Model):
    ...     def forecast(self, context):
    ...         return np.resize(context.history[-24:], context.horizon)
    >>> import foreband
    >>> foreband.check_model(Yesterday())
    """

    def forecast(self, context: Context) -> ArrayLike | None:
        """Forecast one series from one origin.

        Args:
            context: The series' history and covariates, and the times and levels to forecast.

        Returns:
            The quantiles [horizon, levels] or the point forecasts [horizon], in the series' units.
            NaN abstains at one target, and None abstains at all of them.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method forecast(context)")

    def forecast_many(self, contexts: Sequence[Context]) -> Sequence[ArrayLike | None]:
        """Return what `forecast` would for each of the `contexts`, in their order."""
        return [self.forecast(context) for context in contexts]


def is_model(candidate: Any) -> bool:
    """Return whether an object has either of the protocol's methods."""
    return any(callable(getattr(candidate, name, None)) for name in ("forecast", "forecast_many"))


def takes_batches(model: Any) -> bool:
    """Return whether a model has a `forecast_many` of its own."""
    return getattr(type(model), "forecast_many", Model.forecast_many) is not Model.forecast_many


def ask(model: Any, contexts: Sequence[Context]) -> list[Floats]:
    """Call a model, and return its quantiles [horizon, levels] for each context.

    A point forecast is repeated at every level, and a target at which the model abstains is NaN.
    Raises InferenceError for an answer of the wrong form, and passes on what the model raises.
    """
    if takes_batches(model):
        answers = list(model.forecast_many(contexts))
    else:
        answers = [model.forecast(context) for context in contexts]
    if len(answers) != len(contexts):
        raise InferenceError(f"it gave {len(answers)} forecasts for {len(contexts)} contexts")
    return [_quantiles(*each) for each in zip(answers, contexts, strict=True)]


def _quantiles(answer: Any, context: Context) -> Floats:
    shape = context.horizon, len(context.levels)
    if answer is None:
        return np.full(shape, np.nan)
    try:
        values = np.array(answer, np.float64)
    except (TypeError, ValueError):
        raise InferenceError(f"its forecast is a {type(answer).__name__}, not numbers") from None
    if values.shape not in (shape, shape[:1], (shape[0], 1)):
        raise InferenceError(
            f"its forecast has the shape {list(values.shape)}, not [horizon] = {[shape[0]]} or "
            f"[horizon, levels] = {list(shape)}"
        )
    if np.isinf(values).any():
        raise InferenceError("its forecast is infinite")
    values = np.broadcast_to(values.reshape(shape[0], -1), shape).copy()
    values[np.isnan(values).any(axis=1)] = np.nan
    return values

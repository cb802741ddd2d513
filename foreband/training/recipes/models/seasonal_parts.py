"""The `seasonal-parts` model: separate forecasts of STL's three parts (Zhang and Li 2021)."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from foreband.arrays import Floats, Singles
from foreband.schemas.errors import SettingsError
from foreband.training.recipes import decomposers
from foreband.training.recipes.components import Total, components_of, fit_component, outcomes_of
from foreband.training.recipes.parts import Count, Learner, Model
from foreband.training.recipes.spec import Spec
from foreband.training.recipes.task import Task

_TREND, _SEASON, _REMAINDER = range(3)


def smoothing_weights(places: int, period: int, horizon: int, alpha: float) -> Floats:
    """Return weights [places, horizon] for exponential smoothing across seasons.

    Multiplying the newest `places` values by a column smooths, at the rate `alpha`, those that lie
    a whole number of periods before that target.

    >>> smoothing_weights(6, period=2, horizon=1, alpha=0.5).T
    array([[0.25, 0.  , 0.25, 0.  , 0.5 , 0.  ]])
    """
    weights = np.zeros((places, horizon))
    for ahead in range(horizon):
        same = np.arange((places + ahead) % period, places, period)
        fading = (1 - alpha) ** np.arange(len(same))[::-1]
        weights[same, ahead] = np.r_[fading[:1], alpha * fading[1:]]
    return weights


class Blended(nn.Module):
    """A module that blends a model's forecast of the season with its exponential smoothing.

    `share` [horizon] is the model's weight, and `weights` come from `smoothing_weights`.
    """

    weights: Tensor
    share: Tensor

    def __init__(self, model: Model, source: str, weights: Floats, share: Floats) -> None:
        super().__init__()
        self.model, self.source = model, source
        self.register_buffer("weights", torch.tensor(weights).float())
        self.register_buffer("share", torch.tensor(share).float())

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the forecast of the seasonal component, as [batch, horizon]."""
        own: Tensor = self.model(inputs)
        smoothed = inputs[self.source][:, _SEASON] @ self.weights
        return self.share * own + (1 - self.share) * smoothed


class SeasonalParts(Learner, frozen=True):
    """A learner that forecasts the trend, the season and the remainder, and sums the three."""

    source: str
    """The name of a decomposer of kind `stl`."""
    trend: Spec
    """The table of the trend's model."""
    season: Spec
    """The table of the season's model."""
    remainder: dict[str, Spec]
    """The tables of the remainder's models, by name. Their forecasts are averaged."""
    smoothing: bool = True
    """Blend the season's forecast with the exponential smoothing of earlier seasons."""
    period: Count | None = None
    """The period for that smoothing, in steps. Set it if the decomposer's is not "season"."""

    def __post_init__(self) -> None:
        """Validate the nested tables, and fill in their defaults for the manifest."""
        if not self.remainder:
            raise SettingsError("model seasonal-parts: the remainder needs a model")
        for table in (self.trend, self.season, *self.remainder.values()):
            table.update(Learner.of(table).table())

    def fit(self, task: Task) -> Model:
        """Fit every part's models, and return their sum, which gives points.

        Raises SettingsError unless `source` gives three components.
        """
        outcomes = outcomes_of(task, self.source)
        if len(outcomes) != 3:
            raise SettingsError(f"{self.source!r} does not give a trend, a season and a remainder")

        def fitted(name: str, table: Spec, row: int) -> Model:
            member = task.share(2 + len(self.remainder), name)
            return fit_component(Learner.of(table), member, self.source, row, outcomes[row])

        trend, season = fitted("trend", self.trend, _TREND), fitted("season", self.season, _SEASON)
        if self.smoothing:
            season = self._blend(season, task, outcomes[_SEASON])
        pool = [fitted(f"remainder {k}", table, _REMAINDER) for k, table in self.remainder.items()]
        return Total([trend, season, Total(pool, 1 / len(pool))])

    def _blend(self, model: Model, task: Task, outcomes: Singles) -> Model:
        """Choose `alpha` on the training rows, and weight inversely to the validation errors."""
        seasons = components_of(task.examples, self.source)[:, _SEASON]
        period = self.period or decomposers.season(task.examples.sizes)
        shape, train, validation = (
            (seasons.shape[1], period, outcomes.shape[1]),
            task.train,
            task.validation,
        )
        candidates = {float(a): smoothing_weights(*shape, a) for a in np.arange(1, 11) / 10}
        alpha = min(
            candidates,
            key=lambda a: np.nansum((outcomes[train] - seasons[train] @ candidates[a]) ** 2),
        )
        own, smoothed = (
            np.nansum(np.abs(outcomes[validation] - each), axis=0) + 1e-9
            for each in (task.predict(model, validation), seasons[validation] @ candidates[alpha])
        )
        share = smoothed / (smoothed + own)
        task.findings["smoothing"] = {"alpha": alpha, "model_share": share.round(4).tolist()}
        return Blended(model, self.source, candidates[alpha], share)

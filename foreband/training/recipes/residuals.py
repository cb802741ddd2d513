"""Giving a point forecast quantiles, from the empirical quantiles of its validation errors."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from foreband.arrays import Floats, Singles
from foreband.methods.scores import pinball
from foreband.stream.core.features.origins import TARGET_FEATURES
from foreband.training.recipes.parts import Model
from foreband.training.recipes.task import Task

_LEAST_ERRORS = 10
"""The fewest known errors that a horizon needs for quantiles of its own."""


class Offset(nn.Module):
    """A module that adds fixed `offsets` [horizon, levels] to a model's points or quantiles."""

    offsets: Tensor

    def __init__(self, model: Model, offsets: np.ndarray) -> None:
        super().__init__()
        self.model = model
        self.register_buffer("offsets", torch.tensor(offsets).float())

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return quantiles [batch, horizon, levels]."""
        answer: Tensor = self.model(inputs)
        return (answer[..., None] if answer.dim() == 2 else answer) + self.offsets


class Volatility(nn.Module):
    """A module that measures the volatility of the window as its mean absolute change."""

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the volatility [batch, 1], which is at least 0.001."""
        values = inputs["window"][:, 0]
        return (values[:, 1:] - values[:, :-1]).abs().mean(dim=1, keepdim=True).clamp(min=1e-3)


class Spread(nn.Module):
    """A module that reads the expected absolute error of the core's blend at each target."""

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the spread [batch, horizon], which is at least 0.001."""
        return inputs["targets"][..., TARGET_FEATURES.index("spread")].clamp(min=1e-3)


class Scaled(nn.Module):
    """A module that adds `multiples` [horizon, levels] of a `volatility` to a model's points.

    Fixed offsets scale with the window's deviation, by which it is standardised. For a price, that
    says how far it happened to wander, and not how far it may move next.
    """

    multiples: Tensor

    def __init__(self, model: Model, multiples: Floats, volatility: Model) -> None:
        super().__init__()
        self.model, self.volatility = model, volatility
        self.register_buffer("multiples", torch.tensor(multiples).float())

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return quantiles [batch, horizon, levels]."""
        points: Tensor = self.model(inputs)[..., None]
        spread: Tensor = self.volatility(inputs)[..., None] * self.multiples
        return points + spread


def by_horizon(errors: Singles) -> list[Singles]:
    """Split `errors` [rows, horizon] into an array of the finite ones for each horizon.

    A horizon with too few gets the errors of all horizons instead.
    """
    known = np.isfinite(errors)
    return [
        column[chosen] if chosen.sum() >= _LEAST_ERRORS else errors[known]
        for column, chosen in zip(errors.T, known.T, strict=True)
    ]


def with_quantiles(model: Model, task: Task, scales: Sequence[Model] = ()) -> Model:
    """Return a model of quantiles: `model` itself, or its points with intervals around them.

    The point becomes the median, and the other levels come from the errors on `task.validation`.
    The intervals follow the one of `scales` that gives the lowest pinball loss there, unless fixed
    ones do as well. By default the only one is the window's `Volatility`.
    """
    if task.predict(model, task.validation[:1]).ndim == 3:
        return model
    errors = task.examples.outcomes[task.validation] - task.predict(model, task.validation)
    levels = task.examples.settings.levels
    offsets = _spread(errors, levels)
    choices: list[tuple[Floats, Model]] = [(offsets, Offset(model, offsets))]
    for scale in scales or (Volatility(),):
        size = task.predict(scale, task.validation)
        multiples = _spread(errors / size, levels)
        choices.append((size[..., None] * multiples, Scaled(model, multiples, scale)))
    centred = errors - np.nanmedian(errors)
    return min(choices, key=lambda each: np.nansum(pinball(each[0], centred, np.array(levels))))[1]


def _spread(errors: Singles, levels: Sequence[float]) -> Floats:
    """Return the errors' quantiles less their median, as [horizon, levels]."""
    return np.array([np.quantile(each, levels) - np.median(each) for each in by_horizon(errors)])


def point(answer: Tensor) -> Tensor:
    """Return a model's points, or the median of its quantiles, as [batch, horizon]."""
    return answer if answer.dim() == 2 else answer[..., int(answer.shape[2]) // 2]

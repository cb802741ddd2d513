"""The `linear` model: ridge regression (Hoerl and Kennard 1970), fitted for each horizon."""

from collections.abc import Mapping
from typing import Annotated

import msgspec
import numpy as np
from torch import Tensor, nn

from foreband.arrays import Floats
from foreband.training.recipes.feature_builder import FeatureBuilder
from foreband.training.recipes.models._tabular import tensor
from foreband.training.recipes.networks.loop import TrainingBatch
from foreband.training.recipes.parts import Count, Learner, Model, NonNegative
from foreband.training.recipes.task import Task


class Affine(nn.Module):
    """A linear model of the change from the anchor, on the columns of `FeatureBatch.table`.

    `coefficients` are [horizon, columns + 1], with the intercept last.
    """

    weights: Tensor
    bias: Tensor

    def __init__(self, builder: FeatureBuilder, coefficients: Floats) -> None:
        super().__init__()
        self.builder = builder
        self.register_buffer("weights", tensor(coefficients[:, :-1]))
        self.register_buffer("bias", tensor(coefficients[:, -1]))

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return points [batch, horizon]."""
        features = self.builder(inputs)
        points: Tensor = features.anchor + (features.table * self.weights).sum(dim=2) + self.bias
        return points


class Linear(Learner, frozen=True):
    """A learner that fits a separate ridge regression for each horizon."""

    lines: Count = 20_000
    """The most origins to learn from, taking the newest."""
    penalties: Annotated[tuple[NonNegative, ...], msgspec.Meta(min_length=1)] = (0.1, 10.0, 1000.0)
    """The ridge penalties to try. Zero gives ordinary least squares."""

    def fit(self, task: Task) -> Model:
        """Fit each horizon with the penalty that has the least absolute error in validation."""
        train, validation = (
            TrainingBatch.of(task, task.train[-self.lines :]),
            TrainingBatch.of(task, task.validation),
        )
        # A horizon that has no outcome to learn from stays at the anchor.
        coefficients = np.zeros((task.builder.horizon, len(task.builder.columns) + 1))
        for horizon in range(task.builder.horizon):
            (values, change), (later, wanted) = _lines(train, horizon), _lines(validation, horizon)
            if len(change):
                fits = np.array([ridge(values, change, penalty) for penalty in self.penalties])
                errors = wanted[:, None] - later @ fits[:, :-1].T - fits[:, -1]
                coefficients[horizon] = fits[abs(errors).sum(axis=0).argmin()]
            task.progress(1 / task.builder.horizon)
        return Affine(task.builder, coefficients)


def _lines(batch: TrainingBatch, horizon: int) -> tuple[Floats, Floats]:
    """Return one horizon's columns and changes from the anchor, where the outcome is known."""
    features = batch.features
    change = (batch.outcomes[:, horizon] - features.anchor[:, horizon]).double().numpy()
    known = np.isfinite(change)
    return np.hstack([features.lags, features.ahead[:, horizon]], dtype=float)[known], change[known]


def ridge(values: Floats, target: Floats, penalty: float) -> Floats:
    """Regress `target` [lines] on `values` [lines, columns], with an unpenalised intercept.

    Returns [columns + 1]: the weights, and then the intercept.
    """
    centre = values.mean(axis=0)
    centred = values - centre
    gram = centred.T @ centred + penalty * np.eye(len(centre))
    weights = np.linalg.lstsq(gram, centred.T @ target, rcond=1e-10)[0]
    return np.append(weights, target.mean() - centre @ weights)

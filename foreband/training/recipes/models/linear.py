"""Ridge regression, with weights of its own for each horizon."""

from collections.abc import Mapping
from typing import Annotated

import msgspec
import numpy as np
from torch import Tensor, nn

from foreband.stream.core.compiled import Floats
from foreband.training.recipes.models._tabular import tensor
from foreband.training.recipes.networks.loop import Lesson
from foreband.training.recipes.parts import Count, Learner, Model, NonNegative
from foreband.training.recipes.task import Task
from foreband.training.recipes.view import View


class Affine(nn.Module):
    """`coefficients` [horizon, columns + 1] end with the intercept."""

    weights: Tensor
    bias: Tensor

    def __init__(self, view: View, coefficients: Floats) -> None:
        super().__init__()
        self.view = view
        self.register_buffer("weights", tensor(coefficients[:, :-1]))
        self.register_buffer("bias", tensor(coefficients[:, -1]))

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        seen = self.view(inputs)
        points: Tensor = seen.anchor + (seen.table * self.weights).sum(dim=2) + self.bias
        return points


class Linear(Learner, frozen=True):
    lines: Count = 20_000
    """The newest so many origins are learnt."""
    penalties: Annotated[tuple[NonNegative, ...], msgspec.Meta(min_length=1)] = (0.1, 10.0, 1000.0)
    """Each horizon takes the one that does best on the check rows. Zero is least squares."""

    def fit(self, task: Task) -> Model:
        learn, check = Lesson.of(task, task.learn[-self.lines :]), Lesson.of(task, task.check)
        # A horizon that has no outcome to learn from stays at the anchor.
        coefficients = np.zeros((task.view.horizon, len(task.view.columns) + 1))
        for horizon in range(task.view.horizon):
            (values, change), (later, wanted) = _lines(learn, horizon), _lines(check, horizon)
            if len(change):
                fits = np.array([ridge(values, change, penalty) for penalty in self.penalties])
                errors = wanted[:, None] - later @ fits[:, :-1].T - fits[:, -1]
                coefficients[horizon] = fits[abs(errors).sum(axis=0).argmin()]
            task.progress(1 / task.view.horizon)
        return Affine(task.view, coefficients)


def _lines(lesson: Lesson, horizon: int) -> tuple[Floats, Floats]:
    """The columns, and the outcome's distance from the anchor, where that is known."""
    seen = lesson.seen
    change = (lesson.outcomes[:, horizon] - seen.anchor[:, horizon]).double().numpy()
    known = np.isfinite(change)
    return np.hstack([seen.lags, seen.ahead[:, horizon]], dtype=float)[known], change[known]


def ridge(values: Floats, target: Floats, penalty: float) -> Floats:
    """[columns + 1] The weights, and then the intercept, which is not penalised."""
    centre = values.mean(axis=0)
    centred = values - centre
    gram = centred.T @ centred + penalty * np.eye(len(centre))
    weights = np.linalg.lstsq(gram, centred.T @ target, rcond=1e-10)[0]
    return np.append(weights, target.mean() - centre @ weights)

"""The `kernel-huber` model: polynomial kernel ridge regression with Huber's loss.

It follows Fu et al. (2021). The regression is fitted once on the training rows, or with `rolling`
again at each origin, by `_rolling_kernel`.
"""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Annotated, Literal

import msgspec
import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from torch import Tensor, nn

from foreband.arrays import Floats, Integers, Singles
from foreband.training.recipes.bands import bands
from foreband.training.recipes.models._rolling_kernel import RollingKernel, WindowLines
from foreband.training.recipes.models._tabular import Banded, Choices, Tabular, tensor
from foreband.training.recipes.parts import Count, Model, Positive, Share
from foreband.training.recipes.task import Task

_ROUNDS = 50
"""The most rounds of reweighting in `huber_ridge`."""
_CHECKED_ORIGINS = 250
"""The most origins on which a rolling refit is scored."""
_SINGLE_FIT_RATIO = 0.8
"""A band keeps its single fit if that has less than this share of the rolling refit's error. That
happens where there is more to learn than a window holds, as with the calendar of a load."""


class Polynomial(nn.Module):
    """A fitted kernel regression of degree 1 or 2, expanded into an explicit polynomial.

    It equals the sum over the training `lines` of `weight * (x . line + 1) ** degree`, plus `bias`.
    In that form, large weights of both signs would cancel badly in single precision. The expanded
    form is also cheaper.
    """

    square: Tensor
    slope: Tensor

    def __init__(self, lines: Floats, weights: Floats, bias: float, degree: Literal[1, 2]) -> None:
        super().__init__()
        self.bias = float(bias + weights.sum())
        self.register_buffer("square", tensor((degree - 1) * (lines.T * weights) @ lines))
        self.register_buffer("slope", tensor(degree * weights @ lines))

    def forward(self, values: Tensor) -> Tensor:
        """Map `values` [lines, columns] to predictions [lines]."""
        return ((values @ self.square + self.slope) * values).sum(dim=1) + self.bias


class Joined(nn.Module):
    """A module that merges the points of two models that forecast different horizons.

    `horizons` lists those of `first`, and then those of `second`.
    """

    def __init__(self, first: Model, second: Model, horizons: Sequence[int]) -> None:
        super().__init__()
        self.first, self.second, self.order = first, second, np.argsort(horizons).tolist()

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return points [batch, horizon], in the order of the horizons."""
        return torch.cat([self.first(inputs), self.second(inputs)], dim=1)[:, self.order]


class KernelHuber(Tabular, frozen=True):
    """A learner that fits an outlier-resistant kernel regression for each band."""

    lines: Count = 1200
    degree: Literal[1, 2] = 2
    """The degree of the kernel `(x . y + 1) ** degree`."""
    threshold: Positive = 1.35
    """The error, in deviations of the target, at which Huber's loss turns from square to linear."""
    penalties: Annotated[tuple[Positive, ...], msgspec.Meta(min_length=1)] = (0.2, 20.0, 500.0, 1e4)
    """The ridge penalties to try."""
    rolling: Annotated[int, msgspec.Meta(ge=0, le=512)] = 0
    """The most recent steps of the window on which to refit at each origin, or 0 to fit once. A
    band is still fitted once if it reaches beyond half of the window, or validates far better that
    way."""
    screening: Share = 0.5
    """The absolute correlation that a covariate must exceed in the window to enter a refit."""

    def fit(self, task: Task) -> Model:
        """Fit each band once, and then replace those for which a rolling refit is preferred."""
        once, groups = self.fit_once(task), bands(task.builder.horizon, self.bands)
        near = [band for band in groups if self.rolling and band.stop <= task.builder.window // 2]
        if not near:
            return once
        penalties, rows = self._rolling_penalties(task, near), _sample(task, task.validation)
        refitted = self._refitted(task, near, [[each] for each in penalties])
        rolled, fixed = (_errors(task, model, rows) for model in (refitted, once))
        chosen = {
            band: [penalty]
            for band, penalty in zip(near, penalties, strict=True)
            if fixed[band].sum() >= _SINGLE_FIT_RATIO * rolled[band].sum()
        }
        for band, found in zip(groups, task.findings["bands"], strict=True):
            found["rolling"] = band in chosen
            found["penalty"] = chosen.get(band, [found["penalty"]])[0]
        if not chosen:
            return once
        model = self._refitted(task, list(chosen), list(chosen.values()))
        if not (rest := [each for each in once.fitted if each.horizons not in chosen]):
            return model
        others = Banded(task.builder, rest)
        return Joined(model, others, [*chain(*chosen), *others.horizons])

    def _refitted(
        self, task: Task, groups: list[range], penalties: Sequence[Sequence[float]]
    ) -> Model:
        lines = WindowLines(task.examples, task.builder, groups, self.rolling, self.screening)
        return RollingKernel(lines, groups, penalties, self.degree, self.threshold)

    def _rolling_penalties(self, task: Task, groups: list[range]) -> list[float]:
        """Choose each band's penalty on the training rows, which outnumber the validation rows.

        That is fair, because a rolling refit never sees the outcome that it forecasts.
        """
        tried = self._refitted(task, groups, [self.penalties] * len(groups))
        errors = _errors(task, tried, _sample(task, task.train))
        return [self.penalties[errors[band].sum(axis=0).argmin()] for band in groups]

    def choices(self, values: Singles, target: Singles, task: Task) -> Choices:
        """Yield a fitted regression for each of `penalties`."""
        lines = values.astype(float)
        kernel = (lines @ lines.T + 1) ** self.degree
        for penalty in self.penalties:
            weights, bias = huber_ridge(kernel, target.astype(float), penalty, self.threshold)
            yield {"penalty": penalty}, Polynomial(lines, weights, bias, self.degree)


def _sample(task: Task, rows: Integers) -> Integers:
    return np.random.default_rng(task.seed).permutation(rows)[:_CHECKED_ORIGINS]


def _errors(task: Task, model: Model, rows: Integers) -> Floats:
    """Return summed absolute errors [horizons, choices], for a model of the first horizons."""
    points = np.atleast_3d(task.predict(model, rows))
    outcomes = task.examples.outcomes[rows, : points.shape[1], None]
    return np.asarray(np.nansum(abs(outcomes - points), axis=0), float)


def huber_ridge(
    kernel: Floats, target: Floats, penalty: float, threshold: float, tolerance: float = 1e-3
) -> tuple[Floats, float]:
    """Return the weights w and the bias that minimise Huber's loss plus `penalty * w'Kw`.

    `kernel` is K [lines, lines], and `target` and w are [lines]. The bias is not penalised. The
    method is iteratively reweighted least squares, which unlike the paper's Newton steps works even
    if every line is an outlier. It stops when no line's weight changes by a share of `tolerance`.
    """
    inverse_weights = np.ones(len(target))
    sides = np.column_stack([target, inverse_weights])
    for _ in range(_ROUNDS):
        system = cho_factor(
            kernel + np.diag(penalty * inverse_weights), overwrite_a=True, check_finite=False
        )
        fitted, constant = cho_solve(system, sides, check_finite=False).T
        bias = fitted.sum() / constant.sum()
        weights = fitted - bias * constant
        before, inverse_weights = (
            inverse_weights,
            np.maximum(abs(target - kernel @ weights - bias) / threshold, 1),
        )
        if abs(inverse_weights / before - 1).max() < tolerance:
            break
    return weights, float(bias)

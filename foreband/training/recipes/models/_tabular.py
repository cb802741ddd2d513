"""The base of the regressions on a table: scaling, a fit for each band, and a small grid search."""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from foreband.arrays import Singles
from foreband.training.recipes.bands import bands, observed
from foreband.training.recipes.feature_builder import FeatureBuilder
from foreband.training.recipes.parts import Count, Learner, Model
from foreband.training.recipes.task import Task

Choices = Iterator[tuple[dict[str, float], nn.Module]]
"""The points of a grid search, each as its settings and its fitted regressor. A regressor is a
module from [lines, columns] to points [lines] or quantiles [lines, levels]."""

_CLIP = 8.0
"""Standardised columns are clipped at this many deviations."""
_TICKS = 32.0
"""Rounded columns are multiples of one over this. It is a power of two, so they are exact."""
_CHECKED_LINES = 1500
"""The most validation lines on which a band's grid is scored."""


def tensor(values: ArrayLike) -> Tensor:
    """Copy `values` into a float32 tensor."""
    return torch.from_numpy(np.array(values, np.float32))


class Scaler(nn.Module):
    """A module that standardises columns by the mean and deviation of `values` [lines, columns].

    With `rounded`, the results are multiples of 1/32. Sums of their products are then exact, so one
    runtime's rounding cannot pick another branch of a tree, or another neighbour, than another's.
    """

    mean: Tensor
    gain: Tensor

    def __init__(self, values: Singles, rounded: bool) -> None:
        super().__init__()
        self.rounded, deviation = rounded, values.std(axis=0, dtype=float)
        self.register_buffer("mean", tensor(values.mean(axis=0, dtype=float)))
        self.register_buffer("gain", tensor(1 / np.where(deviation > 1e-6, deviation, np.inf)))

    def forward(self, values: Tensor) -> Tensor:
        """Return `values` [lines, columns] standardised and clipped. A constant column gives 0."""
        scaled = ((values - self.mean) * self.gain).clamp(-_CLIP, _CLIP)
        return (scaled * _TICKS).round() / _TICKS if self.rounded else scaled


class Band(nn.Module):
    """The fitted regression of one band, whose `regressor` forecasts changes divided by `unit`."""

    def __init__(self, horizons: range, scaler: Scaler, regressor: nn.Module, unit: float) -> None:
        super().__init__()
        self.horizons, self.scaler, self.regressor, self.unit = horizons, scaler, regressor, unit

    def forward(self, table: Tensor) -> Tensor:
        """Map `FeatureBatch.table` to changes from the anchor, [batch, band, 1 or levels]."""
        lines = table[:, self.horizons.start : self.horizons.stop].flatten(0, 1)
        changes: Tensor = self.unit * self.regressor(self.scaler(lines))
        width = 1 if changes.dim() == 1 else int(changes.shape[1])
        return changes.reshape(-1, len(self.horizons), width)


class Banded(nn.Module):
    """A model that joins the forecasts of some fitted bands, and adds the anchor to them."""

    def __init__(self, builder: FeatureBuilder, fitted: Sequence[Band]) -> None:
        super().__init__()
        self.builder = builder
        self.replace(fitted)

    def replace(self, fitted: Sequence[Band]) -> None:
        """Forecast with the bands `fitted` from now on."""
        self.bands, self.fitted = nn.ModuleList(fitted), tuple(fitted)
        self.horizons = [step for band in fitted for step in band.horizons]

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return points [batch, horizons] or quantiles [batch, horizons, levels]."""
        features = self.builder(inputs)
        table = features.table
        changes = torch.cat([band(table) for band in self.bands], dim=1)
        answer: Tensor = features.anchor[:, self.horizons, None] + changes
        return answer[..., 0] if int(answer.shape[2]) == 1 else answer


class Tabular(Learner, frozen=True):
    """The base of the learners that fit one regression for each band of horizons.

    Subclasses supply `choices`. Each band keeps the choice with the least mean absolute error on
    the validation rows.
    """

    rounded: ClassVar[bool] = False
    """True if the regressor is discontinuous, and so needs a `Scaler` that rounds."""
    lines: Count = 5000
    """The most pairs of an origin and a target that each band learns from."""
    bands: Count = 4
    """The most bands into which the horizons are split."""

    def choices(self, values: Singles, target: Singles, task: Task) -> Choices:
        """Yield the settings and the fitted regressor of each point of the grid.

        `values` [lines, columns] are standardised, and `target` [lines] has a deviation of one.
        """
        raise NotImplementedError

    def fit(self, task: Task) -> Model:
        """Return the model of `fit_once`. A subclass that refits at each origin overrides it."""
        return self.fit_once(task)

    def fit_once(self, task: Task) -> Banded:
        """Fit each band on the training rows, and record its chosen settings as a finding."""
        task.findings["bands"] = []
        groups, fitted = bands(task.builder.horizon, self.bands), []
        for band in groups:
            fitted.append(self._fit_band(task, band))
            task.progress(1 / len(groups))
        return Banded(task.builder, fitted)

    def _fit_band(self, task: Task, band: range) -> Band:
        train = task.sample(task.train, self.lines, observed(task, task.train, band))
        validation = task.sample(
            task.validation, _CHECKED_LINES, observed(task, task.validation, band)
        )
        scaler, unit = Scaler(train.values, self.rounded), max(float(train.change.std()), 1e-6)
        held_out = scaler(tensor(validation.values))

        def error(regressor: nn.Module) -> float:
            answer = unit * regressor(held_out).reshape(len(held_out), -1).numpy()
            return float(abs(validation.change - answer[:, answer.shape[1] // 2]).mean())

        choices = self.choices(scaler(tensor(train.values)).numpy(), train.change / unit, task)
        settings, regressor = min(choices, key=lambda choice: error(choice[1]))
        task.findings["bands"].append({"horizons": [band.start + 1, band.stop], **settings})
        return Band(band, scaler, regressor, unit)

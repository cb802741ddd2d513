"""The `caviar` model: conditional autoregressive value at risk (Engle and Manganelli 2004).

Each quantile level has its own recursion, which runs over the changes in the origin's window.
`foreband.methods.caviar` gives the equations.
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from foreband.arrays import Floats
from foreband.methods.caviar import FORMS, Caviar, advance, fit_caviar
from foreband.training.recipes.bands import bands, observed
from foreband.training.recipes.models._tabular import tensor
from foreband.training.recipes.parts import Count, Learner, Model
from foreband.training.recipes.task import Task


def _changes(window: Tensor, lookback: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the last value, the mean absolute change, and the newest changes divided by it."""
    values = window[:, 0]
    changes = values[:, 1:] - values[:, :-1]
    unit = changes.abs().mean(dim=1, keepdim=True).clamp(min=1e-3)
    return values[:, -1:], unit, changes[:, -lookback:] / unit


class Recursion(nn.Module):
    """A module that runs the fitted CAViaR recursions `models`, indexed by band and then level.

    `band_of` gives each horizon's band. A recursion forecasts the change from the last value, in
    units of the window's mean absolute change times the horizon's `growth` [horizon].
    """

    coefficients: Tensor
    starts: Tensor
    levels: Tensor
    growth: Tensor

    def __init__(
        self, models: list[list[Caviar]], band_of: list[int], growth: Floats, lookback: int
    ) -> None:
        super().__init__()
        self.form, self.band_of, self.lookback = FORMS.index(models[0][0].form), band_of, lookback
        coefficients = np.array([[model.padded for model in band] for band in models])
        starts = np.array([[model.start for model in band] for band in models])
        self.register_buffer("coefficients", tensor(coefficients.transpose(2, 0, 1)))
        self.register_buffer("starts", tensor(starts))
        self.register_buffer("levels", tensor(np.array([model.level for model in models[0]])))
        self.register_buffer("growth", tensor(growth[:, None]))

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return quantiles [batch, horizon, levels]."""
        last, unit, changes = _changes(inputs["window"], self.lookback)
        quantiles, b = self.starts, self.coefficients.unbind()
        for change in changes[..., None, None].unbind(dim=1):
            quantiles = advance(self.form, b, self.levels, quantiles, change)
        return last[..., None] + unit[..., None] * self.growth * quantiles[:, self.band_of]


class CaviarLearner(Learner, frozen=True):
    """A learner that fits a CAViaR recursion for each level and each band of horizons."""

    form: Literal["symmetric", "asymmetric", "garch", "adaptive", "constant"] = "asymmetric"
    """The equation of the recursion. `constant` has none: each quantile's distance from the last
    value is a fixed multiple of the window's mean absolute change."""
    lookback: Count = 64
    """The number of changes before each origin at which the recursion restarts."""
    lines: Count = 3000
    """The most origins that are sampled, and the most pairs with a target that a band learns."""
    bands: Count = 3
    """The most bands into which the horizons are split."""
    starts: Count = 100
    """The number of random starting points for each fit."""

    def fit(self, task: Task) -> Model:
        """Fit the recursions by their pinball loss on a sample of the training rows."""
        # Nothing is stopped or chosen, so the validation rows are left to a combiner or a tuner.
        rows = np.sort(np.random.default_rng(task.seed).permutation(task.train)[: self.lines])
        window = torch.from_numpy(task.examples.inputs["window"][rows])
        last, unit, changes = (each.double().numpy() for each in _changes(window, self.lookback))
        moves = (task.examples.outcomes[rows] - last) / unit
        known = np.isfinite(moves)
        growth = (np.nansum(np.abs(moves), axis=0) / known.sum(axis=0).clip(min=1)).clip(min=1e-3)
        groups, levels = bands(len(growth), self.bands), task.examples.settings.levels
        models = []
        for band in groups:
            cells = np.argwhere(known & np.isin(np.arange(len(growth)), observed(task, rows, band)))
            line, ahead = np.random.default_rng(task.seed).permutation(cells)[: self.lines].T
            returns, outcomes = changes[line].T, (moves[line, ahead] / growth[ahead])[None]
            models.append([self._fit(level, returns, outcomes, task.seed) for level in levels])
            task.progress(1 / len(groups))
        band_of = [place for place, band in enumerate(groups) for _ in band]
        return Recursion(models, band_of, growth, self.lookback)

    def _fit(self, level: float, returns: Floats, outcomes: Floats, seed: int) -> Caviar:
        usual = float(np.quantile(outcomes, level))
        if self.form == "constant":
            return Caviar("symmetric", level, usual, np.array([usual]))
        return fit_caviar(self.form, level, usual, returns, outcomes, self.starts, seed)

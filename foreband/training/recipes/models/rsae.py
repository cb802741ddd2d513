"""The `rsae` model: a regularised sparse autoencoder as a forecaster.

It follows Gupta, "Decoding Futures Price Dynamics". The forecast passes through a sparse code of
latent factors. In training, the code is inferred from each row's outcome. A forecast has no outcome
to infer it from, so the graph holds an encoder that has learnt to predict the code from history.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from foreband.training.recipes.feature_builder import FeatureBatch
from foreband.training.recipes.networks.base import Forecasting
from foreband.training.recipes.networks.layers import Recurrent, dense
from foreband.training.recipes.networks.loop import Trained, TrainingBatch
from foreband.training.recipes.parts import Count, Model, NonNegative, Positive, Share
from foreband.training.recipes.task import Task

_WIDTHS = (64, 32)
"""The widths of the dense layers, in both the code's predictor and the decoder."""
_DESCRIBED_ROWS = 2000
"""The most validation rows, taking the newest, from which the factors are described."""


def infer_code(
    error: Callable[[Tensor], Tensor], start: Tensor, penalty: float, step: float, rounds: int
) -> Tensor:
    """Return the sparse code [rows, factors] that lowers `error(code) + penalty * |code|`.

    `error` gives one value for each row. The method is proximal gradient descent (ISTA), whose soft
    thresholding gives exact zeros. It takes `rounds` steps from `start`. A step that would raise a
    row's objective is not taken, and that row's step size is halved from its initial `step`.
    """

    def measure(code: Tensor) -> tuple[Tensor, Tensor]:
        errors, gradient = _with_gradient(error, code)
        return errors[:, None] + penalty * code.abs().sum(dim=1, keepdim=True), gradient

    code, size = start, torch.full((len(start), 1), step)
    energy, gradient = measure(code)
    for _ in range(rounds):
        moved = code - size * gradient
        moved = moved.sign() * (moved.abs() - size * penalty).relu()
        new_energy, new_gradient = measure(moved)
        better = new_energy <= energy
        code, gradient = moved.where(better, code), new_gradient.where(better, gradient)
        energy, size = new_energy.where(better, energy), size.where(better, size / 2)
    return code


def _with_gradient(error: Callable[[Tensor], Tensor], code: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's error, and its gradient with respect to the code."""
    with torch.enable_grad():
        free = code.detach().requires_grad_()
        errors = error(free)
        return errors.detach(), torch.autograd.grad(errors.sum(), free)[0]


class SparseEncoder(nn.Module):
    """An encoder for `Forecasting` that passes the history through a predicted sparse code.

    `history` gives a state, `guess` predicts the code from it, and `decode` turns both into a
    context.
    """

    def __init__(self, history: Recurrent, factors: int) -> None:
        super().__init__()
        width = history.cell.hidden_size
        self.history = history
        self.guess = nn.Sequential(dense([width, *_WIDTHS]), nn.Linear(_WIDTHS[-1], factors))
        self.atoms = nn.Parameter(torch.randn(factors, _WIDTHS[0]))
        self.entry = nn.Linear(width, _WIDTHS[0])
        self.rest = dense(_WIDTHS)

    def decode(self, code: Tensor, state: Tensor) -> Tensor:
        """Return the context [batch, width] of a `code` [batch, factors] and a history `state`."""
        # Normalise the dictionary's atoms, or the decoder could evade the penalty by growing them.
        mixed = code @ functional.normalize(self.atoms, dim=1) + self.entry(state)
        context: Tensor = self.rest(mixed.relu())
        return context

    def forward(self, features: FeatureBatch) -> Tensor:
        """Return the context [batch, width] for the code that is predicted from history."""
        state = self.history(features)
        return self.decode(self.guess(state), state)


class Rsae(Trained, frozen=True):
    """A learner that forecasts points with an LSTM and a sparse code of latent factors."""

    hidden: Count = 32
    layers: Count = 2
    dropout: Share = 0.2
    factors: Count = 16
    """The number of latent factors, which is the length of the code."""
    sparsity: NonNegative = 0.5
    """The L1 penalty, as a multiple of the one that would make the code zero for half of the rows.
    A fixed penalty would have a different effect at each horizon and level of noise."""
    rounds: Count = 10
    """The number of steps in which a code is inferred."""
    step: Positive = 0.1
    """The initial size of those steps."""

    def fit(self, task: Task) -> Model:
        """Train the whole network, and describe its factors in the findings.

        The loss sums the forecast error with the predicted code, that with the inferred code, and
        the squared distance between the two codes. Early stopping uses the first alone.
        """
        train, validation = (
            TrainingBatch.of(task, task.train),
            TrainingBatch.of(task, task.validation),
        )
        cell = nn.LSTM(train.features.past.shape[2], self.hidden, self.layers, batch_first=True)
        coder = SparseEncoder(Recurrent(cell, self.dropout), self.factors)
        model = Forecasting(task.builder, coder, train, levels=1)
        unit = train.unit

        def error(batch: TrainingBatch, code: Tensor, state: Tensor) -> Tensor:
            points = model.from_context(coder.decode(code, state), batch.features)
            return (batch.squared_error(points) / unit**2).mean(dim=1)

        def inferred_code(batch: TrainingBatch, state: Tensor) -> Tensor:
            own = partial(error, batch, state=state.detach())
            zero = torch.zeros(len(batch), self.factors)
            zeroing_penalty = float(_with_gradient(own, zero)[1].abs().amax(dim=1).median())
            return infer_code(own, zero, self.sparsity * zeroing_penalty, self.step, self.rounds)

        def loss(batch: TrainingBatch) -> Tensor:
            state = coder.history(batch.features)
            guess: Tensor = coder.guess(state)
            served = error(batch, guess, state)
            if not model.training:
                return served.mean()
            # Without the predicted code's error, the decoder would rely on the inferred code even
            # for what the history can predict.
            code = inferred_code(batch, state)
            return (served + error(batch, code, state) + (guess - code).square().sum(dim=1)).mean()

        self.train(model, loss, train, validation, task.progress)
        described = validation[-_DESCRIBED_ROWS:]
        with torch.no_grad():
            state = coder.history(described.features)
            codes, guesses = inferred_code(described, state), coder.guess(state)
        names = task.builder.candidates[: described.features.lags.shape[1]]
        task.findings["latent_factors"] = describe(codes, guesses, described.features.lags, names)
        if self.shrink:
            task.findings["shrinkage"] = model.shrink(validation)
        return model


def describe(
    codes: Tensor, guesses: Tensor, columns: Tensor, names: list[str]
) -> list[dict[str, Any]]:
    """Summarise each factor that is ever non-zero, the largest first, for the findings.

    The inferred `codes` and their predictions `guesses` are [rows, factors], and `names` labels the
    `columns` [rows, columns]. docs/recipes.md explains the keys, under `latent_factors`.
    """
    follows, foreseen = (
        _correlations(codes, columns),
        _correlations(codes, guesses).diagonal(),
    )
    active, size = (codes != 0).float().mean(dim=0), codes.abs().mean(dim=0)
    return [
        {
            "factor": factor,
            "active": round(float(active[factor]), 4),
            "size": round(float(size[factor]), 4),
            "foreseen": round(float(foreseen[factor]), 4),
            "follows": {
                names[column]: round(float(follows[factor, column]), 4)
                for column in np.argsort(-np.abs(follows[factor]))[:3]
            },
        }
        for factor in size.argsort(descending=True).tolist()
        if active[factor] > 0
    ]


def _correlations(first: Tensor, second: Tensor) -> np.ndarray:
    """Return the correlation of each column of `first` with each of `second`; 0 if constant."""
    first, second = (functional.normalize(x - x.mean(dim=0), dim=0) for x in (first, second))
    return (first.T @ second).numpy()

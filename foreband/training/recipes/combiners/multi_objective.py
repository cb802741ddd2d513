"""The `multi-objective` combiner: weights from a swarm search (Liu, Li and Zhou 2021)."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from foreband.arrays import Floats
from foreband.methods.optimisers import Optimiser, optimise
from foreband.training.recipes.bands import bands, observed
from foreband.training.recipes.feature_builder import FeatureBuilder
from foreband.training.recipes.parts import Combiner, Count, Model
from foreband.training.recipes.residuals import point
from foreband.training.recipes.task import Task

_MOST_SAMPLES = 2000
"""The most pairs of an origin and a target on which a band's weights are scored."""
_LARGEST_WEIGHT = 2.0


class Weighted(nn.Module):
    """A module that adds to the anchor a weighted sum of each model's distance from it.

    `weights` are [horizon, models]. A model of quantiles contributes its median.
    """

    weights: Tensor

    def __init__(self, builder: FeatureBuilder, models: Sequence[Model], weights: Floats) -> None:
        super().__init__()
        self.builder, self.models = builder, nn.ModuleList(models)
        self.register_buffer("weights", torch.tensor(weights).float())

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return points [batch, horizon]."""
        anchor: Tensor = self.builder(inputs).anchor
        changes = torch.stack([point(model(inputs)) - anchor for model in self.models], dim=2)
        return anchor + (changes * self.weights).sum(dim=2)


class MultiObjective(Combiner, frozen=True):
    """A combiner that weights the models by a multi-objective search, for each band.

    The objectives are the mean absolute error and the standard deviation of the errors. From their
    Pareto front, the point nearest to the ideal is taken. Weights lie between -2 and 2, and need
    not sum to one. `optimiser`, `population`, `iterations` and `archive` are passed to `optimise`.
    """

    optimiser: Optimiser = "mogoa"
    population: Count = 50
    iterations: Count = 200
    archive: Count = 100
    bands: Count = 4
    """The most bands of horizons, each of which gets its own weights."""

    def combine(self, models: Mapping[str, Model], task: Task) -> Model:
        """Return the weighted sum of the models, and record the weights in the findings."""
        anchor = task.features(task.validation).anchor.numpy()
        answers = [
            torch.from_numpy(task.predict(model, task.validation)) for model in models.values()
        ]
        changes = np.stack([point(answer).numpy() - anchor for answer in answers], axis=2)
        wanted = task.examples.outcomes[task.validation] - anchor

        weights = np.empty(changes.shape[1:])
        task.findings["weights"] = []
        for band in bands(len(weights), self.bands):
            horizons = observed(task, task.validation, band)
            known = np.isfinite(wanted[:, horizons])
            cells = np.random.default_rng(task.seed).permutation(known.sum())[:_MOST_SAMPLES]
            found = self.weigh(
                changes[:, horizons][known][cells], wanted[:, horizons][known][cells], task.seed
            )
            weights[band] = found
            named = dict(zip(models, found.round(4).tolist(), strict=True))
            task.findings["weights"].append({"horizons": [band.start + 1, band.stop], "of": named})
        return Weighted(task.builder, list(models.values()), weights)

    def weigh(self, forecasts: Floats, wanted: Floats, seed: int) -> Floats:
        """Return weights [models] that fit `forecasts` [samples, models] to `wanted` [samples].

        The search starts from each model alone and from their plain mean, among random points.
        """

        def objectives(weights: Floats) -> Floats:
            errors = wanted - weights @ forecasts.T
            return np.column_stack([abs(errors).mean(axis=1), errors.std(axis=1)])

        count = forecasts.shape[1]
        return optimise(
            self.optimiser,
            objectives,
            np.full(count, -_LARGEST_WEIGHT),
            np.full(count, _LARGEST_WEIGHT),
            population=self.population,
            iterations=self.iterations,
            archive=self.archive,
            seed=seed,
            start=np.vstack([np.eye(count), np.full(count, 1 / count)]),
        ).compromise()

"""The `multi-objective` tuner: interval widths from a swarm search over coverage and width."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from foreband.arrays import Floats, Integers
from foreband.methods.optimisers import Optimiser, optimise
from foreband.training.recipes.blocks import disjoint_blocks
from foreband.training.recipes.parts import Count, Model, Tuner
from foreband.training.recipes.task import Task

_MOST_SAMPLES = 4000
"""The most pairs of an origin and a target on which a factor is scored."""
_LEAST_SAMPLES = 10
"""The fewest such pairs that are needed. With fewer, the quantiles are left as they are."""
_ENOUGH_ROWS = 400
"""The number of validation rows that makes folds needless. Ten of so many are expected beyond each
bound of the 95% interval."""


class Stretched(nn.Module):
    """A module that moves each quantile to `median + factor * (quantile - median)`."""

    factors: Tensor

    def __init__(self, model: Model, factors: list[float]) -> None:
        super().__init__()
        self.model, self.middle = model, len(factors) // 2
        self.register_buffer("factors", torch.tensor(factors))

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the rescaled quantiles [batch, horizon, levels]."""
        quantiles: Tensor = self.model(inputs)
        median = quantiles[..., self.middle : self.middle + 1]
        return median + self.factors * (quantiles - median)


class Bound(NamedTuple):
    """The out-of-sample forecasts of one bound, on which its factor is chosen.

    Distances are measured from the median, and are positive on the bound's side of it.
    """

    reach: Floats
    """[samples] The bound's distance from the median."""
    outcome: Floats
    """[samples] The outcome's distance from the median."""
    coverage: float
    """The share of outcomes that should lie on the median's side of the bound."""

    def objectives(self, factors: Floats) -> Floats:
        """Return two objectives [population, 2] to minimise, for `factors` [population, 1].

        The first is the shortfall in coverage, if any. The second is the mean absolute distance
        from the scaled bound to the outcome, times a penalty that grows with the shortfall.
        """
        gap = factors * self.reach - self.outcome
        shortfall = self.coverage - (gap >= 0).mean(axis=1)
        width = abs(gap).mean(axis=1) * (1 + np.exp(shortfall))
        return np.column_stack([shortfall.clip(min=0), width])


class MultiObjective(Tuner, frozen=True):
    """A tuner that multiplies each bound's distance from the median by a factor from a search.

    From each bound's Pareto front, it takes the narrowest point that reaches the nominal coverage,
    or else the one that comes nearest. Factors lie between 0 and 2, and all horizons share them.
    Unlike CQR, this gives no guarantee of coverage. `optimiser`, `population`, `iterations` and
    `archive` are passed to `optimise`.
    """

    optimiser: Optimiser = "mossa"
    population: Count = 30
    iterations: Count = 40
    archive: Count = 50
    folds: Count = 1
    """The number of blocks of time for cross-validation, which is used if validation rows are few.
    Each block of training rows is then forecast by a model that learnt the others, and scored too.
    """

    def tune(self, fit: Callable[[Task], Model], task: Task) -> Model:
        """Fit a model, return it with its bounds rescaled, and record the factors as findings."""
        levels, blocks = task.examples.settings.levels, self._blocks(task)
        count = 1 + len(blocks)
        model = fit(task.but(progress=lambda share: task.progress(share / count)))
        unseen = [task.predict(model, task.validation)]
        for number, block in enumerate(blocks, 1):
            others = np.setdiff1d(np.concatenate(blocks), block)
            member = fit(task.share(count, f"fold {number}").but(train=others))
            unseen.append(task.predict(member, block))
        rows = np.concatenate([task.validation, *blocks])
        outcomes, limits = task.examples.outcomes[rows], task.examples.limits[rows]
        # An outcome at a physical limit, like solar power at night, says nothing about the width.
        informative = (outcomes > limits[:, :1] + 1e-5) & (outcomes < limits[:, 1:] - 1e-5)
        cells = np.random.default_rng(task.seed).permutation(informative.sum())[:_MOST_SAMPLES]
        quantiles = np.concatenate(unseen)[informative][cells].astype(float)
        median = quantiles[:, len(levels) // 2]
        error = outcomes[informative][cells] - median

        factors = [1.0] * len(levels)
        for index, level in enumerate(levels):
            if (side := np.sign(level - 0.5)) and len(cells) >= _LEAST_SAMPLES:
                reach = side * (quantiles[:, index] - median)
                bound = Bound(reach, side * error, max(level, 1 - level))
                factors[index] = self.factor(bound, task.seed)
        task.findings["factors"] = {
            f"{level:g}": round(factor, 4) for level, factor in zip(levels, factors, strict=True)
        }
        return Stretched(model, factors)

    def _blocks(self, task: Task) -> list[Integers]:
        blocks = disjoint_blocks(task, self.folds)
        return blocks if len(blocks) > 1 and len(task.validation) < _ENOUGH_ROWS else []

    def factor(self, bound: Bound, seed: int) -> float:
        """Search for one bound's factor, and return that with the least shortfall in coverage."""
        front = optimise(
            self.optimiser,
            bound.objectives,
            [0],
            [2],
            population=self.population,
            iterations=self.iterations,
            archive=self.archive,
            seed=seed,
            start=[[1], [2]],
        )
        return float(front.positions[front.scores[:, 0].argmin(), 0])

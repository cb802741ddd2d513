"""The training loop of the recipes' networks: Adam, step decay of its rate, and early stopping."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from foreband.arrays import Integers
from foreband.training.recipe import Progress
from foreband.training.recipes.feature_builder import FeatureBatch
from foreband.training.recipes.parts import Count, Learner, NonNegative, Positive
from foreband.training.recipes.task import Task

_CHECKS = 25
"""The number of evenly spaced checks of the validation loss."""
_CHECKED_ROWS = 1000
"""The most validation rows that a check scores."""
_EARLY_CHECKS = frozenset(2**power for power in range(1, 10))
"""The steps with an extra check before the first regular one, by which a network may already have
memorised a short table."""


@dataclass(frozen=True)
class TrainingBatch:
    """The features and outcomes of some rows, as tensors. Indexing it selects rows."""

    features: FeatureBatch
    outcomes: Tensor
    """[rows, horizon] The standardised outcomes, with NaN where unknown."""
    limits: Tensor
    """[rows, 2] The physical minimum and maximum, standardised."""

    @classmethod
    def of(cls, task: Task, rows: Integers) -> "TrainingBatch":
        """Build the batch of these rows of the task's examples."""
        outcomes, limits = task.examples.outcomes[rows], task.examples.limits[rows]
        return cls(task.features(rows), torch.from_numpy(outcomes), torch.from_numpy(limits))

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, rows: slice | Tensor) -> "TrainingBatch":
        features = FeatureBatch(*(part[rows] for part in self.features))
        return TrainingBatch(features, self.outcomes[rows], self.limits[rows])

    @property
    def unit(self) -> Tensor:
        """[horizon] The anchor's mean absolute error, which scales a network's outputs."""
        return (
            (self.outcomes - self.features.anchor)
            .abs()
            .nanmean(dim=0)
            .nan_to_num(1)
            .clamp(min=1e-3)
        )

    def squared_error(self, points: Tensor) -> Tensor:
        """Return the squared errors [rows, horizon], with zero where the outcome is unknown."""
        return ((points - self.outcomes.nan_to_num()) * ~self.outcomes.isnan()) ** 2


class Trained(Learner, frozen=True):
    """The base of the models that are trained by gradient descent, with the loop's options.

    Length is counted in steps, not seconds, so a seed gives the same model however busy the machine
    is.
    """

    epochs: Count = 100
    """The number of passes over the training rows. Batches are drawn with replacement."""
    steps: Count = 1500
    """The most batches in all. If the epochs would need more, each epoch is cut short."""
    batch: Count = 64
    """The number of rows in a batch."""
    rate: Positive = 0.005
    """Adam's initial learning rate."""
    rate_factor: Positive = 0.5
    rate_every: Count = 30
    """The number of epochs after which the rate is multiplied by `rate_factor`, repeatedly."""
    penalty: NonNegative = 0.0
    """The L2 penalty on all weights, as Adam's `weight_decay`."""
    clip: Positive = 1.0
    """The largest norm of the gradient."""
    patience: Count = 8
    """Training stops after this many of the 25 regular checks in a row bring no improvement."""
    shrink: bool = False
    """Pull the median towards the anchor, by as much as its skill in validation falls short."""

    def rate_at(self, epoch: int) -> float:
        """Return the learning rate in an epoch, counted from 0."""
        return self.rate * self.rate_factor ** (epoch // self.rate_every)

    def train(
        self,
        model: nn.Module,
        loss: Callable[[TrainingBatch], Tensor],
        train: TrainingBatch,
        validation: TrainingBatch,
        progress: Progress,
    ) -> None:
        """Minimise `loss` on `train`, changing `model` in place.

        The model is left with the weights that had the least loss on `validation`, measured in
        evaluation mode. Those may be its initial weights.
        """
        steps = min(self.steps, self.epochs * math.ceil(len(train) / self.batch))
        # The stride is odd, so that the sample does not land on the same hours of each day.
        validation = validation[:: math.ceil(len(validation) / _CHECKED_ROWS) | 1]
        weights = [each for each in model.parameters() if each.requires_grad]
        optimiser = torch.optim.Adam(weights, weight_decay=self.penalty, fused=True)

        def checked() -> float:
            model.eval()
            with torch.no_grad():
                return float(loss(validation))

        best, best_state, failures, done = checked(), copy.deepcopy(model.state_dict()), 0, 0
        for stretch in torch.arange(steps).split(math.ceil(steps / _CHECKS)):
            checks = {done + len(stretch), *(() if done else _EARLY_CHECKS)}
            done, failures = done + len(stretch), failures + 1
            for step in stretch.tolist():
                model.train()
                optimiser.param_groups[0]["lr"] = self.rate_at(step * self.epochs // steps)
                optimiser.zero_grad()
                loss(train[torch.randint(len(train), (self.batch,))]).backward()
                nn.utils.clip_grad_norm_(weights, self.clip)
                optimiser.step()
                if step + 1 in checks and (found := checked()) < best:
                    best, best_state, failures = found, copy.deepcopy(model.state_dict()), 0
            progress(len(stretch) / steps)
            if failures >= self.patience:
                break
        model.load_state_dict(best_state)
        progress(1 - done / steps)

"""The `knn` model: k-nearest-neighbours regression."""

from typing import Annotated

import msgspec
from torch import Tensor, nn

from foreband.arrays import Singles
from foreband.training.recipes.models._tabular import Choices, Tabular, tensor
from foreband.training.recipes.parts import Count
from foreband.training.recipes.task import Task


class Neighbours(nn.Module):
    """A module that averages `target` over the `count` lines of `values` nearest to its input.

    All lines that tie with the farthest neighbour are included, so that their order does not
    matter.
    """

    directions: Tensor
    lengths: Tensor
    target: Tensor

    def __init__(self, values: Singles, target: Singles, count: int) -> None:
        super().__init__()
        self.count = min(count, len(target))
        self.register_buffer("directions", tensor(2 * values.T))
        self.register_buffer("lengths", tensor((values**2).sum(axis=1)))
        self.register_buffer("target", tensor(target))

    def forward(self, values: Tensor) -> Tensor:
        """Map `values` [lines, columns] to predictions [lines], by Euclidean distance."""
        # This is minus the squared distance, less a term that is the same for every neighbour.
        nearness = values @ self.directions - self.lengths
        near = (nearness >= nearness.topk(self.count, dim=1).values[:, -1:]).float()
        return near @ self.target / near.sum(dim=1)


class Knn(Tabular, frozen=True):
    """A learner that forecasts the mean change of the nearest training lines, for each band.

    The exported graph contains those training lines, in standardised form.
    """

    rounded = True
    lines: Count = 2000
    neighbours: Annotated[tuple[Count, ...], msgspec.Meta(min_length=1)] = (3, 7, 15, 29)
    """The numbers of neighbours to try."""

    def choices(self, values: Singles, target: Singles, task: Task) -> Choices:
        """Yield a regressor for each number in `neighbours`."""
        for count in self.neighbours:
            yield {"neighbours": count}, Neighbours(values, target, count)

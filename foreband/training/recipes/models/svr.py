"""The `svr` model: support-vector regression with a Gaussian (RBF) kernel."""

from typing import Annotated

import msgspec
import numpy as np
from sklearn.svm import SVR
from torch import Tensor, nn

from foreband.arrays import Singles
from foreband.training.recipes.models._tabular import Choices, Tabular, tensor
from foreband.training.recipes.parts import Count, NonNegative, Positive
from foreband.training.recipes.task import Task


class SupportVectors(nn.Module):
    """A module that makes the predictions of a fitted scikit-learn `SVR`."""

    vectors: Tensor
    lengths: Tensor
    weights: Tensor

    def __init__(self, fitted: SVR) -> None:
        super().__init__()
        self.gamma, self.bias = float(fitted.gamma), float(fitted.intercept_[0])
        # Add a vector of weight zero: a flat target has none, and ONNX handles empty tensors badly.
        vectors = np.pad(fitted.support_vectors_, ((0, 1), (0, 0)))
        self.register_buffer("vectors", tensor(vectors.T))
        self.register_buffer("lengths", tensor((vectors**2).sum(axis=1)))
        self.register_buffer("weights", tensor(np.append(fitted.dual_coef_, 0)))

    def forward(self, values: Tensor) -> Tensor:
        """Map `values` [lines, columns] to predictions [lines]."""
        own = (values * values).sum(dim=1, keepdim=True)
        distances = own + self.lengths - 2 * values @ self.vectors
        return (-self.gamma * distances).exp() @ self.weights + self.bias


class Svr(Tabular, frozen=True):
    """A learner that fits an epsilon-insensitive support-vector regression for each band."""

    lines: Count = 2000
    costs: Annotated[tuple[Positive, ...], msgspec.Meta(min_length=1)] = (0.3, 1.0, 4.0)
    """The values to try for C, the cost of errors. A lower one regularises more."""
    epsilon: NonNegative = 0.1
    """The size of error that costs nothing, in deviations of the target."""
    gamma: Positive = 0.5
    """The kernel's inverse squared width, before it is divided by the number of columns."""

    def choices(self, values: Singles, target: Singles, task: Task) -> Choices:
        """Yield a fitted regression for each of `costs`."""
        for cost in self.costs:
            model = SVR(C=cost, epsilon=self.epsilon, gamma=self.gamma / values.shape[1])
            yield {"cost": cost}, SupportVectors(model.fit(values, target))

"""The `mlp` model: a multilayer perceptron on the lag columns."""

from typing import Literal

from torch import Tensor, nn

from foreband.training.recipes.feature_builder import FeatureBatch
from foreband.training.recipes.networks.base import Network
from foreband.training.recipes.networks.layers import dense
from foreband.training.recipes.parts import Count


class LagEncoder(nn.Module):
    """An encoder that applies `layers` to `FeatureBatch.lags`."""

    def __init__(self, layers: nn.Module) -> None:
        super().__init__()
        self.layers = layers

    def forward(self, features: FeatureBatch) -> Tensor:
        """Return the context [batch, width]."""
        context: Tensor = self.layers(features.lags)
        return context


class Mlp(Network, frozen=True):
    """A network of dense layers. The first has `hidden` units, and each next half as many."""

    layers: Count = 2
    activation: Literal["relu", "tanh"] = "relu"

    def encoder(self, features: FeatureBatch) -> nn.Module:
        """Return a new encoder for the lag columns of `features`."""
        widths = [features.lags.shape[1], *(max(self.hidden >> k, 1) for k in range(self.layers))]
        activation = nn.ReLU if self.activation == "relu" else nn.Tanh
        return LagEncoder(dense(widths, activation, self.dropout))

"""The `dbn` model: a deep belief network (Hinton, Osindero and Teh 2006) on the lag columns."""

from typing import Annotated

import msgspec
import torch
from torch import Tensor, nn

from foreband.training.recipes.feature_builder import FeatureBatch
from foreband.training.recipes.models.mlp import LagEncoder
from foreband.training.recipes.networks.base import Network
from foreband.training.recipes.parts import Count, Positive


class Dbn(Network, frozen=True):
    """A network of sigmoid layers, each pretrained as a restricted Boltzmann machine.

    The first layer has `hidden` units, and each later one half as many as the one before.
    """

    layers: Count = 2
    pretraining_steps: Annotated[int, msgspec.Meta(ge=0)] = 300
    """The number of batches on which each layer is pretrained."""
    pretraining_rate: Positive = 0.02
    """The learning rate of the pretraining."""

    def encoder(self, features: FeatureBatch) -> nn.Module:
        """Return the stack of layers, pretrained one after another on `features.lags`."""
        stack, visible = nn.Sequential(), features.lags
        for depth in range(self.layers):
            layer = nn.Linear(visible.shape[1], max(self.hidden >> depth, 1))
            with torch.no_grad():
                self._pretrain(layer, visible, is_binary=depth > 0)
                visible = layer(visible).sigmoid()
            stack.extend([layer, nn.Sigmoid(), nn.Dropout(self.dropout)])
        return LagEncoder(stack)

    def _pretrain(self, layer: nn.Linear, visible: Tensor, is_binary: bool) -> None:
        """Train `layer` in place by one-step contrastive divergence (Hinton 2002).

        The visible units are Gaussian unless `is_binary`.
        """
        bias, rate = torch.zeros(visible.shape[1]), self.pretraining_rate
        for _ in range(self.pretraining_steps):
            real = visible[torch.randint(len(visible), (self.batch,))]
            hidden = layer(real).sigmoid()
            reconstructed = hidden.bernoulli() @ layer.weight + bias
            reconstructed = reconstructed.sigmoid() if is_binary else reconstructed
            hidden_again = layer(reconstructed).sigmoid()
            layer.weight.add_(
                rate * (hidden.T @ real - hidden_again.T @ reconstructed) / self.batch
            )
            layer.bias.add_(rate * (hidden - hidden_again).mean(dim=0))
            bias += rate * (real - reconstructed).mean(dim=0)

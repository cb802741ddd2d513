"""The `gru` model: a gated recurrent unit network (Cho et al. 2014)."""

from torch import nn

from foreband.training.recipes.feature_builder import FeatureBatch
from foreband.training.recipes.networks.base import Network
from foreband.training.recipes.networks.layers import Recurrent
from foreband.training.recipes.parts import Count


class Gru(Network, frozen=True):
    """A network that encodes the sequences with a GRU of `layers` layers."""

    layers: Count = 1

    def encoder(self, features: FeatureBatch) -> nn.Module:
        """Return a new encoder for the channels of `features`."""
        cell = nn.GRU(features.past.shape[2], self.hidden, self.layers, batch_first=True)
        return Recurrent(cell, self.dropout)

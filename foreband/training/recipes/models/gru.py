"""A GRU over the sequences."""

from torch import nn

from foreband.training.recipes.networks.base import Network
from foreband.training.recipes.networks.layers import Recurrent
from foreband.training.recipes.parts import Count
from foreband.training.recipes.view import Seen


class Gru(Network, frozen=True):
    layers: Count = 1

    def encoder(self, seen: Seen) -> nn.Module:
        cell = nn.GRU(seen.past.shape[2], self.hidden, self.layers, batch_first=True)
        return Recurrent(cell, self.dropout)

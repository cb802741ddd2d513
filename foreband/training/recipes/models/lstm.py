"""The `lstm` model: a long short-term memory network (Hochreiter and Schmidhuber 1997)."""

from torch import nn

from foreband.training.recipes.feature_builder import FeatureBatch
from foreband.training.recipes.networks.base import Network
from foreband.training.recipes.networks.layers import Recurrent
from foreband.training.recipes.parts import Count


class Lstm(Network, frozen=True):
    """A network that encodes the sequences with an LSTM of `layers` layers."""

    layers: Count = 1
    bidirectional: bool = False
    """Also read the lookback backwards, from the origin to its oldest step."""
    attention: bool = False
    """Pass on an attention-weighted mean of all the states, beside the last state."""

    def encoder(self, features: FeatureBatch) -> nn.Module:
        """Return a new encoder for the channels of `features`."""
        cell = nn.LSTM(
            features.past.shape[2],
            self.hidden,
            self.layers,
            batch_first=True,
            bidirectional=self.bidirectional,
        )
        return Recurrent(cell, self.dropout, self.attention)

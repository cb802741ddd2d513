"""The `lstm-columns` model: an LSTM that reads the lag columns as a single time step."""

from torch import Tensor, nn

from foreband.training.recipes.feature_builder import FeatureBatch
from foreband.training.recipes.networks.base import Network
from foreband.training.recipes.networks.layers import Recurrent


class OneStep(Recurrent):
    """A recurrent encoder that reads `FeatureBatch.lags` as a sequence of length one."""

    def forward(self, features: FeatureBatch) -> Tensor:
        """Return the context [batch, hidden] of `features.lags`."""
        return super().forward(features._replace(past=features.lags[:, None]))


class LstmColumns(Network, frozen=True):
    """An LSTM for use after a selector, whose scattered lags do not form a sequence."""

    def encoder(self, features: FeatureBatch) -> nn.Module:
        """Return a new encoder for the lag columns of `features`."""
        return OneStep(nn.LSTM(features.lags.shape[1], self.hidden, batch_first=True), self.dropout)

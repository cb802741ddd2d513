"""The `cnn-lstm` model, after the residual network of Sinha et al. (2021)."""

from torch import Tensor, nn

from foreband.training.recipes.feature_builder import FeatureBatch
from foreband.training.recipes.networks.base import Network
from foreband.training.recipes.networks.layers import dense
from foreband.training.recipes.parts import Count


class CnnLstmEncoder(nn.Module):
    """An encoder of two causal convolutions, max pooling, an LSTM and a dense layer."""

    def __init__(self, channels: int, filters: int, hidden: int, dropout: float) -> None:
        super().__init__()
        self.convolutions = nn.Sequential()
        for before, after in ((channels, filters), (filters, 2 * filters)):
            padding = nn.ConstantPad1d((1, 0), 0.0)
            self.convolutions.extend([padding, nn.Conv1d(before, after, 2), nn.ReLU()])
        self.convolutions.append(nn.MaxPool1d(2, stride=1))
        self.cell = nn.LSTM(2 * filters, hidden, batch_first=True)
        self.dense = dense([hidden, filters], dropout=dropout)

    def forward(self, features: FeatureBatch) -> Tensor:
        """Return the context [batch, filters] of `features.past`."""
        convolved = self.convolutions(features.past.transpose(1, 2)).transpose(1, 2)
        context: Tensor = self.dense(self.cell(convolved)[0][:, -1])
        return context


class CnnLstm(Network, frozen=True):
    """A network that convolves the sequences before an LSTM of `hidden` units reads them."""

    filters: Count = 32
    """The width of the first convolution and the dense layer. The second convolution has double."""

    def encoder(self, features: FeatureBatch) -> nn.Module:
        """Return a new encoder for the channels of `features`."""
        return CnnLstmEncoder(features.past.shape[2], self.filters, self.hidden, self.dropout)

"""The `tcn` model: a temporal convolutional network (Bai, Kolter and Koltun 2018)."""

from torch import Tensor, nn
from torch.nn.utils.parametrizations import weight_norm

from foreband.training.recipes.feature_builder import FeatureBatch
from foreband.training.recipes.networks.base import Network
from foreband.training.recipes.networks.layers import Pooling
from foreband.training.recipes.parts import Count


class Block(nn.Module):
    """A residual block of two dilated causal convolutions, with weight normalisation."""

    def __init__(self, before: int, after: int, kernel: int, dilation: int, dropout: float) -> None:
        super().__init__()
        layers = [
            layer
            for width in (before, after)
            for layer in (
                nn.ZeroPad1d(((kernel - 1) * dilation, 0)),
                weight_norm(nn.Conv1d(width, after, kernel, dilation=dilation)),
                nn.ReLU(),
                nn.Dropout(dropout),
            )
        ]
        self.layers = nn.Sequential(*layers)
        self.skip = nn.Identity() if before == after else nn.Conv1d(before, after, 1)

    def forward(self, values: Tensor) -> Tensor:
        """Map `values` [batch, channels before, steps] to [batch, channels after, steps]."""
        total: Tensor = self.layers(values) + self.skip(values)
        return total


class TcnEncoder(nn.Module):
    """An encoder that runs residual blocks over the sequences, and pools their output over time."""

    def __init__(self, blocks: list[Block], pooling: Pooling) -> None:
        super().__init__()
        self.blocks, self.pooling = nn.Sequential(*blocks), pooling

    def forward(self, features: FeatureBatch) -> Tensor:
        """Return the context [batch, width] of `features.past`."""
        context: Tensor = self.pooling(self.blocks(features.past.transpose(1, 2)).transpose(1, 2))
        return context


class Tcn(Network, frozen=True):
    """A network of dilated causal convolutions, each with `hidden` filters.

    Its receptive field is 1 + 2 * (kernel - 1) * (2 ** blocks - 1) steps.
    """

    blocks: Count = 2
    """The number of residual blocks. The dilation doubles with each."""
    kernel: Count = 3
    """The number of taps in each convolution."""
    attention: bool = False
    """Pass on an attention-weighted mean of all the steps, beside the last step."""

    def encoder(self, features: FeatureBatch) -> nn.Module:
        """Return a new encoder for the channels of `features`."""
        blocks = [
            Block(
                self.hidden if depth else features.past.shape[2],
                self.hidden,
                self.kernel,
                2**depth,
                self.dropout,
            )
            for depth in range(self.blocks)
        ]
        return TcnEncoder(blocks, Pooling(self.hidden, self.attention))

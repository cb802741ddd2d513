"""An LSTM that takes the lag columns as one step, since selected lags make no sequence."""

from torch import Tensor, nn

from foreband.training.recipes.networks.base import Network
from foreband.training.recipes.networks.layers import Recurrent
from foreband.training.recipes.view import Seen


class OneStep(Recurrent):
    def forward(self, seen: Seen) -> Tensor:
        return super().forward(seen._replace(past=seen.lags[:, None]))


class LstmColumns(Network, frozen=True):
    def encoder(self, seen: Seen) -> nn.Module:
        return OneStep(nn.LSTM(seen.lags.shape[1], self.hidden, batch_first=True), self.dropout)

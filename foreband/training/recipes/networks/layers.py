"""Layers that several of the recipes' networks use."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from foreband.training.recipes.feature_builder import FeatureBatch


class Attention(nn.Module):
    """Additive attention over time (Bahdanau, Cho and Bengio 2015), with a learnt query.

    It pools states h [batch, steps, width] by the weights softmax(u . tanh(W h + b)).
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.key = nn.Linear(width, width)
        self.query = nn.Linear(width, 1, bias=False)

    def weights(self, states: Tensor) -> Tensor:
        """Return the weight of each step, as [batch, steps, 1]. They sum to 1 over the steps."""
        return torch.softmax(self.query(self.key(states).tanh()), dim=1)

    def forward(self, states: Tensor) -> Tensor:
        """Return the weighted mean of the states, as [batch, width]."""
        return (self.weights(states) * states).sum(dim=1)


class Pooling(nn.Module):
    """A module that summarises a sequence by its last state, and optionally by attention too."""

    def __init__(self, width: int, attention: bool) -> None:
        super().__init__()
        self.attention = Attention(width) if attention else None

    def forward(self, states: Tensor) -> Tensor:
        """Map `states` [batch, steps, width] to [batch, width], or twice as wide with attention."""
        if self.attention is None:
            return states[:, -1]
        return torch.cat([states[:, -1], self.attention(states)], dim=1)


class Recurrent(nn.Module):
    """An encoder that runs an LSTM or a GRU, made with `batch_first=True`, over the sequences.

    A backward direction starts at the origin and ends at the oldest step, so it sees no future. Its
    final state is appended to the context.
    """

    def __init__(self, cell: nn.LSTM | nn.GRU, dropout: float, attention: bool = False) -> None:
        super().__init__()
        self.cell, self.dropout = cell, nn.Dropout(dropout)
        self.pooling = Pooling(cell.hidden_size * (1 + cell.bidirectional), attention)

    def forward(self, features: FeatureBatch) -> Tensor:
        """Return the context [batch, width] of `features.past`."""
        states = self.cell(features.past)[0]
        context = self.pooling(states)
        if self.cell.bidirectional:
            context = torch.cat([context, states[:, 0, self.cell.hidden_size :]], dim=1)
        dropped: Tensor = self.dropout(context)
        return dropped


def dense(
    widths: Sequence[int], activation: type[nn.Module] = nn.ReLU, dropout: float = 0.0
) -> nn.Sequential:
    """Return dense layers between consecutive `widths`, each with its activation and dropout."""
    layers = [
        layer
        for before, after in pairwise(widths)
        for layer in (nn.Linear(before, after), activation(), nn.Dropout(dropout))
    ]
    return nn.Sequential(*layers)

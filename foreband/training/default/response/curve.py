"""The curve: a small network that gives a series' expected value at one step, from its signals.

A forecast needs the curve at some seventy steps, where trees would cost more than all the rest of a
worker. So the teachers are distilled into this network (Hinton, Vinyals and Dean 2015).
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from foreband.arrays import Floats, Integers

POOLS = 16
"""The most pools. They are numbered from 1, since pool 0 has the curve of all series together."""
_WIDTHS = 48, 16
_BATCH = 256
_POOLED_SHARE = 0.1
"""The share of the rows that are shown as pool 0 in training."""


class Curves(nn.Module):
    """Some curves of one shape, which learn from different rows and are trained side by side.

    `used` [signals] is 0 for each signal that they are to ignore. The names of the parameters are
    keys in a version's stored weights, so they must not change.
    """

    used: Tensor

    def __init__(self, count: int, used: Tensor, seed: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(seed)

        def drawn(outputs: int, inputs: int) -> Tensor:
            # All start alike, so that they differ only by their rows.
            uniform = 2 * torch.rand(outputs, inputs, generator=generator) - 1
            return (uniform / math.sqrt(inputs)).repeat(count, 1, 1)

        wide, narrow = _WIDTHS
        self.register_buffer("used", used)
        self.first = nn.Parameter(drawn(wide, len(used)))
        # The first layer's bias is all that tells the pools apart.
        self.by_pool = nn.Parameter(drawn(wide, 1 + POOLS)[..., :1].repeat(1, 1, 1 + POOLS))
        self.second = nn.Parameter(drawn(narrow, wide))
        self.bias = nn.Parameter(torch.zeros(count, narrow, 1))
        self.last = nn.Parameter(drawn(1, narrow))
        self.linear = nn.Parameter(torch.zeros(count, 1, len(used)))

    def forward(self, signals: Tensor, pools: Tensor, curve: int) -> Tensor:
        """Return a curve [places, batch], of `signals` [signals, places, batch] and `pools`."""
        flat, places = signals.flatten(1), int(signals.shape[1])
        hidden = ((self.first[curve] * self.used) @ flat).reshape(_WIDTHS[0], places, -1)
        hidden = hidden + self.by_pool[curve].t()[pools].t()[:, None]
        return self._finish(hidden.flatten(1), flat, curve).reshape(places, -1)

    def _finish(self, hidden: Tensor, signals: Tensor, curve: int | slice) -> Tensor:
        hidden = functional.relu(self.second[curve] @ functional.relu(hidden) + self.bias[curve])
        return self.last[curve] @ hidden + (self.linear[curve] * self.used) @ signals

    def learn(
        self,
        signals: Tensor,
        pools: Integers,
        targets: Floats,
        weights: Floats,
        steps: int,
        rate: float,
    ) -> None:
        """Train each curve on its row of `targets` [curves, rows], with the Huber loss.

        `signals` is [rows, signals], and `pools` [rows]. Each curve draws rows in proportion to its
        `weights` [curves, rows]. `rate` is the highest learning rate in the `steps`.
        """
        generator = torch.Generator().manual_seed(len(signals))
        optimiser = torch.optim.AdamW(self.parameters(), weight_decay=0.05, fused=True)
        numbers, wanted = torch.tensor(pools), torch.tensor(targets).float()
        drawn = torch.multinomial(torch.tensor(weights), steps * _BATCH, True, generator=generator)
        is_own, codes = torch.arange(_BATCH) >= _POOLED_SHARE * _BATCH, torch.eye(1 + POOLS)
        for step, rows in enumerate(drawn.split(_BATCH, dim=1)):
            shown = signals[rows].mT
            hidden = (self.first * self.used) @ shown + self.by_pool @ codes[
                numbers[rows] * is_own
            ].mT
            values = self._finish(hidden, shown, slice(None))[:, 0]
            optimiser.param_groups[0]["lr"] = rate * min((step + 1) / 50, 1 - step / steps)
            optimiser.zero_grad()
            functional.huber_loss(values, wanted.gather(1, rows), delta=0.3).backward()
            optimiser.step()

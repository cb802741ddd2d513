"""How the members' decoders take turns over the targets, which is what makes the graph cheap.

The decoders are most of the graph's work. What they give, the weights of the candidates and the
factors on the gaps, is nearly a straight line in a target's features plus something that changes
slowly from one target to the next. So each member decodes only every `stride`-th target, from a
start of its own. The straight line is worked out for every target, and the rest is interpolated.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

_NEAREST = 4
"""The outputs change fastest over the first targets, so no member skips up to so many of them."""
_BLOCK = 12
"""Targets that are interpolated together. The cost then grows with the horizon, not its square."""
_PENALTY = 1.0
_LARGEST_LOG = 30
"""Keeps an infinity from the interpolation, where it would become NaN."""


class Turns(nn.Module):
    """Which targets each member decodes, and the members' mean output for every target.

    With a stride of 1 that is their plain mean.

    >>> [own.tolist() for own in Turns(horizon=9, members=2, stride=2).targets]
    [[0, 1, 2, 4, 6, 8], [0, 1, 3, 5, 7]]
    """

    decoded: Tensor
    """[decoded] The members' targets, one member after another."""
    sources: Tensor
    """[blocks, sources] The places in `decoded` that each block reads."""
    weights: Tensor
    """[blocks, block, sources]"""
    slopes: Tensor | None
    """[outputs, features] The straight line, once it is fitted."""

    def __init__(self, horizon: int, members: int, stride: int = 1) -> None:
        super().__init__()
        every, nearest = torch.arange(horizon), min(stride, _NEAREST)
        starts = ((nearest + member * stride // members) % stride for member in range(members))
        self.targets = [every[(every < nearest) | (every % stride == start)] for start in starts]
        self.register_buffer("decoded", torch.cat(self.targets))
        self.register_buffer("slopes", None)

        columns = [
            np.interp(every.numpy(), own.numpy(), unit)
            for own in self.targets
            for unit in np.eye(len(own))
        ]
        matrix = torch.from_numpy(np.stack(columns, axis=1) / members).float()
        block = min(_BLOCK, horizon)
        self.horizon, self.spare = horizon, -horizon % block
        blocks = functional.pad(matrix, (0, 0, 0, self.spare)).unflatten(0, (-1, block))
        read = blocks.any(dim=1)
        sources = (~read).argsort(dim=1, stable=True)[:, : int(read.sum(dim=1).max())]
        self.register_buffer("sources", sources.contiguous())
        self.register_buffer("weights", blocks.take_along_dim(sources[:, None], dim=2))

    def fit(self, seen: Tensor, outputs: Tensor) -> None:
        """Fit the straight line to what interpolation misses, by ridge regression.

        `seen` is [horizon, features, batch], and `outputs` [members * horizon, outputs, batch].
        """
        outputs = outputs.unflatten(0, (-1, self.horizon))
        own = torch.cat(
            [each[targets] for each, targets in zip(outputs, self.targets, strict=True)]
        )
        columns, wanted = (
            (whole - self._interpolate(part)).transpose(0, 1).flatten(1).double()
            for whole, part in ((seen, seen[self.decoded]), (outputs.mean(dim=0), own))
        )
        gram = columns @ columns.t() + _PENALTY * torch.eye(len(columns))
        self.slopes = torch.linalg.solve(gram, columns @ wanted.t()).t().float().contiguous()

    def forward(self, seen: Tensor, outputs: Tensor, sizes: list[int]) -> list[Tensor]:
        """`outputs` [decoded, outputs, batch] for every target, in parts of `sizes`.

        The last part holds logarithms, and comes back as the mean of their exponentials.
        """
        line = None if self.slopes is None else self.slopes @ seen
        rest = outputs if line is None else outputs - line[self.decoded]
        *plain, logs = rest.split(sizes, dim=1)
        *means, factors = map(self._interpolate, [*plain, logs.clamp(max=_LARGEST_LOG).exp()])
        if line is None:
            return [*means, factors]
        *plain, logs = line.split(sizes, dim=1)
        return [*map(torch.add, means, plain), factors * logs.clamp(max=_LARGEST_LOG).exp()]

    def _interpolate(self, values: Tensor) -> Tensor:
        """[horizon, features, batch] From [decoded, features, batch]."""
        means = self.weights @ values.flatten(1)[self.sources]
        means = means.reshape(self.horizon + self.spare, int(values.shape[1]), -1)
        return means[: self.horizon] if self.spare else means

"""Strided decoding: each member decodes only some targets, and the rest are interpolated.

This is a heuristic that makes the graph cheap, since the decoders are most of its work. A decoder
outputs the weights of the candidates and the logarithms of the gaps between quantiles. Those are
nearly a linear function of a target's features, plus a remainder that changes slowly from one
target to the next. So each member decodes only every `stride`-th target, with the members' starts
staggered. The linear part is computed for every target, and only the remainder is interpolated.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

_NEAREST = 4
"""Every member decodes the first min(stride, this) targets, where the outputs change fastest."""
_BLOCK = 12
"""The number of targets that are interpolated together. Working in blocks makes the cost grow with
the horizon, and not with its square."""
_PENALTY = 1.0
"""The ridge penalty of the linear part."""
_LARGEST_LOG = 30
"""The cap on a logarithm before `exp`, since interpolation would turn an infinity into NaN."""


class Turns(nn.Module):
    """A module that assigns targets to members, and interpolates their mean output for all.

    `targets` holds the indices that each member decodes. With a stride of 1 every member decodes
    every target, and the result is their plain mean.

    >>> [own.tolist() for own in Turns(horizon=9, members=2, stride=2).targets]
    [[0, 1, 2, 4, 6, 8], [0, 1, 3, 5, 7]]
    """

    decoded: Tensor
    """[decoded] The members' `targets`, concatenated."""
    sources: Tensor
    """[blocks, sources] The indices into `decoded` from which each block is interpolated."""
    weights: Tensor
    """[blocks, block, sources] The weights of linear interpolation, divided by the members."""
    slopes: Tensor | None
    """[outputs, features] The weights of the linear part, or None before `fit`."""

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

    def fit(self, decoder_input: Tensor, outputs: Tensor) -> None:
        """Set `slopes` by a ridge regression of the error that interpolation alone would make.

        `decoder_input` [horizon, features, batch] and `outputs` [members * horizon, outputs, batch]
        come from decoders that skip nothing.
        """
        outputs = outputs.unflatten(0, (-1, self.horizon))
        own = torch.cat(
            [each[targets] for each, targets in zip(outputs, self.targets, strict=True)]
        )
        columns, wanted = (
            (whole - self._interpolate(part)).transpose(0, 1).flatten(1).double()
            for whole, part in (
                (decoder_input, decoder_input[self.decoded]),
                (outputs.mean(dim=0), own),
            )
        )
        gram = columns @ columns.t() + _PENALTY * torch.eye(len(columns))
        self.slopes = torch.linalg.solve(gram, columns @ wanted.t()).t().float().contiguous()

    def forward(self, decoder_input: Tensor, outputs: Tensor, sizes: list[int]) -> list[Tensor]:
        """Interpolate `outputs` [decoded, outputs, batch] to the members' mean at every target.

        The outputs are split by `sizes`, and each part is returned as [horizon, size, batch]. The
        last part holds logarithms, and comes back as the mean of their exponentials.
        """
        linear_part = None if self.slopes is None else self.slopes @ decoder_input
        rest = outputs if linear_part is None else outputs - linear_part[self.decoded]
        *plain, logs = rest.split(sizes, dim=1)
        *means, factors = map(self._interpolate, [*plain, logs.clamp(max=_LARGEST_LOG).exp()])
        if linear_part is None:
            return [*means, factors]
        *plain, logs = linear_part.split(sizes, dim=1)
        return [*map(torch.add, means, plain), factors * logs.clamp(max=_LARGEST_LOG).exp()]

    def _interpolate(self, values: Tensor) -> Tensor:
        """Map [decoded, features, batch] to the members' mean [horizon, features, batch]."""
        means = self.weights @ values.flatten(1)[self.sources]
        means = means.reshape(self.horizon + self.spare, int(values.shape[1]), -1)
        return means[: self.horizon] if self.spare else means

"""The default recipe's trained members, merged into one graph that is cheap to serve.

It gives the mean of the networks' quantiles, moved towards the linear member's median. Run one by
one, the networks would spend most of their time outside the matrix products, on biases and on
slices of a few numbers. Here the batch is the last axis, a constant feature of 1 carries each bias
through its product, and whatever is linear in the members is averaged before it is used.
The decoders may take turns over the targets; see `turns`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from foreband.training.default.features import Features, Pieces, join_seen
from foreband.training.default.linear import Linear
from foreband.training.default.network import EncoderDecoder, spread_out
from foreband.training.default.turns import Turns

_EXTRAPOLATION_ERROR = 0.2
"""The scale of a logistic error, as a share of the effect that is extrapolated."""


class Ensemble(nn.Module):
    """From the core's inputs to quantiles [batch, horizon, levels]."""

    encoder: Tensor
    """[members * (wide + 1), summary + 1]"""
    skip: Tensor
    """[horizon, summary + 1] With the next, the part of the median that needs no decoder."""
    direct: Tensor
    """[horizon, members * (wide + 1)]"""
    share: Tensor
    """[horizon, 1, 1] The linear member's."""
    spread: Tensor
    """[levels, levels - 1] From the gaps to the quantiles' distances from the median."""

    @torch.no_grad()
    def __init__(
        self,
        features: Features,
        members: Sequence[EncoderDecoder],
        linear: Linear,
        share: Tensor,
        turns: Turns | None = None,
    ) -> None:
        super().__init__()
        self.features, self.linear = features, linear
        self.register_buffer("share", share[:, None, None])
        self.turns = turns or Turns(features.horizon, len(members))
        self.decoders = nn.ModuleList(map(_Decoder, members, self.turns.targets))
        encoders = [_carrying_one(_affine(member.encoder[1])) for member in members]
        self.register_buffer("encoder", torch.cat(encoders))
        skip = torch.stack([member.skip for member in members]).mean(dim=0)
        self.register_buffer("skip", 0.05 * functional.pad(skip, (0, 1)))
        direct = torch.cat([functional.pad(member.own[:, 0], (0, 1)) for member in members], dim=1)
        self.register_buffer("direct", 0.3 * direct / len(members))
        self.wide = len(encoders[0])
        gaps = torch.eye(members[0].head.out_features - features.candidates)
        self.register_buffer("spread", spread_out(torch.zeros(1), gaps).t())

    def forward(self, *inputs: Tensor) -> Tensor:
        features = self.features
        if features.known:
            # No training row can teach the members what happens outside the training range.
            window, parts, targets, covariates = inputs
            shown, slopes, effect, size = features.extrapolate(window, covariates)
            median, distances = self._mean(features.pieces(window, parts, targets, shown, slopes))
            distances = distances + size * (_EXTRAPOLATION_ERROR * features.logits[:, None])
            median = median + effect
        else:
            median, distances = self._mean(features.pieces(*inputs))
        quantiles = median + distances
        return quantiles.flatten(0, 1).t().reshape(-1, features.horizon, len(self.spread))

    def decoded(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        """What the decoders see and what they give, for `Turns.fit`."""
        summary, _, seen = _join(self.features.pieces(*inputs))
        return seen, self._decode(summary, seen)[1]

    def _decode(self, summary: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The members' contexts and outputs, one member after another."""
        encoded = functional.relu(self.encoder @ summary).split(self.wide)
        decoded = (each(own, seen) for each, own in zip(self.decoders, encoded, strict=True))
        contexts, outputs = zip(*decoded, strict=True)
        return torch.cat(contexts), torch.cat(outputs)

    def _mean(self, pieces: Pieces) -> tuple[Tensor, Tensor]:
        """The median [horizon, 1, batch], and each quantile's distance from it."""
        summary, departures, seen = _join(pieces)
        contexts, outputs = self._decode(summary, seen)
        sizes = [self.features.candidates - 1, 1, len(self.spread) - 1]
        weights, move, gaps = self.turns(seen, outputs, sizes)

        median = (weights * departures).sum(dim=1, keepdim=True) + move
        median = median + (self.direct @ contexts + self.skip @ summary)[:, None]
        median = pieces.fallback + median + self.share * (self.linear(summary, seen) - median)
        gaps = (gaps * torch.exp(pieces.log_spread - 0.4)).clamp(max=math.exp(6))
        return median, self.spread @ gaps


class _Decoder(nn.Module):
    """One member after its first layer, for its `targets` alone."""

    targets: Tensor
    refiner: Tensor
    shared: Tensor
    own: Tensor
    entry: Tensor
    """[targets, narrow + 1, inputs + 1] Each target's position is part of its bias."""
    decoder: Tensor
    head: Tensor

    def __init__(self, member: EncoderDecoder, targets: Tensor) -> None:
        super().__init__()
        self.skips, self.notes = len(targets) < len(member.own), member.own.shape[1]
        own = _carrying_one(functional.pad(member.own[targets, 1:], (0, 1)))
        entry = _affine(member.entry).repeat(len(targets), 1, 1)
        entry[..., -1] += member.position[targets]
        head = _affine(member.head)
        head[: member.candidates] *= 0.3
        buffers = {
            "targets": targets,
            "refiner": _leaving_one(_affine(member.refiner[0])),
            "shared": _leaving_one(_affine(member.shared)),
            "own": own.flatten(0, 1),
            "entry": _carrying_one(entry),
            "decoder": _leaving_one(_affine(member.decoder)),
            "head": head,
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer)

    def forward(self, context: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The refined context, and the head's outputs [targets, outputs, batch]."""
        context = context + functional.relu(self.refiner @ context)
        notes = (self.own @ context).reshape(len(self.targets), self.notes, -1)
        seen = seen[self.targets] if self.skips else seen
        hidden = self.entry @ torch.cat([seen, notes], dim=1) + self.shared @ context
        hidden = functional.relu(hidden)
        return context, self.head @ (hidden + functional.relu(self.decoder @ hidden))


def _join(pieces: Pieces) -> tuple[Tensor, Tensor, Tensor]:
    """The summary with a last feature of 1, the candidates less the fallback, and what is seen."""
    summary = torch.cat([*pieces.summary, torch.ones_like(pieces.summary[0][:1])])
    departures = pieces.candidates - pieces.fallback
    seen = join_seen(pieces.fallback, departures, pieces.log_spread, *pieces.circumstances)
    return summary, departures, seen


def _affine(layer: nn.Module) -> Tensor:
    """[outputs, inputs + 1] A linear layer as one matrix, for inputs that end with a 1."""
    assert isinstance(layer, nn.Linear)
    return torch.cat([layer.weight, layer.bias[:, None]], dim=1)


def _leaving_one(matrix: Tensor) -> Tensor:
    """With a last output of 0, so that adding the outputs to some others keeps their 1."""
    return functional.pad(matrix, (0, 0, 0, 1))


def _carrying_one(matrix: Tensor) -> Tensor:
    """With a last output that copies the last input, which is 1."""
    grown = _leaving_one(matrix)
    grown[..., -1, -1] = 1
    return grown

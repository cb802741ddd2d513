"""The default recipe's trained members, merged into one graph that is cheap to serve.

The graph gives the mean of the networks' quantiles, moved towards the linear member's median. Run
one by one, the networks would spend most of their time outside the matrix products, on adding
biases and on slicing a few numbers. Three rearrangements avoid that: the batch is the last axis,
each bias is a column of its weight matrix that multiplies a constant feature of 1, and layers whose
outputs are only averaged are averaged in advance. The decoders may also skip targets; see `turns`.

This module must compute the same function as `network.EncoderDecoder`, and repeats its constants.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from foreband.training.default.features import FeatureParts, Features, join_decoder_input
from foreband.training.default.linear import Linear
from foreband.training.default.network import EncoderDecoder, spread_out
from foreband.training.default.turns import Turns

_EXTRAPOLATION_ERROR = 0.2
"""The uncertainty of a covariate's effect beyond its training range, as a share of that effect. It
is the scale of a logistic distribution, whose quantiles widen the intervals."""


class Ensemble(nn.Module):
    """The module that is exported: the features, the networks and the linear member in one.

    It copies the weights of the trained `members`. `share` [horizon] is the weight of `linear` in
    the median. Without `turns`, every member decodes every target.
    """

    encoder: Tensor
    """[members * (wide + 1), summary + 1] The members' first layers, stacked."""
    skip: Tensor
    """[horizon, summary + 1] The mean of the members' linear maps from summary to median."""
    direct: Tensor
    """[horizon, members * (wide + 1)] The linear map from the members' contexts to the median."""
    share: Tensor
    """[horizon, 1, 1] The linear member's weight in the median."""
    spread: Tensor
    """[levels, levels - 1] Sums the gaps between quantiles into distances from the median."""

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
        encoders = [_with_constant_output(_affine(member.encoder[1])) for member in members]
        self.register_buffer("encoder", torch.cat(encoders))
        skip = torch.stack([member.skip for member in members]).mean(dim=0)
        self.register_buffer("skip", 0.05 * functional.pad(skip, (0, 1)))
        direct = torch.cat([functional.pad(member.own[:, 0], (0, 1)) for member in members], dim=1)
        self.register_buffer("direct", 0.3 * direct / len(members))
        self.wide = len(encoders[0])
        gaps = torch.eye(members[0].head.out_features - features.candidates)
        self.register_buffer("spread", spread_out(torch.zeros(1), gaps).t())

    def forward(self, *inputs: Tensor) -> Tensor:
        """Return standardised quantiles [batch, horizon, levels].

        `inputs` are those of `Features.inputs_of`.
        """
        features = self.features
        if features.known:
            # The members cannot learn what happens outside the covariates' training range, so
            # they see clipped values, and the excess is extrapolated linearly.
            pieces, effect, size = features.extrapolated(*inputs)
            median, distances = self._mean(pieces)
            distances = distances + size * (_EXTRAPOLATION_ERROR * features.logits[:, None])
            median = median + effect
        else:
            median, distances = self._mean(features.pieces(*inputs))
        quantiles = median + distances
        return quantiles.flatten(0, 1).t().reshape(-1, features.horizon, len(self.spread))

    def decoded(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the decoders' inputs and outputs, in the shapes that `Turns.fit` takes."""
        summary, _, decoder_input = _join(self.features.pieces(*inputs))
        return decoder_input, self._decode(summary, decoder_input)[1]

    def _decode(self, summary: Tensor, decoder_input: Tensor) -> tuple[Tensor, Tensor]:
        """Return the members' contexts and their decoders' outputs, concatenated by member."""
        encoded = functional.relu(self.encoder @ summary).split(self.wide)
        decoded = (
            each(own, decoder_input) for each, own in zip(self.decoders, encoded, strict=True)
        )
        contexts, outputs = zip(*decoded, strict=True)
        return torch.cat(contexts), torch.cat(outputs)

    def _mean(self, pieces: FeatureParts) -> tuple[Tensor, Tensor]:
        """Return the median [horizon, 1, batch], and the quantiles' distances from it."""
        summary, departures, decoder_input = _join(pieces)
        contexts, outputs = self._decode(summary, decoder_input)
        sizes = [self.features.candidates - 1, 1, len(self.spread) - 1]
        weights, move, gaps = self.turns(decoder_input, outputs, sizes)

        median = (weights * departures).sum(dim=1, keepdim=True) + move
        median = median + (self.direct @ contexts + self.skip @ summary)[:, None]
        median = (
            pieces.fallback + median + self.share * (self.linear(summary, decoder_input) - median)
        )
        gaps = (gaps * torch.exp(pieces.log_spread - 0.4)).clamp(max=math.exp(6))
        return median, self.spread @ gaps


class _Decoder(nn.Module):
    """The layers of one member that follow its first, for the `targets` that it decodes.

    Each buffer is the `EncoderDecoder` layer of the same name, with its bias as a last column.
    """

    targets: Tensor
    refiner: Tensor
    shared: Tensor
    own: Tensor
    entry: Tensor
    """[targets, narrow + 1, inputs + 1] Each target's position embedding is added to its bias."""
    decoder: Tensor
    head: Tensor

    def __init__(self, member: EncoderDecoder, targets: Tensor) -> None:
        super().__init__()
        self.skips, self.per_target_width = len(targets) < len(member.own), member.own.shape[1]
        own = _with_constant_output(functional.pad(member.own[targets, 1:], (0, 1)))
        entry = _affine(member.entry).repeat(len(targets), 1, 1)
        entry[..., -1] += member.position[targets]
        head = _affine(member.head)
        head[: member.candidates] *= 0.3
        buffers = {
            "targets": targets,
            "refiner": _with_zero_output(_affine(member.refiner[0])),
            "shared": _with_zero_output(_affine(member.shared)),
            "own": own.flatten(0, 1),
            "entry": _with_constant_output(entry),
            "decoder": _with_zero_output(_affine(member.decoder)),
            "head": head,
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer)

    def forward(self, context: Tensor, decoder_input: Tensor) -> tuple[Tensor, Tensor]:
        """Return the refined context, and the head's outputs [targets, outputs, batch]."""
        context = context + functional.relu(self.refiner @ context)
        per_target = (self.own @ context).reshape(len(self.targets), self.per_target_width, -1)
        decoder_input = decoder_input[self.targets] if self.skips else decoder_input
        hidden = self.entry @ torch.cat([decoder_input, per_target], dim=1) + self.shared @ context
        hidden = functional.relu(hidden)
        return context, self.head @ (hidden + functional.relu(self.decoder @ hidden))


def _join(pieces: FeatureParts) -> tuple[Tensor, Tensor, Tensor]:
    """Return the summary with a constant 1, the departures, and the decoders' input."""
    summary = torch.cat([*pieces.summary, torch.ones_like(pieces.summary[0][:1])])
    departures = pieces.candidates - pieces.fallback
    decoder_input = join_decoder_input(
        pieces.fallback, departures, pieces.log_spread, *pieces.side_inputs
    )
    return summary, departures, decoder_input


def _affine(layer: nn.Module) -> Tensor:
    """Return a linear layer as one matrix [outputs, inputs + 1], for inputs that end with a 1."""
    assert isinstance(layer, nn.Linear)
    return torch.cat([layer.weight, layer.bias[:, None]], dim=1)


def _with_zero_output(matrix: Tensor) -> Tensor:
    """Append an output of 0, so that a residual sum keeps the other term's constant 1."""
    return functional.pad(matrix, (0, 0, 0, 1))


def _with_constant_output(matrix: Tensor) -> Tensor:
    """Append an output that copies the last input, to pass the constant 1 to the next layer."""
    grown = _with_zero_output(matrix)
    grown[..., -1, -1] = 1
    return grown

"""The default recipe's linear member: ridge regressions on the networks' features.

Like the LEAR model (Lago et al. 2021), it has separate weights for each hour of the day. Its errors
differ from the networks', so mixing the two tends to beat either.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from foreband.training.default.features import Features
from foreband.training.default.steps import Steps

_STEP_PENALTY, _SUMMARY_PENALTY, _HOURLY_PENALTY = 30.0, 3000.0, 300.0
"""The ridge penalties of the three terms of `Linear`."""
_ROUNDS = 3
"""The number of backfitting passes over the three terms."""
_RANK = 24
"""The rank to which the hourly weights are reduced, to keep the graph small."""
_MOST_ROWS = 30_000
"""The most examples that are fitted. A longer history is thinned evenly."""


class Linear(nn.Module):
    """A linear model of the median's distance from the fallback's forecast.

    It is the sum of three terms: one on each target's own features, one on the origin's summary,
    and one on the summary with weights that depend on the hour of the first target. The arguments
    `summary` and `steps` are the numbers of features of each kind.
    """

    by_step: Tensor
    """[horizon, 1, features] The weights on each target's own features."""
    by_summary: Tensor
    """[horizon + rank, summary + 1] The weights on the summary, followed by the projection of the
    summary onto the factors that `by_hour` multiplies."""
    by_hour: Tensor
    """[hours, horizon, rank] Each hour's weights on those factors."""

    def __init__(self, features: Features, summary: int, steps: int) -> None:
        super().__init__()
        self.features, horizon = features, features.horizon
        self.sizes = [horizon, min(_RANK, summary + 1, horizon * features.hours)]
        self.register_buffer("by_step", torch.zeros(horizon, 1, steps))
        self.register_buffer("by_summary", torch.zeros(sum(self.sizes), summary + 1))
        self.register_buffer("by_hour", torch.zeros(features.hours, *self.sizes))

    def forward(self, summary: Tensor, decoder_input: Tensor) -> Tensor:
        """Return the median less the fallback's forecast, as [horizon, 1, batch].

        `summary` [features + 1, batch] ends with a constant 1, and the second argument comes from
        `Features.decoder_input`.
        """
        pooled, factors = (self.by_summary @ summary).split(self.sizes)
        hourly = self.by_hour[self.features.hour(decoder_input[0])] @ factors.t()[:, :, None]
        medians: Tensor = self.by_step @ decoder_input + pooled[:, None] + hourly.permute(1, 2, 0)
        return medians

    def predict(self, summary: Tensor, steps: Steps) -> Tensor:
        """Return the median itself, as [batch, horizon], from features with the batch first."""
        medians = steps.fallback.clone()
        for rows in torch.arange(len(summary)).split(512):
            decoder_input = self.features.decoder_input(steps.take(rows).permute(1, 2, 0))
            medians[rows] += self(_with_one(summary[rows]).t(), decoder_input)[:, 0].t()
        return medians

    def fit(self, summary: Tensor, steps: Steps, outcomes: Tensor, weights: Tensor) -> None:
        """Fit the three terms in place by backfitting: each in turn, to the others' residuals.

        `summary` is [batch, features], and `outcomes` [batch, horizon] may hold NaN. The examples'
        `weights` [batch] should have a mean of 1, or they change the strength of the penalties.
        """
        rows = torch.linspace(0, len(summary) - 1, min(len(summary), _MOST_ROWS)).long()
        summary, weights = _with_one(summary[rows]), weights[rows]
        errors = outcomes[rows] - steps.fallback[rows]
        decoder_input = [
            self.features.decoder_input(steps.take(rows, h).permute(1, 2, 0))[0].t()
            for h in torch.arange(self.sizes[0])[:, None]
        ]
        hour = self.features.hour(decoder_input[0].t())
        hours = [torch.nonzero(hour == each)[:, 0] for each in range(len(self.by_hour))]
        step_fits = [_ridge(each, weights, _STEP_PENALTY) for each in decoder_input]
        summary_fit = _ridge(summary, weights, _SUMMARY_PENALTY)
        hourly_fits = [_ridge(summary[each], weights[each], _HOURLY_PENALTY) for each in hours]

        own, pooled, hourly = torch.zeros(3, *errors.shape)
        by_hour = torch.zeros(len(hours), self.sizes[0], summary.shape[1])
        for _ in range(_ROUNDS):
            # Clipping the residuals, as Huber's loss does, makes least squares aim nearer to the
            # median and resist spikes.
            residuals = (errors - own - pooled - hourly).nan_to_num()
            cutoff = 1.5 * residuals.abs().mean(dim=0)
            targets = own + pooled + hourly + 1.3 * residuals.clamp(-cutoff, cutoff)
            for h, wanted in enumerate((targets - pooled - hourly).t()):
                self.by_step[h] = step_fits[h](wanted[:, None])
                own[:, h] = decoder_input[h] @ self.by_step[h, 0]
            by_summary = summary_fit(targets - own - hourly)
            pooled = summary @ by_summary.t()
            for k, chosen in enumerate(hours):
                by_hour[k] = hourly_fits[k]((targets - own - pooled)[chosen])
                hourly[chosen] = summary[chosen] @ by_hour[k].t()

        loadings, factors = _factorise(by_hour.flatten(0, 1), summary, self.sizes[1])
        self.by_hour = loadings.reshape(self.by_hour.shape)
        self.by_summary = torch.cat([by_summary, factors])


def _with_one(summary: Tensor) -> Tensor:
    return functional.pad(summary, (0, 1), value=1.0)


def _ridge(columns: Tensor, weights: Tensor, penalty: float) -> Callable[[Tensor], Tensor]:
    """Return a ridge solver that maps targets [rows, outputs] to weights [outputs, columns]."""
    gram = ((columns * weights[:, None]).t() @ columns).double()
    inverse = torch.linalg.inv(gram + penalty * torch.eye(len(gram)))
    return lambda targets: (((targets * weights[:, None]).t() @ columns).double() @ inverse).float()


def _factorise(matrix: Tensor, rows: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Return the low-rank factors [outputs, rank] and [rank, inputs] of `matrix`.

    Their product is the best approximation of the matrix's outputs on a sample of `rows`, as in
    reduced-rank regression.
    """
    sample = rows[:: math.ceil(len(rows) / 2000) | 1].double()
    values, vectors = torch.linalg.eigh(sample.t() @ sample)
    effects = matrix.double() @ (vectors * values.clamp(min=0).sqrt())
    loadings = torch.linalg.svd(effects, full_matrices=False).U[:, :rank].float()
    return loadings, loadings.t() @ matrix

"""The default recipe's linear member: ridge regressions on what the networks read.

Like the LEAR model (Lago et al., 2021), it has weights of its own for each hour of the day. Its
errors differ from the networks', so their mean is better than either.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from foreband.training.default.features import Features
from foreband.training.default.steps import Steps

_STEP_PENALTY, _SUMMARY_PENALTY, _HOURLY_PENALTY = 30.0, 3000.0, 300.0
_ROUNDS = 3
_RANK = 24
"""Of the hourly weights, which keeps the graph small."""
_MOST_ROWS = 30_000


class Linear(nn.Module):
    """From the outputs of `Features`, batch last, to the median less the fallback's."""

    by_step: Tensor
    """[horizon, 1, features] On each target's own features."""
    by_summary: Tensor
    """[horizon + rank, summary + 1] On the origin's; then the factors that `by_hour` reads."""
    by_hour: Tensor
    """[hours, horizon, rank]"""

    def __init__(self, features: Features, summary: int, steps: int) -> None:
        super().__init__()
        self.features, horizon = features, features.horizon
        self.sizes = [horizon, min(_RANK, summary + 1, horizon * features.hours)]
        self.register_buffer("by_step", torch.zeros(horizon, 1, steps))
        self.register_buffer("by_summary", torch.zeros(sum(self.sizes), summary + 1))
        self.register_buffer("by_hour", torch.zeros(features.hours, *self.sizes))

    def forward(self, summary: Tensor, seen: Tensor) -> Tensor:
        """[horizon, 1, batch] From `summary` with a last feature of 1, and `Features.seen`."""
        pooled, factors = (self.by_summary @ summary).split(self.sizes)
        hourly = self.by_hour[self.features.hour(seen[0])] @ factors.t()[:, :, None]
        medians: Tensor = self.by_step @ seen + pooled[:, None] + hourly.permute(1, 2, 0)
        return medians

    def predict(self, summary: Tensor, steps: Steps) -> Tensor:
        """[batch, horizon] The median, from features with the batch first."""
        medians = steps.fallback.clone()
        for rows in torch.arange(len(summary)).split(512):
            seen = self.features.seen(steps.take(rows).permute(1, 2, 0))
            medians[rows] += self(_with_one(summary[rows]).t(), seen)[:, 0].t()
        return medians

    def fit(self, summary: Tensor, steps: Steps, outcomes: Tensor, weights: Tensor) -> None:
        """Fit the three parts in turn, each to what the others leave. The batch is first.

        `weights` [batch] have a mean of 1.
        """
        rows = torch.linspace(0, len(summary) - 1, min(len(summary), _MOST_ROWS)).long()
        summary, weights = _with_one(summary[rows]), weights[rows]
        errors = outcomes[rows] - steps.fallback[rows]
        seen = [
            self.features.seen(steps.take(rows, h).permute(1, 2, 0))[0].t()
            for h in torch.arange(self.sizes[0])[:, None]
        ]
        hour = self.features.hour(seen[0].t())
        hours = [torch.nonzero(hour == each)[:, 0] for each in range(len(self.by_hour))]
        step_fits = [_ridge(each, weights, _STEP_PENALTY) for each in seen]
        summary_fit = _ridge(summary, weights, _SUMMARY_PENALTY)
        hourly_fits = [_ridge(summary[each], weights[each], _HOURLY_PENALTY) for each in hours]

        own, pooled, hourly = torch.zeros(3, *errors.shape)
        by_hour = torch.zeros(len(hours), self.sizes[0], summary.shape[1])
        for _ in range(_ROUNDS):
            # Clipping what is left turns least squares towards the median, and away from spikes.
            left = (errors - own - pooled - hourly).nan_to_num()
            reach = 1.5 * left.abs().mean(dim=0)
            targets = own + pooled + hourly + 1.3 * left.clamp(-reach, reach)
            for h, wanted in enumerate((targets - pooled - hourly).t()):
                self.by_step[h] = step_fits[h](wanted[:, None])
                own[:, h] = seen[h] @ self.by_step[h, 0]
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
    """A function from targets [rows, outputs] to their coefficients [outputs, columns]."""
    gram = ((columns * weights[:, None]).t() @ columns).double()
    inverse = torch.linalg.inv(gram + penalty * torch.eye(len(gram)))
    return lambda targets: (((targets * weights[:, None]).t() @ columns).double() @ inverse).float()


def _factorise(matrix: Tensor, rows: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """[outputs, rank] and [rank, inputs], whose product acts most like `matrix` on `rows`."""
    sample = rows[:: math.ceil(len(rows) / 2000) | 1].double()
    values, vectors = torch.linalg.eigh(sample.t() @ sample)
    effects = matrix.double() @ (vectors * values.clamp(min=0).sqrt())
    loadings = torch.linalg.svd(effects, full_matrices=False).U[:, :rank].float()
    return loadings, loadings.t() @ matrix

"""Choosing the weights of the linear member and the fallback in the median, by horizon."""

import itertools
import math

import torch
from torch import Tensor

from foreband.training.data.combination import disagreement, smoothing
from foreband.training.data.examples import Examples
from foreband.training.default.fitting import compress

_CHOICES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)
"""The weights that are tried for each of the two."""
_MOST_ROWS = 2000
"""The most held-out examples that are scored."""
LEAST_CASES = 10
"""The fewest held-out examples for each step of the horizon that are enough to choose by.

That is about as many forecasts with no target in common. With fewer, a lucky trend can earn the
linear member a share, and nothing bounds its extrapolation as `disagreement` bounds the fallback's.
"""


def with_linear(quantiles: Tensor, linear: Tensor, share: Tensor | float) -> Tensor:
    """Shift `quantiles` so that their median moves `share` of the way to the median `linear`.

    `quantiles` are [rows, horizon, levels], `linear` is [rows, horizon], and `share` is [horizon]
    or one number. The intervals keep their widths.
    """
    return quantiles + (share * (linear - quantiles[..., quantiles.shape[2] // 2]))[..., None]


def choose_shares(unseen: Examples, quantiles: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
    """Return the linear member's weight and the fallback's, each [horizon], by grid search.

    The weights minimise the pinball loss on the examples `unseen`, smoothed over neighbouring
    horizons. The networks' `quantiles` [rows, horizon, levels] and the linear member's medians
    `linear` [rows, horizon] must come from fits that have not learnt those examples.
    """
    linear_choices = _CHOICES if len(unseen) >= LEAST_CASES * quantiles.shape[1] else (0.0,)
    rows = slice(None, None, math.ceil(len(unseen) / _MOST_ROWS) | 1)
    unseen, quantiles, linear = unseen[rows], quantiles[rows], linear[rows]
    levels, limits = torch.tensor(unseen.settings.levels), torch.from_numpy(unseen.limits)[:, None]
    outcomes = compress(torch.from_numpy(unseen.outcomes))[..., None]
    pairs, losses = list(itertools.product(linear_choices, _CHOICES)), []
    for own, fallback in pairs:
        mixed = with_linear(quantiles, linear, own)
        mixed += (
            fallback * torch.from_numpy(disagreement(mixed.numpy(), unseen.fallback))[..., None]
        )
        miss = outcomes - compress(mixed.clamp(limits[..., :1], limits[..., 1:]))
        losses.append(torch.maximum(levels * miss, (levels - 1) * miss).nansum(dim=(0, 2)))
    pooled = torch.stack(losses) @ torch.from_numpy(smoothing(quantiles.shape[1]))
    best = torch.tensor(pairs)[pooled.argmin(dim=0)]
    return best[:, 0], best[:, 1]

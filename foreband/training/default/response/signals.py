"""The signals from which the curve explains one step of a series. None of them is a reading."""

import torch
from torch import Tensor, nn

from foreband.stream.core.base.sizes import Sizes

_NEIGHBOURS = (0, -1, 1, -2, 2)
"""The steps around its own at which a covariate is read, or the hours if steps are shorter."""
_HALF_LIVES = (1 / 8, 1 / 2, 2)
"""The half-lives of a covariate's exponential means, in cycles. Buildings follow the weather with
a delay of hours to days."""
VIEWS = len(_NEIGHBOURS) + len(_HALF_LIVES) + 1
"""The number of signals from each covariate: its neighbours, which begin with the value itself, its
exponential means, and last a flag that is 1 where the value is missing."""
SMOOTH_VIEWS = (0, *range(len(_NEIGHBOURS), VIEWS - 1))
"""The value itself and its exponential means."""


class Signals(nn.Module):
    """A module that computes the signals at some `places`, which count from the window's start."""

    places: Tensor
    neighbours: Tensor
    """[neighbours * places] The places around each of ours, as far as there are any."""
    means: Tensor
    """[half-lives * places, window + horizon] The weights of the exponential means."""
    phase: Tensor
    """[window + horizon] The phase of each place in the cycle, to the hour."""
    by_phase: Tensor
    """[phases, window + horizon] Sums the places of each phase."""

    def __init__(self, sizes: Sizes, places: Tensor) -> None:
        super().__init__()
        every, hour = torch.arange(sizes.window + sizes.horizon), max(sizes.short // 24, 1)
        neighbours = places + hour * torch.tensor(_NEIGHBOURS)[:, None]
        ages = (places[:, None] - every) / sizes.cycle
        weights = (ages >= 0) * 0.5 ** (ages.abs() / torch.tensor(_HALF_LIVES)[:, None, None])
        weights = weights * (weights > 1e-6)  # subnormal numbers would slow the product down
        cycle = sizes.cycle if sizes.cycle <= sizes.window else 1
        phases = min(cycle, 24)
        # None of these is learnt, so none is stored with the weights.
        self.register_buffer("places", places, False)
        self.register_buffer("neighbours", neighbours.clamp(0, len(every) - 1).flatten(), False)
        self.register_buffer(
            "means", (weights / weights.sum(dim=2, keepdim=True)).flatten(0, 1), False
        )
        self.register_buffer("phase", every % cycle * phases // cycle, False)
        self.register_buffer("by_phase", torch.eye(phases)[:, self.phase], False)

    def forward(self, calendar: Tensor, known: Tensor, mask: Tensor) -> Tensor:
        """Return the signals [calendar features + covariates * VIEWS, places, batch].

        `calendar` is [features, places, batch]. `known` [covariates, window + horizon, batch] is
        standardised, and is 0 where its `mask` is. Such a gap is filled with the covariate's mean
        at that phase of the cycle.
        """
        usual = (self.by_phase @ known) / (self.by_phase @ mask).clamp(min=1)
        missing = 1 - mask
        filled = known + missing * usual[:, self.phase]
        views = [filled[:, self.neighbours], self.means @ filled, missing[:, self.places]]
        shape = int(known.shape[0]) * VIEWS, len(self.places), -1
        return torch.cat([calendar, torch.cat(views, dim=1).reshape(shape)])

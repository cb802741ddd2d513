"""The curve along each covariate, as accumulated local effects (Apley and Zhu 2020).

Each row's covariate is moved only across its own bin. So no curve is asked about a frost in July,
as it would be for a partial dependence.
"""

import numpy as np
import torch
from torch import Tensor

from foreband.arrays import Floats
from foreband.stream.core.base.calendar import FEATURES
from foreband.training.default.response.model import FINAL, ResponseModel
from foreband.training.default.response.signals import VIEWS

_LEVELS = np.r_[0.002, 0.01, np.linspace(0.04, 0.96, 17), 0.99, 0.998]
"""The quantiles of a covariate that bound the bins."""
_MOST_ROWS = 4000
_END_BINS = 3
"""The number of bins at each end of a curve that give its slope there."""


@torch.no_grad()
def effects_of(model: ResponseModel, signals: Tensor, column: int) -> tuple[Floats, Floats] | None:
    """Return standardised values [edges] of one known covariate, and its effects [pools, edges].

    `signals` [rows, signals] are those of training. The covariate's neighbours and means move with
    it, so an effect is that of a lasting change. Returns None if the covariate never changed.
    """
    signals, first = signals[:: len(signals) // _MOST_ROWS | 1].t(), len(FEATURES) + column * VIEWS
    given = signals[:, signals[first + VIEWS - 1] == 0]
    values = given[first].numpy().round(4)
    if (
        not len(values)
        or len(edges := np.unique(np.quantile(values, _LEVELS, method="nearest"))) < 2
    ):
        return None
    bins = (np.searchsorted(edges, values) - 1).clip(0, len(edges) - 2)
    at_edges, effects = given[:, None].repeat(1, 2, 1), []
    at_edges[first : first + VIEWS - 1] += torch.tensor(edges[[bins, bins + 1]]) - given[first]
    for pool in range(int(model.pools) + 1):
        lower, upper = model.curves(at_edges, torch.full((len(bins),), pool), FINAL).numpy()
        effect = np.r_[0, np.cumsum(np.bincount(bins, upper - lower) / np.bincount(bins))]
        effects.append(effect - (effect[bins] + effect[bins + 1]).mean() / 2)
    return edges, np.array(effects)


def end_slopes(edges: Floats, effects: Floats) -> Floats:
    """Return the slopes [pools, 2] at the low end and the high end of the `effects_of` a column."""
    # The outermost bin is left out if others remain, since trees are flat where rows run out.
    skipped, bins = int(len(edges) > _END_BINS), min(_END_BINS, len(edges) - 1)
    outer, inner = [skipped, -1 - skipped], [bins, -1 - bins]
    return np.asarray((effects[:, outer] - effects[:, inner]) / (edges[outer] - edges[inner]))

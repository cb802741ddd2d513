"""The curve along each covariate, as accumulated local effects (Apley and Zhu 2020).

Each row's covariate is moved only across its own bin. So no curve is asked about a frost in July,
as it would be for a partial dependence.
"""

import numpy as np
import torch
from torch import Tensor

from foreband.stream.core.base.calendar import FEATURES
from foreband.training.default.covariates import CovariateScaler
from foreband.training.default.response.curve import Curves
from foreband.training.default.response.model import FINAL
from foreband.training.default.response.signals import VIEWS

_LEVELS = np.r_[0.002, 0.01, np.linspace(0.04, 0.96, 17), 0.99, 0.998]
"""The quantiles of a covariate that bound the bins."""
_MOST_ROWS = 4000


@torch.no_grad()
def effects_of(
    curves: Curves, signals: Tensor, pools: int, scaler: CovariateScaler, names: tuple[str, ...]
) -> dict[str, list[list[float]]]:
    """Return `Response.curves` for pools 0 to `pools`, from training `signals` [rows, signals].

    A covariate's neighbours and means move with it, so the effect is that of a lasting change. A
    covariate that never changed is left out.
    """
    signals, found = signals[:: len(signals) // _MOST_ROWS | 1].t(), {}
    for column, name in enumerate(names):
        first = len(FEATURES) + column * VIEWS
        given = signals[:, signals[first + VIEWS - 1] == 0]
        if len(given[first].unique()) < 2:
            continue
        edges = np.unique(np.quantile(given[first], _LEVELS, method="nearest").round(4))
        if len(edges) < 2:
            continue
        bins = (np.searchsorted(edges, given[first].numpy().round(4)) - 1).clip(0, len(edges) - 2)
        at_edges = given[:, None].repeat(1, 2, 1)
        at_edges[first : first + VIEWS - 1] += torch.tensor(edges[[bins, bins + 1]]) - given[first]
        rows = [scaler.mean[column].item() + scaler.deviation[column].item() * edges]
        for pool in range(pools + 1):
            lower, upper = curves(at_edges, torch.full((len(bins),), pool), FINAL).numpy()
            effect = np.r_[0, np.cumsum(np.bincount(bins, upper - lower) / np.bincount(bins))]
            rows.append(effect - (effect[bins] + effect[bins + 1]).mean() / 2)
        found[name] = [[float(f"{value:.5g}") for value in row] for row in rows]
    return found

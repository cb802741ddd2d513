"""The fallback's pull on a model's forecast, by which training chooses its starting weight."""

import numpy as np

from foreband.arrays import Singles
from foreband.methods.scores import pinball
from foreband.training.data.examples import Examples

_SHARES = np.linspace(0, 0.8, 9, dtype=np.float32)
_MOST_ROWS = 2000
_BANDWIDTH = 0.8
"""The deviation of the Gaussian kernel that smooths losses, in units of log(horizon)."""


def disagreement(quantiles: Singles, fallback: Singles) -> Singles:
    """Return the distance [rows, horizon] from the median of `quantiles` to the `fallback`'s.

    `quantiles` are [rows, horizon, levels]. The distance counts for no more than their widest
    interval, so a wild forecast of the fallback has little effect.
    """
    width = np.abs(quantiles[..., -1] - quantiles[..., 0])
    distance: Singles = fallback - quantiles[..., quantiles.shape[-1] // 2]
    return distance.clip(-width, width)


def smoothing(horizon: int) -> Singles:
    """Return the matrix [horizon, horizon] that pools losses over neighbouring horizons."""
    ahead = np.log(np.arange(1, horizon + 1, dtype=np.float32))
    kernel: Singles = np.exp(-0.5 * ((ahead[:, None] - ahead) / _BANDWIDTH) ** 2 - ahead[:, None])
    return kernel


def fallback_shares(unseen: Examples, quantiles: Singles) -> tuple[float, ...]:
    """Return the fallback's weight at each horizon that gives the least pinball loss.

    `quantiles` [rows, horizon, levels] are a model's forecasts of the examples `unseen`, which it
    has not learnt from.
    """
    rows = slice(None, None, -(-len(unseen) // _MOST_ROWS) | 1)
    unseen, quantiles, levels = unseen[rows], quantiles[rows], np.array(unseen.settings.levels)
    pull = disagreement(quantiles, unseen.fallback)[..., None]
    losses = [
        np.nansum(pinball(quantiles + share * pull, unseen.outcomes, levels), axis=0)
        for share in _SHARES
    ]
    best = (np.stack(losses) @ smoothing(quantiles.shape[1])).argmin(axis=0)
    return tuple(round(share, 2) for share in _SHARES[best].tolist())

"""The fallback's pull on a model's forecast, by which training chooses its starting weight."""

import numpy as np

from foreband.arrays import Singles


def disagreement(quantiles: Singles, fallback: Singles) -> Singles:
    """Return the distance [rows, horizon] from the median of `quantiles` to the `fallback`'s.

    `quantiles` are [rows, horizon, levels]. The distance counts for no more than their widest
    interval, so a wild forecast of the fallback has little effect.
    """
    width = np.abs(quantiles[..., -1] - quantiles[..., 0])
    distance: Singles = fallback - quantiles[..., quantiles.shape[-1] // 2]
    return distance.clip(-width, width)

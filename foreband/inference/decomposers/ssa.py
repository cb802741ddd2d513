"""Singular spectrum analysis of a whole window, used as a noise filter."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from foreband.inference.decomposers.method import Count, Decomposition, Floats, with_remainder


class Ssa(Decomposition, frozen=True, kw_only=True):
    """Basic singular spectrum analysis (SSA; Broomhead and King 1986), as signal and noise.

    The window's trajectory matrix is projected on its `rank` leading singular vectors, and averaged
    along its antidiagonals to give the signal. The noise is what remains.

    >>> Ssa(lag=3, rank=1).split(np.array([[1.0, 3, 2, 5, 4, 6]]))[0, 0].round(4)
    array([1.6447, 2.3541, 2.9   , 3.9157, 4.5956, 6.0532])
    """

    lag: Count = 48
    """The height of the trajectory matrix in steps. It is capped at half of the window."""
    rank: Count = 12
    """The number of singular vectors that make up the signal."""

    def split(self, values: Floats) -> Floats:
        """Return the signal and the noise of each window, as [origins, 2, steps]."""
        steps = values.shape[1]
        lag = min(self.lag, (steps + 1) // 2)
        width = steps - lag + 1
        trajectory = np.ascontiguousarray(sliding_window_view(values, width, axis=1))
        leading = np.linalg.eigh(trajectory @ trajectory.mT)[1][:, :, -self.rank :]
        cleaned = leading @ (leading.mT @ trajectory)
        signal = np.zeros_like(values)
        for row in range(lag):
            signal[:, row : row + width] += cleaned[:, row]
        signal /= np.convolve(np.ones(lag), np.ones(width))
        return with_remainder(values, signal[:, None])

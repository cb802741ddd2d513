"""Multifractal detrended fluctuation analysis, or MF-DFA (Kantelhardt et al. 2002).

MF-DFA cuts the cumulative sum of the returns into segments, removes each segment's trend, and
measures how the remaining fluctuation grows with the segment's length. If small and large
fluctuations grow at different rates, the series is multifractal and its spectrum is wide.

As in Guo, Zhang and Liu (2022), the segments overlap, and the trend comes from empirical mode
decomposition (EMD) in place of a polynomial.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from foreband.inference.decomposers.emd import Emd
from foreband.inference.decomposers.method import Floats

ORDERS = np.arange(-10.0, 11.0)
"""The moment orders q. Negative ones stress calm segments, and positive ones volatile segments."""
FEWEST_RETURNS = 40
"""The number of returns that a spectrum needs."""
_FLAT = 1e-10
"""The share of the returns' variance below which a segment's fluctuation is only rounding error."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A multifractal spectrum. Each array is [orders], and is NaN if the returns do not vary."""

    hurst: Floats
    """The generalised Hurst exponent h(q)."""
    alpha: Floats
    """The singularity strength, or Hölder exponent, alpha(q)."""

    @property
    def tau(self) -> Floats:
        """The mass exponent, tau(q) = q h(q) - 1."""
        return ORDERS * self.hurst - 1

    @property
    def dimension(self) -> Floats:
        """The singularity spectrum, f(alpha) = q (alpha - h(q)) + 1."""
        return ORDERS * (self.alpha - self.hurst) + 1

    @property
    def width(self) -> float:
        """The range of alpha, which measures how multifractal the series is."""
        return float(np.ptp(self.alpha))

    @property
    def asymmetry(self) -> float:
        """The value of f at the least alpha, less its value at the greatest."""
        return float(self.dimension[self.alpha.argmin()] - self.dimension[self.alpha.argmax()])


def detrend_linear(segments: Floats) -> Floats:
    """Subtract its least-squares line from each row of `segments` [segments, steps]."""
    time = np.arange(segments.shape[1]) - (segments.shape[1] - 1) / 2
    slopes = segments @ time / (time @ time)
    return np.asarray(segments - segments.mean(axis=1, keepdims=True) - np.outer(slopes, time))


def detrend_emd(segments: Floats) -> Floats:
    """Subtract its EMD residue, which is its trend, from each row of `segments` [segments, steps].

    A segment with too few extrema for EMD has its least-squares line subtracted instead.
    """
    modes = min(segments.shape[1].bit_length(), 16)
    swings = Emd(modes=modes).split(segments)[:, :-1].sum(axis=1)
    return np.where(swings.any(axis=1, keepdims=True), swings, detrend_linear(segments))


def spectrum(
    returns: Floats,
    scales: list[int] | None = None,
    detrend: Callable[[Floats], Floats] = detrend_emd,
    overlap: float = 0.75,
) -> Spectrum:
    """Return the multifractal spectrum of a series of returns.

    Args:
        returns: Finite returns, as [steps].
        scales: The lengths of the segments, in steps. By default there are up to 8, spaced
            geometrically from 8 steps to a third of the series.
        detrend: A function that removes the trend from each row of [segments, steps].
        overlap: The share of a segment that the next one repeats. More than the default costs time
            and adds little.
    """
    if scales is None:
        scales = np.unique(np.geomspace(8, len(returns) // 3, 8).round().astype(int)).tolist()
    unknown = Spectrum(*np.full((2, len(ORDERS)), np.nan))
    if returns.std() <= 1e-9 * np.abs(returns).max():
        return unknown
    profile = np.cumsum(returns - returns.mean()) / returns.std()
    moments = []
    for scale in scales:
        stride = max(int(scale * (1 - overlap)), 1)
        newest_first = sliding_window_view(profile, scale)[::-stride]
        squares = (detrend(np.array(newest_first)) ** 2).mean(axis=1)
        # Flat segments are dropped. They would dominate the negative moments, even with a floor.
        squares = squares[squares > _FLAT]
        if not len(squares):
            return unknown
        moments.append(_moments(np.log(squares) / 2))
    size = np.log(scales) - np.log(scales).mean()
    return Spectrum(*np.tensordot(size / (size @ size), moments, axes=1))


def _moments(logs: Floats) -> Floats:
    """Return ln F_q and the derivative of q ln F_q in q, as [2, orders], at one scale.

    `logs` [segments] is the logarithm of each segment's fluctuation. The slopes of the two results
    against the logarithm of the scale are h and alpha, so alpha needs no numerical derivative of h.
    """
    powers = np.exp(np.outer(ORDERS, logs))
    at_zero = np.full(len(ORDERS), logs.mean())
    means = np.divide(np.log(powers.mean(axis=1)), ORDERS, out=at_zero, where=ORDERS != 0)
    return np.stack([means, powers @ logs / powers.sum(axis=1)])

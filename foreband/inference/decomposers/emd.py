"""Empirical mode decomposition (Huang et al. 1998), and CEEMDAN (Torres et al. 2011)."""

from functools import lru_cache
from typing import Annotated

import msgspec
import numpy as np

from foreband.inference.decomposers.method import Count, Decomposition, Floats, with_remainder
from foreband.jit import kernel

_MIRRORED = 2
"""The number of extrema of each kind that are mirrored beyond each end, to anchor the envelopes."""
_SIFT_TOLERANCE = 0.002
"""Sifting stops when the mean of the envelopes has less than this share of the mode's energy."""
_ROUNDING = 1e-10
"""A change below this share of the largest magnitude is rounding error, and makes no extremum."""


class Emd(Decomposition, frozen=True, kw_only=True):
    """Empirical mode decomposition (Huang et al. 1998), which splits a window into oscillations.

    The components are `modes` intrinsic mode functions, the fastest first, and then the residue. If
    a window has fewer modes, the rest are zero. If it has more, they stay in the residue.
    """

    modes: Annotated[int, msgspec.Meta(ge=1, le=16)] = 5
    sifts: Count = 8
    """The most sifting iterations for one mode."""

    def split(self, values: Floats) -> Floats:
        """Return the modes and the residue of each window, as [origins, modes + 1, steps]."""
        noise = self._noise(values.shape[1])
        modes = np.zeros((len(values), self.modes, values.shape[1]))
        for origin, window in enumerate(values):
            _decompose(window.copy(), noise, self.sifts, modes[origin])
        return with_remainder(values, modes)

    def _noise(self, steps: int) -> Floats:
        """Return the noise [modes, trials, steps] to add before sifting. Plain EMD adds none."""
        return np.zeros((self.modes, 1, steps))


class Ceemdan(Emd, frozen=True, kw_only=True):
    """Complete ensemble EMD with adaptive noise (CEEMDAN; Torres et al. 2011).

    Each mode is the mean over `trials` noisy copies of the residue, which keeps oscillations of
    different speeds from mixing in one mode. The noise is the same at every origin, so a result can
    be reproduced.
    """

    trials: Annotated[int, msgspec.Meta(ge=1, le=1000)] = 16
    noise: Annotated[float, msgspec.Meta(ge=0)] = 0.2
    """The size of the added noise, in standard deviations of the current residue."""

    def _noise(self, steps: int) -> Floats:
        return self.noise * _noise_by_mode(self.modes, self.trials, steps)


@lru_cache(maxsize=16)
def _noise_by_mode(modes: int, trials: int, steps: int) -> Floats:
    """Return noise [modes, trials, steps] of unit variance: white noise, and then its own modes."""
    # NumPy never changes this generator's stream, so a worker draws what training drew.
    white = np.random.RandomState(0).standard_normal(((trials + 1) // 2, steps))
    # With opposite pairs, the noise itself cancels from the mean of a few trials.
    white = np.concatenate([white, -white])[:trials]
    stages = np.concatenate([white[:, None], Emd(modes=modes).split(white)[:, : modes - 1]], axis=1)
    stages /= np.maximum(stages.std(axis=2, keepdims=True), 1e-12)
    return np.ascontiguousarray(stages.swapaxes(0, 1))


@kernel
def _decompose(residue: Floats, noise: Floats, sifts: int, modes: Floats) -> None:
    """Extract `modes` [modes, steps] one by one from `residue` [steps]. Both change in place."""
    steps, trials = len(residue), noise.shape[1]
    mode, mean = np.empty(steps), np.empty(steps)
    work = np.empty((4, steps + 2 * _MIRRORED + 2))
    min_change = 0.0
    for t in range(steps):
        min_change = max(min_change, _ROUNDING * abs(residue[t]))
    for k in range(len(modes)):
        if not _envelope_mean(residue, min_change, work, mean):
            return
        deviation = residue.std()
        for trial in range(trials):
            for t in range(steps):
                mode[t] = residue[t] + deviation * noise[k, trial, t]
            if _sift(mode, min_change, sifts, work, mean):
                for t in range(steps):
                    modes[k, t] += mode[t] / trials
        for t in range(steps):
            residue[t] -= modes[k, t]


@kernel
def _sift(mode: Floats, min_change: float, sifts: int, work: Floats, mean: Floats) -> bool:
    """Reduce `mode` in place to its fastest oscillation, and return False if it has none."""
    for done in range(sifts):
        if not _envelope_mean(mode, min_change, work, mean):
            return done > 0
        removed = energy = 0.0
        for t in range(len(mode)):
            removed += mean[t] ** 2
            energy += mode[t] ** 2
            mode[t] -= mean[t]
        if removed < _SIFT_TOLERANCE * energy:
            break
    return True


@kernel
def _envelope_mean(values: Floats, min_change: float, work: Floats, mean: Floats) -> bool:
    """Write the mean of the upper and lower envelopes into `mean`.

    Returns False if `values` has fewer than three extrema, and so no envelopes.
    """
    for t in range(len(mean)):
        mean[t] = 0.0
    extrema = 0
    for side in range(2):
        first, last, peaks = _knots(values, 1.0 - 2 * side, min_change, work)
        if not peaks:
            return False
        extrema += peaks
        _add_half_spline(work, first, last, mean)
    return extrema >= 3


@kernel
def _knots(values: Floats, sign: float, min_change: float, work: Floats) -> tuple[int, int, int]:
    """Write the times and heights of an envelope's knots to rows 0 and 1 of `work`.

    Returns the first and the last place used, and the number of peaks of `sign * values`.
    """
    end, oldest = len(values) - 1, _MIRRORED + 1
    newest, rose_at = oldest - 1, 0
    for t in range(1, end + 1):
        rise = sign * (values[t] - values[t - 1])
        if rise > min_change:
            rose_at = t
        elif rise < -min_change and rose_at:
            newest += 1
            # A flat top counts as one peak, at its middle.
            work[0, newest], work[1, newest] = (rose_at + t - 1) / 2, values[t - 1]
            rose_at = 0
    first, last, peaks = oldest, newest, newest - oldest + 1
    if not peaks:
        return first, last, peaks
    # An end that stands out beyond its nearest peak would otherwise lie outside the envelope.
    if sign * values[0] > sign * work[1, oldest]:
        first -= 1
        work[0, first], work[1, first] = 0.0, values[0]
    if sign * values[end] > sign * work[1, newest]:
        last += 1
        work[0, last], work[1, last] = end, values[end]
    for i in range(min(_MIRRORED, peaks)):
        first, last = first - 1, last + 1
        work[0, first], work[1, first] = -work[0, oldest + i], work[1, oldest + i]
        work[0, last], work[1, last] = 2 * end - work[0, newest - i], work[1, newest - i]
    return first, last, peaks


@kernel
def _add_half_spline(work: Floats, first: int, last: int, mean: Floats) -> None:
    """Add half the natural cubic spline through the knots, which reach beyond both ends."""
    time, height, factor, quadratic = work[0], work[1], work[2], work[3]
    factor[first] = quadratic[first] = quadratic[last] = 0.0
    for i in range(first + 1, last):
        before, after = time[i] - time[i - 1], time[i + 1] - time[i]
        slope_change = (height[i + 1] - height[i]) / after - (height[i] - height[i - 1]) / before
        pivot = 2 * (before + after) - before * factor[i - 1]
        factor[i], quadratic[i] = (
            after / pivot,
            (3 * slope_change - before * quadratic[i - 1]) / pivot,
        )
    for i in range(last - 1, first, -1):
        quadratic[i] -= factor[i] * quadratic[i + 1]
    t = 0
    for i in range(first, last):
        width = time[i + 1] - time[i]
        slope = (height[i + 1] - height[i]) / width - width * (
            2 * quadratic[i] + quadratic[i + 1]
        ) / 3
        cubic = (quadratic[i + 1] - quadratic[i]) / (3 * width)
        while t < len(mean) and t < time[i + 1]:
            elapsed = t - time[i]
            mean[t] += 0.5 * (
                height[i] + elapsed * (slope + elapsed * (quadratic[i] + elapsed * cubic))
            )
            t += 1

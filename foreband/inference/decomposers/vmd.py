"""Variational mode decomposition (Dragomiretskiy and Zosso 2014)."""

from typing import Annotated

import msgspec
import numpy as np

from foreband.inference.decomposers.method import Count, Decomposition, Floats, with_remainder
from foreband.jit import kernel

_TOLERANCE = 1e-7


class Vmd(Decomposition, frozen=True, kw_only=True):
    """Variational mode decomposition (VMD), which splits a window into narrow frequency bands.

    The components are the `modes` bands, the slowest first, and then the remainder.
    """

    modes: Annotated[int, msgspec.Meta(ge=1, le=32)] = 4
    alpha: Annotated[float, msgspec.Meta(gt=0)] = 2000.0
    """The penalty on bandwidth. A mode's filter is 1 / (1 + 2 alpha (frequency - centre)^2)."""
    iterations: Count = 200
    """The most iterations, if the modes do not converge sooner."""

    def split(self, values: Floats) -> Floats:
        """Return the modes and the remainder of each window, as [origins, modes + 1, steps]."""
        return with_remainder(values, self.modes_and_centres(values)[0])

    def modes_and_centres(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the modes [origins, modes, steps] and their centre frequencies [origins, modes].

        Frequencies are in cycles per step, and ascend. Each window is mirrored before its Fourier
        transform, so that its ends do not make a jump.
        """
        steps = values.shape[1]
        spectrum = np.fft.rfft(np.concatenate([values, values[:, ::-1]], axis=1))
        gains = np.zeros((len(values), self.modes, steps + 1))
        centres = np.tile(np.arange(self.modes) / (2 * self.modes), (len(values), 1))
        for origin, power in enumerate(np.abs(spectrum) ** 2):
            _fit_modes(power, float(self.alpha), self.iterations, gains[origin], centres[origin])
        order = np.argsort(centres, axis=1, kind="stable")
        gains = np.take_along_axis(gains, order[:, :, None], axis=1)
        modes = np.fft.irfft(gains * spectrum[:, None])[:, :, :steps]
        return modes, np.sort(centres, axis=1)


@kernel
def _fit_modes(
    power: Floats, alpha: float, iterations: int, gains: Floats, centres: Floats
) -> None:
    """Update `gains` [modes, bins] and `centres` [modes] in place until they converge.

    Each mode is the spectrum times a real gain, so the iteration needs only the `power` spectrum,
    and no complex numbers.
    """
    modes, bins = gains.shape
    left, spacing = np.ones(bins), 0.5 / (bins - 1)
    for _ in range(iterations):
        change = 0.0
        for k in range(modes):
            energy = moment = moved = 0.0
            for i in range(bins):
                free = left[i] + gains[k, i]
                gain = free / (1 + 2 * alpha * (i * spacing - centres[k]) ** 2)
                moved += (gain - gains[k, i]) ** 2 * power[i]
                energy += gain * gain * power[i]
                moment += gain * gain * power[i] * i * spacing
                gains[k, i], left[i] = gain, free - gain
            if energy > 0:
                centres[k] = moment / energy
                change += moved / energy
        if change < _TOLERANCE:
            return

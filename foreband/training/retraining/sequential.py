"""A group-sequential test of whether autocorrelated differences in loss have a negative mean.

The differences arrive in equal groups of steps. The test is repeated at each number of groups in
`LOOKS`, and each repeat is called a look. It stops for efficacy when the challenger is clearly
better, and for futility when it is unlikely to become so. The test is approximate in any finite
sample. It allows for shocks that last as long as one group.
"""

import numpy as np
from scipy import fft, special

from foreband.arrays import Floats
from foreband.stream.models.registry import LOOKS

_WARM_UP_GROUPS = 6
"""The number of groups before which a challenger may trail only because its online corrections are
still warming up."""
_LEAST_POWER = 0.1
"""The predictive power below which the test stops for futility."""
_DIVISORS = {
    1e-5: len(LOOKS),
    0.001: 13.2,
    0.01: 9.70,
    0.025: 8.19,
    0.05: 6.99,
    0.1: 5.66,
    0.2: 4.32,
    0.35: 3.26,
    0.5: 2.61,
}
"""For each overall significance, the divisor that gives the level of a single look.

The looks share most of their data, so a divisor is less than their number, which is Bonferroni's
bound. `python -m benchmarks.gate` finds these by simulation. Run it again if the test changes.
"""


def p_value(differences: Floats, groups: int) -> Floats:
    """Return the one-sided p-value for a negative mean of `differences` [..., steps].

    This is the equal-weighted cosine test (Lazarus, Lewis, Stock and Watson 2018). The long-run
    variance is the mean square of the lowest cosine frequencies. Those are nearly independent, so
    the statistic has Student's distribution however few they are. `groups` is the number of groups
    that the steps span, and sets how many frequencies are used. More would give more power, but
    would be misled by slow swings.
    """
    count = differences.shape[-1]
    frequencies = min(groups + 1, 4 + groups // 2, count - 1)
    amplitudes = fft.dct(differences, norm="ortho")[..., : frequencies + 1]
    # Overlapping forecasts damp the higher frequencies, which would understate the variance.
    damping = np.mean(np.sinc(np.arange(1, frequencies + 1) / (2 * groups)) ** 2)
    variance = np.mean(amplitudes[..., 1:] ** 2, axis=-1) / damping
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(special.stdtr(frequencies, amplitudes[..., 0] / np.sqrt(variance)))


def efficacy(significance: float) -> float:
    """Return the p-value below which any look promotes, for an overall `significance`.

    This is Pocock's (1977) boundary, the same at every look. It ignores the chance of stopping for
    futility, so it is somewhat conservative.

    >>> round(efficacy(0.05), 4)
    0.0072
    """
    known, divisors = zip(*_DIVISORS.items(), strict=True)
    return significance / float(np.interp(np.log(significance), np.log(known), divisors))


def futility(significance: float, groups: int) -> float:
    """Return the p-value at or above which the look after `groups` groups rejects.

    At that p-value, the predictive power (the chance of passing the last look, given the data so
    far) is `_LEAST_POWER`. The first few looks reject only a challenger that is significantly
    worse.

    >>> [round(futility(0.05, groups), 2) for groups in (3, 6, 12, 24)]
    [0.95, 0.45, 0.2, 0.01]
    """
    if groups < _WARM_UP_GROUPS:
        return 1 - significance
    fraction = groups / LOOKS[-1]
    z_efficacy, z_power = special.ndtri([efficacy(significance), _LEAST_POWER])
    return float(special.ndtr(z_efficacy * fraction**0.5 - z_power * (1 - fraction) ** 0.5))

"""Mediation by three regressions (Baron and Kenny 1986), and Sobel's (1982) test.

A cause may act on an outcome directly, or indirectly through a mediator, which Foreband calls the
channel.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import stats
from statsmodels.regression.linear_model import OLS

from foreband.arrays import Floats

SIGNIFICANCE = 0.05
"""The p-value below which a coefficient counts as different from zero."""


class Estimate(NamedTuple):
    """An estimated coefficient with its standard error."""

    value: float
    error: float

    @property
    def p_value(self) -> float:
        """The two-sided p-value against a true value of zero, by the normal approximation."""
        return float(2 * stats.norm.sf(abs(self.value / self.error)))

    @property
    def is_significant(self) -> bool:
        """True if the estimate differs from zero at the 5% level."""
        return self.p_value < SIGNIFICANCE


def sobel(a: Estimate, b: Estimate) -> Estimate:
    """Return the product of two estimates, with Sobel's first-order standard error.

    The result's value divided by its error is Sobel's z.
    """
    return Estimate(a.value * b.value, math.hypot(b.value * a.error, a.value * b.error))


class Paths(NamedTuple):
    """The four coefficients of a mediation model."""

    total: Estimate
    """The effect of the cause on the outcome, with the channel left out. Textbooks call it c."""
    a: Estimate
    """The effect of the cause on the channel."""
    b: Estimate
    """The effect of the channel on the outcome, with the cause held fixed."""
    direct: Estimate
    """The effect of the cause on the outcome, with the channel held fixed. Textbooks call it c'."""

    @classmethod
    def fit(cls, cause: Floats, channel: Floats, outcome: Floats, controls: Floats) -> Self:
        """Fit the three regressions by least squares, to arrays [rows] and `controls` [rows, k].

        All three have the same rows and controls, so total = direct + a * b holds exactly.
        """
        (total,), (a,) = (_slopes(each, [cause], controls) for each in (outcome, channel))
        b, direct = _slopes(outcome, [channel, cause], controls)
        return cls(total, a, b, direct)

    @property
    def indirect(self) -> Estimate:
        """The effect that passes through the channel, a * b."""
        return sobel(self.a, self.b)

    @property
    def verdict(self) -> str:
        """The kind of mediation, by Baron and Kenny's steps.

        It is "no effect" if the total effect is not significant, and "none" if a or b is not.
        Otherwise it is "partial" if a significant direct effect remains, and "full" if none does.
        """
        if not self.total.is_significant:
            return "no effect"
        # Sobel's z is smaller than that of a and of b, so it is not significant unless both are.
        if not (self.a.is_significant and self.b.is_significant):
            return "none"
        return "partial" if self.direct.is_significant else "full"

    @property
    def role(self) -> str:
        """The channel's role: "amplifier" if it adds to the direct effect, or else "buffer".

        It is empty unless mediation is partial, since only then can the signs of both effects be
        trusted.
        """
        if self.verdict != "partial":
            return ""
        return "amplifier" if self.indirect.value * self.direct.value > 0 else "buffer"


def _slopes(target: Floats, columns: list[Floats], controls: Floats) -> list[Estimate]:
    """Regress `target` on `columns`, `controls` and a constant. Return the slopes of `columns`."""
    design = np.column_stack([*columns, controls])
    scale = design.std(axis=0)
    design = np.column_stack([(design - design.mean(axis=0)) / scale, np.ones(len(design))])
    # Where the cause is a risk, the residuals grow with it, and plain standard errors would be too
    # small. HC1 errors are robust to such heteroskedasticity.
    fit = OLS(target, design).fit(cov_type="HC1")
    return [Estimate(fit.params[k] / scale[k], fit.bse[k] / scale[k]) for k in range(len(columns))]

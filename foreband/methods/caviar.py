"""CAViaR, or conditional autoregressive value at risk (Engle and Manganelli 2004).

A quantile V of the next return follows its own last value and the newest return r, in one of four
forms. V is signed, so a lower tail's is negative. Returns must be scaled to about unit size.

    symmetric    V' = b1 + b2 V + b3 |r|
    asymmetric   V' = b1 + b2 V + b3 max(r, 0) + b4 min(r, 0)
    garch        V' = ±sqrt(b1 + b2 V² + b3 r²)
    adaptive     V' = V + b1 (1 / (1 + exp(10 (r - V))) - level), where b1 is negative
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from foreband.arrays import Floats
from foreband.jit import kernel

FORMS = ("symmetric", "asymmetric", "garch", "adaptive")
_SYMMETRIC, _ASYMMETRIC, _GARCH, _ADAPTIVE = range(4)
_SHARPNESS = 10.0
"""The steepness of the logistic curve that stands for a hit in the adaptive form."""
_FREE, _POSITIVE, _STABLE = (None, None), (0, None), (0, 0.999)
_BOUNDS: dict[str, list[tuple[float | None, float | None]]] = {
    "symmetric": [_FREE, _STABLE, _FREE],
    "asymmetric": [_FREE, _STABLE, _FREE, _FREE],
    "garch": [_POSITIVE, _STABLE, _POSITIVE],
    "adaptive": [(None, 0)],
}


def advance(form: int, b: Any, level: Any, quantile: Any, move: Any) -> Any:
    """Return the quantile that follows `quantile` after the return `move`.

    `form` is an index into `FORMS`, and `b` holds the coefficients. The body is plain arithmetic,
    so that it works both on numbers in numba and on tensors in a traced graph.
    """
    if form == _SYMMETRIC:
        return b[0] + b[1] * quantile + b[2] * abs(move)
    if form == _ASYMMETRIC:
        rise = (move + abs(move)) / 2
        return b[0] + b[1] * quantile + b[2] * rise + b[3] * (move - rise)
    if form == _GARCH:
        sign = 1.0 - 2.0 * (level < 0.5)
        return sign * (b[0] + b[1] * quantile * quantile + b[2] * move * move) ** 0.5
    return quantile + b[0] * (1 / (1 + math.e ** (_SHARPNESS * (move - quantile))) - level)


_advance = kernel(advance)


@kernel
def _run(
    form: int, coefficients: Floats, level: float, start: float, returns: Floats, out: Floats
) -> None:
    """Run the recursion over `returns` [steps, paths], and write the last k quantiles to `out`.

    `out` is [k, paths]. Its last row is the quantile for the step after the last return.
    """
    b = coefficients[0], coefficients[1], coefficients[2], coefficients[3]
    quantiles = np.full(returns.shape[1], start)
    for step in range(len(returns) + 1):
        line = step - (len(returns) + 1 - len(out))
        if line >= 0:
            for path in range(len(quantiles)):
                out[line, path] = quantiles[path]
        if step < len(returns):
            for path in range(len(quantiles)):
                quantiles[path] = _advance(form, b, level, quantiles[path], returns[step, path])


class Caviar(NamedTuple):
    """A CAViaR model of the quantile at `level`, in one of the `FORMS`."""

    form: str
    level: float
    start: float
    """The quantile before the first return."""
    coefficients: Floats
    """The coefficients b1, b2 and so on, as many as the form has."""

    @property
    def padded(self) -> Floats:
        """The coefficients as [4], with zeros for those that the form lacks."""
        return np.concatenate([self.coefficients, np.zeros(4 - len(self.coefficients))])

    def quantiles(self, returns: Floats, newest: int) -> Floats:
        """Run the recursion over `returns` [steps, paths], and return its `newest` quantiles.

        The result is [newest, paths]. Its last row is the forecast for the step after the returns.

        >>> model = Caviar("symmetric", 0.05, -2.0, np.array([-0.1, 0.5, -1.0]))
        >>> model.quantiles(np.array([[3.0], [0.0]]), 3).ravel().round(2).tolist()
        [-2.0, -4.1, -2.15]
        """
        out, returns = np.empty((newest, returns.shape[1])), np.ascontiguousarray(returns, float)
        _run(FORMS.index(self.form), self.padded, self.level, self.start, returns, out)
        return out


def fit_caviar(
    form: str,
    level: float,
    start: float,
    returns: Floats,
    outcomes: Floats,
    starts: int = 200,
    seed: int = 0,
) -> Caviar:
    """Fit a CAViaR model by minimising its pinball loss.

    The recursion runs from the quantile `start` over `returns` [steps, paths], and its last
    quantiles are scored against `outcomes` [newest, paths]. So a caller can score one long path at
    every step, or many short paths at their ends. The loss has local minima, so the Nelder-Mead
    method refines the best two of `starts` random guesses.
    """
    returns = np.ascontiguousarray(returns, float)

    def loss(coefficients: Floats) -> float:
        model = Caviar(form, level, start, coefficients)
        miss = outcomes - model.quantiles(returns, len(outcomes))
        return float(level * miss.sum() - np.minimum(miss, 0).sum()) / miss.size

    guesses = _guesses(form, float(np.quantile(outcomes, level)), returns, starts, seed)
    options = {"xatol": 1e-3, "fatol": 1e-6, "maxfev": 500}
    found = [
        minimize(loss, guess, method="Nelder-Mead", bounds=_BOUNDS[form], options=options)
        for guess in sorted(guesses, key=loss)[:2]
    ]
    return Caviar(form, level, start, min(found, key=lambda each: each.fun).x)


def _guesses(form: str, usual: float, returns: Floats, count: int, seed: int) -> Floats:
    """Draw starting points [count, coefficients] whose long-run quantile is about `usual`."""
    random = np.random.default_rng(seed)
    memory, share = 0.999 * np.sqrt(random.random(count)), random.random(count)
    if form == "adaptive":
        return -2 * share[:, None] ** 2
    power = 2 if form == "garch" else 1
    inflow = (1 - memory) * usual**power
    slope = inflow * share / max(np.mean(np.abs(returns) ** power), 1e-9)
    if form != "asymmetric":
        return np.column_stack([inflow * (1 - share), memory, slope])
    tilt = random.uniform(-1, 1, count) * random.random(count)
    return np.column_stack([inflow * (1 - share), memory, tilt + slope, tilt - slope])

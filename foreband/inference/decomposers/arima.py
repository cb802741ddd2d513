"""ARIMA, fitted afresh to each window by the two regressions of Hannan and Rissanen (1982).

A long autoregression estimates the innovations. A second regression, on lagged values and those
innovations, gives the ARMA coefficients. Both are least squares, so no optimiser is needed.
"""

from typing import Annotated

import msgspec
import numpy as np

from foreband.inference.decomposers.method import Floats, Method
from foreband.jit import kernel

Lags = Annotated[int, msgspec.Meta(ge=0, le=12)]
Differences = Annotated[int, msgspec.Meta(ge=0, le=2)]

_MAX_SEARCHED_ORDER = 4
"""The highest p and q that the search for an order tries."""
_DICKEY_FULLER = -2.88
"""The 5% critical value of the Dickey-Fuller test with a constant, at about 100 steps."""
_MIN_STEPS = 16


class Arima(Method, frozen=True, kw_only=True):
    """A decomposer whose result is the ARIMA forecast of its source, as [origins, horizon].

    >>> Arima(order=(0, 1, 0)).run(np.arange(20.0)[None], 3).round(6)
    array([[20., 21., 22.]])
    """

    order: tuple[Lags, Differences, Lags] | None = None
    """The order (p, d, q).

    If None, each window chooses d by a unit-root test, and p and q by BIC.
    """
    period: Annotated[int, msgspec.Meta(ge=0)] = 0
    """The lag of a seasonal difference in steps, which gives (p, d, q)(0, 1, 0), or 0 for none."""

    def run(self, values: Floats, horizon: int) -> Floats:
        """Fit each window of `values` [origins, steps], and return forecasts [origins, horizon]."""
        forecasts = np.empty((len(values), horizon))
        for origin, window in enumerate(values):
            forecasts[origin] = self._seasonal(window, horizon)
        return forecasts

    def _seasonal(self, values: Floats, horizon: int) -> Floats:
        """Forecast one window, with the seasonal difference if the window is long enough."""
        period = self.period
        if not 0 < period <= len(values) - _MIN_STEPS:
            return self._plain(values, horizon)
        changes = self._plain(values[period:] - values[:-period], horizon)
        path = np.concatenate([values[-period:], changes])
        for step in range(horizon):
            path[period + step] += path[step]
        return path[period:]

    def _plain(self, values: Floats, horizon: int) -> Floats:
        """Difference one window d times, forecast it by ARMA, and undo the differencing."""
        p, d, q = self.order or (
            _MAX_SEARCHED_ORDER,
            int(_has_unit_root(values)),
            _MAX_SEARCHED_ORDER,
        )
        ends = []
        for _ in range(d):
            ends.append(values[-1])
            values = values[1:] - values[:-1]
        forecast = _arma(values, p, q, self.order is None, horizon)
        for end in reversed(ends):
            forecast = end + forecast.cumsum()
        return forecast


@kernel
def _has_unit_root(values: Floats) -> bool:
    """Return True unless the test of Dickey and Fuller (1979) rejects a unit root at 5%."""
    count = len(values) - 1
    level, drift = values[:count].mean(), (values[count] - values[0]) / count
    spread = cross = total = 0.0
    for t in range(count):
        before, change = values[t] - level, values[t + 1] - values[t] - drift
        spread, cross, total = spread + before**2, cross + before * change, total + change**2
    variance = (total - cross**2 / spread) / (count - 2)
    return not cross / np.sqrt(variance * spread) < _DICKEY_FULLER


@kernel
def _arma(values: Floats, p: int, q: int, search: bool, horizon: int) -> Floats:
    """Fit ARMA(p, q) with a mean, and return its forecast [horizon].

    With `search`, the order with the lowest BIC up to (p, q) is used. A short window lowers both.
    """
    steps, mean = len(values), values.mean()
    p, q = min(p, steps // 8), min(q, steps // 12)
    # Row 0 holds the values and row 1 their innovations, which are zero in the future.
    past = np.zeros((2, steps + horizon))
    for t in range(steps):
        past[0, t] = values[t] - mean
    zero = len(values[:0])  # zero, but not a literal, for which Numba would compile twice
    long = min(2 * (p + q) + 2, steps // 5) if q else zero
    if q:
        weights, _ = _regress(_moments(past, long, zero, long, steps), long, long, zero)
        for t in range(long, steps):
            past[1, t] = past[0, t] - _predict(past, t, weights, long)

    start = max(long + q, p)
    moments, count = _moments(past, p, q, start, steps), steps - start
    weights, lags, best = np.zeros(0), zero, np.inf
    for ar in range(0 if search else p, p + 1):
        for ma in range(0 if search else q, q + 1):
            found, unexplained = _regress(moments, p, ar, ma)
            bic = count * np.log(unexplained) + (ar + ma) * np.log(count)
            if bic < best:
                weights, lags, best = found, ar, bic

    # Least squares may put a root just outside the unit circle, which a long horizon magnifies.
    for _ in range(1000):
        if _is_stationary(weights, lags):
            break
        for lag in range(lags):
            weights[lag] *= 0.995 ** (lag + 1)
    forecast = np.empty(horizon)
    for t in range(steps, steps + horizon):
        past[0, t] = _predict(past, t, weights, lags)
        forecast[t - steps] = mean + past[0, t]
    return forecast


@kernel
def _predict(past: Floats, t: int, weights: Floats, lags: int) -> float:
    """Predict step `t`. The first `lags` weights apply to values, and the rest to innovations."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * (past[0, t - 1 - i] if i < lags else past[1, t - 1 - i + lags])
    return total


@kernel
def _moments(past: Floats, p: int, q: int, start: int, stop: int) -> Floats:
    """Return the sums of cross products of p lagged values, q lagged innovations and the value.

    The result is [p + q + 1, p + q + 1], and only its lower triangle is filled.
    """
    moments, terms = np.zeros((p + q + 1, p + q + 1)), np.empty(p + q + 1)
    for t in range(start, stop):
        for i in range(p + q):
            terms[i] = past[0, t - 1 - i] if i < p else past[1, t - 1 - i + p]
        terms[p + q] = past[0, t]
        for i in range(p + q + 1):
            for j in range(i + 1):
                moments[i, j] += terms[i] * terms[j]
    return moments


@kernel
def _regress(moments: Floats, p: int, ar: int, ma: int) -> tuple[Floats, float]:
    """Regress the value on `ar` lagged values and `ma` innovations, by Cholesky factorisation.

    `moments` holds `p` lagged values. Returns the weights and the residual sum of squares.
    """
    size, last = ar + ma, len(moments) - 1
    ridge = 1e-9 * moments[last, last] + 1e-300
    places = np.empty(size + 1, np.int64)
    for i in range(size + 1):
        places[i] = last if i == size else i if i < ar else i - ar + p
    root = np.zeros((size + 1, size + 1))
    for i in range(size + 1):
        for j in range(i + 1):
            rest = moments[places[i], places[j]]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = np.sqrt(max(rest, 0.0) + ridge) if i == j else rest / root[j, j]
    weights = np.zeros(size)
    for i in range(size - 1, -1, -1):
        rest = root[size, i]
        for k in range(i + 1, size):
            rest -= root[k, i] * weights[k]
        weights[i] = rest / root[i, i]
    return weights, root[size, size] ** 2


@kernel
def _is_stationary(weights: Floats, lags: int) -> bool:
    """Return whether the first `lags` weights make a stationary autoregression.

    They do if every partial autocorrelation lies inside (-1, 1). Those come from running the
    Levinson-Durbin recursion backwards.
    """
    shorter = weights.copy()
    for order in range(lags - 1, -1, -1):
        longer, partial = shorter.copy(), shorter[order]
        if abs(partial) >= 1:
            return False
        for i in range(order):
            shorter[i] = (longer[i] + partial * longer[order - 1 - i]) / (1 - partial**2)
    return True

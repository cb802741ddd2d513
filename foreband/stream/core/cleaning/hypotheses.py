"""Bayesian model comparison of six explanations for a run of suspected outliers.

Each hypothesis predicts the run's next reading, mostly from what the series would usually read, and
has a survival function for how long such a run lasts. Its posterior probability is proportional to
its prior, times the likelihood of the run's readings, times the probability of having lasted so
long. While the run is open, forecasts are a mixture over the hypotheses (Bayesian model averaging).
The hypotheses and their constants are our own heuristics.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.cleaning.outliers import LARGEST_PLAUSIBLE

FAULT, BURST, ADDED, SCALED, FLAT, EARLIER = range(6)
"""The hypotheses:

- `FAULT`: the meter is wrong, and the series itself is as usual.
- `BURST`: a passing excess over the usual pattern, whose size follows a random walk.
- `ADDED`: a level shift, so the usual pattern plus a constant.
- `SCALED`: a change of scale, so the usual pattern times a factor.
- `FLAT`: one constant value.
- `EARLIER`: a return to the long-term pattern that the series had left; see `features.regimes`.
"""
COUNT = EARLIER + 1
"""The number of hypotheses."""
CHANCE, OFFSET, GAIN, NOISE = range(4)
"""The last axis of `describe`'s output."""

_PRIORS = (1.0, 0.6, 0.16, 0.16, 0.08, 0.3)
"""The prior weight of each hypothesis, relative to `FAULT`."""
_USUAL_SIZE = 4.0
"""The size, in usual ranges, beyond which the odds that an outlier is real fall with its square."""
_PERMANENT_SHARE = 0.12
"""The share of the changes of level, scale or pattern that are permanent."""
_BURST_VOLATILITY = 0.45
"""The scale of a burst's change in one step, as a share of its size."""
_UNEXPLAINED = 10.0
"""The error, in units of a hypothesis' noise, from which it does not explain a reading."""
_LEAST_HAZARD = 0.02
"""The least probability that a run ends at any one step."""
_RULED_OUT, _TINY = -1e4, 1e-150
"""The log weight of an impossible hypothesis, and the least noise, which keeps divisions finite."""


class Usual(NamedTuple):
    """The expected reading at one time if there were no run, in the series' units."""

    value: float
    """The seasonal profile."""
    noise: float
    """The standard deviation of readings around that profile."""
    span: float
    """The width of the series' usual range, which is infinite while it is unknown."""
    earlier: float
    """The value of the long-term pattern, or NaN if it has none for this time."""
    earlier_noise: float
    """The standard deviation of readings around the long-term pattern."""


class Run(NamedTuple):
    """The open run of suspected outliers of each series, and the marks that earlier runs left."""

    first: Integers
    """[series] The slot at which the run began, or `NEVER` if none is open."""
    readings: Integers
    """[series] The number of readings that have been weighed in the run."""
    unexplained: Integers
    """[series] The number of consecutive readings that no hypothesis explains."""
    announced: Flags
    """[series] True once the run has been reported as a level shift."""
    evidence: Floats
    """[series, COUNT] The log of prior times likelihood, up to a constant for each series."""
    misfit: Floats
    """[series, COUNT] The sum of squared errors, each divided by the prior noise variance."""
    excess: Floats
    """[series] The run's last reading minus its usual value, in the series' units."""
    sums: Floats
    """[series, 4] The run's sums of y, u, y * u and u * u, for readings y and usual values u."""
    history_from: Integers
    """[series] The first slot of the last adopted run. Earlier slots cannot be repaired, since
    their readings were at another level.
    """
    break_slot: Integers
    """[series] The slot of the last structural break. Forecasts issued before it missed for a
    reason that is over, so nothing learns from their errors.
    """


def initial() -> Run:
    """Return the state of one series with no run."""
    return Run(
        first=np.full(1, NEVER),
        readings=np.zeros(1, np.int64),
        unexplained=np.zeros(1, np.int64),
        announced=np.zeros(1, np.bool_),
        evidence=np.zeros((1, COUNT)),
        misfit=np.zeros((1, COUNT)),
        excess=np.zeros(1),
        sums=np.zeros((1, 4)),
        history_from=np.full(1, NEVER),
        break_slot=np.full(1, NEVER),
    )


@routine
def is_open(run: Run, row: int) -> bool:
    """Return whether the series is in a run of suspected outliers."""
    return bool(run.first[row] != NEVER)


@routine
def begin(run: Run, row: int, first: int, value: float, usual: Usual, was_flat: bool) -> None:
    """Open a run that starts at slot `first`, with `value` as its first reading, and set priors.

    `was_flat` says that all readings since `first` have been the same, which favours `FLAT`.
    """
    run.first[row], run.readings[row], run.announced[row] = first, 0, False
    excess = max(abs(value - usual.value), usual.noise)
    odds_of_real = -np.log1p(min(excess / (_USUAL_SIZE * usual.span), 1e100) ** 2)
    for k in range(COUNT):
        run.evidence[row, k] = np.log(_PRIORS[k]) + odds_of_real * (FAULT < k < EARLIER)
        run.misfit[row, k] = 0.0
    # Only the long-term pattern predicts the first reading, since the others are fitted to it. Its
    # likelihood is compared with a uniform density over four times the excess.
    run.evidence[row, EARLIER] += _log_density(value - usual.earlier, usual.earlier_noise)
    run.evidence[row, EARLIER] += np.log(4 * excess)
    run.evidence[row, FLAT] += 12.0 * was_flat
    if excess > LARGEST_PLAUSIBLE * usual.span:
        run.evidence[row, FLAT] = _RULED_OUT
    for j in range(4):
        run.sums[row, j] = 0.0
    _add(run, row, value, usual)


@routine
def weigh(run: Run, row: int, value: float, usual: Usual) -> None:
    """Add a reading to the run, and update each hypothesis' evidence by Bayes' rule."""
    best = -np.inf
    for k in range(BURST, COUNT):
        offset, gain, assumed, noise = _predict(run, row, k, usual)
        error = value - offset - gain * usual.value
        run.evidence[row, k] += _log_density(error, noise)
        run.misfit[row, k] += min(abs(error) / assumed, 1e3) ** 2
        best = max(best, run.evidence[row, k])
    # A faulty meter repeats itself, or gives a number of any size at all.
    repeat = _log_density(value - _mean(run, row), _flat_noise(usual))
    anything = -np.log(40 * max(abs(value - usual.value), usual.noise))
    run.evidence[row, FAULT] += max(repeat, anything) - np.log(2)
    best = max(best, run.evidence[row, FAULT])
    for k in range(COUNT):
        run.evidence[row, k] = max(run.evidence[row, k] - best, _RULED_OUT)
    _add(run, row, value, usual)


@routine
def has_ended(run: Run, row: int, sizes: Sizes, slot: int, value: float, usual: Usual) -> bool:
    """Return whether a reading within the usual range more likely ends the run than continues it.

    The usual pattern and the run may predict the same value, as on a solar park's night. So only
    the standardised errors are compared, and a hypothesis gains nothing from having less noise.
    """
    age, ends, goes_on = slot - run.first[row], 0.0, 0.0
    for k in range(COUNT):
        weight = _posterior(run, row, k, sizes, age - 1)
        hazard = 1 - np.exp(_log_survival(k, sizes, age) - _log_survival(k, sizes, age - 1))
        ends += weight * (1.0 if k <= BURST else max(hazard, _LEAST_HAZARD))
        surprise = _standardised_error(run, row, k, value, usual) if k > BURST else np.inf
        if surprise < _UNEXPLAINED:
            goes_on += weight * np.exp(_log_density(surprise, 1.0))
    as_usual = min(abs(value - usual.value) / usual.noise, _UNEXPLAINED)
    return bool(ends * np.exp(_log_density(as_usual, 1.0)) >= goes_on)


@routine
def is_unexplained(run: Run, row: int, sizes: Sizes, slot: int, value: float, usual: Usual) -> bool:
    """Return whether a reading is an outlier under every hypothesis that is still plausible.

    This is never so before the run has three readings, or while a faulty meter is plausible.
    """
    if run.readings[row] < 3:
        return False
    for k in range(COUNT):
        is_possible = _posterior(run, row, k, sizes, slot - run.first[row]) > 0.001
        if is_possible and (
            k == FAULT or _standardised_error(run, row, k, value, usual) < _UNEXPLAINED
        ):
            return False
    return True


@routine
def likeliest(run: Run, row: int, sizes: Sizes, slot: int) -> int:
    """Return the hypothesis with the highest posterior probability at `slot`."""
    age, best, most = slot - run.first[row], FAULT, -np.inf
    for k in range(COUNT):
        weight = run.evidence[row, k] + _log_survival(k, sizes, age)
        best, most = k if weight > most else best, max(weight, most)
    return best


@routine
def chance(run: Run, row: int, k: int, sizes: Sizes, slot: int, ahead: int) -> float:
    """Return the probability that hypothesis `k` holds and lasts `ahead` steps beyond `slot`."""
    age = slot - run.first[row]
    lasting = _log_survival(k, sizes, age + ahead) - _log_survival(k, sizes, age)
    return float(_posterior(run, row, k, sizes, age) * np.exp(lasting))


@routine
def transform(run: Run, row: int, k: int) -> tuple[float, float]:
    """Return the least-squares offset and gain that map the usual pattern onto the run.

    `k` is `ADDED`, whose gain is 1, or `SCALED`, whose offset is 0. A gain that is not positive and
    finite is returned as NaN.
    """
    if k == ADDED:
        return _mean(run, row) - run.sums[row, 1] / run.readings[row], 1.0
    gain = run.sums[row, 2] / run.sums[row, 3]
    return 0.0, gain if 0 < gain < np.inf else np.nan


@routine
def describe(
    run: Run, row: int, sizes: Sizes, slot: int, ahead: int, usual: Usual, out: Floats
) -> None:
    """Write to `out` [COUNT, 4] the mixture that is expected `ahead` steps after `slot`.

    Each line is one component: with probability `CHANCE`, the reading is `OFFSET` plus `GAIN` times
    the usual forecast, with noise of scale `NOISE`. Offset and noise are in the series' units. The
    line of `FAULT` is the usual forecast itself, and also takes the probability that the run has
    ended by then.
    """
    out[FAULT, CHANCE], out[FAULT, OFFSET], out[FAULT, GAIN] = 1.0, 0.0, 1.0
    out[FAULT, NOISE] = usual.noise
    for k in range(BURST, COUNT):
        offset, gain, _, noise = _predict(run, row, k, usual)
        is_possible = np.isfinite(offset + gain + noise)
        out[k, CHANCE] = chance(run, row, k, sizes, slot, ahead) if is_possible else 0.0
        out[k, OFFSET], out[k, GAIN], out[k, NOISE] = offset, gain, noise
        out[FAULT, CHANCE] -= out[k, CHANCE]


@routine
def _predict(run: Run, row: int, k: int, usual: Usual) -> tuple[float, float, float, float]:
    """Return hypothesis `k`'s offset and gain on the usual value, and its prior and fitted noise.

    The fitted noise is the prior one, rescaled by the run's errors so far. `k` is not `FAULT`.
    """
    count, prior_count = run.readings[row], 4.0
    if k == BURST:
        offset, gain = run.excess[row], 1.0
        assumed = _BURST_VOLATILITY * abs(offset) + usual.noise
    elif k == FLAT:
        offset, gain, assumed, prior_count = _mean(run, row), 0.0, _flat_noise(usual), 1.0
    elif k == EARLIER:
        offset, gain, assumed = usual.earlier, 0.0, usual.earlier_noise
    else:
        offset, gain = transform(run, row, k)
        leverage = 1 / count if k == ADDED else usual.value**2 / run.sums[row, 3]
        assumed = gain * usual.noise * np.sqrt(1 + leverage)
    # The fitted noise may grow only threefold, or a hypothesis could come to explain anything.
    ratio = np.sqrt((prior_count + run.misfit[row, k]) / (prior_count + count - 1))
    assumed = max(assumed, _TINY)
    return offset, gain, assumed, assumed * (1.0 if k == BURST else clamp(ratio, 0.0, 3.0))


@routine
def _standardised_error(run: Run, row: int, k: int, value: float, usual: Usual) -> float:
    """Return the absolute error of hypothesis `k` on a reading, in units of its noise."""
    offset, gain, _, noise = _predict(run, row, k, usual)
    return abs(value - offset - gain * usual.value) / noise


@routine
def _log_survival(k: int, sizes: Sizes, age: int) -> float:
    """Return the log probability that a run of kind `k` lasts `age` steps beyond its start.

    Faults end at a constant rate, and bursts and flat runs have power-law tails. The rest decay
    exponentially to the share that is permanent.
    """
    if k == FAULT:
        return float(age * np.log(0.35))
    two_hours = max(sizes.short / 12, 2.0)
    if k == BURST:
        return float(-2 * np.log1p(age / two_hours))
    if k == FLAT:
        return float(-0.5 * np.log1p(age / (12 * two_hours)))
    return float(np.log(_PERMANENT_SHARE + (1 - _PERMANENT_SHARE) * np.exp(-age / two_hours)))


@routine
def _posterior(run: Run, row: int, k: int, sizes: Sizes, age: int) -> float:
    """Return the posterior probability of hypothesis `k`, for a run that has lasted `age` steps."""
    own, total = run.evidence[row, k] + _log_survival(k, sizes, age), 0.0
    for other in range(COUNT):
        total += np.exp(run.evidence[row, other] + _log_survival(other, sizes, age) - own)
    return 1 / total


@routine
def _log_density(error: float, scale: float) -> float:
    """Return the log density of Student's t with four degrees of freedom and the given scale.

    A result that is not finite, as for a hypothesis that predicts NaN, becomes `_RULED_OUT`.
    """
    density = np.log(0.375 / scale) - 2.5 * np.log1p(min(abs(error) / scale, 1e100) ** 2 / 4)
    return float(density) if np.isfinite(density) else _RULED_OUT


@routine
def _flat_noise(usual: Usual) -> float:
    """Return the noise of a meter that repeats itself: at most 0.2% of the usual range."""
    return max(min(0.002 * usual.span, usual.noise), _TINY)


@routine
def _mean(run: Run, row: int) -> float:
    return float(run.sums[row, 0] / run.readings[row])


@routine
def _add(run: Run, row: int, value: float, usual: Usual) -> None:
    """Add a reading to the run's count and sums."""
    run.readings[row] += 1
    run.unexplained[row], run.excess[row] = 0, value - usual.value
    run.sums[row, 0] += value
    run.sums[row, 1] += usual.value
    run.sums[row, 2] += value * usual.value
    run.sums[row, 3] += usual.value**2

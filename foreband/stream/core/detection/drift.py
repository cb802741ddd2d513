"""Detects drift with the Page-Hinkley test (Page, 1954; Hinkley, 1971), as River implements it.

Drift is a lasting change for the worse, in a series or in the model's accuracy on it. Calibration
keeps coverage on target even as a model decays, so coverage alone would not reveal it. Each
*period* (a day, or a step if that is longer) is therefore summarised in four `SIGNALS`. The newest
`RECENT` periods are converted to z-scores against the earlier ones, which are the *reference*, and
the test looks for a lasting rise in each signal.

The test is run afresh over the stored signals when a period ends. This keeps the state in plain
arrays, with no River object to pickle.

That test cannot serve a series that is too young for a reference, or one in its cool-down, whose
newest periods still hold the last drift. These get a simpler test, for a *sudden* change of shape.

In changeable weather, a shift of the clock may pass both tests. So a smaller rise of `shape` also
counts, in any series, if the daily pattern has `_moved` to other hours.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Floats, Integers, Singles
from foreband.jit import kernel, routine
from foreband.stream.core.base.numeric import clamp

SIGNALS = ("loss", "coverage", "shape", "level")
"""The names of the signals that are tested.

- `loss` is the model's absolute error divided by the fallback's.
- `coverage` is the share of readings outside the published reference interval.
- `shape` is the mean absolute change, from step to step, of the seasonal decomposition's remainder.
- `level` is the absolute change in the mean trend since the previous period.
"""
_LOSS, _COVERAGE, _SHAPE, _LEVEL = range(len(SIGNALS))

PERIODS = 63
"""The number of periods that are stored for each signal."""
RECENT = 14
"""The number of newest periods that are tested against the rest."""
_MIN_REFERENCE_PERIODS = 14
"""The fewest reference periods with a known signal for which the test is run."""
_MAX_Z_SCORE = 4.0
"""The limit on the size of a z-score, so that one extreme period cannot raise an alert."""
_MIN_DEVIATION = 0.07
"""A floor on the reference's standard deviation, to which it is added in quadrature."""
_NOMINAL_MISS_RATE = 0.1
"""The lowest share of misses that serves as a reference. Intervals that were too wide, and then
begin to miss as often as they should, have not drifted."""
_ALLOWANCE = 1.0
"""The test's `delta`: the rise in each period that it tolerates, in standard deviations."""
_THRESHOLD = 5.0
"""The cumulative rise beyond the allowance at which the test fires, in standard deviations."""
_FORGETTING_MARGIN = 0.5
"""A safety margin for `_could_fire`, larger than what River's forgetting factor can add to a
rise."""
_SUDDEN_PERIODS, _LEAST_BEFORE = 2, 7
"""The number of periods that make a sudden change, and the fewest known periods before them."""
_SUDDEN_Z_SCORE, _SUDDEN_MARGIN = 3.0, 0.3
"""The z-score that each of those must reach against the `RECENT` periods before, and the logarithm
of the factor by which it must exceed them all."""
_LARGEST_FADING = 0.7
"""The logarithm of the factor by which the signal may fall from one of them to the next. If it
falls by more, the second is only what one wild period left in the seasons."""
_MOVED_Z_SCORE = 1.5
"""The z-score that each of those must reach if the daily pattern has also moved."""
_ALIKE, _UNLIKE = 0.85, 0.5
"""The correlations above which two days have the same pattern, and below which they do not."""
_DAYS, _LEAST_STEPS_A_DAY = 7, 12
"""The days that `_moved` reads, and the fewest steps in each for a correlation to mean anything."""
LEAST_COOL_DOWN = _SUDDEN_PERIODS + 1
"""The fewest periods between any two alerts of a series, so that one change cannot raise both."""


class Drift(NamedTuple):
    """The drift signals of each series, for the current period and for past ones."""

    period: Integers
    """[series] The index of the current period."""
    sums: Floats
    """[series, signals, 2] The numerator and denominator of each signal in the current period."""
    history: Singles
    """[series, signals, PERIODS] Past signals, oldest first, with NaN where unknown. `coverage` is
    stored as its square root, and the others as their logarithms."""
    trend: Floats
    """[series, 2] The previous period's mean trend and the newest remainder, in the series'
    units."""
    alerted: Integers
    """[series] The index of the period in which the last alert was raised, or `NEVER`."""


class Evidence(NamedTuple):
    """The contribution of each origin's reading to the signals.

    Unless stated, arrays are [origins] and in the series' units, with NaN where unknown.
    """

    model_error: Floats
    fallback_error: Floats
    """The absolute errors of the champion and of the fallback, each summed over the horizons."""
    missed: Floats
    """The share of the published intervals for this reading that it fell outside."""
    trend: Floats
    remainder: Floats
    """The trend and the remainder of the seasonal decomposition at this reading."""
    window: Singles
    """[origins, 2, window] See `Origins.window`."""


class Finding(NamedTuple):
    """A drift that was detected in one signal of one series."""

    origin: int
    """The index in the batch of the origin at which it was detected."""
    signal: str
    """One of `SIGNALS`."""
    surprise: float
    """The signal's mean z-score over the last three periods, or the least in a sudden change."""


def initial() -> Drift:
    """Return the state of one new series, which has no signals yet."""
    return Drift(
        period=np.full(1, NEVER),
        sums=np.zeros((1, len(SIGNALS), 2)),
        history=np.full((1, len(SIGNALS), PERIODS), np.nan, np.float32),
        trend=np.full((1, 2), np.nan),
        alerted=np.full(1, NEVER),
    )


def watch(
    state: Drift, rows: Integers, slots: Integers, period: int, evidence: Evidence, cool_down: int
) -> Iterator[Finding]:
    """Add a batch of origins to `state`, in order, and yield each drift that is detected.

    `rows` and `slots` are [origins], and a period has `period` steps. For `cool_down` periods after
    a finding, a series has another only for a sudden change or a moved pattern. This is a
    generator, so the state is fully updated only once it has been exhausted.
    """
    z_scores = np.empty((len(rows), len(SIGNALS), RECENT), np.float32)
    suspect = np.zeros((len(rows), len(SIGNALS)), bool)
    periods, sudden, rises = slots // period, np.zeros_like(suspect), np.zeros(suspect.shape)
    _accumulate(state, rows, periods, evidence, z_scores, suspect, rises, sudden)
    raised = rises >= _MOVED_Z_SCORE
    for n, signal in np.argwhere(suspect | raised).tolist():
        since, recent = periods[n] - state.alerted[rows[n]], z_scores[n, signal]
        if since < cool_down or np.isnan(recent[-1]):
            is_found, surprise = sudden[n, signal], rises[n, signal]
        else:
            is_found, surprise = suspect[n, signal] and _has_risen(recent), recent[-3:].mean()
        if not is_found and raised[n, signal]:
            is_found, surprise = _moved(evidence.window[n, 0], period), rises[n, signal]
        if is_found and since >= LEAST_COOL_DOWN:
            state.alerted[rows[n]] = periods[n]
            yield Finding(n, SIGNALS[signal], round(float(surprise), 2))


def warm_up() -> None:
    """Import River in advance, so that the first test does not stall the stream for a second."""
    _has_risen(np.zeros(RECENT, np.float32))


def _has_risen(z_scores: Singles) -> bool:
    """Return whether the Page-Hinkley test fires at the last of the z-scores [RECENT]."""
    from river.drift import PageHinkley

    test = PageHinkley(min_instances=1, delta=_ALLOWANCE, threshold=_THRESHOLD, mode="up")
    # The test measures a rise from its running mean. Zeros stand for the reference periods, and put
    # that mean at zero.
    for z in [0.0] * (PERIODS - RECENT) + z_scores.tolist():
        test.update(z)
    return bool(test.drift_detected)


def _moved(window: Singles, day: int) -> bool:
    """Return whether the newest days of `day` steps have the earlier pattern, but at other hours.

    The day in between is left out, since the change may have come in the course of it.
    """
    if day < _LEAST_STEPS_A_DAY or len(window) < _DAYS * day:
        return False
    days = _normalised(window[-_DAYS * day :].reshape(_DAYS, day))
    earlier, newest = days[: -_SUDDEN_PERIODS - 1], days[-_SUDDEN_PERIODS:]
    pattern = _normalised(earlier.mean(axis=0))
    if (earlier @ pattern).mean() <= _ALIKE or (newest @ pattern).max() >= _UNLIKE:
        return False
    by_lag = np.fft.irfft(np.fft.rfft(newest) * np.fft.rfft(pattern).conj(), day)
    return bool(by_lag.min(axis=0).max() > _ALIKE)


def _normalised(values: Singles) -> Singles:
    """Centre and scale `values` along their last axis, so that a dot product is a correlation."""
    centred = values - values.mean(axis=-1, keepdims=True)
    return np.asarray(centred / (np.linalg.norm(centred, axis=-1, keepdims=True) + 1e-6))


@kernel
def _accumulate(
    state: Drift,
    rows: Integers,
    periods: Integers,
    evidence: Evidence,
    z_scores: Singles,
    suspect: np.ndarray,
    rises: Floats,
    sudden: np.ndarray,
) -> None:
    """Add each origin's evidence to its period, after closing the previous one if it has ended.

    When a period is closed, `suspect` [origins, signals] marks the signals that are worth testing,
    and `z_scores` [origins, signals, RECENT] holds their recent history. `rises` and `sudden`, both
    [origins, signals], get what `_newest_rise` finds.
    """
    for n in range(len(rows)):
        row, sums = rows[n], state.sums[rows[n]]
        if periods[n] != state.period[row]:
            state.period[row] = periods[n]
            for signal in range(len(SIGNALS)):
                suspect[n, signal] = _close_period(state, row, signal, z_scores[n, signal])
            rises[n, _SHAPE], sudden[n, _SHAPE] = _newest_rise(state.history[row, _SHAPE])
        _add(sums[_LOSS], evidence.model_error[n], evidence.fallback_error[n])
        _add(sums[_COVERAGE], evidence.missed[n], 1.0)
        _add(sums[_SHAPE], abs(evidence.remainder[n] - state.trend[row, 1]), 1.0)
        _add(sums[_LEVEL], evidence.trend[n], 1.0)
        state.trend[row, 1] = evidence.remainder[n]


@routine
def _add(sums: Floats, numerator: float, denominator: float) -> None:
    """Add to a signal's numerator and denominator, unless either term is unknown."""
    if np.isfinite(numerator) and np.isfinite(denominator):
        sums[0] += numerator
        sums[1] += denominator


@routine
def _close_period(state: Drift, row: int, signal: int, z_scores: Singles) -> bool:
    """Append the finished period's signal to the history, and return whether the test could fire.

    It also fills in `z_scores` [RECENT]. If the reference is too short, the last is NaN.
    """
    sums, history = state.sums[row, signal], state.history[row, signal]
    value = sums[0] / sums[1] if sums[1] > 0 else np.nan
    sums[0] = sums[1] = 0.0
    if signal == _LEVEL:
        value, state.trend[row, 0] = abs(value - state.trend[row, 0]), value
    for period in range(PERIODS - 1):
        history[period] = history[period + 1]
    # These transformations bring each signal near to a normal distribution.
    history[-1] = np.sqrt(value) if signal == _COVERAGE else np.log(value) if value > 0 else np.nan

    mean, deviation = _mean_and_deviation(history[: PERIODS - RECENT], _MIN_REFERENCE_PERIODS)
    if np.isnan(mean):
        z_scores[-1] = np.nan
        return False
    if signal == _COVERAGE:
        mean = max(mean, _NOMINAL_MISS_RATE**0.5)
    for period in range(RECENT):
        z = (history[PERIODS - RECENT + period] - mean) / deviation
        z_scores[period] = 0.0 if np.isnan(z) else clamp(z, -_MAX_Z_SCORE, _MAX_Z_SCORE)
    return _could_fire(z_scores)


@routine
def _newest_rise(history: Singles) -> tuple[float, bool]:
    """Return the least z-score of the newest of `history` [PERIODS], and whether it is sudden."""
    before = history[PERIODS - _SUDDEN_PERIODS - RECENT : PERIODS - _SUDDEN_PERIODS]
    mean, deviation = _mean_and_deviation(before, _LEAST_BEFORE)
    highest, least = -np.inf, np.inf
    for known in before:
        highest = known if known > highest else highest
    for newest in history[PERIODS - _SUDDEN_PERIODS :]:
        if np.isnan(newest - mean):
            return 0.0, False
        least = min(least, newest)
    z = min((least - mean) / deviation, _MAX_Z_SCORE)
    is_far = z >= _SUDDEN_Z_SCORE and least > highest + _SUDDEN_MARGIN
    return z, is_far and history[-2] - history[-1] < _LARGEST_FADING


@routine
def _mean_and_deviation(signals: Singles, least: int) -> tuple[float, float]:
    """Return the mean and floored deviation of the known `signals`, or NaN if under `least` are."""
    count = total = square = 0.0
    for known in signals:
        if not np.isnan(known):
            count, total, square = count + 1, total + known, square + float(known) ** 2
    if count < least:
        return np.nan, np.nan
    mean = total / count
    return mean, np.sqrt(max(square / count - mean**2, 0.0) + _MIN_DEVIATION**2)


@routine
def _could_fire(z_scores: Singles) -> bool:
    """Return False only if the test is sure not to fire, which saves most calls to River."""
    lowest_mean = rise = 0.0
    for z in z_scores:
        lowest_mean += min(z, 0.0) / (PERIODS - RECENT)
        rise += max(z - lowest_mean - _ALLOWANCE, 0.0)
    return bool(z_scores[-1] > _ALLOWANCE and rise > _THRESHOLD - _FORGETTING_MARGIN)

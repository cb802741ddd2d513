"""The signals of the fallback's regressions: from the window, the calendar and the covariates.

`summarise` does the work that the targets of one origin share. `write` then gives one target's
signals for `regression`, and `write_residuals` those for `residuals`.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp, copy_into
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.features import residuals, response, seasons
from foreband.stream.core.features.origins import TARGET_FEATURES, Origins
from foreband.stream.core.features.response import period

_BLEND, _PROFILE, _ANCHORED, _CLEAR_SKY = map(
    TARGET_FEATURES.index, ("fallback", "profile", "anchored", "clear_sky")
)
_MONDAY, _HOLIDAY, _AFTER_HOLIDAY = map(
    TARGET_FEATURES.index, ("weekday_0", "holiday", "holiday_yesterday")
)
_OWN_SIGNALS, _COVARIATE_SIGNALS = 14, 6
"""The numbers of signals from the series and its calendar, and from known covariates."""
DEPARTURE = 15
"""The signal that is the `response.departure` of the target."""
_MOST_SIGNAL = 12.0
"""The limit of a signal, in error units."""


class Scratch(NamedTuple):
    """Work arrays, which hold one origin and one of its targets at a time."""

    signals: Floats
    """[signals] The signals of the target, for `regression`."""
    values: Singles
    """[window + horizon] The standardised window and then the blend, less any recurring events."""
    means: Floats
    """[2, cycle] The means of `values` and of the covariates' effect at each phase of the cycle."""
    residuals: Floats
    """The example of `residuals` for the target being forecast."""
    response: response.Scratch


class Summary(NamedTuple):
    """What the targets of one origin share. Means are in standardised units."""

    level: float
    """The mean of the last cycle."""
    before: float
    effect_before: float
    """The means of the earlier values and of the covariates' effect, at the origin's phase."""
    recent_residual: float
    residual: float
    """The means of the values minus that effect, over the last cycle and over the window."""
    nearest: int
    """The covariate that is a forecast of the series, or -1; see `response.nearest`."""


def count(known: int) -> int:
    """Return the number of signals of a series that has `known` known covariates."""
    return _OWN_SIGNALS + _COVARIATE_SIGNALS * bool(known)


def new_scratch(sizes: Sizes, curves: int) -> Scratch:
    """Return new work arrays, for series whose response has so many curves."""
    return Scratch(
        signals=np.empty(count(curves)),
        values=np.empty(sizes.window + sizes.horizon, np.float32),
        means=np.empty((2, period(sizes, sizes.cycle))),
        residuals=residuals.new_example(),
        response=response.new_scratch(sizes, curves),
    )


@routine
def summarise(
    curves: response.Response,
    sizes: Sizes,
    origins: Origins,
    n: int,
    covariates: Singles,
    events: Floats,
    scratch: Scratch,
) -> Summary:
    """Update the `curves` with origin `n`, and write the arrays of `scratch` that signals read.

    Those `events` that the covariates explain are set to 0, or they would count twice.
    """
    row, scale, window, length = origins.row[n], origins.scale[n], origins.window[n], sizes.window
    values, effect, means = scratch.values, scratch.response.effect, scratch.means
    cycle, has_curves = means.shape[1], len(scratch.response.inputs) > 0
    if has_curves:
        response.evaluate(curves, row, sizes, scale, covariates, scratch.response)
        for place in range(len(events)):
            if events[place]:
                departure = scale * response.departure(sizes, effect, place)
                events[place] *= not response.explains(departure, events[place])
    copy_into(window[0], values)
    for h in range(sizes.horizon):
        values[length + h] = origins.targets[n, h, _BLEND]
    for place in range(len(values)):
        values[place] -= clamp(events[place] * (1 / scale), -1e3, 1e3)
    before, level = _write_means(values, length, means[0]), _mean(values, length - cycle, length)
    if not has_curves:
        return Summary(level, before, 0.0, 0.0, 0.0, -1)
    if not np.isnan(origins.outcome[n]):
        response.learn(curves, row, sizes, values, window[1], scale, scratch.response)
    response.impute(sizes, values, scratch.response)
    return Summary(
        level,
        before,
        _write_means(effect, length, means[1]),
        level - _mean(effect, length - cycle, length),
        _mean(means[0], 0, cycle) - _mean(means[1], 0, cycle),
        response.nearest(sizes, window[0], origins.centre[n], scale, scratch.response),
    )


@routine
def write(
    profile: seasons.Seasons,
    sizes: Sizes,
    origins: Origins,
    n: int,
    h: int,
    clock: int,
    summary: Summary,
    scratch: Scratch,
) -> None:
    """Write the signals for horizon index `h` to `scratch.signals`, in standardised units.

    The *lag* is the newest step of the window that is a whole number of cycles before the target.
    The signals are:

    - 0 to 2: `_to_sunday` at `clock`, if the target is on a holiday, if it is on the day after one,
      and if the first target is on one.
    - 3, 4, 6: the last value, the profile and the clear-sky forecast, each minus the blend.
    - 5: the last value's distance from the profile.
    - 7, 9, 10: the value at the lag, the newest value at the target's phase of the long season, and
      the window's mean at its phase of the cycle, each minus the blend.
    - 8, 11: the last value minus the one as far before it as the lag is before the target, and
      minus the mean of earlier values at its phase.
    - 12: the newest change in one step, minus the same change a cycle earlier.
    - 13: the mean of the window's last cycle.
    - 14 to 19: similar differences of the covariates' effect, if there are known covariates.
    """
    signals, targets, now = scratch.signals, origins.targets[n], sizes.window - 1
    target, to_sunday = targets[h], 0.0
    if target[_HOLIDAY] or target[_AFTER_HOLIDAY] or targets[0, _HOLIDAY]:
        to_sunday = _to_sunday(profile, origins.row[n], sizes, target, clock) / origins.scale[n]
    cycle, long = period(sizes, sizes.cycle), period(sizes, sizes.long)
    back = (h // cycle + 1) * cycle
    lag, origin_lag = now + h + 1 - back, now - back if back <= now else now
    values, at = scratch.values, lag % cycle
    blend, last, yesterday = values[now + 1 + h], values[now], max(now - cycle, 1)
    signals[0] = to_sunday * target[_HOLIDAY]
    signals[1] = to_sunday * target[_AFTER_HOLIDAY]
    signals[2] = to_sunday * targets[0, _HOLIDAY]
    signals[3] = last - blend
    signals[4] = target[_PROFILE] - target[_BLEND]
    signals[5] = target[_ANCHORED] - target[_PROFILE]
    signals[6] = target[_CLEAR_SKY] - blend
    signals[7] = values[lag] - blend
    signals[8] = last - values[origin_lag]
    signals[9] = values[now + 1 + h % long - long] - blend
    signals[10] = scratch.means[0, at] - blend
    signals[11] = last - summary.before
    signals[12] = last - values[now - 1] - values[yesterday] + values[yesterday - 1]
    signals[13] = summary.level
    if len(signals) > _OWN_SIGNALS:
        effect, ahead, recent = scratch.response.effect, now + 1 + h, max(cycle // 6, 2)
        signals[14] = effect[ahead] - effect[lag]
        signals[15] = effect[ahead] - scratch.means[1, at]
        signals[16] = effect[ahead] - effect[now]
        signals[17] = effect[now] - effect[origin_lag]
        signals[18] = effect[now] - summary.effect_before
        # Buildings take hours to follow the weather.
        signals[19] = _mean(effect, ahead - recent, ahead) - _mean(effect, lag - recent, lag)


@routine
def limit(signals: Floats, unit: float) -> None:
    """Convert `signals` from standardised units to error units of size `unit`, and clip them."""
    for j in range(len(signals)):
        signals[j] = clamp(signals[j] * (1 / unit), -_MOST_SIGNAL, _MOST_SIGNAL)


@routine
def write_residuals(
    origins: Origins, n: int, h: int, place: int, summary: Summary, unit: float, scratch: Scratch
) -> None:
    """Write the response forecast's signals and base to `scratch.residuals`, in error units.

    The target has the horizon index `h`, and lies at `place` of the scratch arrays. The residual is
    the window minus the covariates' effect. `write` must come first. The new signals are:

    - 0, 1: the last residual and that at the lag, each minus the mean at its phase of the cycle.
    - 2: the residual's mean over the last cycle, minus that over the window.
    - 3: its mean over the window, minus that at the target's phase.
    - 4: the covariate that is a forecast of the series, if there is one, minus the base.
    """
    signals, out, outside = scratch.signals, scratch.residuals, 0.0
    base = signals[10] + signals[DEPARTURE]
    if summary.nearest >= 0:
        outside = scratch.response.inputs[summary.nearest, 0, place] - origins.centre[n]
        outside = outside / origins.scale[n] - origins.targets[n, h, _BLEND] - base
    found = (
        signals[11] - signals[18],
        signals[7] + signals[14] - base,
        summary.recent_residual - summary.residual,
        summary.residual - (scratch.values[place] + base - scratch.response.effect[place]),
        outside,
    )
    for j in range(residuals.SIGNALS):
        out[j] = found[j]
    limit(out[: residuals.SIGNALS], unit)
    out[residuals.BASE] = base / unit


@routine
def _write_means(values: np.ndarray, length: int, out: Floats) -> float:
    """Write the mean of the first `length` of `values` at each phase of the cycle to `out` [cycle].

    Returns the mean of the last value's phase without that value, or 0 if it is the only one.
    """
    cycle = len(out)
    for at in range(cycle):
        out[at] = 0.0
    for start in range(0, length, cycle):
        part = values[start:length]
        for at in range(min(cycle, len(part))):
            out[at] += part[at]
    earlier, last = divmod(length - 1, cycle)
    before = (out[last] - values[length - 1]) / max(earlier, 1)
    for at in range(cycle):
        out[at] /= earlier + (at <= last)
    return float(before)


@routine
def _mean(values: np.ndarray, start: int, end: int) -> float:
    """Return the mean of the values from `start` (at least 0) to `end`, or 0 if none."""
    total, length = 0.0, 0
    for place in range(max(start, 0), end):
        total, length = total + values[place], length + 1
    return total / max(length, 1)


@routine
def _to_sunday(
    profile: seasons.Seasons, row: int, sizes: Sizes, target: Singles, clock: int
) -> float:
    """Return the profile on Sunday minus that on the target's day, at the same time of day.

    It is in the series' units, and is 0 unless the target falls on Monday to Friday of a seven-day
    season.
    """
    if sizes.long_period == 7 * sizes.short_period:
        for weekday in range(5):
            if target[_MONDAY + weekday]:
                sunday = clock + (6 - weekday) * sizes.short_period
                own = seasons.profile(profile, row, sizes, clock)
                return seasons.profile(profile, row, sizes, sunday) - own
    return 0.0

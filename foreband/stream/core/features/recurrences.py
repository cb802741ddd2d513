"""Large events that recur at the same time each day or week, such as a kiln that fires on Fridays.

The seasons cap what one reading can teach, so that a burst leaves little trace. They would need
months to learn an event that is many times the usual remainder. So far remainders are counted here
for each time of the week and of the day, those of suspected outliers too. When one comes for the
third time in a row, the long season takes it on whole, and that time is an *event*. A weekly event
that stays away twice in a row is taken out again.

An event's size tells the fallback which part of the window and of the profile its other forecasts
cannot foresee. Each event also has an error of its own, which widens the intervals at its time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from foreband.arrays import HUGE, Floats, Integers, Singles
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.features import response, seasons
from foreband.stream.core.features.seasons import phase

_FAR = 4.0
"""The size from which a remainder is far, in usual remainders at its time of day."""
_DAILY_FAR = 1.5
"""The factor on that for a daily event, since the daily season soon learns a small one itself."""
_ALIKE = 0.6
"""The most by which two far readings may differ and be alike, as a share of the larger excess."""
_TIMES = 3
"""The number of like readings in a row that make an event. Two may be Christmas and New Year."""
_BROKEN_SHARE, _CAUTION_RATE = 0.005, 10.0
"""The share of readings that may end a streak before the threshold rises, and its growth if all the
readings of a long season did. In a series with many spikes, three in a row are easily chance.
"""
_UNJUDGED = -1
"""The streak of a single reading that came too early to be called far or near."""
_SIZE_RATE, _ERROR_RISE, _ERROR_FALL = 0.25, 0.7, 0.35
"""The smoothing weights of the newest reading in an event's size, and in its error. The error rises
so fast that the intervals allow for both outcomes once an event has stayed away.
"""


class Recurrences(NamedTuple):
    """The far readings and the events of each series, in the series' units."""

    usual: Floats
    """[series] A moving average of the absolute remainder, which far ones hardly raise."""
    caution: Floats
    """[series] The factor of at least 1 on `_FAR`, which grows as streaks come to nothing."""
    streak: NDArray[np.int8]
    """[series, times] The number of like far readings in a row, or `_UNJUDGED`. The times are
    the phases of the long season, followed by those of one day.
    """
    mean: Singles
    """[series, times] The mean of those readings."""
    size: Singles
    """[series, phases] The part of the long season that is an event, or 0."""
    error: Singles
    """[series, phases] A moving average of how far an event's remainder exceeds the usual one."""
    events: Integers
    """[series] The number of phases that have an event."""


def initial(sizes: Sizes) -> Recurrences:
    """Return the state of one series with no events."""
    phases = seasons.long_phases(sizes)
    times = phases + phases // 7 * (sizes.short > 1)
    return Recurrences(
        usual=np.zeros(1),
        caution=np.ones(1),
        streak=np.zeros((1, times), np.int8),
        mean=np.zeros((1, times), np.float32),
        size=np.zeros((1, phases), np.float32),
        error=np.zeros((1, phases), np.float32),
        events=np.zeros(1, np.int64),
    )


@routine
def learn(
    state: Recurrences,
    pattern: seasons.Seasons,
    row: int,
    sizes: Sizes,
    clock: int,
    value: float,
    departure: float,
    hardness: float,
    is_young: bool,
) -> None:
    """Count a reading that the seasons have not learnt yet, and add any new event to `pattern`.

    `departure` is what the known covariates add to it, beyond their usual effect. `hardness` is the
    factor by which errors at this time of day exceed their mean. While the series `is_young`, it
    has no pattern to judge by, so any reading may begin a weekly streak. Where several steps share
    a phase, only the first is counted.
    """
    phases, at = state.size.shape[1], _phase(state, sizes, clock)
    if at == _phase(state, sizes, clock - sizes.tick) or abs(value) > HUGE:
        return
    if is_young or not state.usual[row] > 0:
        state.usual[row] = pattern.typical_remainder[row]
        state.streak[row, at], state.mean[row, at] = _UNJUDGED, value
        return
    profile, usual = seasons.profile(pattern, row, sizes, clock), state.usual[row]
    remainder, length = value - profile, max(phases, 48)
    state.usual[row] += (min(abs(remainder), 3 * usual) - usual) * 2 / length
    state.caution[row] = max(state.caution[row] * (1 - _BROKEN_SHARE * _CAUTION_RATE / phases), 1)
    usual *= max(hardness, 1.0)
    size, far = state.size[row, at], _FAR * usual * state.caution[row]
    if size:
        growth = max(abs(remainder) - usual, 0.0) - state.error[row, at]
        state.error[row, at] += (_ERROR_RISE if growth > 0 else _ERROR_FALL) * growth
        _resize(state, row, at, _SIZE_RATE * clamp(remainder, -far, far), far)

    needed = _TIMES - (size * remainder < 0 and abs(remainder) > abs(size) / 2)
    if response.explains(departure, remainder) and needed == _TIMES:
        far = np.inf  # three frosty nights are no event
    weekly, daily = _count(state, row, at, value, profile, far, needed), 0.0
    if state.streak.shape[1] > phases:
        time = phases + phase(clock, sizes.short_period, phases // 7)
        daily = _count(state, row, time, value, profile + weekly, _DAILY_FAR * far, _TIMES)
    # Three readings say little about an event's error, so it starts wide.
    error = 2 * abs(remainder - weekly - daily) + usual / 2
    if weekly:
        _add(state, pattern, row, at, weekly, error, far)
    if daily:
        for day in range(7):
            then = _phase(state, sizes, clock + day * sizes.short_period)
            _add(state, pattern, row, then, daily, error, far)


@routine
def expects(state: Recurrences, row: int, sizes: Sizes, clock: int, remainder: float) -> bool:
    """Return whether a reading with this `remainder` is an event that was due at `clock`."""
    return bool(abs(remainder) < _ALIKE * abs(state.size[row, _phase(state, sizes, clock)]))


@routine
def write_sizes(
    state: Recurrences,
    pattern: seasons.Seasons,
    row: int,
    sizes: Sizes,
    clock: int,
    clocks: Integers,
    values: Floats,
    out: Floats,
) -> None:
    """Write the size of the event at each step, or 0, to `out` [window + horizon].

    `clock` is the seasonal clock of the origin, and `clocks` [horizon] are those of its targets.
    An event is left out where the window's `values` show that it did not happen.
    """
    for place in range(len(out)):
        out[place] = 0.0
    for place in range(len(out) if state.events[row] else 0):
        h = place - sizes.window
        then = clocks[h] if h >= 0 else clock + (h + 1) * sizes.tick
        out[place] = size = state.size[row, _phase(state, sizes, then)]
        if size and h < 0:
            out[place] *= (values[place] - seasons.profile(pattern, row, sizes, then)) / size > -0.5


@routine
def error_at(state: Recurrences, row: int, sizes: Sizes, clock: int) -> float:
    """Return what an event adds to the expected absolute error at `clock`, in the series' units."""
    return float(state.error[row, _phase(state, sizes, clock)]) if state.events[row] else 0.0


@routine
def move(state: Recurrences, row: int, offset: float, gain: float) -> None:
    """Convert the events of a series `x` into those of `offset + gain * x`."""
    state.usual[row] *= gain
    for at in range(state.mean.shape[1]):
        state.mean[row, at] = clamp(offset + gain * state.mean[row, at], -HUGE, HUGE)
    for at in range(state.size.shape[1]):
        state.size[row, at] = clamp(gain * state.size[row, at], -HUGE, HUGE)
        state.error[row, at] = min(gain * state.error[row, at], HUGE)


@routine
def forget(state: Recurrences, row: int) -> None:
    """Discard all events, when the seasons are discarded. Streaks hold readings, and may go on."""
    state.usual[row], state.caution[row], state.events[row] = 0.0, 1.0, 0
    for at in range(state.size.shape[1]):
        state.size[row, at] = state.error[row, at] = 0.0


@routine
def _count(
    state: Recurrences, row: int, at: int, value: float, profile: float, far: float, needed: int
) -> float:
    """Update the streak at time `at`. If it reaches `needed`, return its mean minus `profile`."""
    distance, mean, before = abs(value - profile), float(state.mean[row, at]), state.streak[row, at]
    is_alike = abs(value - mean) <= _ALIKE * max(distance, abs(mean - profile))
    # The seasons have learnt a part of the earlier ones, so a later one need not be as far.
    if not (before and is_alike and distance > 0.7 * far):
        if before > 0 and at < state.size.shape[1] and abs(mean - profile) > far:
            state.caution[row] *= 1 + _CAUTION_RATE / state.size.shape[1]
        state.streak[row, at], state.mean[row, at] = distance > far, value * (distance > far)
        return 0.0
    count = abs(before) + 1
    mean += (value - mean) / count
    state.streak[row, at], state.mean[row, at] = count * (count < needed), mean
    return mean - profile if count >= needed else 0.0


@routine
def _add(
    state: Recurrences,
    pattern: seasons.Seasons,
    row: int,
    at: int,
    shift: float,
    error: float,
    far: float,
) -> None:
    """Add `shift` to the long season and to the event at phase `at`, and restart its `error`."""
    pattern.long.shape[row, at] += shift
    pattern.long.total[row] += shift
    state.error[row, at] = error
    _resize(state, row, at, shift, far)


@routine
def _resize(state: Recurrences, row: int, at: int, change: float, far: float) -> None:
    """Add `change` to the event at phase `at`. One that falls under half of `far` is over."""
    was, size = state.size[row, at], clamp(state.size[row, at] + change, -HUGE, HUGE)
    if abs(size) < far / 2:
        size = state.error[row, at] = 0.0
    state.size[row, at] = size
    state.events[row] += int(state.size[row, at] != 0) - int(was != 0)


@routine
def _phase(state: Recurrences, sizes: Sizes, clock: int) -> int:
    return phase(clock, sizes.long_period, state.size.shape[1])

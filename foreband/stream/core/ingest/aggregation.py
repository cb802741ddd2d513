"""Downsampling: readings that come faster than the step are combined into one value per step.

This is a tumbling window. Each series has at most one *open* step, which gathers readings until one
for a later step arrives or the series falls silent. A reading's *progress* is the fraction of its
step that has passed at its time.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Floats, Integers
from foreband.jit import routine
from foreband.stream.core.ingest.steps import (
    GAP,
    LAST,
    MEAN,
    SUM,
    TIME_WEIGHTED,
    Arrivals,
    Rules,
    Steps,
    Verdict,
)

_RECENT_READINGS = 64
"""The number of the open step's newest readings that are kept, so that a repeat counts once."""
_COMPLETE_SHARE = 0.9
"""The share of the expected readings that a step needs for its value to count as exact."""


class Aggregation(NamedTuple):
    """The open step of each series. Values are in the series' units."""

    open_slot: Integers
    """[series] The slot of the step that was opened last, or `NEVER`."""
    open_count: Integers
    """[series] The number of distinct readings in the open step, or 0 once it is closed."""
    open_total: Floats
    """[series] The sum of those readings. With `TIME_WEIGHTED` it is their mean over the whole
    step, assuming that the last one holds until its end.
    """
    open_span: Floats
    """[series, 2] The progress of the earliest and of the latest reading in the open step."""
    open_last: Floats
    """[series] The value of the latest reading in the open step."""
    carried: Floats
    """[series] The last value before the open step, or the series' first value if there is none."""
    usual_count: Floats
    """[series] A moving average of the readings per step, or 0 until a step has been closed."""
    recent_times: Integers
    """[series, _RECENT_READINGS] A ring of the times of the open step's readings, in ms."""
    recent_values: Floats
    """[series, _RECENT_READINGS] Their values. Both rings have no columns without aggregation."""


def initial(rules: Rules) -> Aggregation:
    """Return the state of one series with no open step."""
    kept = _RECENT_READINGS if rules.aggregate else 0
    return Aggregation(
        open_slot=np.full(1, NEVER),
        open_count=np.zeros(1, np.int64),
        open_total=np.zeros(1),
        open_span=np.zeros((1, 2)),
        open_last=np.zeros(1),
        carried=np.full(1, np.nan),
        usual_count=np.zeros(1),
        recent_times=np.zeros((1, kept), np.int64),
        recent_values=np.zeros((1, kept)),
    )


@routine
def place(
    state: Aggregation, row: int, rules: Rules, slot: int, progress: float
) -> tuple[int, float]:
    """Return the slot and progress at which a reading counts, allowing for timestamp jitter.

    A sample stamped just before a boundary is moved to the start of the next step, except in a
    time-weighted mean. A register reading stamped on or just after a boundary is moved to the end
    of the step before. The tolerance is the share `rules.jitter` of the spacing of readings.
    """
    per_step = max(state.usual_count[row], state.open_count[row], 1)
    if rules.cumulative:
        # A register that is read on the boundary completes the step before.
        return (slot - 1, 1.0) if progress <= rules.jitter / per_step else (slot, progress)
    early = per_step >= 2 and progress > 1 - rules.jitter / per_step
    return (slot + 1, 0.0) if early and rules.aggregate != TIME_WEIGHTED else (slot, progress)


@routine
def add(
    state: Aggregation,
    row: int,
    rules: Rules,
    arrivals: Arrivals,
    steps: Steps,
    i: int,
    progress: float,
) -> Verdict:
    """Add reading `i` to its step, replacing any remembered reading with the same time.

    The first reading of a later step closes the open one. Line `i` of `steps` then describes the
    closed step, and the result is `ADVANCE`. Otherwise it is `HELD`.
    """
    slot, time, value = steps.slot[i], arrivals.time[i], arrivals.value[i]
    verdict = Verdict.HELD
    if slot > state.open_slot[row]:
        verdict = close(state, row, rules, steps, i)
        is_first = state.open_slot[row] == NEVER
        state.carried[row] = value if is_first else state.open_last[row]
        state.open_slot[row] = slot
        state.open_total[row] = state.carried[row] if rules.aggregate == TIME_WEIGHTED else 0.0
        state.open_span[row, 0] = state.open_span[row, 1] = progress
    if rules.aggregate == TIME_WEIGHTED:
        state.open_total[row] += _time_weighted_change(state, row, rules, time, value, progress)
    if progress >= state.open_span[row, 1]:
        state.open_span[row, 1], state.open_last[row] = progress, value
    state.open_span[row, 0] = min(state.open_span[row, 0], progress)

    count, added = state.open_count[row], value
    for at in range(min(count, _RECENT_READINGS)):
        if state.recent_times[row, at] == time:
            added -= state.recent_values[row, at]
            break
    else:
        at = count % _RECENT_READINGS
        state.open_count[row] += 1
    state.recent_times[row, at], state.recent_values[row, at] = time, value
    if rules.aggregate != TIME_WEIGHTED:
        state.open_total[row] += added
    return verdict


@routine
def close(state: Aggregation, row: int, rules: Rules, steps: Steps, i: int) -> Verdict:
    """Close the open step and write it to line `i` of `steps`. Return `HELD` if none is open.

    Otherwise the result is `ADVANCE`. Where absent readings are gaps, a sum is scaled up to the
    expected number of readings, and a step with too few is marked as not exact.
    """
    count = state.open_count[row]
    if count == 0:
        return Verdict.HELD
    span = state.open_span[row, 1] - state.open_span[row, 0]
    by_spacing = np.rint((count - 1) / span) if span > 0 else 1.0
    usual = state.usual_count[row]
    expected = np.rint(usual) if usual else by_spacing
    state.usual_count[row] = usual + 0.1 * (count - usual) if usual else by_spacing
    if rules.absent != GAP:
        expected = count  # silence has a meaning, so no reading is missing

    steps.slot[i], steps.absent[i] = state.open_slot[row], state.carried[row]
    steps.exact[i], steps.value[i] = count >= _COMPLETE_SHARE * expected, state.open_total[row]
    if rules.aggregate == LAST:
        steps.value[i] = state.open_last[row]
    elif rules.aggregate == SUM:
        steps.value[i] *= max(expected / count, 1.0)
    elif rules.aggregate == MEAN:
        steps.value[i] /= count
    state.open_count[row] = 0
    return Verdict.ADVANCE


@routine
def _time_weighted_change(
    state: Aggregation, row: int, rules: Rules, time: int, value: float, progress: float
) -> float:
    """Return the change that a reading makes to the open step's time-weighted mean.

    Its value replaces the one before it in time, until the next reading or the end of the step. A
    reading that is older than all the remembered ones changes nothing once the ring has overflowed.
    """
    replaced, since, share = state.carried[row], NEVER, 1 - progress
    for at in range(min(state.open_count[row], _RECENT_READINGS)):
        other = state.recent_times[row, at]
        if other > time:
            share = min(share, (other - time) / rules.step)
        elif other > since:
            replaced, since = state.recent_values[row, at], other
    is_forgotten = since == NEVER and state.open_count[row] > _RECENT_READINGS
    return 0.0 if is_forgotten else float((value - replaced) * share)

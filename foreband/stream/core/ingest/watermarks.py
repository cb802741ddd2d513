"""Event-time watermarks, which sort readings into new, late and wrongly stamped ones.

A series' watermark is the newest slot that it has completed. A reading beyond it advances the
series. One at or behind it repairs the history, if it is within the grace period.

A single timestamp far in the future would make every later reading late. So a jump forward that is
long, or that runs ahead of the wall clock, is provisional, and is undone if readings go on from
where the series was. That rule is a heuristic; docs/dirty-data.md states it.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers
from foreband.jit import kernel, routine
from foreband.schemas.step import HOUR
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.ingest import aggregation, registers
from foreband.stream.core.ingest.steps import GAP, ZERO, Arrivals, Rules, Steps, Verdict

_NEAR_STEPS = 3
"""The most steps by which a reading may follow another and still count as continuing it."""
_QUORUM = 3
"""The number of readings that confirm a jump in time, or that disprove it."""


class Jump(NamedTuple):
    """The last long jump of each watermark, which a single wrong timestamp may have caused."""

    before: Integers
    """[series] The newest slot before the jump."""
    support: Integers
    """[series] The readings that have advanced the series, from the jump on. At `_QUORUM` the jump
    is settled, and can no longer be undone.
    """
    rival_slot: Integers
    """[series] The slot of the last reading that did not advance the series after the jump."""
    rivals: Integers
    """[series] The number of consecutive readings that continue the series from before the jump."""


class Watermarks(NamedTuple):
    """The state of the ingest stage for each series."""

    watermark: Integers
    """[series] The newest slot that has been completed, or `NEVER`."""
    held: Floats
    """[series] The value at the watermark, which fills skipped steps if `absent` is `HOLD`."""
    lead: Floats
    """[series] A decaying maximum of the milliseconds by which readings lead the wall clock."""
    at_midnight: Flags
    """[series] True if steps are a day or longer, and the newest was stamped at its very start."""
    jump: Jump
    aggregation: aggregation.Aggregation
    registers: registers.Registers


def initial(rules: Rules) -> Watermarks:
    """Return the state of one series that has had no reading."""
    return Watermarks(
        watermark=np.full(1, NEVER),
        held=np.full(1, np.nan),
        lead=np.zeros(1),
        at_midnight=np.zeros(1, np.bool_),
        jump=Jump(np.full(1, NEVER), np.full(1, _QUORUM), np.full(1, NEVER), np.zeros(1, np.int64)),
        aggregation=aggregation.initial(rules),
        registers=registers.initial(),
    )


def settled(state: Watermarks, row: int) -> int:
    """Return a series' watermark or, while its last jump may be undone, the one before the jump."""
    is_open = state.jump.support[row] < _QUORUM
    return int(state.jump.before[row] if is_open else state.watermark[row])


def arrive(
    grid: Grid,
    rules: Rules,
    rows: Integers,
    times: Integers,
    values: Floats,
    now: Integers,
    silence: Flags,
) -> Arrivals:
    """Place readings on the grid, as far as that can be done without their series' state.

    Every array is [readings]. `times` are their timestamps and `now` is the wall clock at their
    arrival, both in milliseconds since 1970.
    """
    progress, at_midnight, hour_early = np.zeros(len(times)), *np.zeros((2, len(times)), bool)
    if rules.aggregate:
        slots, on_grid = grid.containing(times), np.ones(len(times), bool)
        progress = grid.progress(times, slots)
    else:
        slots, on_grid = grid.snap(times)
        if grid.step.unit != "s":
            at_midnight = times - grid.start(slots) <= grid.tolerance
            hour_early = grid.start(slots + 1) - times <= HOUR + grid.tolerance
    return Arrivals(
        rows, times, values, slots, progress, on_grid, at_midnight, hour_early, times - now, silence
    )


def admit(state: Watermarks, rules: Rules, arrivals: Arrivals) -> Steps:
    """Ingest a batch in order, updating `state` in place. Each reading gives at most one step."""
    count = len(arrivals.row)
    steps = Steps(
        verdict=np.zeros(count, np.int64),
        slot=arrivals.slot.copy(),
        value=arrivals.value.copy(),
        exact=np.ones(count, bool),
        absent=np.full(count, np.nan),
        reset=np.zeros(count, bool),
        taken=np.zeros(count, bool),
    )
    _admit(state, rules, arrivals, steps)
    return steps


@kernel
def _admit(state: Watermarks, rules: Rules, arrivals: Arrivals, steps: Steps) -> None:
    """Run the loop of `admit`, which has filled `steps` with defaults."""
    for i in range(len(arrivals.row)):
        row = arrivals.row[i]
        if arrivals.silence[i]:
            verdict = aggregation.close(state.aggregation, row, rules, steps, i)
        else:
            verdict = _classify(state, row, rules, arrivals, steps, i)
        if verdict == Verdict.ADVANCE:
            verdict = _advance(state, row, rules, steps, i)
        steps.verdict[i] = verdict.value
        steps.taken[i] |= verdict.value < Verdict.OFF_GRID.value


@routine
def _classify(
    state: Watermarks, row: int, rules: Rules, arrivals: Arrivals, steps: Steps, i: int
) -> Verdict:
    """Return the verdict on reading `i`, and write its slot to `steps`.

    This also tracks jumps and aggregates the reading, but leaves advancing to `_advance`.
    """
    # A producer that keeps the summer's UTC offset stamps winter midnights as 23:00 the day before.
    kept_offset = arrivals.hour_early[i] and state.at_midnight[row]
    slot, progress = arrivals.slot[i] + kept_offset, arrivals.progress[i]
    if rules.aggregate:
        slot, progress = aggregation.place(state.aggregation, row, rules, slot, progress)
    steps.slot[i] = slot
    is_ahead = arrivals.lead[i] > rules.max_ahead + state.lead[row]
    if is_ahead and slot > _newest(state, row) + _NEAR_STEPS:
        return Verdict.AHEAD
    if not (arrivals.on_grid[i] or kept_offset):
        return Verdict.OFF_GRID
    if np.isnan(arrivals.value[i]):
        return Verdict.HELD

    # While a jump is provisional, even a refused reading changes the state by counting against it.
    steps.taken[i] = state.jump.support[row] < _QUORUM
    _check_jump(state, row, rules, slot, arrivals.lead[i])
    newest = _newest(state, row)
    if slot > newest:
        state.lead[row] = max(arrivals.lead[i], state.lead[row] * (1 - 1 / rules.window))
        state.at_midnight[row] = arrivals.at_midnight[i] or kept_offset
    if rules.aggregate:
        if slot <= state.watermark[row] or slot < newest:
            return Verdict.CLOSED
        return aggregation.add(state.aggregation, row, rules, arrivals, steps, i, progress)
    if slot > newest:
        steps.absent[i] = state.held[row]
        return Verdict.ADVANCE
    if rules.cumulative:
        repeated = slot == newest and arrivals.value[i] == state.registers.register[row]
        return Verdict.HELD if repeated else Verdict.CLOSED
    return Verdict.REPAIR if newest - slot <= rules.grace else Verdict.LATE


@routine
def _advance(state: Watermarks, row: int, rules: Rules, steps: Steps, i: int) -> Verdict:
    """Move the watermark to step `i`, set the value of skipped steps, and difference a register."""
    gap = steps.slot[i] - state.watermark[row]
    state.watermark[row], state.held[row] = steps.slot[i], steps.value[i]
    if rules.absent == GAP or gap > rules.window:
        steps.absent[i] = np.nan
    elif rules.absent == ZERO or rules.cumulative:
        steps.absent[i] = 0.0
    if rules.cumulative:
        return registers.difference(state.registers, row, rules, gap, steps, i)
    return Verdict.ADVANCE


@routine
def _check_jump(state: Watermarks, row: int, rules: Rules, slot: int, lead: int) -> None:
    """Note a long jump, or count a reading for or against one. Undo one that is disproved."""
    jump, newest = state.jump, _newest(state, row)
    repairable = 0 if rules.aggregate or rules.cumulative else rules.grace
    long, near = max(min(rules.cycle, repairable), _NEAR_STEPS), _NEAR_STEPS * rules.step
    if slot > newest:
        # A reading close to the wall clock ends a real outage, and its backlog can still repair.
        is_live = lead > -near and slot - newest <= repairable
        is_early = lead > state.lead[row] + near and slot - newest > _NEAR_STEPS
        if jump.support[row] < _QUORUM:
            jump.support[row] += 1
        elif is_early or (slot - newest > long and not is_live):
            jump.before[row], jump.support[row], jump.rivals[row] = newest, 1, 0
        return
    if jump.support[row] >= _QUORUM or (jump.rivals[row] and slot == jump.rival_slot[row]):
        return

    follows = jump.rivals[row] > 0 and 0 < slot - jump.rival_slot[row] <= _NEAR_STEPS
    resumes = 0 < slot - jump.before[row] <= _NEAR_STEPS or jump.before[row] == NEVER
    rivals = jump.rivals[row] + 1 if follows else int(resumes)
    is_far = newest - slot > long or lead + (newest - slot) * rules.step > near
    jump.rivals[row], jump.rival_slot[row] = rivals * is_far, slot
    if jump.rivals[row] == _QUORUM:
        state.watermark[row], jump.support[row] = jump.before[row], _QUORUM
        state.aggregation.open_slot[row], state.aggregation.open_count[row] = NEVER, 0
        state.registers.register[row] = state.held[row] = np.nan
        state.lead[row] = max(lead, 0)


@routine
def _newest(state: Watermarks, row: int) -> int:
    """Return the newest slot that has a reading, including a step that is still open."""
    return int(max(state.watermark[row], state.aggregation.open_slot[row]))

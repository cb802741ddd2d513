"""Finds the series that are due a schedule or a revision, which `reissue` then makes.

A gate is a time of day at which the next day's schedule is issued. It can pass by the wall clock,
or within a history that is being replayed. The core has no clock, so the caller passes the time.
All times are in milliseconds since 1970.
"""

from collections.abc import Sequence

import numpy as np

from foreband.arrays import NEVER, Integers
from foreband.schemas.step import DAY
from foreband.stream.core import reissue, silence
from foreband.stream.core.base.gates import Gate
from foreband.stream.core.forecaster import Forecaster

_MAX_MISSED_DAYS = 7
"""The most days of missed gates for which schedules are still issued. Older ones are skipped."""
_DEBOUNCE_MS, _MAX_DEBOUNCE_MS = 5_000, 60_000
"""Changes of covariates are debounced: they are acted on once none has come for the first of these
times, and at the latest the second time after the first change.
"""
GATE_NOTICE = 30 * 60_000
"""The milliseconds before a gate at which slow members are asked for it, so that none delays it."""


def by_clock(forecaster: Forecaster, now: int) -> dict[int, Gate]:
    """Return, by row, the oldest gate that has passed by `now` and has had no schedule yet.

    A series that is up to date, or has never had a forecast, is left out.
    """
    if not (gates := forecaster.outlooks.gates):
        return {}
    rows, marks = _forecast_rows(forecaster), forecaster.outlooks.marks.state
    rows = rows[marks.since[rows] != NEVER]
    rows = rows[marks.by_clock[rows] < gates.before(now + 1).time]
    return {row: _next(forecaster, marks.by_clock[row], now + 1) for row in rows.tolist()}


def before_readings(
    forecaster: Forecaster,
    series: Sequence[str],
    times: Integers,
    arrivals: Sequence[int],
    now: int,
) -> tuple[int, dict[int, Gate]]:
    """Return how many of the waiting readings may be observed before a schedule must be issued.

    A schedule must not use a reading that came after its gate. So a reading waits for any gate that
    passed before it arrived. In a replayed history, it waits for any that passed before it can have
    been sent. However old the readings are, a gate that was missed long before `now` is skipped.

    `series`, `times` and `arrivals` give each reading's series, timestamp and time of arrival, in
    order. The second result is empty unless the count is 0. It then holds the gates to issue first,
    by row.
    """
    if not (gates := forecaster.outlooks.gates):
        return len(series), {}
    marks, latest = forecaster.outlooks.marks.state, forecaster.outlooks.latest.state
    allowed, due, gates_seen = len(series), dict[int, Gate](), dict[str, tuple[int, int]]()
    sent = gates.complete_at(times).tolist()
    for n, (name, arrived) in enumerate(zip(series, arrivals, strict=True)):
        row, is_first = forecaster.series_index.rows.get(name), name not in gates_seen
        if sent[n] > arrived + DAY:  # a timestamp far in the future must not trigger gates
            continue
        passed = gates.before(min(sent[n], arrived + 1)).time, gates.before(arrived + 1).time
        if row is None or latest.slot[row] == NEVER or marks.since[row] == NEVER:
            # It has nothing to schedule from yet, but may have after this reading.
            if gates_seen.setdefault(name, passed) != passed:
                allowed = min(allowed, n)
            continue
        gates_seen[name] = passed
        until = min(passed[0], int(marks.since[row])) + 1
        if gates.before(until).time > marks.in_history[row]:
            gate = _next(forecaster, marks.in_history[row], until)
        elif passed[1] > (after := max(marks.by_clock[row], now - _MAX_MISSED_DAYS * DAY)):
            gate = _next(forecaster, after, arrived + 1)
        else:
            continue
        allowed = min(allowed, n)
        if is_first:
            due[row] = gate
    return allowed, {} if allowed else due


def skip_added_gates(forecaster: Forecaster, now: int, series: Sequence[str]) -> None:
    """Move the marks of `series` past the gates that a change of settings has put in the past.

    Those gates were never due, and later readings may have been observed since. Skipping stops at
    a gate of the earlier settings that has had no schedule, since that one was really missed.
    """
    outlooks, most = forecaster.outlooks, _MAX_MISSED_DAYS * len(forecaster.settings.gate)
    marks, latest = outlooks.marks.state, outlooks.latest.state
    for name in series:
        earlier = outlooks.earlier_gates.pop(name, None)
        row = forecaster.series_index.rows.get(name)
        if not (earlier and outlooks.gates) or row is None or marks.since[row] == NEVER:
            continue
        if latest.slot[row] != NEVER:
            observed_until = forecaster.grid.start(latest.slot[[row]] + 1)[0]
            marks.in_history[row] = max(marks.in_history[row], observed_until - 1)
        for gate in outlooks.gates.between(int(marks.by_clock[row]), now + 1, most):
            if earlier.before(gate.time + 1).time == gate.time:
                break
            marks.by_clock[row] = gate.time


def set_back(forecaster: Forecaster, now: int, jumped_from: int | None) -> list[str]:
    """Make the gates due again that passed only by a clock which was over a day ahead.

    Those are the gates after `jumped_from`, or after `now` if it is not known when that began.
    Returns the series that this has changed.
    """
    if not forecaster.outlooks.gates:
        return []
    marks = forecaster.outlooks.marks.state
    rows = silence.misdated(forecaster, marks.by_clock, now)
    marks.in_history[rows] = np.minimum(marks.in_history[rows], now)
    marks.by_clock[rows] = np.maximum(marks.in_history[rows], min(jumped_from or now, now))
    marks.since[rows] = np.minimum(marks.since[rows], marks.by_clock[rows])
    return [forecaster.series_index.names[row] for row in rows.tolist()]


class BeforeGates:
    """Finds the series that should ask their slow members afresh, because a gate is near."""

    def __init__(self, forecaster: Forecaster) -> None:
        self._forecaster, self._gate, self._waiting = forecaster, NEVER, list[str]()

    def ask(self, now: int, most: int | None) -> reissue.Asked | None:
        """Return the question about up to `most` series that are due at `now`, if there are any."""
        forecaster, index = self._forecaster, self._forecaster.series_index
        if not (forecaster.slow and (gates := forecaster.outlooks.gates)):
            return None
        if self._gate > now + DAY:  # the clock has been set back
            self._gate, self._waiting = NEVER, []
        if (gate := gates.before(now + GATE_NOTICE + 1).time) > max(now, self._gate):
            self._gate = gate
            self._waiting = [index.names[row] for row in _forecast_rows(forecaster).tolist()]
        rows = np.array([index.rows[each] for each in self._waiting[:most] if each in index.rows])
        del self._waiting[:most]
        if not len(rows):
            return None
        asked = reissue.ask(forecaster, rows, self._gate - GATE_NOTICE)
        return asked._replace(wanted=np.zeros(len(rows), bool), is_before_gate=True)


class Revising:
    """Finds the series whose rolling forecast may need a revision.

    That is so if a reading is overdue (`reissue_when_late`), or if known covariates have changed
    (`reissue_on_change`).
    """

    def __init__(self, forecaster: Forecaster) -> None:
        self._forecaster = forecaster
        self._revised: set[str | None] = set()
        """The series whose covariates changed, still being debounced. None means all series."""
        self._first_at = self._last_at = NEVER
        self._waiting: set[str] = set()
        """The series whose changes are due, but that `rows` has not yet returned."""
        if (
            forecaster.settings.reissue_on_change is not None
            and forecaster.settings.published_ahead
        ):
            forecaster.store.revised = {None}  # any may have changed while no worker ran

    def rows(self, now: int, most: int | None, at_once: bool = False) -> Integers:
        """Return the rows of up to `most` series that are due at `now`, or of all if it is None.

        The rest are left for the next call. With `at_once`, changes of covariates are not
        debounced, which suits the end of the input.
        """
        forecaster, store, index = (
            self._forecaster,
            self._forecaster.store,
            self._forecaster.series_index,
        )
        if not forecaster.settings.reissues:
            return np.empty(0, np.int64)
        if store.revised:
            self._first_at, self._last_at = self._first_at if self._revised else now, now
            self._revised |= store.revised
            store.revised.clear()
        if at_once or now >= min(self._last_at + _DEBOUNCE_MS, self._first_at + _MAX_DEBOUNCE_MS):
            self._waiting.update(
                index.rows if None in self._revised else filter(None, self._revised)
            )
            self._revised.clear()
        rows = _forecast_rows(forecaster)
        is_due = reissue.first_target(forecaster, rows, now) > reissue.first_issued(
            forecaster, rows
        )
        is_due |= reissue.is_outdated(forecaster, rows)
        if self._waiting:
            is_due |= np.array([index.names[row] in self._waiting for row in rows.tolist()], bool)
        chosen, left = rows[is_due][:most], rows[is_due][most:] if most else rows[:0]
        self._waiting &= {index.names[row] for row in left.tolist()}
        return chosen


def _next(forecaster: Forecaster, after: int, before: int) -> Gate:
    """Return the oldest gate strictly between two times that is still recent enough to issue."""
    assert forecaster.outlooks.gates
    most = _MAX_MISSED_DAYS * len(forecaster.settings.gate)
    return forecaster.outlooks.gates.between(int(after), int(before), most)[0]


def _forecast_rows(forecaster: Forecaster) -> Integers:
    """Return the rows of the series that have a latest forecast to start from."""
    rows = np.fromiter(forecaster.series_index.rows.values(), np.int64)
    return np.compress(forecaster.outlooks.latest.state.slot[rows] != NEVER, rows)

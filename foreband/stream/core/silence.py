"""Finds series that have stopped reporting.

The core has no clock, so the caller passes `now`, in milliseconds since 1970.
"""

import numpy as np

from foreband.arrays import NEVER, Integers
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import DAY, MINUTE, milliseconds
from foreband.stream.core.batches import Readings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.ingest import watermarks


def silent_after(forecaster: Forecaster) -> int:
    """Return the milliseconds without a reading after which a series counts as silent.

    Unless the setting `silent_after` gives it, this is three steps, plus a weekend if the step is a
    business day, and at least a minute.
    """
    if configured := forecaster.settings.silent_after:
        return milliseconds(configured)
    weekend = 2 * DAY if forecaster.grid.step.unit == "bd" else 0
    # If an absent reading means zero or no change, a night without any is normal.
    minimum = MINUTE if forecaster.settings.absence == "gap" else DAY
    return max(3 * forecaster.grid.step.milliseconds + weekend, minimum)


def silences(forecaster: Forecaster, now: int) -> Readings:
    """Return a silence notice for each series that has newly fallen silent.

    Each notice has no value, and the time of its series' newest step. Passing them to
    `Forecaster.observe` closes any step that is still being aggregated, and marks the series as
    silent, so that it is reported only once.
    """
    rows = _unheard(forecaster, now - silent_after(forecaster))
    state = forecaster.watermarks.state
    newest = np.maximum(state.watermark[rows], state.aggregation.open_slot[rows])
    chosen = ~forecaster.presence.state.silent[rows] & (newest > NEVER)
    names = forecaster.series_index.names
    if forecaster.periods.by_series:  # a series that is switched off need send nothing
        first, last = forecaster.grid.labelling(np.array([now - silent_after(forecaster), now]))
        for n in np.flatnonzero(chosen).tolist():
            periods = forecaster.periods.touching(names[rows[n]], first, last + 1)
            chosen[n] = not any(each.is_zero for each in periods)
    series = [names[row] for row in rows[chosen].tolist()]
    ticks = Readings.of(
        series, forecaster.grid.start(newest[chosen]), [np.nan] * len(series), now=now
    )
    return ticks._replace(silence=np.ones(len(series), bool))


def lifetime_of(settings: ForecastSettings) -> int:
    """Return the milliseconds without a reading after which a series expires.

    That is the setting `expire_after`, or by default the longer of 90 days and 12 steps.
    """
    if settings.expire_after:
        return milliseconds(settings.expire_after)
    return max(90 * DAY, 12 * milliseconds(settings.step))


def expired(forecaster: Forecaster, now: int) -> list[str]:
    """Return the series that have sent nothing for so long that their state may be deleted."""
    rows = _unheard(forecaster, since := now - lifetime_of(forecaster.settings))
    # A clock that was behind has dated the arrivals too early.
    rows = rows[_newest_readings(forecaster, rows) < since]
    return [forecaster.series_index.names[row] for row in rows.tolist()]


def least_heard_at(forecaster: Forecaster) -> int:
    """Return when the idlest series was last heard from, or the end of time if there is none."""
    return int(forecaster.presence.state.heard_at[_rows(forecaster)].min(initial=-NEVER))


def newest_reading(forecaster: Forecaster) -> int:
    """Return the latest time that any series' readings show to have come, or `NEVER`."""
    return int(_newest_readings(forecaster, _rows(forecaster)).max(initial=NEVER))


def misdated(forecaster: Forecaster, times: Integers, now: int) -> Integers:
    """Return the rows whose `times` [series] were taken from a clock that was over a day ahead.

    If a series' readings are as far ahead, it is more likely that `now` is wrong.
    """
    rows = np.flatnonzero(times[: len(forecaster.series_index.names)] > now + DAY)
    return rows[_newest_readings(forecaster, rows) <= now + DAY]


def set_back(forecaster: Forecaster, now: int) -> None:
    """Date at `now` the arrivals that are `misdated`, or no later silence would be noticed."""
    heard_at = forecaster.presence.state.heard_at
    heard_at[misdated(forecaster, heard_at, now)] = now


def _newest_readings(forecaster: Forecaster, rows: Integers) -> Integers:
    """Return the start of each row's newest step, or `NEVER`. A doubtful jump does not count."""
    if not len(rows):
        return rows
    state, settled = forecaster.watermarks.state, watermarks.initial(forecaster.rules).jump.support
    is_doubtful = state.jump.support[rows] < settled
    times = np.where(is_doubtful, state.jump.before[rows], state.watermark[rows])
    times[times > NEVER] = forecaster.grid.start(times[times > NEVER])
    return times


def _rows(forecaster: Forecaster) -> Integers:
    rows = forecaster.series_index.rows
    return np.fromiter(rows.values(), np.int64, len(rows))


def _unheard(forecaster: Forecaster, since: int) -> Integers:
    """Return the rows of the series whose last accepted reading arrived before `since`."""
    rows = _rows(forecaster)
    return rows[forecaster.presence.state.heard_at[rows] < since]

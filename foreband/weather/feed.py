"""Poll Open-Meteo, and publish the values that are new or have changed as covariates."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

import msgspec
import numpy as np

from foreband.schemas.errors import ForebandError, SettingsError
from foreband.schemas.messages import to_datetime
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY, HOUR, SECOND, milliseconds
from foreband.schemas.weather_settings import Place
from foreband.weather.open_meteo import DAILY_LIMIT, OpenMeteo, batches, calls, pause_after, terms
from foreband.weather.recipients import Need, by_place, find_recipients, needs_of, variables_of
from foreband.weather.variables import Periods

Send = Callable[[Iterable[tuple[str, bytes, bytes]]], int]
"""Delivers records of a topic, a key and a value, and returns their number."""

_MOST_HOURS = 16 * 24
_SPARE = DAY
"""How much further than the horizon is fetched, so that an outage this long leaves no gap."""
_ONCE_ATTEMPTS = 4
_ONCE_PAUSE_SECONDS = 120

log = logging.getLogger(__name__)


class Feed:
    """The live weather of every series and group that has a place. Raises SettingsError."""

    def __init__(self, settings: Settings, send: Send) -> None:
        recipients = find_recipients(settings)
        self._settings, self._send, self._api = settings.weather, send, OpenMeteo(settings.weather)
        self._places, self._variables = by_place(recipients), variables_of(recipients)
        self._every = milliseconds(self._settings.every)
        needs = needs_of(recipients)
        step = max(HOUR, *(need.grid.step.milliseconds for need in needs))
        reach = max(need.reach for need in needs)
        if reach > _MOST_HOURS * HOUR:
            log.warning("warning: the horizon is longer than Open-Meteo's 16 days")
        # A forecast uses only what was fetched before its origin's step ended, so older hours are
        # of no use. Two more are needed ahead: the present one has begun, and radiation moves back.
        past = math.ceil(step / HOUR)
        ahead = min(math.ceil((self._every + step + reach + _SPARE) / HOUR) + 2, _MOST_HOURS)
        self._span = {"past_hours": str(past), "forecast_hours": str(ahead)}
        self._days = (past + ahead) / 24
        self._published: dict[tuple[Place, Need], Periods] = {}

    def run(self, once: bool) -> None:
        """Poll without end, or only `once`.

        Raises SettingsError if Open-Meteo or Kafka refuses the settings. Other failures are tried
        again after a growing pause. With `once`, they are raised if they last.
        """
        calls_each = calls(len(self._variables), self._days)
        self._check_limit(len(self._places) * calls_each, once)
        about = {"places": len(self._places), "variables": self._variables}
        log.info(terms(self._settings), extra=about)
        queue = [(time.monotonic(), batch) for batch in batches(list(self._places), calls_each)]
        failures, can_send = 0, False
        while queue:
            due, batch = queue.pop(0)
            time.sleep(max(0, due - time.monotonic()))
            started = time.monotonic()
            try:
                if not can_send:
                    self._send(())  # so that no calls are spent while Kafka is down
                self.refresh(batch)
            except SettingsError:
                raise
            except ForebandError as error:
                failures, can_send = failures + 1, False
                pause = pause_after(error, failures)
                if once and (failures >= _ONCE_ATTEMPTS or pause > _ONCE_PAUSE_SECONDS):
                    raise
                log.warning("%s; trying again in %.0f s", error, pause)
                time.sleep(pause)
                # It goes behind the others that are due, so that it cannot hold them up for ever.
                queue.append((time.monotonic(), batch))
            else:
                failures, can_send = 0, True
                if not once:
                    queue.append((started + self._every / SECOND, batch))
            queue.sort(key=lambda each: each[0])

    def refresh(self, places: Sequence[Place]) -> None:
        """Fetch some places, and send the values that differ from those last sent."""
        times, values = self._api.fetch(places, self._variables, self._span, self._days)
        now = int(time.time() * SECOND)
        fresh = {
            (place, need): need.periods(times, table, self._variables)
            for place, table in zip(places, values, strict=True)
            for need in self._places[place]
        }
        _warn_of_blanks(fresh)
        # If sending fails midway, it is unknown what the topic holds, so all is sent next time.
        before = {key: self._published.pop(key, None) for key in fresh}
        count = self._send(
            record
            for (place, need), periods in fresh.items()
            for record in _records(
                need, self._places[place][need], _changes(periods, before[place, need]), now
            )
        )
        self._published |= fresh
        log.info("published weather", extra={"places": len(places), "messages": count})

    def _check_limit(self, cost: float, once: bool) -> None:
        """Raise SettingsError if polls of `cost` calls each would pass the free daily limit."""
        daily = cost if once else cost * max(1, DAY / self._every)
        if self._settings.is_limited and daily >= DAILY_LIMIT:
            hours = int(24 * cost / DAILY_LIMIT) + 1
            slower = f'set weather.every = "{hours}h", ' if cost < DAILY_LIMIT else ""
            raise SettingsError(
                f"{len(self._places)} places take {daily:.0f} calls a day, and Open-Meteo's free "
                f"API allows fewer than {DAILY_LIMIT}; {slower}lower weather.decimals so that more "
                "series share a place, or set weather.api_key"
            )


def _changes(fresh: Periods, before: Periods | None) -> Periods:
    """Return `fresh` with NaN for each value that `before` has too."""
    if before is None:
        return fresh
    _, ours, theirs = np.intersect1d(fresh.starts, before.starts, return_indices=True)
    earlier = np.full_like(fresh.values, np.nan)
    earlier[:, ours] = before.values[:, theirs]
    return fresh._replace(values=np.where(fresh.values == earlier, np.nan, fresh.values))


def _records(
    need: Need, recipients: Sequence[str | None], periods: Periods, now: int
) -> Iterator[tuple[str, bytes, bytes]]:
    """Yield a record for each period that has a value, and each series or, for None, the group."""
    bodies = []
    for start, values in zip(periods.starts.tolist(), periods.values.T.tolist(), strict=True):
        named = zip(need.variables, values, strict=True)
        if covariates := {name: value for name, value in named if not math.isnan(value)}:
            times = {"time": to_datetime(start), "available_at": to_datetime(now)}
            bodies.append(times | {"covariates": covariates})
    for series in recipients:
        field, name = ("group", need.group) if series is None else ("series", series)
        for body in bodies:
            yield "covariates", name.encode(), msgspec.json.encode({field: name} | body)


def _warn_of_blanks(fresh: dict[tuple[Place, Need], Periods]) -> None:
    """Warn once for each variable that is null throughout at some place."""
    blank = {
        variable: place
        for (place, need), periods in fresh.items()
        for variable, values in zip(need.variables.values(), periods.values, strict=True)
        if np.isnan(values).all()
    }
    for variable, place in blank.items():
        log.warning("warning: Open-Meteo has no %s at %s, %s", variable, *place)

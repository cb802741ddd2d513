"""Write past weather forecasts to a file, each with the time by which it had become available.

They come from the Previous Runs API, which has for each hour what was forecast one to seven days
before it. The Historical Forecast API joins the first hours of every run, and would let a
day-ahead backtest see forecasts that were only hours old.
"""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from foreband.arrays import Floats, Integers
from foreband.schemas.errors import DataError, SettingsError
from foreband.schemas.messages import to_datetime
from foreband.schemas.settings import Settings
from foreband.schemas.step import DAY, HOUR, SECOND
from foreband.schemas.weather_settings import Place
from foreband.tables.output.files import write_frames, writing
from foreband.weather.open_meteo import (
    DAILY_LIMIT,
    OpenMeteo,
    Unavailable,
    batches,
    calls,
    pause_after,
)
from foreband.weather.recipients import (
    Need,
    Recipient,
    by_place,
    find_recipients,
    needs_of,
    variables_of,
)

_DELAY = 8 * HOUR
"""The time allowed from the start of a weather model's run until Open-Meteo serves it. Its manual
gives four to six hours for global models."""
_MOST_LEAD_DAYS = 7
_DAYS_AT_ONCE = 140
_ATTEMPTS = 8

log = logging.getLogger(__name__)


class PastForecasts:
    """The forecasts for the UTC days from `first` to `last`, or as far as they are available.

    They are those of the series that have places, or of one `group`. Raises SettingsError.
    """

    def __init__(
        self, settings: Settings, first: date, last: date | None, group: str | None
    ) -> None:
        settings.group(group)
        recipients = _for_one_file(find_recipients(settings), group)
        needs = needs_of(recipients)
        self._api = OpenMeteo(settings.weather, is_history=True)
        self._places, self._variables = by_place(recipients), variables_of(recipients)
        self._covariates = list(dict.fromkeys(name for need in needs for name in need.variables))
        if clash := {"timestamp", "available_at", "series"}.intersection(self._covariates):
            raise SettingsError(f"a covariate in the file cannot be named {min(clash)!r}")
        # The oldest forecast must be available at the origin, for the hour after the last target.
        leads = math.ceil((max(need.reach for need in needs) + HOUR + _DELAY) / DAY)
        if leads > _MOST_LEAD_DAYS:
            log.warning("warning: past forecasts reach under 7 days ahead, less than the horizon")
        self._leads = range(min(leads, _MOST_LEAD_DAYS), 0, -1)
        self._now = int(time.time() * SECOND)
        furthest = to_datetime(self._now).date() + timedelta(self._leads[0])
        self._first, self._last = first, min(last or furthest, furthest)
        if self._first > self._last:
            raise SettingsError(f"--from must not be after {self._last}")
        self._names = [f"{v}_previous_day{lead}" for lead in self._leads for v in self._variables]
        self._days = (self._last - self._first).days + 2  # the next midnight has the last radiation
        self._calls_each = calls(len(self._names), self._days)
        cost = len(self._places) * self._calls_each
        if settings.weather.is_limited and cost >= DAILY_LIMIT:
            raise SettingsError(
                f"this takes {cost:.0f} calls, and Open-Meteo's free API allows fewer than "
                f"{DAILY_LIMIT} a day; fetch a shorter period, lower weather.decimals so that more "
                "series share a place, or set weather.api_key"
            )

    def write(self, path: Path) -> int:
        """Write CSV or Parquet, and return the number of rows. A failure leaves `path` as it is."""
        counts = dict.fromkeys(["timestamp", *self._covariates], 0)

        def counted() -> Iterator[pd.DataFrame]:
            for frame in self._frames():
                for name in counts:
                    counts[name] += int(frame[name].count())
                yield frame

        with writing(path), TemporaryDirectory(prefix=".", dir=path.parent) as folder:
            write_frames(counted(), draft := Path(folder, path.name))
            if blank := [name for name in self._covariates if not counts[name]]:
                raise DataError(
                    f"Open-Meteo has no past forecasts of {', '.join(blank)} for these days; it "
                    "keeps them for the common variables, and for most models from January 2024"
                )
            draft.replace(path)
        return counts["timestamp"]

    def _frames(self) -> Iterator[pd.DataFrame]:
        for places in batches(list(self._places), self._calls_each):
            parts = [self._fetch(places, day) for day in range(0, self._days, _DAYS_AT_ONCE)]
            times = np.concatenate([times for times, _ in parts])
            tables = np.concatenate([values for _, values in parts], axis=2)
            for place, table in zip(places, tables, strict=True):
                for need, recipients in self._places[place].items():
                    if (rows := self._rows(need, times, table)).empty:
                        log.warning("warning: Open-Meteo has no past forecasts at %s, %s", *place)
                        continue
                    for series in recipients:
                        named = rows.copy()
                        if series is not None:
                            named.insert(2, "series", series)
                        yield named

    def _fetch(self, places: Sequence[Place], day: int) -> tuple[Integers, Floats]:
        """Fetch the part of the period that begins `day` days after its start."""
        days = min(_DAYS_AT_ONCE, self._days - day)
        start = self._first + timedelta(day)
        span = {"start_date": str(start), "end_date": str(start + timedelta(days - 1))}
        failures = 0
        while True:
            try:
                return self._api.fetch(places, self._names, span, days)
            except Unavailable as error:
                if (failures := failures + 1) == _ATTEMPTS:
                    raise
                pause = pause_after(error, failures)
                log.warning("warning: %s; trying again in %.0f s", error, pause)
                time.sleep(pause)

    def _rows(self, need: Need, times: Integers, table: Floats) -> pd.DataFrame:
        """Return a row for each period and lead, from one place's `table` [names, times]."""
        end = (self._last - date(1970, 1, 1)).days * DAY + DAY
        frames = []
        for lead, part in zip(self._leads, np.split(table, len(self._leads)), strict=True):
            starts, ends, values = need.periods(times, part, self._variables)
            available_at = ends - lead * DAY + _DELAY
            kept = (starts < end) & (available_at <= self._now) & ~np.isnan(values).all(axis=0)
            stamps = {"timestamp": starts, "available_at": available_at}
            columns = {name: pd.to_datetime(at, unit="ms", utc=True) for name, at in stamps.items()}
            columns |= dict.fromkeys(self._covariates, np.nan)
            columns |= dict(zip(need.variables, values, strict=True))
            frames.append(pd.DataFrame(columns)[kept])
        return pd.concat(frames).sort_values("timestamp", kind="stable")


def _for_one_file(recipients: Sequence[Recipient], group: str | None) -> list[Recipient]:
    """Choose what a file holds. It can tell series apart, but has no column for a group."""
    chosen = [each for each in recipients if group in (None, each.need.group)]
    groups = [each for each in chosen if each.series is None]
    series = [each for each in chosen if each.series is not None]
    names = ", ".join(each.need.group for each in groups)
    if not chosen:
        raise SettingsError(f"group {group} has no place, or no known covariate that is weather")
    if series and not (group and groups):
        if groups:
            log.warning(
                "warning: the file has only the series in weather.places; for other series, "
                "write a file with --group for each of: %s",
                names,
            )
        return series
    if len({(g.place, g.need.grid.step, *g.need.variables) for g in groups}) > 1:
        raise SettingsError(f"a file holds one group's weather; choose with --group among: {names}")
    return [max(groups, key=lambda each: each.need.reach)]

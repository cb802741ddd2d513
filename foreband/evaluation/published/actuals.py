"""Gives the readings that published forecasts are scored against, from a table or the archive."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Literal, Protocol

import pandas as pd

from foreband.evaluation.grouping import GroupTable
from foreband.schemas.events import ENDINGS
from foreband.schemas.messages import Event
from foreband.schemas.step import DAY, HOUR, Step
from foreband.stream.core.base.grid import MONDAY
from foreband.stream.groups import Groups
from foreband.tables import Table
from foreband.training.data.history import History, as_milliseconds

Actuals = Callable[[list[str], int, int], Iterator[History]]
"""A function from some series, their first issue time and their last target time, to a history for
each set of those series that have the same settings. It may hold other series too."""

_LOOK_BACK = 35 * DAY
"""How far before the first forecast the archive is read, for the naive forecasts' intervals."""


class Archived(Protocol):
    """What scoring needs of an archive. Times are milliseconds since 1970."""

    def names(self) -> list[str]: ...

    def published(
        self,
        kind: Literal["schedules", "forecasts"],
        series: Sequence[str] | None,
        start: int | None,
        end: int | None,
    ) -> pd.DataFrame: ...

    def readings(
        self, series: Sequence[str] | None, start: int | None, end: int | None
    ) -> pd.DataFrame: ...

    def events(self) -> list[Event]: ...


def from_tables(tables: Mapping[str, GroupTable]) -> Actuals:
    """Return the readings in each group's table."""
    held = [(table, settings, set(table.names)) for table, settings in tables.values()]

    def histories(names: list[str], first: int, last: int) -> Iterator[History]:
        for table, settings, own in held:
            if ours := own.intersection(names):
                yield History(table.of_series(_with_others(ours, table.events)), settings)

    return histories


def from_archive(archive: Archived, groups: Groups, events: Sequence[Event]) -> Actuals:
    """Return the readings in an archive, which has one for each step. They show their own step."""
    standing = tuple(each for each in events if each.start or each.kind not in ENDINGS)

    def histories(names: list[str], first: int, last: int) -> Iterator[History]:
        wanted = sorted(_with_others(names, standing))
        readings = archive.readings(wanted, first - _LOOK_BACK, last + DAY)
        gaps = _gaps(readings)
        if len(gaps) < readings["series"].nunique() or (gaps >= 23 * HOUR).any():
            gaps = _gaps(readings := archive.readings(wanted, None, last + DAY))
        keys = pd.DataFrame({"gap": gaps, "group": gaps.index.map(groups.group_of)})
        for (gap, group), own in keys[keys.index.isin(names)].groupby(["gap", "group"]):
            rows = readings[readings["series"].isin(_with_others(own.index, standing))]
            rows = rows.sort_values(["time", "series"], ignore_index=True)
            settings = groups.settings[str(group)]
            newest = rows["time"][rows["series"] == own.index[0]].iloc[-1]
            step, offset = _grid(int(gap), newest.tz_convert(settings.timezone))
            as_steps = {"cumulative": False, "aggregate": None, "absent": None}
            table = Table(rows, pd.DataFrame(), step, offset, [], events=standing)
            yield History(table, settings.changed(step=step, offset=offset, **as_steps))

    return histories


def _gaps(readings: pd.DataFrame) -> pd.Series:
    """Return the shortest time in milliseconds between two readings, of each series with two."""
    if readings.empty:
        return pd.Series(dtype=float)
    rows = readings.sort_values("time")
    names = rows["series"].to_numpy(object)
    gaps = pd.Series(as_milliseconds(rows["time"])).groupby(names).diff()
    return gaps.groupby(names).min().dropna()


def _grid(gap: int, time: pd.Timestamp) -> tuple[str, str]:
    """Return the step and offset of readings that lie `gap` milliseconds apart, one at `time`."""
    if gap < 23 * HOUR:
        phase = int(time.timestamp()) % (gap // 1000)
        return str(Step(gap // 1000, "s")), f"{phase}s"
    if (days := round(gap / DAY)) >= 28:
        return f"{round(days / 30.4)}mo", "0s"
    return f"{days}d", f"{((time.tz_localize(None) - pd.Timestamp(0)).days - MONDAY) % days}d"


def _with_others(names: Iterable[str], events: Sequence[Event]) -> set[str]:
    """Add the series whose readings the naive forecasts of `names` need: former and carried."""
    links = [(e.series, e.other) for e in events if e.other and e.kind == "transfer"]
    links += [(e.other, e.series) for e in events if e.other and e.kind == "rename"]
    found = set(names)
    while more := {other for name, other in links if name in found} - found:
        found |= more
    return found

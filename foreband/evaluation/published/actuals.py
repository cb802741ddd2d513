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
from foreband.training.data.history import History

Actuals = Callable[[pd.Series, int, int], Iterator[History]]
"""A function that gives a history for each set of series that have the same settings.

It takes the rough step in milliseconds of some series by name, their first issue time and their
last target time.
"""

_LOOK_BACK = 35 * DAY
"""How far before the first forecast the archive is read, for the naive forecasts' intervals."""


class Archived(Protocol):
    """What scoring needs of an archive. Times are milliseconds since 1970."""

    def names(self) -> list[str]: ...

    def timezones(self) -> dict[str, str]: ...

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

    def histories(steps: pd.Series, first: int, last: int) -> Iterator[History]:
        for table, settings, own in held:
            if ours := own.intersection(steps.index):
                yield History(table.of_series(_with_others(ours, table.events)), settings)

    return histories


def with_zones(groups: Groups, archive: Archived) -> Groups:
    """Give each series the time zone that the archive has for it, unless the user set one."""
    zones, settings, assigned = archive.timezones(), dict(groups.settings), {}
    is_one = len(set(zones.values())) == 1
    for name, zone in zones.items():
        if "timezone" not in groups.settings[group := groups.group_of(name)].model_fields_set:
            assigned[name] = key = group if is_one else f"{group} in {zone}"
            if key not in settings or settings[key].timezone != zone:
                settings[key] = groups.settings[group].changed(timezone=zone)
    zoned = Groups(settings, groups.patterns)
    zoned.assigned = assigned
    return zoned


def from_archive(archive: Archived, groups: Groups, events: Sequence[Event]) -> Actuals:
    """Return the readings in an archive, which has one for each step."""
    standing = tuple(each for each in events if each.start or each.kind not in ENDINGS)

    def histories(steps: pd.Series, first: int, last: int) -> Iterator[History]:
        start = first - _LOOK_BACK if steps.max() < 23 * HOUR else None
        readings = archive.readings(sorted(_with_others(steps.index, standing)), start, last + DAY)
        keys = pd.DataFrame({"gap": steps.round(-3), "group": steps.index.map(groups.group_of)})
        has_readings = keys.index.isin(readings["series"].unique())
        for (gap, group), own in keys[has_readings].groupby(["gap", "group"]):
            rows = readings[readings["series"].isin(_with_others(own.index, standing))]
            rows = rows.sort_values(["time", "series"], ignore_index=True)
            settings = groups.settings[str(group)]
            newest = rows["time"][rows["series"] == own.index[0]].iloc[-1]
            step, offset = _grid(int(gap), newest.tz_convert(settings.timezone))
            as_steps = {"cumulative": False, "aggregate": None, "absent": None}
            table = Table(rows, pd.DataFrame(), step, offset, [], events=standing)
            yield History(table, settings.changed(step=step, offset=offset, **as_steps))

    return histories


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

"""Divides a file's series among the groups of the settings, as the service divides a stream's."""

import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from foreband.schemas.errors import DataError, ModelError, SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import DEFAULT_GROUP
from foreband.stream.groups import Groups
from foreband.tables import Table
from foreband.tables.events import EventRow
from foreband.training.data.declared import with_events
from foreband.training.recipe import Tracker

log = logging.getLogger(__name__)


class GroupTable(NamedTuple):
    """The series of one group, with the group's settings."""

    table: Table
    settings: ForecastSettings


def tables_by_group(
    groups: Groups, read: Callable[[ForecastSettings], Table], only: str | None = None
) -> dict[str, GroupTable]:
    """Return the table of each group that has a series in a file, which `read` reads.

    A group's step, zone and covariates decide how its series are read, so the file is read again
    for a group that has its own. With `only`, the result is that group alone, as the default one.
    If no series matches that group's patterns, all are taken for its members.
    """
    tables: dict[str, Table] = {}

    def table_for(settings: ForecastSettings) -> Table:
        options = {"step", "timezone", "cumulative", "known", "past"}
        key = repr((settings.model_dump(include=options, exclude_unset=True), settings.columns))
        tables[key] = tables.get(key) or read(settings)
        return tables[key]

    def members(table: Table, group: str) -> list[str]:
        return [name for name in table.names if groups.group_of(name) == group]

    if only is not None:
        table = table_for(settings := groups.settings[only])
        if not (names := members(table, only)):
            log.warning("no series matches the group %r, so all get its settings", only)
        return {DEFAULT_GROUP: GroupTable(table.of_series(names or table.names), settings)}

    first = _first_readable(groups.settings.values(), table_for)
    present = {group: each for group, each in groups.settings.items() if members(first, group)}
    for group, settings in present.items():
        if settings.stored_covariates:
            with naming(group, present):
                table_for(settings)  # so that a missing column is blamed on the group that names it
    # One group's covariate must not be taken for a series of another.
    covariates = {name: None for each in present.values() for name in each.stored_covariates}
    found = {}
    for group, settings in present.items():
        others = tuple(name for name in covariates if name not in settings.stored_covariates)
        with naming(group, present):
            table = table_for(settings.changed(past=settings.past + others) if others else settings)
        if names := members(table, group):
            found[group] = GroupTable(table.of_series(names), settings)
    return found or {DEFAULT_GROUP: GroupTable(first, groups.settings[DEFAULT_GROUP])}


def each_with_events(
    tables: Mapping[str, GroupTable], rows: Sequence[EventRow]
) -> dict[str, GroupTable]:
    """Give each group's table the events of its series. See `with_events`."""
    return {
        group: own._replace(table=with_events(own.table, rows)) for group, own in tables.items()
    }


def _first_readable(
    candidates: Iterable[ForecastSettings], read: Callable[[ForecastSettings], Table]
) -> Table:
    """Read a file with any group's settings, since it may lack the covariates of absent groups."""
    errors = []
    # Under settings that name no covariate, every column of a file of covariates would be read.
    for settings in sorted(candidates, key=lambda each: not each.stored_covariates):
        try:
            return read(settings)
        except DataError as error:
            errors.append(error)
    raise errors[0]


@contextmanager
def naming(group: str, among: Collection[str]) -> Iterator[None]:
    """Put the group's name before an error that the block raises, unless it is the only group."""
    try:
        yield
    except (DataError, ModelError, SettingsError) as error:
        if len(among) == 1:
            raise
        raise type(error)(f"group {group}: {error}") from None


def tracking(group: str, among: Collection[str], track: Tracker) -> Tracker:
    """Return a `track` whose progress bars name the group, unless it is the only one."""
    return track if len(among) == 1 else lambda task: track(f"group {group}: {task}")

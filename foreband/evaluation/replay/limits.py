"""Applies a table of capacities to forecasts outside the core, such as reconciled ones."""

import logging
from collections.abc import Collection, Sequence

import numpy as np

from foreband.arrays import Floats, Integers
from foreband.evaluation.checks import GroupedHierarchy
from foreband.evaluation.replay.spool import Columns
from foreband.schemas.capacities import Capacities
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.detection.capacity import Risks, risks_of
from foreband.tables import Table
from foreband.tables.base.cells import listing

log = logging.getLogger(__name__)


def warn_of_unknown(
    capacities: Capacities, tables: Collection[Table], hierarchy: GroupedHierarchy | None
) -> None:
    """Warn of the series that have a limit, but are in no table, no event and no hierarchy."""
    if not len(capacities):
        return
    left_out = {name for table in tables for name in table.left_out}
    known = left_out.union(hierarchy.trees.hierarchy.names if hierarchy else ())
    for table in tables:
        known |= {*table.names, *(n for e in table.events for n in (e.series, e.other) if n)}
    # In a long table with several targets, a series is named after its row and its column.
    unknown = [
        name
        for name in capacities.names
        if name not in known and name.rpartition("/")[2] not in left_out
    ]
    if unknown:
        log.warning(
            "warning: the capacities name series that are not in the data: %s. The data has %s",
            listing(unknown, 5),
            listing([name for table in tables for name in table.names], 5),
        )


def of_a_sum(settings: ForecastSettings) -> ForecastSettings:
    """Return the settings of a parent with no meter, which lacks its children's limits."""
    return settings.changed(capacity=None, min=None, max=None)


def bounds_of(settings: ForecastSettings) -> tuple[float, float]:
    """Return the settings `min` and `max`, which are infinite if they are not set."""
    low, high = settings.min, settings.max
    return -np.inf if low is None else low, np.inf if high is None else high


def limits_at(
    capacities: Capacities, settings: ForecastSettings, names: Sequence[str], times: Integers
) -> Floats:
    """Return the limits [2, names, steps] at `times` [names, steps], as the core finds them."""
    local = Grid(settings).local(times.ravel()).reshape(times.shape)
    limits, _ = capacities.at(names, local)
    if settings.capacity is not None:
        np.copyto(limits[0], settings.capacity, where=np.isnan(limits[0]))
    return limits


def risks_at(
    capacities: Capacities,
    settings: ForecastSettings,
    names: Sequence[str],
    times: Integers,
    quantiles: Floats,
) -> Risks:
    """Return those limits, and the chance that `quantiles` [names, steps, levels] pass them."""
    limits = limits_at(capacities, settings, names, times)
    return risks_of(quantiles, np.array(settings.levels), limits, bounds_of(settings))


def risk_extras(risks: Risks) -> Columns:
    """Return the `limits` and `chances` [forecasts, 2, steps] that a `Replay` keeps."""
    return {name: each.swapaxes(0, 1) for name, each in risks._asdict().items()}

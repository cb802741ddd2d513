"""Keeps past forecasts of a few series, so that the live page can draw them over the readings."""

import threading
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers
from foreband.jit import kernel
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.monitor.live import shown_steps

MOST_SERIES = 32
"""The most series whose past forecasts are kept, in addition to those on the watch list."""


class Past(NamedTuple):
    """The forecasts that were published `steps_ahead` steps before each of a range of targets.

    `lower` and `upper` bound the interval of `coverage`. The lists have NaN where none was kept.
    """

    steps_ahead: int
    coverage: float
    lower: list[float]
    median: list[float]
    upper: list[float]


class _Ring(NamedTuple):
    """A ring buffer of one series' forecasts, indexed by the origin's slot modulo its length."""

    slots: Integers
    """[steps] The slot of each forecast's origin, or `NEVER` for an empty place."""
    quantiles: Floats
    """[steps, 2, 3] The lower bound, median and upper bound of the interval nearest 90%, at the
    first and the last horizon, in the series' units."""
    horizon: int
    coverage: float


class Earlier:
    """A thread-safe cache of past forecasts, for the `watched` series and `MOST_SERIES` others.

    The others are at first whichever series come first. Viewing a series then adds it, and evicts
    the least recently viewed.
    """

    def __init__(self, watched: Sequence[str]) -> None:
        self._watched = frozenset(watched)
        self._chosen: dict[str, None] = {}
        """The kept series that are not watched, with the most recently viewed last."""
        self._rings: dict[str, _Ring] = {}
        self._lock = threading.Lock()

    def add(self, forecaster: Forecaster, issued: Issued, forecasts: Mapping[str, bytes]) -> None:
        """Keep the forecasts in one group's batch that belong to cached series.

        The keys of `forecasts` are the series, of any group, for which a forecast was published.
        """
        observed, reference = issued.observed, forecaster.plan.reference
        lines = observed.origins.row, observed.origins.slot, observed.stale, issued.quantiles
        with self._lock:
            if room := MOST_SERIES - len(self._chosen):
                known = self._watched.union(self._chosen)
                new = (series for series in forecasts if series not in known)
                self._chosen |= dict.fromkeys(islice(new, room))
            for series in forecasts.keys() & self._watched.union(self._chosen):
                if (row := forecaster.series_index.rows.get(series)) is None:
                    continue
                if (ring := self._rings.get(series)) is None:
                    ring = self._rings[series] = _empty_ring(forecaster)
                _keep(ring.slots, ring.quantiles, row, reference, *lines)

    def view(self, series: str, slots: Integers) -> list[Past]:
        """Return the forecasts for the targets `slots`, from one step and one horizon earlier.

        The list is empty if none are kept yet. The call also makes the cache keep this series.
        """
        with self._lock:
            if series not in self._watched:
                self._chosen[series] = self._chosen.pop(series, None)
                if len(self._chosen) > MOST_SERIES:
                    self._drop(next(iter(self._chosen)))
            ring = self._rings.get(series)
            return (
                [_past(ring, slots, ahead) for ahead in sorted({1, ring.horizon})] if ring else []
            )

    def forget(self, series: Iterable[str]) -> None:
        """Drop the past forecasts of these series."""
        with self._lock:
            for name in series:
                self._drop(name)

    def _drop(self, series: str) -> None:
        self._chosen.pop(series, None)
        self._rings.pop(series, None)


def _empty_ring(forecaster: Forecaster) -> _Ring:
    settings = forecaster.settings
    steps = shown_steps(settings.horizon) + settings.horizon
    coverage = settings.coverages[-1 - forecaster.plan.reference]
    return _Ring(np.full(steps, NEVER), np.zeros((steps, 2, 3)), settings.horizon, coverage)


def _past(ring: _Ring, slots: Integers, ahead: int) -> Past:
    places = (slots - ahead) % len(ring.slots)
    is_kept = ring.slots[places] == slots - ahead
    quantiles = np.where(is_kept[:, None], ring.quantiles[places, int(ahead > 1)], np.nan)
    return Past(ahead, ring.coverage, *quantiles.T.tolist())


@kernel
def _keep(
    kept_slots: Integers,
    kept: Floats,
    row: int,
    reference: int,
    rows: Integers,
    slots: Integers,
    stale: Flags,
    quantiles: Floats,
) -> None:
    """Copy the published forecasts of the series at `row` from a batch into its ring."""
    _, horizon, levels = quantiles.shape
    for n in range(len(rows)):
        if rows[n] == row and not stale[n]:
            place = slots[n] % len(kept_slots)
            kept_slots[place] = slots[n]
            for end, h in enumerate((0, horizon - 1)):
                for k, level in enumerate((reference, levels // 2, levels - 1 - reference)):
                    kept[place, end, k] = quantiles[n, h, level]

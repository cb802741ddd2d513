"""What was forecast earlier, for a bounded set of series."""

import threading
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers
from foreband.stream.core.base.jit import kernel
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.monitor.live import shown_steps

MOST_SERIES = 32
"""Besides those on the watch list."""


class Past(NamedTuple):
    """What was published `steps_ahead` before each of some steps, with NaN where it is not kept."""

    steps_ahead: int
    coverage: float
    lower: list[float]
    median: list[float]
    upper: list[float]


class _Ring(NamedTuple):
    slots: Integers
    """[steps] Of each forecast's `issued_at`."""
    quantiles: Floats
    """[steps, 2, 3] At the first and last horizon: the median within the interval nearest 90%."""
    horizon: int
    coverage: float


class Earlier:
    """Keeps the watched series, and the first to come until viewed ones take their places."""

    def __init__(self, watched: Sequence[str]) -> None:
        self._watched = frozenset(watched)
        self._chosen: dict[str, None] = {}
        """The other series, with the most recently viewed last."""
        self._rings: dict[str, _Ring] = {}
        self._lock = threading.Lock()

    def add(self, forecaster: Forecaster, issued: Issued, forecasts: Mapping[str, bytes]) -> None:
        """`forecasts` names the series that got one, in any group."""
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
        """The forecasts for the steps in `slots`. From now on, those of this series are kept."""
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
    _, horizon, levels = quantiles.shape
    for n in range(len(rows)):
        if rows[n] == row and not stale[n]:
            place = slots[n] % len(kept_slots)
            kept_slots[place] = slots[n]
            for end, h in enumerate((0, horizon - 1)):
                for k, level in enumerate((reference, levels // 2, levels - 1 - reference)):
                    kept[place, end, k] = quantiles[n, h, level]

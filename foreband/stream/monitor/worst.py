"""Which series have been forecast worst of late."""

import heapq
import threading
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.stream.core.base.jit import kernel
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster

_LOSS, _SCALE, _SCORED, _COVERED = range(4)
_LEAST_MEMORY = 24
"""In steps."""


class Ranked(NamedTuple):
    series: str
    loss: float
    """The mean pinball loss, as a share of the series' mean absolute deviation."""
    coverage: float
    """That of the interval nearest 90%."""
    covered: float
    """The share of the readings that it held."""


class Worst:
    """Four fading sums for each series, in an array whose rows are those of its forecaster.

    They remember about a day, or one season if a step is longer, and at least 24 steps.
    """

    def __init__(self) -> None:
        self._sums: WeakKeyDictionary[Forecaster, Floats] = WeakKeyDictionary()
        self._lock = threading.Lock()

    def add(
        self, forecaster: Forecaster, issued: Issued, tallies: Integers, losses: Floats
    ) -> None:
        """`tallies` and `losses` are those of `Sums.add`."""
        origins, count = issued.observed.origins, len(forecaster.series_index.names)
        kept = 1 - 1 / max(forecaster.sizes.cycle, _LEAST_MEMORY)
        covered = tallies.shape[1] - 1 - forecaster.plan.reference
        with self._lock:
            sums = self._sums.get(forecaster)
            if sums is None or len(sums) < count:
                before, sums = sums, np.zeros((count + count // 4, 4))
                if before is not None:
                    sums[: len(before)] = before
                self._sums[forecaster] = sums
            _fade(sums, kept, origins.row, issued.warm, origins.scale, tallies, covered, losses)

    def ranking(self, most: int, is_held: Callable[[str], object]) -> list[Ranked]:
        """The `most` series with the highest loss among those for which `is_held` is true."""
        with self._lock:
            copies = [(forecaster, sums.copy()) for forecaster, sums in self._sums.items()]
        leaders = (
            islice((each for each in _descending(*pair) if is_held(each.series)), most)
            for pair in copies
        )
        ranked = [each for part in leaders for each in part]
        return heapq.nlargest(most, ranked, key=lambda each: each.loss)


def _descending(forecaster: Forecaster, sums: Floats) -> Iterator[Ranked]:
    index = forecaster.series_index
    coverage = forecaster.settings.coverages[-1 - forecaster.plan.reference]
    rows = np.flatnonzero(sums[:, _SCALE] > 0)
    for row in rows[np.argsort(-sums[rows, _LOSS] / sums[rows, _SCALE])]:
        # A row keeps the name of a series that has expired, which may since have come back.
        if index.rows.get(series := index.names[row]) == row:
            loss, scale, scored, covered = sums[row].tolist()
            yield Ranked(series, loss / scale, coverage, covered / scored)


@kernel
def _fade(
    sums: Floats,
    kept: float,
    rows: Integers,
    warm: Flags,
    scale: Floats,
    tallies: Integers,
    covered: int,
    losses: Floats,
) -> None:
    for n in range(len(rows)):
        row, scored = rows[n], tallies[n, 0]
        if not warm[n]:  # which also clears a row that has gone to a new series
            sums[row] = 0.0
        elif scored:
            sums[row, _LOSS] = kept * sums[row, _LOSS] + losses[n]
            sums[row, _SCALE] = kept * sums[row, _SCALE] + scored * scale[n]
            sums[row, _SCORED] = kept * sums[row, _SCORED] + scored
            sums[row, _COVERED] = kept * sums[row, _COVERED] + tallies[n, covered]

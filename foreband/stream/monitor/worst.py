"""Ranks series by their recent loss, for the live page's list of the worst."""

import heapq
import threading
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.jit import kernel
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster

_LOSS, _SCALE, _SCORED, _COVERED = range(4)
_LEAST_MEMORY = 24
"""The shortest time constant of the decayed sums, in steps."""


class Ranked(NamedTuple):
    """One series' recent accuracy."""

    series: str
    loss: float
    """The mean pinball loss, as a share of the series' mean absolute deviation."""
    coverage: float
    """The nominal coverage of the interval nearest 90%."""
    covered: float
    """The share of recent readings that fell in that interval."""


class Worst:
    """A thread-safe ranking of series by their exponentially weighted loss.

    Each forecaster has an array [series, 4] with its own rows. The columns are decayed sums of the
    loss, the series' scale, the targets scored and the targets covered. Their time constant is one
    seasonal cycle (a day, for steps under a day), and at least 24 steps.
    """

    def __init__(self) -> None:
        self._sums: WeakKeyDictionary[Forecaster, Floats] = WeakKeyDictionary()
        self._lock = threading.Lock()

    def add(
        self, forecaster: Forecaster, issued: Issued, tallies: Integers, losses: Floats
    ) -> None:
        """Update the sums with a batch, whose `tallies` and `losses` come from `Sums.add`."""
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
            _decay_and_add(
                sums, kept, origins.row, issued.warm, origins.scale, tallies, covered, losses
            )

    def ranking(self, most: int, is_held: Callable[[str], object]) -> list[Ranked]:
        """Return up to `most` series for which `is_held` is true, with the highest loss first."""
        with self._lock:
            copies = [(forecaster, sums.copy()) for forecaster, sums in self._sums.items()]
        leaders = (
            islice((each for each in _descending(*pair) if is_held(each.series)), most)
            for pair in copies
        )
        ranked = [each for part in leaders for each in part]
        return heapq.nlargest(most, ranked, key=lambda each: each.loss)


def _descending(forecaster: Forecaster, sums: Floats) -> Iterator[Ranked]:
    """Yield one forecaster's scored series, with the highest loss first."""
    index = forecaster.series_index
    coverage = forecaster.settings.coverages[-1 - forecaster.plan.reference]
    rows = np.flatnonzero(sums[:, _SCALE] > 0)
    for row in rows[np.argsort(-sums[rows, _LOSS] / sums[rows, _SCALE])]:
        # An expired series' row keeps its name, and the series may have come back in another row.
        if index.rows.get(series := index.names[row]) == row:
            loss, scale, scored, covered = sums[row].tolist()
            yield Ranked(series, loss / scale, coverage, covered / scored)


@kernel
def _decay_and_add(
    sums: Floats,
    kept: float,
    rows: Integers,
    warm: Flags,
    scale: Floats,
    tallies: Integers,
    covered: int,
    losses: Floats,
) -> None:
    """Decay the sums of each scored origin's series by the factor `kept`, and add its scores."""
    for n in range(len(rows)):
        row, scored = rows[n], tallies[n, 0]
        if not warm[n]:  # this also clears a row that a new series has taken over
            sums[row] = 0.0
        elif scored:
            sums[row, _LOSS] = kept * sums[row, _LOSS] + losses[n]
            sums[row, _SCALE] = kept * sums[row, _SCALE] + scored * scale[n]
            sums[row, _SCORED] = kept * sums[row, _SCORED] + scored
            sums[row, _COVERED] = kept * sums[row, _COVERED] + tallies[n, covered]

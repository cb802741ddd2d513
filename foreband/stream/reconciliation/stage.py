"""The `Reconciliation` stage, which takes parts and returns reconciled origins.

It does no I/O and reads no clock. Times are wall-clock milliseconds since 1970.
"""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np

from foreband.arrays import NEVER
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import Hierarchy
from foreband.stream.core.hierarchy.closed import Closed
from foreband.stream.core.hierarchy.tree import Tree
from foreband.stream.reconciliation.join import Arrival, Join
from foreband.stream.reconciliation.parts import Part, layout_of
from foreband.stream.reconciliation.store import Store
from foreband.stream.state.log import Change


class Reconciliation:
    """The reconciliation of every tree whose parts it is given.

    Pass parts to `take`, collect the results from `close`, and store the records from `changes`. As
    long as no deadline passes, the result does not depend on the order in which different series
    report, on how the parts are cut into batches, or on a restore in between.
    """

    def __init__(self, hierarchy: Hierarchy, settings: ForecastSettings, deadline_ms: int) -> None:
        self.hierarchy = hierarchy
        self.settings = settings
        self.deadline_ms = deadline_ms
        self.dropped: Counter[str] = Counter()
        """The number of discarded parts, by cause: `unknown_series`, `wrong_shape` or
        `repeated`."""
        self.late = 0
        """The number of parts that came after their origin had closed."""
        self._layout = layout_of(settings)
        self._size = 8 * settings.horizon * len(settings.levels)
        self._joins: dict[str, Join] = {}
        self._store = Store(settings)

    def __len__(self) -> int:
        """Return the number of keys in the state topic, as of the last `changes` or `restore`."""
        return len(self._store)

    def take(self, parts: Iterable[Part], now: int) -> None:
        """Buffer parts that were received at `now`. Unusable ones are counted in `dropped`."""
        for part in parts:
            if part.series not in self.hierarchy:
                self.dropped["unknown_series"] += 1
            elif not self._fits(part):
                self.dropped["wrong_shape"] += 1
            else:
                join = self._join_of(part.series)
                arrival = Arrival(part, now, join.tree.names[0])
                if (obsolete := join.take(arrival)) is arrival:
                    self.dropped["repeated"] += 1
                    continue
                self.late += part.slot <= join.closed
                self._store.keep(arrival)
                if obsolete:
                    self._store.drop(obsolete)

    @property
    def has_complete(self) -> bool:
        """True if an origin can be closed without waiting for a deadline."""
        return self.is_due(None)

    def is_due(self, now: int | None) -> bool:
        """Return whether `close(now)` would close any origin."""
        return any(self._is_due(join, now) for join in self._joins.values())

    def close(self, now: int | None, most: int | None = None) -> list[Closed]:
        """Reconcile and return the origins that are ready, oldest first.

        An origin is ready if it is complete or, when `now` is given, past its deadline. With
        `most`, it stops after the origin that brings the number of forecasts to at least that many.
        """
        return self._close(lambda join: self._is_due(join, now), most)

    def close_all(self, before: int = -NEVER) -> list[Closed]:
        """Reconcile and return every open origin before the slot `before`, ignoring deadlines."""
        return self._close(lambda join: join.oldest is not None and join.oldest < before, None)

    def replay(self, parts: Collection[Part]) -> list[Closed]:
        """Take parts from a history, in order of time, and return the origins that they close.

        A history has no clock, so a series is missing once another has reported a later step.
        """
        self.take(parts, now=0)
        return self.close_all(before=max(part.slot for part in parts))

    def unheard(self) -> list[str]:
        """Return the leaves that have never reported, in the order of the hierarchy's file.

        Only trees that have closed an origin in this instance are considered.
        """
        names = (
            join.tree.names[node]
            for join in self._joins.values()
            if join.is_served
            for node in np.flatnonzero(join.tree.leaf & (join.reported == NEVER)).tolist()
        )
        return sorted(names, key=self.hierarchy.line_of)

    def changes(self) -> list[Change]:
        """Return the records and tombstones that store every change since the last call."""
        return self._store.changes()

    def records(self) -> list[tuple[bytes, bytes]]:
        """Return the whole state as keys and values, which `restore` can load by themselves."""
        return self._store.records()

    def restore(self, records: Mapping[bytes, bytes]) -> None:
        """Load the state from the newest value of each key. Raises `StateError` if one is
        damaged.
        """
        self._store.restore(records, self.hierarchy, self._join_of)

    def _fits(self, part: Part) -> bool:
        """Return whether a part was made under the same layout, and has only finite numbers."""
        return (
            part.layout == self._layout
            and len(part.quantiles) == self._size
            and math.isfinite(part.resolution + (part.reading or 0))
            and bool(np.isfinite(np.frombuffer(part.quantiles, "<f8")).all())
        )

    def _join_of(self, series: str) -> Join:
        root = self.hierarchy.root_of(series)
        if root not in self._joins:
            self._joins[root] = Join(Tree(self.hierarchy, root), self.settings)
        return self._joins[root]

    def _is_due(self, join: Join, now: int | None) -> bool:
        if join.oldest is None:
            return False
        since = join.deadline_start()
        return since is None or (now is not None and now - since >= self.deadline_ms)

    def _close(self, is_due: Callable[[Join], bool], most: int | None) -> list[Closed]:
        queue = sorted((join.oldest, root) for root, join in self._joins.items() if is_due(join))
        results, count = [], 0
        while queue:
            root = heapq.heappop(queue)[1]
            join = self._joins[root]
            closed, obsolete = join.close()
            for arrival in obsolete:
                self._store.drop(arrival)
            self._store.closed(join)
            results.append(closed)
            count += len(closed.names)
            if most is not None and count >= most:
                break
            if is_due(join):
                heapq.heappush(queue, (join.oldest, root))
        return results

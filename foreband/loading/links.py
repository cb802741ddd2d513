"""The series that events tie together, because one takes its state or its profile from another."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator

from foreband.schemas.messages import Event


class Links:
    """The links that some events make, each from a source to the series that receives from it."""

    def __init__(self, events: Iterable[Event]) -> None:
        self._receivers: dict[str, set[str]] = defaultdict(set)
        self._sources: dict[str, set[str]] = defaultdict(set)
        for event in events:
            if event.other:
                ends = event.series, event.other
                source, receiver = ends if event.kind == "rename" else ends[::-1]
                self._receivers[source].add(receiver)
                self._sources[receiver].add(source)

    def affected(self, names: Iterable[str]) -> set[str]:
        """Return some series, and all whose state depends on theirs."""
        return _reach(names, self._receivers)

    def needed(self, names: Iterable[str]) -> set[str]:
        """Return some series, and all on whose state theirs depends."""
        return _reach(names, self._sources)

    def shares(
        self, names: Collection[str], size: Callable[[str], int], most: int
    ) -> Iterator[set[str]]:
        """Divide `names` into sets whose sizes add up to about `most`, and part no linked ones."""
        share, total, left = set[str](), 0, set(names)
        for name in sorted(names):
            linked = _reach([name], self._receivers, self._sources) & left if name in left else ()
            left.difference_update(linked)
            share.update(linked)
            if (total := total + sum(map(size, linked))) >= most:
                yield share
                share, total = set(), 0
        if share:
            yield share


def _reach(names: Iterable[str], *edges: dict[str, set[str]]) -> set[str]:
    found, waiting = set[str](), list(names)
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += (other for each in edges for other in each.get(name, ()))
    return found

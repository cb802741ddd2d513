"""Storage for a component's state, as arrays that have one row for each series."""

from collections.abc import Iterator, Mapping
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from foreband.schemas.errors import StateError

State = TypeVar("State", bound=tuple[Any, ...])

STORED_AS = {
    "outliers": "guard",
    "run": "trial",
    "clear_sky": "envelope",
    "updates": "lessons",
    "aggregation": "",
    "registers": "",
}
"""The stored name of each field whose name in the code differs from the one in snapshots.

An empty name leaves a nested tuple out of the path, so that its arrays are stored as its parent's.
"""


class StateArrays(Generic[State]):
    """A growable table of one component's state, which can save and load single rows.

    `initial` is a named tuple of arrays, or of further named tuples, that holds one fresh row.
    `state` has the same structure with a row for each series, and is what compiled code takes. An
    array is stored under its dotted path, with each field named as in `STORED_AS`.
    """

    def __init__(self, initial: State) -> None:
        self.state = initial
        self._initial = dict(_leaves(initial))
        self._arrays: dict[str, NDArray[Any]] = {}
        self._bytes: list[tuple[str, memoryview, int, bytes]] = []
        """The name, memory, bytes per row and fresh row of each array that is not empty."""
        self._capacity = 0
        self.reserve(1)

    @classmethod
    def fresh(cls, initial: State, count: int) -> "StateArrays[State]":
        """Return a table with `count` rows, each a copy of `initial`."""
        arrays = cls(initial)
        arrays.reserve(count)
        arrays.reset(list(range(count)))
        return arrays

    def reserve(self, count: int) -> None:
        """Make room for `count` rows. A new row must be `reset` or `load`ed before use.

        Growing replaces `state` and all its arrays, so do not keep them across this call.
        """
        if count <= self._capacity:
            return
        # Zeroed pages take no memory until they are written, so doubling wastes none.
        capacity = max(count, 2 * self._capacity)
        self._bytes.clear()  # or every old array would last until all had grown
        for name, fresh in self._initial.items():
            grown = np.zeros((capacity, *fresh.shape[1:]), fresh.dtype)
            if self._capacity:
                grown[: self._capacity] = self._arrays[name]
            self._arrays[name] = grown
        self._capacity = capacity
        self.state = _rebuild(self.state, self._arrays)
        self._bytes = [
            (name, array.data.cast("B"), array[:1].nbytes, self._initial[name].tobytes())
            for name, array in self._arrays.items()
            if array.size
        ]

    def reset(self, rows: list[int]) -> None:
        """Put the given rows back to the initial state."""
        index = np.array(rows, np.int64)
        for name, array in self._arrays.items():
            array[index] = self._initial[name]

    def dump(self, row: int) -> dict[str, bytes]:
        """Return the raw bytes of one row of each array that is not empty, by dotted name."""
        return {
            name: memory[row * size : (row + 1) * size].tobytes()
            for name, memory, size, _ in self._bytes
        }

    def load(self, row: int, stored: Mapping[str, bytes]) -> None:
        """Overwrite one row with what `dump` returned.

        An array that is missing from `stored`, as one added by a later release is, starts fresh.
        Raises `StateError` if a stored array has the wrong size.
        """
        for name, memory, size, fresh in self._bytes:
            if len(data := stored.get(name, fresh)) != size:
                raise StateError(f"stored {name} has {len(data)} bytes, not {size}")
            memory[row * size : (row + 1) * size] = data


def _fields(state: Any) -> Iterator[tuple[str, Any]]:
    return ((STORED_AS.get(name, name), part) for name, part in state._asdict().items())


def _within(prefix: str, name: str) -> str:
    return f"{prefix}{name}." if name else prefix


def _leaves(state: Any, prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield each array of a nested state, with the dotted name under which it is stored."""
    for name, part in _fields(state):
        if isinstance(part, tuple):
            yield from _leaves(part, _within(prefix, name))
        else:
            yield prefix + name, part


def _rebuild(state: State, arrays: Mapping[str, NDArray[Any]], prefix: str = "") -> State:
    """Return a nested tuple like `state` that holds `arrays`, which are keyed by stored name."""
    parts = (
        _rebuild(part, arrays, _within(prefix, name))
        if isinstance(part, tuple)
        else arrays[prefix + name]
        for name, part in _fields(state)
    )
    return type(state)(*parts)

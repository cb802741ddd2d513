"""Stores the state of reconciliation as keyed records, for a compacted topic.

Every key belongs to one series, so a record's size does not grow with its tree, and the hierarchy
can be edited between runs. A series has three kinds of key:

- `node` holds what has been learnt about it.
- `flight` holds a forecast that is waiting to be scored, with one key for each place in the `Ring`.
- `part` holds a base forecast whose origin is open, or the newest one whose origin has closed.

Schedules use two of these kinds, with `_GATE` before the series' name: `node` holds the newest gate
that has closed, and `part` a schedule whose gate is open. An earlier release would stop at a new
kind, but takes these for series that have left the hierarchy.
"""

from collections.abc import Callable, Mapping
from functools import partial

import msgspec
import numpy as np

from foreband.arrays import NEVER
from foreband.schemas.errors import StateError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.hierarchy import Hierarchy
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.hierarchy.state import Records
from foreband.stream.reconciliation.join import Arrival, Join
from foreband.stream.reconciliation.parts import Part, layout_of
from foreband.stream.state.log import Change
from foreband.stream.state.records import pack, unpack

_NODE, _FLIGHT, _PART = b"node", b"flight", b"part"
_GATE = "\x01"
"""A character that no name in a hierarchy has."""


class Node(msgspec.Struct, array_like=True, gc=False):
    """The stored record of what has been learnt about one series in its tree."""

    layout: int
    closed_at: int
    """The start of the tree's newest closed slot, in milliseconds since 1970. Unlike a slot, a time
    keeps its meaning if the step is changed."""
    given_up: bool
    learnt: bytes
    """The bytes of the node's element of `Reconciler.state`."""


class Flight(msgspec.Struct, array_like=True, gc=False):
    """The stored record of one series' reconciled forecast that is waiting to be scored."""

    layout: int
    entry: bytes
    """The bytes of one element of `Ring.entries`."""


class GateMark(msgspec.Struct, array_like=True, gc=False):
    """The stored record of the newest gate at which a series' tree has been reconciled."""

    time: int


class _PlainArrival(msgspec.Struct, array_like=True, gc=False):
    """An `Arrival` that is stored without its part's unused fields, from `declared` on."""

    part: tuple[object, ...]
    time: int
    root: str


class Store:
    """A tracker of the keys that exist, and of those that have changed since they were written.

    Records are serialised only when they are asked for, so a key that changes many times between
    two commits is packed once.
    """

    def __init__(self, settings: ForecastSettings) -> None:
        self._grid, self._layout = Grid(settings), layout_of(settings)
        self._live: dict[bytes, Callable[[], msgspec.Struct]] = {}
        """A function that builds the current record, for each key that exists."""
        self._written: set[bytes] = set()
        self._changed: dict[bytes, None] = {}
        self._obsolete: set[bytes] = set()
        """The restored keys that are of no use, and whose tombstones have yet to be written."""
        self._closed_at: dict[Join, int] = {}

    def __len__(self) -> int:
        return len(self._live) + len(self._obsolete)

    def keep(self, arrival: Arrival) -> None:
        """Mark a part to be stored."""
        self._put(_part_key(arrival), partial(_shortest, arrival))

    def drop(self, arrival: Arrival) -> None:
        """Mark a kept part to be deleted. It gets a tombstone only if it was ever written."""
        key = _part_key(arrival)
        del self._live[key]
        if key in self._written:
            self._changed[key] = None
        else:
            self._changed.pop(key, None)

    def closed(self, join: Join) -> None:
        """Mark the records of every node in a tree as changed, after it has closed an origin."""
        self._closed_at[join] = int(self._grid.start(np.array([join.closed]))[0])
        place = join.reconciler.ring.place_of(join.closed)
        for node, name in enumerate(join.tree.names):
            self._put(_key(_NODE, name), partial(self._node, join, node))
            if place is not None:
                self._put(_key(_FLIGHT, name, place), partial(self._flight, join, node, place))

    def closed_gate(self, join: Join) -> None:
        """Mark the gate of every node in a tree as changed, after it has closed one."""
        for name in join.tree.names:
            self._put(_key(_NODE, _GATE + name), partial(GateMark, join.closed_gate))

    def changes(self) -> list[Change]:
        """Return the records and tombstones since the last call, and count them as written."""
        changes: list[Change] = [(key, None) for key in sorted(self._obsolete)]
        changes += [
            (key, pack(self._live[key]()) if key in self._live else None) for key in self._changed
        ]
        for key, value in changes:
            (self._written.discard if value is None else self._written.add)(key)
        self._changed, self._obsolete = {}, set()
        return changes

    def records(self) -> list[tuple[bytes, bytes]]:
        """Return the key and the packed value of every record that exists."""
        return [(key, pack(record())) for key, record in self._live.items()]

    def restore(
        self, records: Mapping[bytes, bytes], hierarchy: Hierarchy, join_of: Callable[[str], Join]
    ) -> None:
        """Load `records` into the joins, which `join_of` returns for a series' name.

        Records of series that have left the hierarchy are deleted at the next `changes`. So are
        forecasts made under another `layout_of`, whose nodes start afresh but do not reopen a
        closed origin. Raises `StateError` if a record is damaged.
        """
        self._written, self._obsolete = set(records), set(records)
        found: dict[bytes, list[tuple[Join, int, int, bytes]]] = {_NODE: [], _FLIGHT: [], _PART: []}
        for key in records:
            kind, name, number = _split(key)
            if (series := name.removeprefix(_GATE)) not in hierarchy:
                continue
            join = join_of(series)
            if series != name and kind == _NODE:
                time = unpack(records[key], GateMark).time
                join.closed_gate = max(join.closed_gate, time)
                self._put(key, partial(GateMark, time))
            else:
                found[kind].append((join, join.tree.index[series], number, key))
        outdated = []
        for join, node, _, key in found[_NODE]:
            stored = unpack(records[key], Node)
            self._restore_node(join, node, stored)
            if stored.layout != self._layout:
                outdated.append(key)
            self._put(key, partial(self._node, join, node))
        for join, time in self._closed_at.items():
            join.closed = int(self._grid.containing(np.array([time]))[0])
        for join, node, place, key in found[_FLIGHT]:
            if self._restore_flight(join, node, place, unpack(records[key], Flight)):
                self._put(key, partial(self._flight, join, node, place))
        # In order of slots, or a join would take an older part for the undoing of a jump.
        for join, _, slot, key in sorted(found[_PART], key=lambda each: each[2]):
            arrival = unpack(records[key], Arrival)
            # A tree with a new root may be reconciled on another partition, which will close the
            # open origins itself.
            ours = slot <= join.closed or arrival.root == join.tree.names[0]
            if gate := arrival.part.gate:
                ours = arrival.root == join.tree.names[0] and gate.time > join.closed_gate
            if ours and arrival.part.layout == self._layout + bool(gate):
                self.keep(arrival)
                for obsolete in join.take(arrival) or ():
                    self.drop(obsolete)
                    self._obsolete.add(_part_key(obsolete))
        self._changed = dict.fromkeys(outdated)

    def _restore_node(self, join: Join, node: int, stored: Node) -> None:
        self._closed_at[join] = max(self._closed_at.get(join, NEVER), stored.closed_at)
        join.given_up[node] = stored.given_up and not join.tree.leaf[node]
        if stored.layout == self._layout:
            join.reconciler.state[node] = _line(stored.learnt, join.reconciler.state)

    def _restore_flight(self, join: Join, node: int, place: int, stored: Flight) -> bool:
        if stored.layout != self._layout:
            return False
        ring = join.reconciler.ring
        ring.entries[node, place] = _line(stored.entry, ring.entries)
        return True

    def _put(self, key: bytes, record: Callable[[], msgspec.Struct]) -> None:
        self._live[key], self._changed[key] = record, None
        self._obsolete.discard(key)

    def _node(self, join: Join, node: int) -> Node:
        learnt = join.reconciler.state[node].tobytes()
        return Node(self._layout, self._closed_at[join], bool(join.given_up[node]), learnt)

    def _flight(self, join: Join, node: int, place: int) -> Flight:
        return Flight(self._layout, join.reconciler.ring.entries[node, place].tobytes())


def _key(kind: bytes, series: str, number: int = 0) -> bytes:
    return b"%b\0%b\0%d" % (kind, series.encode(), number)


def _part_key(arrival: Arrival) -> bytes:
    if gate := arrival.part.gate:
        return _key(_PART, _GATE + arrival.part.series, gate.time)
    return _key(_PART, arrival.part.series, arrival.part.slot)


def _shortest(arrival: Arrival) -> msgspec.Struct:
    fields = msgspec.structs.astuple(arrival.part)
    plain = Part.__struct_fields__.index("declared")
    if any(each is not None for each in fields[plain:]):
        return arrival
    return _PlainArrival(fields[:plain], arrival.time, arrival.root)


def _split(key: bytes) -> tuple[bytes, str, int]:
    try:
        kind, series, number = key.split(b"\0")
        if kind in (_NODE, _FLIGHT, _PART):
            return kind, series.decode(), int(number)
    except ValueError:
        pass
    raise StateError(f"the state of the hierarchy has the key {key!r}, which is not Foreband's")


def _line(packed: bytes, like: Records) -> Records:
    """Decode the bytes of one element of the structured array `like`."""
    if len(packed) != like.itemsize:
        raise StateError("the state of the hierarchy is damaged, or is from a newer release")
    return np.frombuffer(packed, like.dtype).reshape(())

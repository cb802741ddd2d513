"""The structure of one tree as arrays, with sums over it that take linear time."""

import zlib
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from foreband.arrays import Flags, Integers
from foreband.schemas.hierarchy import Hierarchy


class Generation(NamedTuple):
    """The nodes at one depth of a tree, grouped by parent."""

    children: slice
    """The range of the nodes at this depth."""
    parents: Integers
    """[parents] The nodes one level up that have children, ascending."""
    starts: Integers
    """[parents] The offset within `children` of each parent's first child."""

    def total(self, values: NDArray[Any], combine: np.ufunc = np.add) -> NDArray[Any]:
        """Return the sum [parents, ...] of `values` [nodes, ...] over each parent's children."""
        return combine.reduceat(values[self.children], self.starts)


class Tree:
    """The tree under `root`, with its nodes numbered breadth first from 0 for the root.

    Every array is [nodes]. `downward` lists the generations from the top, and `upward` from the
    bottom. The methods that add up values return a new array, and take another ufunc as `combine`,
    such as `np.maximum`.
    """

    def __init__(self, hierarchy: Hierarchy, root: str) -> None:
        self.names = hierarchy.trees[root]
        self.index = {name: node for node, name in enumerate(self.names)}
        above = map(hierarchy.parent_of, self.names[1:])
        self.parent: Integers = np.array([-1, *(self.index[str(name)] for name in above)])
        self.level: Integers = np.array([hierarchy.level_of(name) for name in self.names])
        self.leaf: Flags = np.array([hierarchy.is_leaf(name) for name in self.names])
        self.checksum: Integers = np.array([zlib.crc32(name.encode()) for name in self.names])
        edges = np.searchsorted(self.level, np.arange(1, self.level[-1] + 2)).tolist()
        self.downward = [
            Generation(slice(start, end), *np.unique(self.parent[start:end], return_index=True))
            for start, end in pairwise(edges)
        ]
        self.upward = self.downward[::-1]

    def __len__(self) -> int:
        return len(self.names)

    def ancestors(self, node: int) -> list[int]:
        """Return the nodes above a node, nearest first."""
        found = []
        while (node := int(self.parent[node])) >= 0:
            found.append(node)
        return found

    def descendants(self, node: int) -> list[int]:
        """Return the nodes below a node, in order."""
        found, edges = list[int](), np.array([node, node + 1])
        while (edges := self.parent.searchsorted(edges))[0] < edges[1]:
            found += range(*edges.tolist())
        return found

    def below(self, values: NDArray[Any], combine: np.ufunc = np.add) -> NDArray[Any]:
        """Return the sum of `values` [nodes, ...] over each node's children, or 0 for a leaf."""
        totals = np.zeros_like(values)
        for generation in self.upward:
            totals[generation.parents] = generation.total(values, combine)
        return totals

    def summed(self, values: NDArray[Any], sums: Flags, combine: np.ufunc = np.add) -> NDArray[Any]:
        """Return `values` [nodes, ...] with each parent in `sums` replaced by its children's total.

        It works from the bottom up, so a sum of sums is complete.
        """
        values = values.copy()
        for generation in self.upward:
            if (chosen := sums[generation.parents]).any():
                values[generation.parents[chosen]] = generation.total(values, combine)[chosen]
        return values

    def accumulated(self, values: NDArray[Any], combine: np.ufunc = np.add) -> NDArray[Any]:
        """Return the sum of `values` [nodes, ...] over each node and all its descendants."""
        values = values.copy()
        for generation in self.upward:
            parents = generation.parents
            values[parents] = combine(values[parents], generation.total(values, combine))
        return values

"""Prediction with fitted regression trees, as tensor operations that can be exported."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from foreband.arrays import Floats, Integers
from foreband.training.recipes.models._tabular import tensor


class Tree(NamedTuple):
    """One regression tree, as arrays with an entry for each node. The root is node 0."""

    left: Integers
    """The index of the left child, or a negative number at a leaf."""
    right: Integers
    column: Integers
    """The column that the node splits on."""
    threshold: Floats
    """A value goes left if it is at most this."""
    answer: Floats
    """[nodes] or [nodes, levels] The prediction, which is read only at leaves."""

    @classmethod
    def of(cls, fitted: Any, answer: Floats) -> "Tree":
        """Take the structure of a fitted scikit-learn tree, with `answer` as its predictions."""
        nodes = fitted.tree_
        return cls(
            nodes.children_left, nodes.children_right, nodes.feature, nodes.threshold, answer
        )


class Trees(nn.Module):
    """A module that sums the predictions of some trees, none of them deeper than `depth`.

    All lines descend all trees at once, one level at a time.
    """

    roots: Tensor
    branches: Tensor
    column: Tensor
    threshold: Tensor
    answer: Tensor

    def __init__(self, trees: Sequence[Tree], depth: int) -> None:
        super().__init__()
        self.depth = depth
        sizes = [len(tree.left) for tree in trees]
        roots = np.cumsum([0, *sizes[:-1]])
        left, right, column, threshold, answer = map(np.concatenate, zip(*trees, strict=True))
        branches = np.column_stack([left, right]) + np.repeat(roots, sizes)[:, None]
        # A leaf leads back to itself, so that every walk can take the same number of steps.
        branches[left < 0] = np.flatnonzero(left < 0)[:, None]
        self.register_buffer("roots", torch.from_numpy(roots))
        self.register_buffer("branches", torch.from_numpy(branches.ravel()))
        self.register_buffer("column", torch.from_numpy(column.clip(min=0)))
        self.register_buffer("threshold", tensor(threshold))
        self.register_buffer("answer", tensor(answer))

    def forward(self, values: Tensor) -> Tensor:
        """Map `values` [lines, columns] to predictions [lines] or [lines, levels]."""
        node = self.roots.expand(values.shape[0], -1)
        for _ in range(self.depth):
            right = values.gather(1, self.column[node]) > self.threshold[node]
            node = self.branches[2 * node + right.long()]
        return self.answer[node].sum(dim=1)

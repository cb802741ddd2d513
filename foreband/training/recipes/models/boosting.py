"""The `boosting` model: gradient-boosted trees, fitted by XGBoost (Chen and Guestrin 2016)."""

import json
from typing import Annotated

import msgspec
import numpy as np
import xgboost

from foreband.arrays import Singles
from foreband.training.recipes.models._tabular import Choices, Tabular
from foreband.training.recipes.models._trees import Tree, Trees
from foreband.training.recipes.parts import Count, Positive
from foreband.training.recipes.task import Task


class Boosting(Tabular, frozen=True):
    """A learner that fits gradient-boosted trees with squared loss, for each band."""

    rounded = True
    lines: Count = 20_000
    trees: Annotated[tuple[Count, ...], msgspec.Meta(min_length=1)] = (50, 110, 200)
    """The numbers of trees to try."""
    depth: Count = 4
    """The greatest depth of a tree."""
    rate: Positive = 0.08
    """The learning rate, which XGBoost calls `eta`."""

    def choices(self, values: Singles, target: Singles, task: Task) -> Choices:
        """Train one booster, and yield its first trees for each number in `trees`."""
        settings = {"max_depth": self.depth, "eta": self.rate, "base_score": 0, "nthread": 1}
        booster = xgboost.train(
            settings, xgboost.DMatrix(values, target, nthread=1), max(self.trees)
        )
        trees = boosted_trees(booster)
        for count in self.trees:
            yield {"trees": count}, Trees(trees[:count], self.depth)


def boosted_trees(booster: xgboost.Booster) -> list[Tree]:
    """Extract the trees of a booster. Their sum is its prediction if its base score is zero."""
    trees = []
    for nodes in json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"][
        "trees"
    ]:
        links = (
            np.array(nodes[key]) for key in ("left_children", "right_children", "split_indices")
        )
        left, right, column = links
        # XGBoost uses one field for a leaf's prediction and for a split's condition. A value equal
        # to the condition goes right, so `Tree` needs a threshold just below it.
        numbers = np.array(nodes["split_conditions"], np.float32)
        below = numbers - np.spacing(np.maximum(abs(numbers), np.float32(1e-30)))
        trees.append(Tree(left, right, column, below.astype(float), numbers.astype(float)))
    return trees

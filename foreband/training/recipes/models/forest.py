"""The `forest` model: a random forest (Breiman 2001) that forecasts points or quantiles."""

from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

from foreband.arrays import Floats, Singles
from foreband.training.recipes.models._tabular import Choices, Tabular
from foreband.training.recipes.models._trees import Tree, Trees
from foreband.training.recipes.parts import Count
from foreband.training.recipes.task import Task


class Forest(Tabular, frozen=True):
    """A learner that fits scikit-learn's random forest for each band."""

    rounded = True
    trees: Count = 50
    depth: Count = 12
    """The greatest depth of a tree."""
    leaf: Count = 5
    """The fewest lines in a leaf."""
    features: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.33
    """The share of the columns that each split tries."""
    quantiles: bool = False
    """Forecast quantiles, by averaging those of the leaves. A leaf should then hold 20 lines or
    more."""

    def choices(self, values: Singles, target: Singles, task: Task) -> Choices:
        """Yield one fitted forest, since there is no grid to search."""
        forest = RandomForestRegressor(
            self.trees,
            max_depth=self.depth,
            min_samples_leaf=self.leaf,
            max_features=self.features,
            random_state=task.seed,
        ).fit(values, target)
        levels = task.examples.settings.levels
        yield (
            {},
            quantile_trees(forest, values, target, levels)
            if self.quantiles
            else mean_trees(forest),
        )


def mean_trees(forest: RandomForestRegressor) -> Trees:
    """Convert a fitted forest to a module that predicts the same means."""
    return _averaged(forest, [tree.tree_.value[:, 0, 0] for tree in forest])


def quantile_trees(
    forest: RandomForestRegressor, values: Singles, target: Singles, levels: Sequence[float]
) -> Trees:
    """Convert a fitted forest to a module that predicts quantiles [lines, levels].

    Each leaf holds the quantiles of `target` over all the lines of `values` that reach it, whether
    or not they were in its tree's bootstrap sample. The trees' quantiles are averaged. This is a
    cheaper variant of Meinshausen's (2006) quantile regression forest, which pools the leaves'
    values instead.
    """
    answers = []
    for tree in forest:
        leaves = pd.Series(target).groupby(tree.apply(values)).quantile(np.array(levels)).unstack()
        answers.append(leaves.reindex(range(tree.tree_.node_count), fill_value=0).to_numpy())
    return _averaged(forest, answers)


def _averaged(forest: Any, answers: list[Floats]) -> Trees:
    trees = [Tree.of(tree, each / len(forest)) for tree, each in zip(forest, answers, strict=True)]
    return Trees(trees, max(tree.get_depth() for tree in forest))

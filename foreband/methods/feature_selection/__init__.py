"""Feature selectors. Each is a function from `Candidates` to a `Selection`.

`filters` holds those that use a statistic, and `learners` those that fit a model. A selector that
needs validation uses the newest of the rows that it is given, and never a random split.
"""

from foreband.methods.feature_selection.candidates import Candidates, Selection
from foreband.methods.feature_selection.filters import (
    grey_relational,
    lag_screening,
    mic,
    mrmr,
    pearson,
)
from foreband.methods.feature_selection.learners import (
    forest,
    intersection,
    lasso,
    lassonet,
    tree,
    xgboost,
)

__all__ = [
    "Candidates",
    "Selection",
    "forest",
    "grey_relational",
    "intersection",
    "lag_screening",
    "lasso",
    "lassonet",
    "mic",
    "mrmr",
    "pearson",
    "tree",
    "xgboost",
]

"""Embedded selectors, which fit a model and see which columns it uses.

Each keeps at most `most` columns, or all that pass if that is None. Where there is a path from
simple to complex models, the one-standard-error rule chooses: it takes the simplest model whose
validation error is within one standard error of the least.
"""

from typing import Any, Literal

import numpy as np

from foreband.arrays import Floats
from foreband.methods.feature_selection.candidates import Candidates, Selection
from foreband.methods.feature_selection.filters import mic, pearson


def lasso(candidates: Candidates, most: int | None = None) -> Selection:
    """Keep the columns with a non-zero coefficient in the lasso (Tibshirani 1996).

    The penalty follows the one-standard-error rule, and the score is the coefficient's absolute
    size.
    """
    from sklearn.linear_model import lars_path

    earlier, newest = candidates.split()
    centre, level = earlier.values.mean(axis=0), earlier.target.mean()
    path = lars_path(earlier.values - centre, earlier.target - level, method="lasso")[2].T
    scores = abs(path[_simplest(level + path @ (newest.values - centre).T, newest.target)])
    return Selection.of(candidates.names, scores, scores > 0, most)


def tree(candidates: Candidates, most: int | None = None, depth: int = 6) -> Selection:
    """Keep the columns whose impurity importance in one regression tree is above chance."""
    from sklearn.tree import DecisionTreeRegressor

    model = DecisionTreeRegressor(max_depth=depth, min_samples_leaf=5, random_state=candidates.seed)
    return _by_importance(model, candidates, most)


def forest(candidates: Candidates, most: int | None = None, trees: int = 50) -> Selection:
    """Keep the columns whose impurity importance in a random forest is above chance."""
    from sklearn.ensemble import RandomForestRegressor

    model = RandomForestRegressor(
        trees, max_depth=10, min_samples_leaf=5, max_features=0.33, random_state=candidates.seed
    )
    return _by_importance(model, candidates, most)


def intersection(candidates: Candidates, most: int | None = None) -> Selection:
    """Keep the columns that get the most votes from `pearson`, `mic`, `lasso` and `forest`.

    That is their intersection, unless it is empty. A selector in which no column passed has no
    vote. The score is the number of votes, plus the mean of 1 / (1 + rank) to break ties.
    """
    selections = [selector(candidates) for selector in (pearson, mic, lasso, forest)]
    votes = np.sum(
        [each.any_passed & (each.ranks <= len(each.kept)) for each in selections], axis=0
    )
    scores = votes + np.mean([1 / (1 + each.ranks) for each in selections], axis=0)
    return Selection.of(candidates.names, scores, votes == max(votes.max(), 1), most)


def xgboost(
    candidates: Candidates,
    most: int | None = None,
    trees: int = 60,
    importance: Literal["total_gain", "gain", "weight"] = "total_gain",
) -> Selection:
    """Rank the columns by their `importance` in XGBoost, and keep the top few.

    Up to ten numbers of columns are tried, and the one-standard-error rule chooses among them.
    """
    from xgboost import XGBRegressor

    earlier, newest = candidates.split()

    def fit(values: Floats) -> Any:
        return XGBRegressor(
            n_estimators=trees,
            max_depth=3,
            max_bin=64,
            learning_rate=0.15,
            importance_type=importance,
            n_jobs=1,
            random_state=candidates.seed,
        ).fit(values, earlier.target)

    scores = np.nan_to_num(fit(earlier.values).feature_importances_).astype(float)
    order = np.argsort(-scores, kind="stable")[:most]
    sizes = np.unique(np.geomspace(1, len(order), 10).round().astype(int))
    leaders = [order[:size] for size in sizes]
    predictions = [fit(earlier.values[:, top]).predict(newest.values[:, top]) for top in leaders]
    passed = np.isin(np.arange(len(scores)), leaders[_simplest(predictions, newest.target)])
    return Selection.of(candidates.names, scores, passed, most)


def lassonet(
    candidates: Candidates,
    most: int | None = None,
    hidden: int = 16,
    hierarchy: float = 10,
    epochs: int = 15,
) -> Selection:
    """Keep the columns that LassoNet (Lemhadri, Ruan and Tibshirani 2021) selects.

    The point on its path follows the one-standard-error rule. `hidden` is the width of the network,
    `hierarchy` is the paper's M, and `epochs` are run at each penalty. A column's score is the
    highest penalty at which it is still selected.
    """
    import torch
    from lassonet import LassoNetRegressor

    earlier, newest = candidates.split()
    model = LassoNetRegressor(
        hidden_dims=(hidden,),
        M=hierarchy,
        lambda_start=0.02,
        path_multiplier=1.25,
        n_iters=(10 * epochs, epochs),
        optim=(
            lambda weights: torch.optim.Adam(weights, lr=0.01),
            lambda weights: torch.optim.SGD(weights, lr=0.01, momentum=0.9),
        ),
        device="cpu",
        verbose=0,
        torch_seed=candidates.seed,
    )
    with torch.random.fork_rng(devices=[]):
        path = model.path(
            earlier.values,
            earlier.target,
            X_val=newest.values,
            y_val=newest.target,
            return_state_dicts=True,
        )[::-1]
        predictions = [model.load(point).predict(newest.values).ravel() for point in path]
    selected = np.array([point.selected.numpy() for point in path])
    scores = (selected * np.array([point.lambda_ for point in path])[:, None]).max(axis=0)
    passed = selected[_simplest(predictions, newest.target)]
    return Selection.of(candidates.names, scores, passed, most)


def _by_importance(model: Any, candidates: Candidates, most: int | None) -> Selection:
    scores, passed = candidates.against_decoys(
        lambda values: model.fit(values, candidates.target).feature_importances_
    )
    return Selection.of(candidates.names, scores / (scores.sum() or 1), passed, most)


def _simplest(predictions: Floats | list[Floats], target: Floats) -> int:
    """Apply the one-standard-error rule to `predictions` [models, rows], ordered from simplest.

    Returns the chosen model's index. The standard error is that of the paired difference in loss.
    """
    losses = (np.asarray(predictions) - target) ** 2
    means = losses.mean(axis=1)
    excess = losses - losses[np.argmin(means)]
    return int(np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / len(target) ** 0.5))

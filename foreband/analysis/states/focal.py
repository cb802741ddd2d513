"""XGBoost for a rare class, with a weighted loss or the focal loss (Lin et al. 2017)."""

from dataclasses import dataclass

import numpy as np
import xgboost
from numpy.typing import NDArray
from scipy.special import expit, log_expit

from foreband.inference.decomposers.method import Floats

_TREES = 100
_SETTINGS = {"max_depth": 3, "eta": 0.1, "base_score": 0.0, "nthread": 1, "verbosity": 0}
_LEAST_CURVATURE = 1e-3


@dataclass(frozen=True)
class Loss:
    """The log loss of a binary classifier, with a class weight and a focal term.

    For a label y and p = sigmoid(score), it is `-[weight y (1 - p)^focus ln p + (1 - y) p^focus
    ln(1 - p)]`. The defaults give the plain log loss.
    """

    weight: float = 1.0
    """The weight of a positive row, relative to a negative one."""
    focus: float = 0.0
    """The focal loss's gamma. A larger one gives less weight to rows that are classified well."""

    def derivatives(self, scores: Floats, labels: NDArray[np.bool_]) -> tuple[Floats, Floats]:
        """Return the first and the second derivative of each row's loss in its score."""
        sign = np.where(labels, 1.0, -1.0)
        right, wrong, log = expit(sign * scores), expit(-sign * scores), log_expit(sign * scores)
        size = np.where(labels, self.weight, 1.0) * wrong**self.focus
        slope = self.focus * right * log - wrong
        curvature = right * (wrong * (self.focus * (log + 1) + 1) - self.focus * slope)
        return sign * size * slope, size * curvature

    def probability(self, scores: Floats) -> Floats:
        """Return the probability of the positive class that each score implies.

        It is the probability at which that score minimises the expected loss. Only for the plain
        log loss is this the sigmoid of the score.
        """
        no, yes = (self.derivatives(scores, np.full(len(scores), y))[0] for y in (False, True))
        return no / (no - yes)


def boosted_scores(loss: Loss, features: Floats, labels: NDArray[np.bool_], new: Floats) -> Floats:
    """Fit boosted trees to `features` [rows, features], and return their scores of the `new` rows.

    A score above 0 predicts the label True.
    """

    def objective(scores: Floats, _: xgboost.DMatrix) -> tuple[Floats, Floats]:
        slope, curvature = loss.derivatives(scores, labels)
        # The focal loss is concave where it is badly wrong, and a Newton step would go uphill.
        return slope, np.maximum(curvature, _LEAST_CURVATURE)

    trees = xgboost.train(_SETTINGS, xgboost.DMatrix(features, nthread=1), _TREES, obj=objective)
    return np.asarray(trees.predict(xgboost.DMatrix(new, nthread=1), output_margin=True), float)

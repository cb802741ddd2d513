"""The Twin SVM (Jayadeva, Khemchandani and Chandra 2007), with a Gaussian kernel."""

import warnings

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import LinearSVC

from foreband.inference.decomposers.method import Floats

Mask = NDArray[np.bool_]
PENALTY = 1.0
"""The weight of the hinge loss on the other class's rows, which is the C of an SVM."""
RIDGE = 0.01
"""The L2 penalty on a surface's coefficients, which keeps the problem well conditioned."""
_MOST_CENTRES = 300
"""The most rows that serve as kernel centres. With all, the work would be cubic in the rows."""


class TwinSvm:
    """A binary classifier that fits one surface to each class, and predicts the nearer one's class.

    Each surface passes close to its own class and keeps away from the other. The constructor fits
    both to `features` [rows, features] and `labels` [rows]. Each class needs at least two rows.
    """

    def __init__(self, features: Floats, labels: Mask) -> None:
        self._centres = features[:: -(-len(features) // _MOST_CENTRES)]
        self._gamma = 1 / (features.shape[1] * features.var() or 1)
        lifted, gram = self._lifted(features), self._lifted(self._centres)[:, :-1]
        surfaces = [surface(lifted[own], lifted[~own]) for own in (~labels, labels)]
        self._surfaces = np.column_stack(
            [each / np.sqrt(np.maximum(each[:-1] @ gram @ each[:-1], 1e-30)) for each in surfaces]
        )

    def predict(self, features: Floats) -> Mask:
        """Return the predicted label of each row of `features` [rows, features]."""
        distances = np.abs(self._lifted(features) @ self._surfaces)
        return np.asarray(distances[:, 1] < distances[:, 0])

    def _lifted(self, features: Floats) -> Floats:
        """Return each row's kernel with every centre, and a one for the intercept."""
        kernel = rbf_kernel(features, self._centres, gamma=self._gamma)
        return np.column_stack([kernel, np.ones(len(features))])


def surface(near: Floats, far: Floats) -> Floats:
    """Return the coefficients u of a surface that is close to the rows `near` and avoids `far`.

    They minimise `(|near u|² + RIDGE |u|²) / 2 + PENALTY sum(max(0, 1 + far u))`.
    """
    # In coordinates where the quadratic term is |z|² / 2, this is a linear SVM with no intercept.
    root = cholesky(near.T @ near + RIDGE * np.eye(near.shape[1]), lower=True)
    rows = solve_triangular(root, -far.T, lower=True).T
    # The solver wants two classes. Negating a row and its label changes nothing.
    signs = np.resize([1.0, -1.0], len(rows))
    solver = LinearSVC(
        C=PENALTY, loss="hinge", fit_intercept=False, tol=1e-5, max_iter=20_000, random_state=0
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solver.fit(rows * signs[:, None], signs)
    return np.asarray(solve_triangular(root.T, solver.coef_[0]))

"""The Twin SVM, against a general solver of its dual problem."""

import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.datasets import make_circles
from sklearn.metrics.pairwise import rbf_kernel

from foreband.analysis.states.twin_svm import PENALTY, RIDGE, TwinSvm, surface


def by_the_dual(near, far):
    back = np.linalg.solve(near.T @ near + RIDGE * np.eye(near.shape[1]), far.T)
    square = far @ back
    found = minimize(
        lambda m: (m @ square @ m / 2 - m.sum(), square @ m - 1),
        np.zeros(len(far)),
        jac=True,
        method="SLSQP",
        bounds=[(0, PENALTY)] * len(far),
        options={"ftol": 1e-13, "maxiter": 2000},
    )
    assert found.success
    return -back @ found.x


def test_surfaces_and_classes_are_those_of_a_general_solver():
    random = np.random.default_rng(0)
    features, new = random.normal(size=(60, 3)), random.normal(size=(200, 3))
    labels = features[:, 0] + random.normal(size=60) > 0.7
    gram, kernel = (rbf_kernel(x, features, 1 / (3 * features.var())) for x in (features, new))
    lifted, distances = np.column_stack([gram, np.ones(60)]), []
    for own in ~labels, labels:
        *w, b = expected = by_the_dual(lifted[own], lifted[~own])
        assert surface(lifted[own], lifted[~own]) == pytest.approx(expected, abs=1e-3)
        distances.append(np.abs(kernel @ w + b) / np.sqrt(w @ gram @ w))
    assert (TwinSvm(features, labels).predict(new) == (distances[1] < distances[0])).all()


def test_it_finds_a_rare_ring_with_fewer_centres_than_rows():
    features, ring = make_circles((900, 100), noise=0.1, factor=0.3, random_state=0)
    called = TwinSvm(features[:700], ring[:700] == 1).predict(features[700:])
    assert (called == ring[700:]).mean() > 0.98

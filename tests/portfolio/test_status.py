"""The solver says why it has no answer, and the message repeats that."""

import numpy as np
import pytest
from reference import stocks

import lwfast
from lwfast._kernels.portfolio.minimise import Status, minimise
from lwfast._kernels.portfolio.quadratic import Dense

inf = np.inf


@pytest.mark.parametrize(
    ("matrix", "linear", "high", "status"),
    [
        ([[1, 0], [0, 2]], [1, 1], inf, Status.SOLVED),
        ([[1, 0], [0, 0]], [1, 1], 5, Status.SOLVED),
        ([[1, 0], [0, 0]], [1, 1], inf, Status.UNBOUNDED),
        ([[1, 3], [3, 1]], [1, 1], inf, Status.SINGULAR),
        ([[1e-9, 0], [0, 1e-9]], [1e305, 1], inf, Status.OVERFLOWED),
        ([[1, 0], [0, 2]], [np.nan, 1], inf, Status.SKIPPED),
    ],
)
def test_each_status(matrix, linear, high, status):
    A, linear = np.array(matrix, float), np.array([linear], float)
    bounds = np.full((1, 2), -inf), np.full((1, 2), float(high))
    found = minimise(Dense(A.diagonal()[None].copy(), A[None]), linear, *bounds, None)
    assert found.status[0] == status
    assert np.isnan(found.weights).all() == (status != Status.SOLVED)


def test_the_message_names_the_cause():
    X = np.c_[stocks(60, 3), np.zeros((60, 2))]
    estimate = lwfast.fit(X, target="diagonal")
    with pytest.raises(np.linalg.LinAlgError, match="an expected return but no risk"):
        estimate.mean_variance([0, 0, 0, 1e-4, 2e-4], 5, costs=1e-6)
    with pytest.raises(ValueError, match="the weights overflow"):
        lwfast.fit(X[:, :3]).mean_variance([1e-2, 0, 0], 1e-308, bounds=(0, None), budget=None)

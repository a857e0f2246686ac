import numpy as np
import pytest
from reference import CASH, cash

KINDS = ["plain", "gaps", "holidays", "grows", "listings", "universe", "near copy", *CASH]


def market(n, p, seed=0):
    """Returns, and their true covariance."""
    rng = np.random.default_rng([seed, n, p])
    loadings = np.r_[rng.uniform(0.5, 1.5, (1, p)), 0.3 * rng.normal(size=(2, p))] / 100
    own = rng.uniform(1, 2, p) / 100
    X = rng.normal(size=(n, 3)) @ loadings + rng.normal(size=(n, p)) * own
    return X, loadings.T @ loadings + np.diag(own**2)


def troubled(kind, n, p, seed=0):
    """Returns, their universe, and the true variances."""
    (X, truth), rng, members = market(n, p, seed), np.random.default_rng(seed), None
    variances = truth.diagonal().copy()
    if kind == "gaps":
        X[rng.random(X.shape) < 0.1] = X[rng.random(n) < 0.03] = np.nan
    elif kind == "holidays":
        X[n // 2 : n // 2 + 8] = X[rng.random(n) < 0.04] = 0
    elif kind == "grows":
        X[: n // 3, 1:] = X[: n // 2, p // 2 + 1 :] = np.nan
    elif kind == "listings":
        X[: n // 2, 0] = X[n // 2 :, -1] = X[n // 3 : n // 3 + 15, p // 2] = np.nan
    elif kind == "universe":
        members = (rng.random((n, p)) < 1 / n).cumsum(axis=0) % 2 == 0
        members[:, :2], members[: n // 8] = True, False
        X[~members & (rng.random((n, p)) < 0.05)] = np.inf
    elif kind == "near copy":
        X[:, -1], variances[-1] = X[:, 0] + 1e-4 * rng.normal(size=n), variances[0]
    elif kind in CASH:
        X[:, -1] = cash(kind, n)
        variances[-1] = 0
    return X, members, variances


@pytest.fixture(params=KINDS)
def history(request):
    """Takes a shape and a seed, and gives what `troubled` does."""
    return lambda *shape: troubled(request.param, *shape)


@pytest.fixture
def plain():
    return market

"""Backtests as they are really run: a target, a halflife, a universe, the likelihood rule."""

from functools import partial

import numpy as np
from sklearn.covariance import ShrunkCovariance
from sklearn.model_selection import GridSearchCV

import lwfast

from .inputs import WINDOW, membership, returns
from .races import FACTOR, PEERS, TARGETS, against_loop, history, pass_over, row, widths
from .timing import Race

LIKELIHOOD = FACTOR | {"variant": "likelihood"}

WITH_TARGET = "`rolling` with the single factor and `halflife=126`, for each window"


def _against_sklearn(method: str, p: int) -> Race:
    return against_loop(history(p, method)[0], method, **FACTOR)


def _against_factor(method: str, target: str, p: int) -> Race:
    X, k = history(p, method)
    other = pass_over(X, method, **FACTOR | {"target": target})
    return Race(other, pass_over(X, method, **FACTOR), k, k)


for _method, (_peer, _) in PEERS.items():
    row(WITH_TARGET, f"`{_method}` against a loop of {_peer}", widths(_method))(_against_sklearn)
for _target in TARGETS[1:4]:
    _name = f"`min_variance`, {_target} against the single factor"
    row(WITH_TARGET, _name, widths("min_variance", _target))(_against_factor)


@row(
    WITH_TARGET, "`covariance` against numbagg's `move_covmatrix`, which does not shrink", widths()
)
def _(p: int) -> Race:
    from numbagg import move_covmatrix

    # numbagg also returns the first WINDOW - 1 matrices, which are not full: they count for it.
    X = returns(WINDOW + max(12, 20_000_000 // (p * p)), p)
    k = len(X) - WINDOW + 1
    ours = lambda: lwfast.rolling(X, WINDOW, **FACTOR).covariance()  # noqa: E731
    return Race(ours, partial(move_covmatrix, X, window=WINDOW, min_count=2), k, len(X))


UNIVERSE = "`rolling` with the single factor and `halflife=126`, on other columns"
by_method = partial(row, UNIVERSE, columns={f"`{method}`": (method,) for method in PEERS})


@by_method("500 members of 1,500 columns, five replaced each month, against 500 fixed columns")
def _(method: str) -> Race:
    k = 168 if method == "covariance" else 756
    X = returns(WINDOW - 1 + k, 1500)
    changing = pass_over(X, method, universe=membership(X, 500, 5), **FACTOR)
    return Race(changing, pass_over(X[:, :500].copy(), method, **FACTOR), k, k)


BY_LIKELIHOOD = "The likelihood rule, single factor, `halflife=126`, to weights, for each window"
by_likelihood = partial(row, BY_LIKELIHOOD, columns=widths())


@by_likelihood("`fit` against `ledoit_wolf` + `solve`")
def _(p: int) -> Race:
    X = returns(WINDOW, p)
    return Race(
        lambda: lwfast.fit(X, **LIKELIHOOD).min_variance(), partial(PEERS["min_variance"][1], X)
    )


@by_likelihood("daily `rolling` against a loop of `ledoit_wolf` + `solve`")
def _(p: int) -> Race:
    return against_loop(returns(WINDOW + 125, p), "min_variance", **LIKELIHOOD)


GRID_SEARCH = "The likelihood rule against a grid search"


@row(
    GRID_SEARCH,
    "`fit` against `GridSearchCV` over `ShrunkCovariance`, 10 intensities and 5 folds",
    {"252 x 100": (100,), "252 x 500": (500,)},
)
def _(p: int) -> Race:
    X = returns(WINDOW, p)
    search = GridSearchCV(ShrunkCovariance(), {"shrinkage": np.linspace(0.05, 0.95, 10)})
    return Race(lambda: lwfast.fit(X, "likelihood").covariance, partial(search.fit, X))

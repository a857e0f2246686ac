"""Backtests as they are really run: a target, a halflife, a universe, the likelihood rule."""

from collections import deque
from functools import partial

import numpy as np
from sklearn.covariance import ShrunkCovariance
from sklearn.model_selection import GridSearchCV

import lwfast

from .inputs import PANEL, WINDOW, membership, panel, returns
from .races import PEERS, TARGETS, against_loop, history, pass_over, row, widths
from .timing import Race

FACTOR = {"target": "single_factor", "halflife": 126}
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
    for _method in PEERS:
        _name = f"`{_method}`, {_target} against the single factor"
        row(WITH_TARGET, _name, widths(_method, _target))(_against_factor)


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


@row(WITH_TARGET, "`iter_covariance` against `covariance`, both into new memory", widths())
def _(p: int) -> Race:
    X, k = history(p, "covariance")
    roll = lwfast.rolling(X, WINDOW, **FACTOR)
    return Race(lambda: deque(roll.iter_covariance(), maxlen=0), roll.covariance, k, k)


@row(WITH_TARGET, "`min_variance` on ten times the history against once", widths())
def _(p: int) -> Race:
    k = history(p, "min_variance")[1] // 3
    short, long = (returns(WINDOW - 1 + count, p) for count in (k, 10 * k))
    passes = (pass_over(X, "min_variance", **FACTOR) for X in (long, short))
    return Race(*passes, 10 * k, k)


UNIVERSE = "`rolling` with the single factor and `halflife=126`, on other columns"
by_method = partial(row, UNIVERSE, columns={f"`{method}`": (method,) for method in PEERS})


@by_method("500 members of 1,500 columns, five replaced each month, against 500 fixed columns")
def _(method: str) -> Race:
    k = 168 if method == "covariance" else 756
    X = returns(WINDOW - 1 + k, 1500)
    changing = pass_over(X, method, universe=membership(X, 500, 5), **FACTOR)
    return Race(changing, pass_over(X[:, :500].copy(), method, **FACTOR), k, k)


if PANEL:

    @by_method("the real panel's complete columns against a scikit-learn loop")
    def _(method: str) -> Race:
        X = np.ascontiguousarray(panel().dropna(axis=1))
        return against_loop(X[-1750:] if method == "covariance" else X, method, **FACTOR)

    @row("Imputing real gaps", "`shrink` against the plain call", {"the panel's worst year": ()})
    def _() -> Race:
        years = [year.to_numpy() for _, year in panel().groupby(lambda day: day.year)]
        X = max(years, key=lambda X: len(np.unique(np.isnan(X), axis=1).T))
        imputed = partial(lwfast.shrink, X, nan_policy="impute")
        return Race(imputed, partial(lwfast.shrink, returns(*X.shape)))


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


@by_likelihood("daily `rolling` with the intensity found monthly, against u")
def _(p: int) -> Race:
    X, k = history(p, "min_variance")

    refreshed = pass_over(X, "min_variance", refit=21, **LIKELIHOOD)
    return Race(refreshed, pass_over(X, "min_variance", **FACTOR), k, k)


@row(
    "The likelihood rule against a grid search",
    "`fit` against `GridSearchCV` over `ShrunkCovariance`, 10 intensities and 5 folds",
    {"252 x 100": (100,), "252 x 500": (500,)},
)
def _(p: int) -> Race:
    X = returns(WINDOW, p)
    search = GridSearchCV(ShrunkCovariance(), {"shrinkage": np.linspace(0.05, 0.95, 10)})
    return Race(lambda: lwfast.fit(X, "likelihood").covariance, partial(search.fit, X))

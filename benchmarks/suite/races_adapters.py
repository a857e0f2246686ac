"""The scikit-learn estimator against scikit-learn's own, and `Online` against starting again."""

from functools import partial

from sklearn import covariance

import lwfast
from lwfast.sklearn import LedoitWolf

from .inputs import WINDOW, returns
from .races import SIZES, row
from .timing import Race

ESTIMATOR = "`LedoitWolf` against scikit-learn's"
estimator = partial(row, ESTIMATOR, columns=SIZES | {"100,000 x 10": (100_000, 10)})


@estimator("`fit`")
def _(n: int, p: int) -> Race:
    X = returns(n, p)
    return Race(partial(LedoitWolf().fit, X), partial(covariance.LedoitWolf().fit, X))


def _fitted(method: str, n: int, p: int) -> Race:
    X = returns(n, p)
    ours, theirs = LedoitWolf().fit(X), covariance.LedoitWolf().fit(X)
    return Race(partial(getattr(ours, method), X), partial(getattr(theirs, method), X))


for _method in ("score", "mahalanobis"):
    estimator(f"`{_method}`")(partial(_fitted, _method))

ONLINE = "`Online`, p = 500"
STREAMS = {"`halflife=63`": ({"halflife": 63},), f"`window={WINDOW}`": ({"window": WINDOW},)}


@row(ONLINE, "`update` of a row against one `shrink` of 252 x 500", STREAMS)
def _(options: dict) -> Race:
    """The mean of enough updates that the occasional costly ones have their share."""
    X = returns(5 * WINDOW, 500)
    live = lwfast.Online(**options).update(X)

    def updates() -> None:
        for x in X:
            live.update(x)

    return Race(updates, partial(lwfast.shrink, X[:WINDOW]), len(X))

"""The calls that people make, on a DataFrame of stocks; and their cost as p passes n."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.covariance import ledoit_wolf

import lwfast

from .inputs import PANEL, WINDOW, panel, returns
from .races import FACTOR, against_loop, row, sklearn_min_variance
from .races_forecast import CAPPED, against_sklearn, sklearn_loop
from .timing import Race

HEADLINE = "The calls that people make, against scikit-learn, for each window"
SWEEP = "As p passes n: daily `min_variance`, single factor, `halflife=126`, for each window"
SOURCES = ({"the real panel": (True,)} if PANEL else {}) | {"synthetic": (False,)}


def stocks(is_real: bool) -> pd.DataFrame:
    """The synthetic ones are like the US panel: 438 are complete, and five list each year."""
    if is_real:
        return panel()
    X = returns(3 * WINDOW, 453)
    for j in range(15):
        X[: 50 * j + 30, j] = np.nan
    return pd.DataFrame(X, pd.bdate_range("2010-01-01", periods=len(X)))


@row(HEADLINE, "`shrink`, 252 x 438", SOURCES)
def _(is_real: bool) -> Race:
    X = stocks(is_real).dropna(axis=1)[-WINDOW:]
    return Race(partial(lwfast.shrink, X), partial(ledoit_wolf, X))


for _name, _bounds in {
    "`min_variance(bounds=(0, 0.05))`": CAPPED,
    "`min_variance()`": None,
}.items():
    _sizes = {label: (_bounds, None if is_real else 500) for label, (is_real,) in SOURCES.items()}
    row(HEADLINE, f"`forecast(X)`, daily {_name}", _sizes)(against_sklearn)


@row(HEADLINE, "`rolling(X, 756)`, daily `min_variance()`", SOURCES)
def _(is_real: bool) -> Race:
    X = panel().dropna(axis=1) if is_real else pd.DataFrame(returns(3020, 438))
    theirs, count = sklearn_loop(X)
    return Race(lambda: lwfast.rolling(X, 756).min_variance(), theirs, len(X) - 755, count)


def _backtest(bounds: tuple | None, options: dict, is_real: bool) -> Race:
    """The peer solves without bounds, and leaves out each window's incomplete columns."""
    X = stocks(is_real) if "nan_policy" in options else stocks(is_real).dropna(axis=1)
    windows = [X[day : day + WINDOW] for day in range(0, len(X) - WINDOW, len(X) // 8)]
    windows = [window.dropna(axis=1).to_numpy() for window in windows]
    step = 5 if options.get("nan_policy") == "impute" else 1  # those windows share no work
    roll = partial(lwfast.rolling, X, WINDOW, step=step, **options)
    return Race(
        lambda: roll().min_variance(bounds),
        lambda: [sklearn_min_variance(window) for window in windows],
        len(roll()),
        len(windows),
    )


for _name, _case in {
    "daily `min_variance`, the defaults": (None, {}),
    "daily `min_variance`, single factor and `halflife=126`": (None, FACTOR),
    "+ `bounds=(0, 0.05)`": ((0, 0.05), FACTOR),
    '+ those bounds, and `"likelihood"` with `refit="ME"`': (
        (0, 0.05),
        FACTOR | {"variant": "likelihood", "refit": "ME"},
    ),
    '+ late listings, `"omit_columns"`': (
        None,
        FACTOR | {"nan_policy": "omit_columns"},
    ),
    '+ late listings, `"impute"`': (None, FACTOR | {"nan_policy": "impute"}),
}.items():
    row(HEADLINE, _name, {label: (*_case, *source) for label, source in SOURCES.items()})(_backtest)


@row(
    SWEEP,
    "against a loop of `ledoit_wolf` + `solve`",
    {f"p = {p}": (p,) for p in (200, 250, 260, 290, 300, 360, 450, 600)},
)
def _(p: int) -> Race:
    return against_loop(returns(WINDOW + 575, 600)[:, :p].copy(), "min_variance", **FACTOR)

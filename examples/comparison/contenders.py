"""The estimators: each turns a window of returns into a covariance matrix."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import lwfast

Estimator = Callable[[np.ndarray], np.ndarray]
SHRINKAGES = (0.1, 0.3, 0.5, 0.7)


class Contender(NamedTuple):
    library: str
    setting: str
    estimate: Estimator


def _ours(window: int) -> dict[str, Estimator]:
    halflife = window // 2
    tuned = partial(lwfast.shrink, target="single_factor", halflife=halflife)
    return {
        "s": partial(lwfast.shrink, variant="s"),
        "u": lwfast.shrink,
        "QIS": lwfast.nonlinear,
        f"u, single factor, halflife {halflife}": tuned,
        "likelihood": partial(lwfast.shrink, variant="likelihood"),
        f"likelihood, single factor, halflife {halflife}": partial(tuned, variant="likelihood"),
    }


def _fitted(make: Callable[..., Any], **settings: Any) -> Estimator:
    return lambda X: make(**settings).fit(X).covariance_


def _sklearn(window: int) -> dict[str, Estimator]:
    from sklearn.covariance import OAS, LedoitWolf, ShrunkCovariance

    fitted = partial(_fitted, store_precision=False)
    return {"LedoitWolf": fitted(LedoitWolf), "OAS": fitted(OAS)} | {
        f"ShrunkCovariance {each}": fitted(ShrunkCovariance, shrinkage=each) for each in SHRINKAGES
    }


def _skfolio(window: int) -> dict[str, Estimator]:
    """Its LedoitWolf, OAS and ShrunkCovariance are scikit-learn's, so they are not run again."""
    from skfolio.moments import DenoiseCovariance, EWCovariance, GerberCovariance

    grid = {"Denoise": _fitted(DenoiseCovariance), "Gerber": _fitted(GerberCovariance)}
    for halflife in (window // 4, window // 2):
        weighted = EWCovariance(half_life=halflife, nearest=False)
        grid[f"Denoise of EW {halflife}"] = _fitted(
            DenoiseCovariance, covariance_estimator=weighted
        )
    return grid


def _pypfopt(window: int) -> dict[str, Estimator]:
    from pypfopt.risk_models import CovarianceShrinkage

    def estimate(method: str, setting: str | float, X: np.ndarray) -> np.ndarray:
        model = CovarianceShrinkage(pd.DataFrame(X), returns_data=True, frequency=1)
        return getattr(model, method)(setting).to_numpy()

    targets = ("constant_variance", "single_factor", "constant_correlation")
    settings = [("ledoit_wolf", target) for target in targets]
    settings += [("shrunk_covariance", each) for each in SHRINKAGES]
    return {f"{method} {each}": partial(estimate, method, each) for method, each in settings}


#: By module: the library's name, and its grid. The first setting stands for the untuned library.
PEERS = {
    "sklearn": ("scikit-learn", _sklearn),
    "skfolio": ("skfolio", _skfolio),
    "pypfopt": ("PyPortfolioOpt", _pypfopt),
}


def gather(window: int, peers: list[str] | None) -> list[Contender]:
    """Ours, and every setting of the peers named, or of all that are installed."""
    grids = {"lwfast": _ours(window)}
    for module in PEERS if peers is None else peers:
        library, grid = PEERS[module]
        if find_spec(module) and find_spec("sklearn"):  # all three shrink with scikit-learn
            grids[library] = grid(window)
        elif peers:
            raise ValueError(f"--peers: {library} is not installed, or lacks scikit-learn")
    return [Contender(name, *entry) for name, grid in grids.items() for entry in grid.items()]

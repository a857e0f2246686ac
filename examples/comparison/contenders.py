"""The estimators: each turns a window of returns into a covariance matrix."""

import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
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
    rows: int | None = None  # the most that it is given; None for the window
    options: dict[str, Any] | None = None  # of `lwfast.fit`, if that is what it is
    takes_gaps: bool = False  # whether it is given missing returns as NaN, and not as 0


def _ours(halflife: int) -> dict[str, dict[str, Any] | None]:
    tuned = {"target": "single_factor", "halflife": halflife}
    return {
        "s": {"variant": "s"},
        "u": {},
        "QIS": None,
        f"u, single factor, halflife {halflife}": tuned,
        "likelihood": {"variant": "likelihood"},
        f"likelihood, single factor, halflife {halflife}": tuned | {"variant": "likelihood"},
    }


def _forecast(window: int, individual: float) -> Contender:
    """It reads the whole past. For a window of 252 rows, these settings are its defaults."""
    settings = {
        "halflife": window / 3,
        "min_periods": max(window, 21),
        "min_observations": window // 4,
        "individual": individual,
    }

    def estimate(X: np.ndarray) -> np.ndarray:
        return lwfast.forecast(X, at=[-1], **settings)[0].covariance

    setting = "forecast" if individual else "forecast, individual 0"
    return Contender("lwfast", setting, estimate, sys.maxsize, takes_gaps=True)


def _fitted(make: Callable[..., Any], **settings: Any) -> Estimator:
    return lambda X: make(**settings).fit(X).covariance_


def _sklearn(halflife: int) -> dict[str, Estimator]:
    from sklearn.covariance import OAS, LedoitWolf, ShrunkCovariance

    fitted = partial(_fitted, store_precision=False)
    return {"LedoitWolf": fitted(LedoitWolf), "OAS": fitted(OAS)} | {
        f"ShrunkCovariance {each}": fitted(ShrunkCovariance, shrinkage=each) for each in SHRINKAGES
    }


def _skfolio(halflife: int) -> dict[str, Estimator]:
    """Its LedoitWolf, OAS and ShrunkCovariance are scikit-learn's, so they are not run again."""
    from skfolio import moments
    from skfolio.moments import DenoiseCovariance, EWCovariance, GerberCovariance

    grid = {"Denoise": _fitted(DenoiseCovariance), "Gerber": _fitted(GerberCovariance)}
    for each in (halflife // 2, halflife):
        weighted = EWCovariance(half_life=each, nearest=False)
        grid[f"Denoise of EW {each}"] = _fitted(DenoiseCovariance, covariance_estimator=weighted)
    # Older versions of skfolio lack these two.
    if geodesic := getattr(moments, "GeodesicShrinkageCovariance", None):
        grid |= {f"Geodesic {each}": _fitted(geodesic, shrinkage=each) for each in SHRINKAGES[::2]}
    if regime := getattr(moments, "RegimeAdjustedEWCovariance", None):
        grid[f"RegimeAdjustedEW {halflife}"] = _fitted(regime, half_life=halflife)
        quick = max(halflife // 3, 1)
        paces = [(quick, halflife), (quick, 2 * halflife), (halflife, 4 * halflife)]
        for own, joint in paces if "corr_half_life" in regime().get_params() else ():
            settings = {"half_life": own, "corr_half_life": joint, "min_observations": quick}
            grid[f"RegimeAdjustedEW {own}, correlations {joint}"] = _fitted(regime, **settings)
    return grid


def _pypfopt(halflife: int) -> dict[str, Estimator]:
    from pypfopt.risk_models import CovarianceShrinkage

    def estimate(method: str, setting: str | float, X: np.ndarray) -> np.ndarray:
        model = CovarianceShrinkage(pd.DataFrame(X), returns_data=True, frequency=1)
        return getattr(model, method)(setting).to_numpy()

    targets = ("constant_variance", "single_factor", "constant_correlation")
    settings = [("ledoit_wolf", target) for target in targets]
    settings += [("shrunk_covariance", each) for each in SHRINKAGES]
    return {f"{method} {each}": partial(estimate, method, each) for method, each in settings}


class _Squeezed:
    """squeeze-kernel's stream. It is given the whole past, and reads only the rows that are new."""

    def __init__(self, decay: float) -> None:
        self.decay, self.seen = decay, np.empty((0, 0))

    def __call__(self, X: np.ndarray) -> np.ndarray:
        from squeeze_kernel import SqueezeKernel

        if not np.array_equal(X[: len(self.seen)], self.seen, equal_nan=True):  # other assets
            self.stream, self.seen = SqueezeKernel(self.decay), X[:0]
        for row in X[len(self.seen) :]:
            self.stream.update(row)
        self.seen = X
        return self.stream.covariance()


def _squeeze_kernel(halflife: int) -> dict[str, Estimator]:
    return {"default": _Squeezed(0.996), f"halflife {halflife}": _Squeezed(0.5 ** (1 / halflife))}


def _cm_iewma(halflife: int) -> dict[str, Estimator]:
    """Johansson, Ogut, Pelger, Schmelzer and Boyd, "A simple method for predicting covariance
    matrices of financial returns" (2023). It mixes experts, by their likelihood on recent rows."""
    from cvx.covariance.combination import from_ewmas

    recent, warm_up = 10, 20

    def estimate(halflives: tuple[int, ...], X: np.ndarray) -> np.ndarray:
        experts = list(pairwise(halflives))  # of the volatilities, and of the correlations
        # It makes a matrix for every row after min_periods_cov, and only the last are needed.
        unneeded = len(X) - warm_up - recent - 1
        mixed = from_ewmas(pd.DataFrame(X), experts, warm_up, unneeded, clip_at=4.2)
        *_, last = mixed.solve(window=recent)
        if last is None:
            raise ValueError("its solver did not converge")
        return last.covariance.to_numpy()

    return {
        "CM-IEWMA, 3 experts": partial(estimate, (10, 21, 63, 125)),
        "CM-IEWMA, 5 experts": partial(estimate, (10, 21, 63, 125, 250, 500)),
    }


class Peer(NamedTuple):
    library: str
    grid: Callable[[int], dict[str, Estimator]]  # its first setting stands for the untuned library
    rows: int | None = None  # of the past, if it takes no window


#: By module.
PEERS = {
    "sklearn": Peer("scikit-learn", _sklearn),
    "skfolio": Peer("skfolio", _skfolio),
    "pypfopt": Peer("PyPortfolioOpt", _pypfopt),
    "squeeze_kernel": Peer("squeeze-kernel", _squeeze_kernel, sys.maxsize),
    "cvx.covariance": Peer("cvxcovariance", _cm_iewma, 1260),
}


def _peer(library: str, setting: str, estimate: Estimator, rows: int | None = None) -> Contender:
    """The peers that have a rule of their own for missing returns are given them as NaN."""
    takes_gaps = library == "squeeze-kernel" or setting.startswith("RegimeAdjustedEW")
    return Contender(library, setting, estimate, rows, takes_gaps=takes_gaps)


def _is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:  # its parent package is missing
        return False


def gather(windows: list[int], halflife: int, peers: list[str] | None) -> list[Contender]:
    """Ours, and every setting of the peers named, or of all that are installed; for each window."""
    found = []
    for setting, options in _ours(halflife).items():
        estimate = lwfast.nonlinear if options is None else partial(lwfast.shrink, **options)
        found.append(Contender("lwfast", setting, estimate, options=options))
    streams = [_forecast(windows[0], individual) for individual in (0, 0.4)]
    for module in PEERS if peers is None else peers:
        library, grid, rows = PEERS[module]
        if not (_is_installed(module) and (rows or _is_installed("sklearn"))):
            if peers:
                raise ValueError(f"--peers needs {library}: pip install {library} scikit-learn")
        elif rows:
            streams += [_peer(library, *entry, rows) for entry in grid(halflife).items()]
        else:
            found += [_peer(library, *entry) for entry in grid(halflife).items()]
    suffixes = {rows: f", {rows} rows" if len(windows) > 1 else "" for rows in windows}
    return [
        each._replace(setting=each.setting + suffix, rows=rows)
        for rows, suffix in suffixes.items()
        for each in found
    ] + streams

"""The largest error, relative to the largest entry, against variant u in extended precision."""

import dask.array as da
import numpy as np

import lwfast

from .inputs import WINDOW, returns


def extended(X: np.ndarray) -> np.ndarray:
    X = X.astype(np.longdouble)
    (n, p), Y = X.shape, X - X[0] - (X - X[0]).mean(axis=0)
    S = Y.T @ Y / (n - 1)
    P = S.trace() / p * np.eye(p)
    fourth = ((Y * Y).sum(axis=1) ** 2).sum()
    error = n * fourth - (n * n - n - 2) * (S * S).sum() - (n - 1) * S.trace() ** 2
    delta = np.clip(error / (n * (n - 2) * (n - 3)) / ((S - P) ** 2).sum(), 0, 1)
    return delta * P + (1 - delta) * S


def extended_min_variance(matrix: np.ndarray) -> np.ndarray:
    x = np.zeros(len(matrix), np.longdouble)
    for _ in range(4):  # iterative refinement, with the residual in extended precision
        x += np.linalg.solve(matrix.astype(float), (1 - matrix @ x).astype(float))
    return x / x.sum()


class Error:
    PATHS = {
        "shrink": lambda X: lwfast.shrink(X[-WINDOW:]),
        "shrink, float32": lambda X: lwfast.shrink(X[-WINDOW:]),
        "fit.min_variance": lambda X: lwfast.fit(X[-WINDOW:]).min_variance(),
        "rolling.covariance": lambda X: lwfast.rolling(X, WINDOW).covariance()[-1],
        "rolling.min_variance": lambda X: lwfast.rolling(X, WINDOW).min_variance()[-1],
        "Online": lambda X: (
            lwfast.Online().update(X[-WINDOW:-9]).update(X[-9:]).estimate().covariance
        ),
        "dask.shrink": lambda X: lwfast.dask.shrink(da.from_array(X[-WINDOW:], 50)).compute(),
    }
    params = [list(PATHS), ["returns", "mean of 1e4", "after a 1e12 outlier"]]
    param_names, unit = ["path", "data"], "relative error"

    def setup(self, *_: object) -> None:
        if np.finfo(np.longdouble).eps > 1e-18:
            raise NotImplementedError("long double is no wider than double here")

    def track_error(self, path: str, data: str) -> float:
        X = returns(WINDOW + 60, 300) + 1e4 * (data == "mean of 1e4")
        X[59, 7] += 1e12 * ("outlier" in data)
        X = X.astype("f4") if "float32" in path else X
        expected = extended(X[-WINDOW:])
        expected = extended_min_variance(expected) if "min_variance" in path else expected
        return float(np.abs(self.PATHS[path](X) - expected).max() / np.abs(expected).max())

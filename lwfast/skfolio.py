"""A covariance estimator for skfolio's priors."""

from typing import Any

import numpy as np

import lwfast
from lwfast._optional import needs
from lwfast._typing import Data

with needs("skfolio", "lwfast.skfolio"):
    from skfolio.moments import BaseCovariance

    from lwfast.sklearn import LedoitWolf as _LedoitWolf

__all__ = ["LedoitWolf"]


class LedoitWolf(_LedoitWolf, BaseCovariance):
    """`lwfast.sklearn.LedoitWolf` as a skfolio `BaseCovariance`.

    `nearest`, `higham` and `higham_max_iteration` are skfolio's: they repair an estimate that is
    not positive definite. `variant="s"` gives the numbers of `skfolio.moments.LedoitWolf`.
    """

    def __init__(
        self,
        variant: str = "u",
        *,
        store_precision: bool = True,
        assume_centered: bool = False,
        block_size: int = 1000,
        target: str | Data = "identity",
        halflife: float | None = None,
        intensity: float | None = None,
        standardize: bool = False,
        nan_policy: str = "raise",
        min_observations: int | None = None,
        nearest: bool = True,
        higham: bool = False,
        higham_max_iteration: int = 100,
    ) -> None:
        super().__init__(
            variant,
            store_precision=store_precision,
            assume_centered=assume_centered,
            block_size=block_size,
            target=target,
            halflife=halflife,
            intensity=intensity,
            standardize=standardize,
            nan_policy=nan_policy,
            min_observations=min_observations,
        )
        self.nearest = nearest
        self.higham = higham
        self.higham_max_iteration = higham_max_iteration

    def _adopt(self, result: lwfast.Shrinkage) -> None:
        super()._adopt(result)
        estimate = self.covariance_
        BaseCovariance._set_covariance(self, estimate)
        if self.store_precision and not np.array_equal(self.covariance_, estimate, equal_nan=True):
            self.precision_ = None
            self.precision_ = self.get_precision()

    def score(self, X_test: Data, y: Any = None) -> float:
        """skfolio's mean log-likelihood, which allows for gaps in `X_test`."""
        return float(BaseCovariance.score(self, X_test))

    def mahalanobis(self, X: Data) -> Data:
        """skfolio's squared distances, which allow for gaps in `X`."""
        return BaseCovariance.mahalanobis(self, X)

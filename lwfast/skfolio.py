"""A covariance estimator for skfolio's priors."""

from typing import Any, ClassVar, Self

import numpy as np

import lwfast
from lwfast._optional import needs
from lwfast._typing import Data

with needs("skfolio", "lwfast.skfolio"):
    from skfolio.moments import BaseCovariance
    from sklearn.utils.metaestimators import available_if

    from lwfast.sklearn import LedoitWolf as _LedoitWolf
    from lwfast.sklearn import _can_stream

__all__ = ["LedoitWolf"]


class LedoitWolf(_LedoitWolf, BaseCovariance):
    """`lwfast.sklearn.LedoitWolf` as a skfolio `BaseCovariance`.

    `nearest`, `higham` and `higham_max_iteration` are skfolio's: they repair an estimate that is
    not positive definite. `variant="s"` gives the numbers of `skfolio.moments.LedoitWolf`.

    Until `partial_fit` has had enough rows, `covariance_` and `location_` are NaN, which skfolio
    reads as assets that cannot yet be held.

    >>> import numpy as np, lwfast
    >>> X = np.random.default_rng(0).normal(size=(30, 3))
    >>> listed = np.tile([True, False, True], (30, 1))
    >>> lwfast.skfolio.LedoitWolf().fit(X, active_mask=listed).active_.tolist()
    [True, False, True]
    """

    # With metadata routing on, skfolio's own estimators ask for the mask by default too.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"active_mask": True}
    __metadata_request__partial_fit: ClassVar[dict[str, bool]] = {"active_mask": True}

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
        universe: Data | None = None,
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
            universe=universe,
        )
        self.nearest = nearest
        self.higham = higham
        self.higham_max_iteration = higham_max_iteration

    def fit(
        self,
        X: Data,
        y: Any = None,
        sample_weight: Data | None = None,
        *,
        active_mask: Data | None = None,
    ) -> Self:
        """The last row of `active_mask`, which has the shape of `X`, is the universe."""
        return self._fit(X, sample_weight, active_mask)

    @available_if(_can_stream)
    def partial_fit(
        self,
        X: Data,
        y: Any = None,
        sample_weight: Data | None = None,
        *,
        active_mask: Data | None = None,
    ) -> Self:
        """Add rows. An `active_mask` is as for `fit`, and needs nan_policy="omit_columns"."""
        return self._partial_fit(X, sample_weight, active_mask)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "covariance_") and not np.isnan(self.covariance_.diagonal()).all()

    def _await_rows(self) -> None:
        p = self.n_features_in_
        self.covariance_, self.location_ = np.full((p, p), np.nan), np.full(p, np.nan)

    def _adopt(self, result: lwfast.Shrinkage) -> None:
        super()._adopt(result)
        estimate = self.covariance_
        BaseCovariance._set_covariance(self, estimate)
        if not self.store_precision or self.covariance_ is estimate:
            return
        if not np.array_equal(self.covariance_, estimate, equal_nan=True):
            self.precision_ = None
            self.precision_ = self.get_precision()

    def score(self, X_test: Data, y: Any = None) -> float:
        """skfolio's mean log-likelihood, which allows for gaps in `X_test`."""
        self._check_fitted()
        return float(BaseCovariance.score(self, X_test))

    def mahalanobis(self, X: Data) -> Data:
        """skfolio's squared distances, which allow for gaps in `X`."""
        self._check_fitted()
        return BaseCovariance.mahalanobis(self, X)

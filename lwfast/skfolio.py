"""Covariance estimators for skfolio's priors."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

import lwfast
from lwfast._input.convert import to_floats
from lwfast._input.frames import decoded
from lwfast._input.labels import Labels
from lwfast._input.missing import Unestimable
from lwfast._input.rows import rows_at
from lwfast._input.universe import read_universe
from lwfast._lib.docstrings import fill_shared
from lwfast._lib.formats import check_format
from lwfast._lib.optional import needs
from lwfast._lib.threads import numpy_guard
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import OneWarning, report
from lwfast._rolling.schedule import each_rows_members
from lwfast._saved import old_formats

with needs("skfolio", "lwfast.skfolio"):
    from skfolio.moments import BaseCovariance
    from sklearn.utils.metaestimators import available_if

    from lwfast._adapters.validation import all_or_nothing, validated
    from lwfast.sklearn import LedoitWolf as _LedoitWolf
    from lwfast.sklearn import _can_stream

__all__ = ["Forecast", "LedoitWolf"]

_FORECAST_FORMAT = 2


def _read_mask(active_mask: Data, X: Data) -> Array:
    """In the order of X's rows and columns."""
    if np.shape(active_mask) != X.shape:
        raise ValueError(
            f"active_mask must have the shape of X, {X.shape}; got {np.shape(active_mask)}"
        )
    labels = to_floats(X, "X")[1]
    mask, own = read_universe(
        active_mask, labels, X.shape[1], table_allowed=True, name="active_mask"
    )
    rows = None if labels.index is None else rows_at(own, labels, slice(None), "active_mask")
    return mask if rows is None else np.asarray(mask[rows])


def _both(universe: Array | None, listed: Data) -> Array:
    return np.array(listed) if universe is None else universe & listed


@fill_shared
class LedoitWolf(_LedoitWolf, BaseCovariance):
    """A covariance estimator for skfolio's priors, with the options of `lwfast.fit`.

    Pass ``variant="s"`` for the numbers of ``skfolio.moments.LedoitWolf``. Its other methods are
    those of `lwfast.sklearn.LedoitWolf`.

    Parameters
    ----------
    %(estimator_parameters)s
    %(skfolio_repair)s

    Attributes
    ----------
    %(estimator_attributes)s
    %(precision_attribute)s

    Examples
    --------
    >>> import numpy as np, lwfast
    >>> X = np.random.default_rng(0).normal(size=(30, 3))
    >>> lwfast.skfolio.LedoitWolf(target="single_factor").fit(X).covariance_.shape
    (3, 3)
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
        self._keep_parameters(locals())

    @fill_shared
    def fit(
        self,
        X: Data,
        y: Any = None,
        sample_weight: Data | None = None,
        *,
        active_mask: Data | None = None,
    ) -> Self:
        """Estimate the covariance of the rows of `X`.

        Parameters
        ----------
        %(rows_and_y)s
        %(sample_weight)s
        %(active_mask)s

        Returns
        -------
        %(fitted)s

        Raises
        ------
        %(input_errors)s

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> X = np.random.default_rng(0).normal(size=(30, 3))
        >>> listed = np.tile([True, False, True], (30, 1))
        >>> lwfast.skfolio.LedoitWolf().fit(X, active_mask=listed).active_.tolist()
        [True, False, True]
        """
        if active_mask is None:
            return super().fit(X, y, sample_weight)
        with all_or_nothing(self), OneWarning():
            X = self._read(X, True, fewest=2)
            mask = _read_mask(active_mask, X)
            self._masked(self._fit, X, sample_weight, mask, _both(self._universe(X), mask[-1]))
        return self

    @available_if(_can_stream)
    @fill_shared
    def partial_fit(
        self,
        X: Data,
        y: Any = None,
        sample_weight: Data | None = None,
        *,
        active_mask: Data | None = None,
    ) -> Self:
        """Add rows, as `lwfast.sklearn.LedoitWolf.partial_fit` does.

        Until the variant has enough rows, `covariance_` and `location_` are NaN, which skfolio
        reads as assets that cannot yet be held. A mask that leaves out a column needs
        ``nan_policy="omit_columns"``.

        Parameters
        ----------
        %(rows_and_y)s
        %(sample_weight)s
        %(active_mask)s

        Returns
        -------
        %(fitted)s

        Raises
        ------
        %(input_errors)s

        Warns
        -----
        DataWarning
            If the mask admits a column that has had a missing or hidden value. That column stays
            inactive, and `covariance_` is NaN if no other is admitted. Once a value has been
            hidden, a call with no mask admits all.

        Examples
        --------
        >>> from lwfast.skfolio import LedoitWolf
        >>> model = LedoitWolf().fit([[1, 2], [2, 5], [3, 5], [4, 9], [6, 9], [2, 0]])
        >>> model.partial_fit([[10, 5]]).location_.round(2)
        array([4., 5.])
        """
        if active_mask is None and not self._kept.has_hidden:
            return super().partial_fit(X, y, sample_weight)
        with all_or_nothing(self), OneWarning():
            X = self._read_more(X)
            mask = np.ones(X.shape, bool) if active_mask is None else _read_mask(active_mask, X)
            X, places = self._aligned(X)
            mask = mask[:, places]
            members = _both(self._universe(X, self._kept.columns), mask[-1])
            were_members = self.__sklearn_is_fitted__() and _both(
                self._kept.members, mask.all(axis=0)
            )
            try:
                self._masked(self._partial_fit, X, sample_weight, mask, members)
            except Unestimable:
                if np.isnan(to_floats(X, "X")[0][:, members]).any(axis=0).all():
                    raise
                # Earlier rows are at fault. The stream takes these, and shows no estimate.
                self._await_rows()
                self.active_ = np.zeros_like(members)
                self.precision_ = None
                were_members = False
                self._masked(self._partial_fit, X, sample_weight, mask, members)
            lost = members & ~(getattr(self, "active_", members) | were_members)
            if lost.any():
                column = Labels(None, None, self._kept.columns).column(int(lost.argmax()))
                report(
                    f"active_mask admits {column} ({lost.sum()} in all), which cannot become "
                    "active: a stream leaves out for good a column that has had a missing or "
                    "hidden value. Call fit on later rows, or with nan_policy='impute'"
                )
        return self

    def _masked(
        self, step: Callable[..., None], X: Data, weights: Data | None, mask: Array, members: Array
    ) -> None:
        """`_fit` or `_partial_fit` without the values that the mask hides."""
        universe = None if members.all() else members
        # A stream may admit any column later. Otherwise only the members matter.
        by_column = self.nan_policy == "omit_columns"
        hidden = ~mask if by_column else ~mask & members
        if hidden.any():
            values, labels = to_floats(X, "X")
            hidden &= ~np.isnan(values)
        if not hidden.any():
            return step(X, weights, universe)
        row, column = np.argwhere(hidden)[0].tolist()
        first = f"the first at {labels.row(row)}, {labels.column(column)}"
        if self.nan_policy == "raise":
            raise ValueError(
                f"active_mask hides values of columns that are estimated, {first}: pass a "
                "nan_policy, such as 'impute' or 'omit_rows', to treat them as missing"
            )
        if by_column and hidden[:, members].any(axis=0).all():
            raise ValueError(
                f"active_mask hides values in every column, {first}, so no column is active under "
                "nan_policy='omit_columns': use 'impute', or pass later rows"
            )
        try:
            step(labels.table(np.where(hidden, np.nan, values), labels.index), weights, universe)
        except Unestimable as error:
            raise Unestimable(
                f"without the values that active_mask hides, {first}, {error}"
            ) from None
        self._kept = self._kept._replace(has_hidden=True)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "covariance_") and not np.isnan(self.covariance_.diagonal()).all()

    def _await_rows(self) -> None:
        p = self.n_features_in_
        self.covariance_ = np.full((p, p), np.nan)
        self.location_ = np.full(p, np.nan)

    def _adopt(self, result: lwfast.Shrinkage) -> None:
        super()._adopt(result)
        estimate = self.covariance_
        with numpy_guard(len(estimate) ** 3):
            BaseCovariance._set_covariance(self, estimate)
        if not self.store_precision or self.covariance_ is estimate:
            return
        if not np.array_equal(self.covariance_, estimate, equal_nan=True):
            self.precision_ = None
            self.precision_ = self.get_precision()

    def _judge(self, method: Callable[..., Data], X: Data) -> Data:
        """One of skfolio's own methods, on new rows."""
        self._check_fitted()
        p = len(self.covariance_)
        if type(X) is not np.ndarray:
            X = decoded(self._aligned(X)[0])
        with numpy_guard(math.prod(getattr(X, "shape", [math.inf])) * p + p**3):
            return method(self, X)

    def score(self, X_test: Data, y: Any = None) -> float:
        """Find the Gaussian log-likelihood of new rows as skfolio does, allowing for gaps.

        Parameters
        ----------
        X_test : array-like or DataFrame of shape (m, p)
            The rows to score.
        y : None
            It is ignored.

        Returns
        -------
        float
            The mean log-likelihood of a row. Higher is better.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If the estimator has no estimate yet.

        Examples
        --------
        >>> from lwfast.skfolio import LedoitWolf
        >>> model = LedoitWolf().fit([[1, 2], [2, 5], [3, 5], [4, 9], [6, 9], [2, 0]])
        >>> round(model.score([[3, 5], [4, 6]]), 2)
        -3.75
        """
        return float(self._judge(BaseCovariance.score, X_test))

    def mahalanobis(self, X: Data = None, *, X_test: Data = None) -> Data:
        """Find each row's squared distance from `location_` as skfolio does, allowing for gaps.

        Parameters
        ----------
        X, X_test : array-like or DataFrame of shape (m, p)
            The rows, under one name or the other.

        Returns
        -------
        ndarray of shape (m,)
            The squared Mahalanobis distances.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If the estimator has no estimate yet.

        Examples
        --------
        >>> from lwfast.skfolio import LedoitWolf
        >>> model = LedoitWolf().fit([[1, 2], [2, 5], [3, 5], [4, 9], [6, 9], [2, 0]])
        >>> model.mahalanobis([[3, 5], [6, 0]]).round(2)
        array([0.  , 8.09])
        """
        if (X is None) == (X_test is None):
            raise TypeError("mahalanobis takes the rows once, as X or as X_test")
        return self._judge(BaseCovariance.mahalanobis, X_test if X is None else X)


@fill_shared
class Forecast(BaseCovariance):
    """The risk model of `lwfast.forecast`, as a covariance estimator for skfolio's priors.

    Its `covariance_` is ``lwfast.forecast(X)[-1]``. Use it for what lwfast's own optimiser lacks,
    such as a number of holdings. Give it the whole past, since it weights the rows.

    Parameters
    ----------
    %(forecast_model)s
    %(individual)s
    %(forecast_minimums)s
    %(changing_universe)s
    %(skfolio_repair)s

    Attributes
    ----------
    %(estimator_attributes)s

    Examples
    --------
    >>> import numpy as np, lwfast
    >>> from skfolio.optimization import MeanRisk
    >>> from skfolio.prior import EmpiricalPrior
    >>> returns = np.random.default_rng(0).normal(0, 0.01, (300, 3))
    >>> prior = EmpiricalPrior(covariance_estimator=lwfast.skfolio.Forecast())
    >>> MeanRisk(prior_estimator=prior).fit(returns).weights_.shape
    (3,)
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"active_mask": True}

    def __init__(
        self,
        variant: str = "likelihood",
        halflife: float = 84,
        *,
        individual: float = 0.4,
        min_periods: int | None = None,
        min_observations: int | None = None,
        universe: Data | None = None,
        nearest: bool = True,
        higham: bool = False,
        higham_max_iteration: int = 100,
    ) -> None:
        super().__init__(nearest=nearest, higham=higham, higham_max_iteration=higham_max_iteration)
        self.assume_centered = True
        self.variant = variant
        self.halflife = halflife
        self.individual = individual
        self.min_periods = min_periods
        self.min_observations = min_observations
        self.universe = universe

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "format": _FORECAST_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, _FORECAST_FORMAT, "Forecast")
        state = old_formats.skfolio_forecast(state)
        super().__setstate__({name: state[name] for name in state if name != "format"})

    def _masked(self, X: Data, active_mask: Data | None) -> tuple[Data, Data | None]:
        """X without the values that the mask hides, and the members on each row."""
        if active_mask is None:
            return X, self.universe
        mask = _read_mask(active_mask, X)
        values, labels = to_floats(X, "X")
        shown = labels.table(np.where(mask, values, np.nan), labels.index)
        if self.universe is None:
            return shown, mask
        return shown, mask & each_rows_members(self.universe, labels, *values.shape).members()

    @fill_shared
    def fit(self, X: Data, y: Any = None, *, active_mask: Data | None = None) -> Self:
        """Forecast the covariance of the row after the last of `X`.

        Parameters
        ----------
        %(rows_and_y)s
        active_mask : boolean array or DataFrame of shape (n, p), optional
            skfolio's record of when each asset is listed. It serves as a `universe`, and the
            entries of `X` where it is False count as missing.

        Returns
        -------
        %(fitted)s

        Raises
        ------
        ValueError
            If `X` has fewer than `min_periods` rows, a member has an infinite value, or no column
            is active.

        Examples
        --------
        >>> import numpy as np, lwfast
        >>> returns = np.random.default_rng(0).normal(0, 0.01, (300, 3))
        >>> lwfast.skfolio.Forecast().fit(returns).covariance_.shape
        (3, 3)
        """
        with all_or_nothing(self), OneWarning():
            X, members = self._masked(validated(self, X, reset=True), active_mask)
            result = lwfast.forecast(
                X,
                self.variant,
                halflife=self.halflife,
                individual=self.individual,
                at=[-1],
                min_periods=self.min_periods,
                min_observations=self.min_observations,
                universe=members,
            )[-1]
            self.location_ = np.array(result.location)
            self.active_ = np.array(result.active)
            self.shrinkage_ = result.intensity
            with numpy_guard(len(self.active_) ** 3):
                self._set_covariance(np.array(result))
        return self

"""Stand-ins for `LedoitWolf` and its two functions in `sklearn.covariance`."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy, deepcopy
from typing import Any, Self

import numpy as np
from scipy.linalg import pinvh

import lwfast
from lwfast._gaussian import mean_log_likelihood, squared_distances
from lwfast._input.convert import to_floats
from lwfast._input.doubts import OneWarning
from lwfast._input.labels import Labels, is_instance
from lwfast._input.missing import Place, Unestimable, has_bad_values, refuse_bad_values
from lwfast._input.options import Options, check_flag, read_count, read_weights
from lwfast._input.table import read_table
from lwfast._input.universe import read_universe
from lwfast._online.online import needs_rows
from lwfast._optional import needs
from lwfast._saved import check_format
from lwfast._typing import Array, Data

with needs("sklearn", "lwfast.sklearn"):
    from sklearn import covariance as _theirs
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["LedoitWolf", "ledoit_wolf", "ledoit_wolf_shrinkage"]

_FORMAT = 2
#: `fit` copies this many values of tall data, which is quicker than to summarise them.
_COPIED_VALUES = 1 << 22
_OPTIONS = (
    "target",
    "halflife",
    "intensity",
    "assume_centered",
    "standardize",
    "nan_policy",
    "min_observations",
)


def _one_window(X: Data, block_size: int) -> Data:
    """A frame keeps its labels, for the messages."""
    read_count("block_size", block_size, 1)
    table = read_table(X)
    if table.leading:
        raise ValueError("X must be 2-D here; for a stack use lwfast.shrink or lwfast.intensity")
    return table.values[0] if table.labels.library is None else X


def ledoit_wolf(
    X: Data, *, assume_centered: bool = False, block_size: int = 1000
) -> tuple[Array, float]:
    """scikit-learn's (covariance, shrinkage), which is variant "s".

    `block_size` tunes scikit-learn's use of memory and has no effect on the numbers.

    >>> from lwfast.sklearn import ledoit_wolf
    >>> covariance, shrinkage = ledoit_wolf([[1, 2], [2, 5], [3, 5], [4, 9], [6, 9], [2, 0]])
    >>> covariance.shape, round(shrinkage, 3)
    ((2, 2), 0.276)
    """
    result = lwfast.fit(_one_window(X, block_size), "s", assume_centered=assume_centered)
    return np.array(result), result.intensity


def ledoit_wolf_shrinkage(X: Data, assume_centered: bool = False, block_size: int = 1000) -> float:
    """scikit-learn's shrinkage, which is the intensity of variant "s".

    >>> from lwfast.sklearn import ledoit_wolf_shrinkage
    >>> round(ledoit_wolf_shrinkage([[1, 2], [2, 5], [3, 5], [4, 9], [6, 9], [2, 0]]), 3)
    0.276
    """
    return float(lwfast.intensity(_one_window(X, block_size), "s", assume_centered=assume_centered))


def _is_float_table(X: Data, fewest: int) -> bool:
    """Whether scikit-learn's checks, which cost more than a small fit, would return X as it is."""
    return (
        type(X) is np.ndarray
        and X.dtype in (np.float64, np.float32)
        and X.ndim == 2
        and X.shape[0] >= fewest
        and X.shape[1] >= 1
    )


def _is_tall(X: Data) -> bool:
    """Whether the moments of X take less room than its rows."""
    return bool(X.shape[0] > 2 * X.shape[1])


def _can_stream(estimator: "LedoitWolf") -> bool:
    try:
        option = needs_rows(Options(estimator.variant, **estimator._options()))
    except ValueError:
        return True  # so that the call itself reports the bad option
    if option:
        raise AttributeError(f"partial_fit keeps no rows, and {option} needs them")
    return True


class LedoitWolf(_theirs.LedoitWolf):
    """scikit-learn's estimator with lwfast's options. `variant="s"` gives scikit-learn's numbers.

    Parameters
    ----------
    store_precision, assume_centered, block_size
        As in scikit-learn. `block_size` has no effect on the numbers.
    variant, target, halflife, intensity, standardize, nan_policy, min_observations, universe
        As for `lwfast.fit`.

    Attributes
    ----------
    covariance_, precision_, location_, shrinkage_, n_features_in_, feature_names_in_
        As in scikit-learn. The precision of a singular estimate is its pseudo-inverse.
    active_ : ndarray of shape (n_features,)
        True for the columns that were estimated. The others hold NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from lwfast.sklearn import LedoitWolf
    >>> X = np.random.default_rng(0).normal(size=(30, 4))
    >>> LedoitWolf(target="diagonal").fit(X).covariance_.shape
    (4, 4)
    """

    _members: Array | None = None  # the universe of the last fit, as a mask
    _stream: Any  # an Online for partial_fit, if the options allow one
    _pending: Any  # the rows and weights of the last fit, until the stream has taken them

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
    ) -> None:
        self.variant = variant
        self.store_precision = store_precision
        self.assume_centered = assume_centered
        self.block_size = block_size
        self.target = target
        self.halflife = halflife
        self.intensity = intensity
        self.standardize = standardize
        self.nan_policy = nan_policy
        self.min_observations = min_observations
        self.universe = universe

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy != "raise" or self.universe is not None
        tags.array_api_support = False  # scikit-learn's class has it from 1.10; ours returns NumPy
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "covariance_")

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "format": _FORMAT}
        if state.get("_pending") is not None and _is_tall(self._pending[0]):
            state |= {"_stream": self._caught_up(), "_pending": None}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, _FORMAT, "LedoitWolf")
        state = {"universe": None} | state  # which format 1 lacks
        super().__setstate__({name: value for name, value in state.items() if name != "format"})

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _OPTIONS}

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Put the attributes back if the block fails. It must change none of them in place."""
        before = self.__dict__.copy()
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _read(self, X: Data, reset: bool, fewest: int = 1) -> Data:
        """X, checked as scikit-learn would. A frame keeps its labels, to align options by."""
        read_count("block_size", self.block_size, 1)
        check_flag("store_precision", self.store_precision)
        return self._validated(X, reset, fewest)

    def _validated(self, X: Data, reset: bool, fewest: int = 1) -> Data:
        if _is_float_table(X, fewest) and not hasattr(self, "feature_names_in_"):
            if reset:
                self.n_features_in_ = X.shape[1]
            if X.shape[1] == getattr(self, "n_features_in_", None):
                return X
        # scikit-learn would read dates as numbers, and drop a mask.
        if is_instance(X, "pandas", "DataFrame") or is_instance(X, "polars", "DataFrame"):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        if np.ma.isMaskedArray(X):
            X = to_floats(X, "X")[0]
        return validate_data(
            self, X, reset=reset, ensure_all_finite=False, ensure_min_samples=fewest
        )

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)  # raises; it is too slow to ask first

    def _adopt(self, result: lwfast.Shrinkage) -> None:
        self.covariance_ = np.array(result)
        self.location_, self.active_ = np.array(result.location), np.array(result.active)
        self.shrinkage_ = result.intensity
        self.precision_: Array | None = None
        if self.store_precision:
            try:
                self.precision_ = np.array(result.precision)
            except np.linalg.LinAlgError:
                self.precision_ = self.get_precision()

    def _await_rows(self) -> None:
        """What `partial_fit` shows while the variant has too few rows: here, nothing."""

    def get_precision(self) -> Array:
        """The pseudo-inverse of the covariance, over the active columns."""
        self._check_fitted()
        if self.precision_ is not None:
            return self.precision_
        block = np.ix_(self.active_, self.active_)
        precision = np.full_like(self.covariance_, np.nan)
        precision[block] = pinvh(self.covariance_[block])
        return precision

    def _by_gaps(self, X: Data) -> Iterator[tuple[Array | slice, Array, Array, Array]]:
        """For each pattern of gaps: which rows have it, and their values, the location and the
        precision over the active columns that they have."""
        table = read_table(self._validated(X, reset=False))
        values, labels = table.values[0], table.labels
        if self.active_.all() and not has_bad_values(values, missing_allowed=False):
            yield slice(None), values, self.location_, self.get_precision()
            return
        members = self._members
        considered = values if members is None else values.compress(members, axis=1)
        refuse_bad_values(considered, Place(labels, None, members), self.nan_policy != "raise")
        present = self.active_ & ~np.isnan(values)
        packed = np.ascontiguousarray(np.packbits(present, axis=1))  # a row sorts as one value
        _, firsts, groups = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        for group, seen in enumerate(present[firsts]):
            if seen.any():
                rows, block = groups == group, np.ix_(seen, seen)
                whole = np.array_equal(seen, self.active_)
                precision = self.get_precision()[block] if whole else pinvh(self.covariance_[block])
                yield rows, values[np.ix_(rows, seen)], self.location_[seen], precision

    def score(self, X_test: Data, y: Any = None) -> float:
        """The mean Gaussian log-likelihood of the rows, over the active columns that each has."""
        self._check_fitted()
        total, count = 0.0, 0
        for _, values, location, precision in self._by_gaps(X_test):
            total += len(values) * mean_log_likelihood(values, location, precision)
            count += len(values)
        if not count:
            raise ValueError("X_test has no value in any active column")
        return total / count

    def mahalanobis(self, X: Data) -> Array:
        """The squared distance of each row from `location_`, over its active columns."""
        self._check_fitted()
        distances = np.full(np.shape(X)[0], np.nan)
        for rows, values, location, precision in self._by_gaps(X):
            distances[rows] = squared_distances(values, location, precision)
        return distances

    def _new_stream(self) -> lwfast.Online:
        options = self._options()
        options["target"] = deepcopy(self.target)  # the stream reads it with its first rows
        return lwfast.Online(None, self.variant, **options)

    def _caught_up(self) -> lwfast.Online:
        """A copy of the stream, with the rows that `fit` left pending."""
        stream: lwfast.Online = copy(self._stream)
        if self._pending is None:
            return stream
        rows, weights = self._pending
        return stream._add(rows, weights, self._members)

    def _feed(self, stream: lwfast.Online, X: Data, weights: Data | None) -> None:
        stream._add(X, weights, self._members, checked=True, ordered=self.halflife is not None)

    def fit(self, X: Data, y: Any = None, sample_weight: Data | None = None) -> Self:
        """Estimate the covariance of `X`. `sample_weight` is as for `lwfast.fit`; `y` is unused.

        If the call is refused, nothing changes.
        """
        return self._fit(X, sample_weight)

    def _universe(self, X: Data, active_mask: Data | None) -> Array | None:
        """The columns in `universe` that are active on the last row of skfolio's mask (n, p)."""
        labels, members = Labels(None, None, getattr(X, "columns", None)), None
        if self.universe is not None:
            members = read_universe(self.universe, labels, X.shape[1])[0]
        if active_mask is not None:
            if np.shape(active_mask) != X.shape:
                raise ValueError(
                    f"active_mask must have the shape of X, {X.shape}; got {np.shape(active_mask)}"
                )
            active = read_universe(active_mask, labels, X.shape[1], table_allowed=True)[0][-1]
            members = active if members is None else members & active
        return None if members is None or members.all() else members

    def _fit(self, X: Data, sample_weight: Data | None, active_mask: Data | None = None) -> Self:
        options = self._options()
        streams = not needs_rows(Options(self.variant, **options))
        with self._all_or_nothing(), OneWarning():
            X = self._read(X, True, fewest=2)
            self._members, weights = self._universe(X, active_mask), None
            if sample_weight is not None:
                weights = read_weights(sample_weight, getattr(X, "index", None), (len(X),))
            # So that partial_fit can carry on, keep the rows, or their moments if they are many.
            streams = streams and (self._members is None or self.nan_policy == "omit_columns")
            stream, pending = self._new_stream() if streams else None, None
            if stream is not None and _is_tall(X) and X.shape[0] * X.shape[1] > _COPIED_VALUES:
                self._feed(stream, X, weights)
                self._adopt(stream.estimate(universe=self._members))
            else:
                options |= {"sample_weight": weights, "universe": self._members}
                self._adopt(lwfast.fit(X, self.variant, **options))
                pending = (deepcopy(X), weights) if streams else None
            self._stream, self._pending = stream, pending
        return self

    @available_if(_can_stream)
    def partial_fit(self, X: Data, y: Any = None, sample_weight: Data | None = None) -> Self:
        """Add rows to those seen since the last `fit`, including its own.

        The estimator counts as fitted once the variant has enough rows. The options are those of
        the first call. If the call is refused, nothing changes.
        """
        return self._partial_fit(X, sample_weight)

    def _partial_fit(
        self, X: Data, sample_weight: Data | None, active_mask: Data | None = None
    ) -> Self:
        first, fitted = getattr(self, "_stream", None) is None, self.__sklearn_is_fitted__()
        if first and fitted:
            raise ValueError("the options of the last fit kept nothing to carry on from: fit again")
        with self._all_or_nothing(), OneWarning():
            X = self._read(X, reset=first)
            stream = self._new_stream() if first else self._caught_up()
            self._members = members = self._universe(X, active_mask)
            if members is not None and self.nan_policy != "omit_columns":
                raise ValueError(
                    "partial_fit can leave out columns (universe, active_mask) only with "
                    "nan_policy='omit_columns', which keeps each one's moments apart"
                )
            self._feed(stream, X, sample_weight)
            self._stream, self._pending = stream, None
            if fitted:
                self._adopt(stream.estimate(universe=members))
            else:
                self._await_rows()
                with suppress(Unestimable):
                    self._adopt(stream.estimate(universe=members))
        return self

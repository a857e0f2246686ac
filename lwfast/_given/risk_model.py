"""One date's risk model, aligned with the assets and checked."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lwfast._estimate.factor_form import square_root
from lwfast._given.entries import Entry
from lwfast._input.labels import Labels, refuse_repeated_columns, show
from lwfast._kernels.linalg.factor import cholesky
from lwfast._lib.lazy import lazy
from lwfast._lib.threads import blas
from lwfast._lib.typing import Array

#: A published correlation may be off by so much. An eigenvalue may be, times the root of the order.
ROUNDING = 1e-4
#: The shares of each variance that are tried as a ridge, which proves to the solver that a matrix
#: has an inverse.
RIDGES = (0.02, 1e-5)


@dataclass
class RiskModel:
    """Over all p assets, with zeros for those that are inactive: `matrix`, or else
    roots roots' + diag(specific)."""

    active: Array
    matrix: Array | None = None
    exposures: Array | None = None
    factor_covariance: Array | None = None
    specific: Array | None = None

    @lazy
    def roots(self) -> Array:
        """(p, r)."""
        assert self.exposures is not None and self.factor_covariance is not None
        with blas():
            return np.asarray(self.exposures @ _factor_roots(self.factor_covariance))

    @property
    def variances(self) -> Array:
        if self.matrix is not None:
            return self.matrix.diagonal()
        return np.asarray(np.einsum("jr,jr->j", self.roots, self.roots) + self.specific)


def _places(have: Any, count: int, want: Any, wanted: int, name: str) -> Array | slice:
    """Where each wanted label is among the `count` that an argument has, or -1."""
    if have is None or want is None:
        if count != wanted:
            raise ValueError(
                f"{name} has {count} entries where {wanted} are needed. To match them by label, "
                "give both sides labels"
            )
        return slice(None)
    if getattr(have, "is_unique", False) and have.equals(want):
        return slice(None)
    places = {label: i for i, label in enumerate(have)}
    if len(places) < len(have):
        ((label, _),) = Counter(have).most_common(1)
        raise ValueError(f"{name} has the label {show(label)} twice: drop one")
    refuse_repeated_columns(want, name)
    found = np.array([places.get(label, -1) for label in want], np.intp)
    if (found < 0).all():
        raise ValueError(
            f"{name} has none of the labels that it should, such as {show(want[0])}. Its own are "
            f"like {show(have[0])}"
        )
    return found


def _rows_at(values: Array, places: Array | slice) -> Array:
    """A copy in float64, with NaN where the place is -1."""
    result = np.array(values[places], np.float64, order="C")
    if not isinstance(places, slice):
        result[places < 0] = np.nan
    return result


def _square(entry: Entry, want: Any, size: int, what: str) -> tuple[Array, Array]:
    """The matrix over the wanted labels, with zeros for those that lack a variance; and the mask of
    the others."""
    values, index, columns, name = entry
    if index is None or columns is None:
        if values.shape[0] != values.shape[1]:
            raise ValueError(f"{name} must be square, got shape {values.shape}")
        index = columns = index if columns is None else columns
    want = columns if want is None and len(values) == size else want
    by_row = _rows_at(values, _places(index, len(values), want, size, name))
    matrix = _rows_at(by_row.T, _places(columns, values.shape[1], want, size, name))
    is_known = ~np.isnan(matrix.diagonal())
    matrix[~is_known] = 0
    matrix[:, ~is_known] = 0
    if not np.isfinite(matrix).all():
        i, j = (_named(what, want, x) for x in np.argwhere(~np.isfinite(matrix))[0])
        raise ValueError(f"{name} has a missing or infinite value between {i} and {j}")
    return matrix, is_known


def _named(what: str, labels: Any, position: int) -> str:
    return f"{what} {position if labels is None else show(labels[position])}"


def _proven_ridge(matrix: Array, name: str, what: str, labels: Any) -> float:
    """Refuse a matrix that is no covariance. Returns a share of each variance that it could lose
    and remain one."""
    variances = matrix.diagonal()
    is_risky = variances > 0
    if (is_bad := ~is_risky & (matrix.any(axis=0) | matrix.any(axis=1))).any():
        j = int(is_bad.argmax())
        raise ValueError(
            f"{name} is not positive semi-definite: {_named(what, labels, j)} has a variance of "
            f"{variances[j]:.3g}" + ", but covariances" * (not variances[j])
        )
    spread = np.sqrt(np.where(is_risky, variances, 1))
    correlations = matrix / spread / spread[:, None]
    np.fill_diagonal(correlations, 1)
    asymmetry = np.abs(correlations - correlations.T)
    if asymmetry.max() > ROUNDING:
        one, other = (_named(what, labels, x) for x in divmod(int(asymmetry.argmax()), len(matrix)))
        raise ValueError(
            f"{name} is not symmetric: the correlation of {one} with {other} differs by "
            f"{asymmetry.max():.3g} from the reverse"
        )
    with blas():
        for share in (*RIDGES, -ROUNDING * len(matrix) ** 0.5):
            trial = correlations.copy()
            np.fill_diagonal(trial, 1 - share)
            if cholesky(trial, 0) < 0:
                return max(share, 0.0)
        least = np.linalg.eigvalsh(correlations)[0]
    raise ValueError(
        f"{name} is not positive semi-definite: its correlations have an eigenvalue of "
        f"{least:.3g}. The usual cause is pandas' cov() on data with gaps, which takes each pair "
        "on its own: use lwfast.shrink or lwfast.rolling with a nan_policy"
    )


def _from_covariance(entry: Entry, assets: Labels, p: int, checks: bool) -> tuple[RiskModel, float]:
    matrix, active = _square(entry, assets.columns, p, "asset")
    share = _proven_ridge(matrix, entry.name, "asset", assets.columns) if checks else 0.0
    return RiskModel(active, (matrix + matrix.T) / 2), share


def _check_factors(exposures: Entry, covariance: Entry) -> None:
    """A factor on one side alone would silently lose its risk."""
    if exposures.columns is None or covariance.columns is None:
        return
    for has, lacks in [(exposures, covariance), (covariance, exposures)]:
        others = set(lacks.columns)
        for factor in has.columns:
            if factor not in others:
                raise ValueError(f"{lacks.name} lacks the factor {show(factor)} of {has.name}")


def _factor_roots(matrix: Array) -> Array:
    """L (factors, r), with L L' the matrix, less any negative eigenvalue that rounding gave it."""
    roots = square_root(matrix)
    if len(roots) < np.count_nonzero(matrix.diagonal()):
        spread = np.sqrt(matrix.diagonal()) + (matrix.diagonal() == 0)
        values, vectors = np.linalg.eigh(matrix / spread / spread[:, None])
        is_kept = values > 1e-14 * values[-1]
        roots = (vectors[:, is_kept] * np.sqrt(values[is_kept])).T * spread
    return roots.T if len(roots) else np.zeros((len(matrix), 1))


def _from_factors(entries: Sequence[Entry], assets: Labels, p: int, checks: bool) -> RiskModel:
    exposures, covariance, specific = entries
    loadings, variances = (
        _rows_at(each.values, _places(each.index, len(each.values), assets.columns, p, each.name))
        for each in (exposures, specific)
    )
    factors = exposures.columns
    matrix, is_known = _square(covariance, factors, loadings.shape[1], "factor")
    if checks:
        _check_factors(exposures, covariance)
        _proven_ridge(matrix, covariance.name, "factor", factors)
        if np.isinf(loadings).any():
            j, f = np.argwhere(np.isinf(loadings))[0]
            raise ValueError(
                f"{exposures.name} is infinite for {_named('asset', assets.columns, j)} and "
                f"{_named('factor', factors, f)}"
            )
        if (is_bad := (variances < 0) | (variances == np.inf)).any():
            j = int(is_bad.argmax())
            raise ValueError(
                f"{specific.name} must be finite and not negative, but is {variances[j]:g} for "
                f"{_named('asset', assets.columns, j)}"
            )
    active = ~np.isnan(loadings.sum(axis=1) + variances) & ~loadings[:, ~is_known].any(axis=1)
    loadings[~active] = 0
    variances[~active] = 0
    return RiskModel(active, None, loadings, (matrix + matrix.T) / 2, variances)


def risk_model(
    entries: Sequence[Entry], assets: Labels, p: int, checks: bool
) -> tuple[RiskModel, float]:
    """From a covariance, or from exposures, a factor covariance and specific variances. With
    `checks`, also the share of each variance that a dense matrix is proven to have as a ridge."""
    if len(entries) == 1:
        return _from_covariance(entries[0], assets, p, checks)
    return _from_factors(entries, assets, p, checks), 0.0

"""Filling gaps by ridge regression on the other columns. docs/estimators.md has the method."""

from typing import NamedTuple

import numpy as np

from lwfast._kernels.product import cross_product
from lwfast._kernels.ridge import cross_validate, split_gram
from lwfast._kernels.row_sums import column_sums
from lwfast._lib.lazy import lazy
from lwfast._lib.threads import blas, checkpoint
from lwfast._lib.typing import Array, Numbers
from lwfast._linear.factor_form import square_root
from lwfast._moments.numbers import ratio

#: Candidate penalties, as multiples of the Gram matrix's mean non-zero eigenvalue.
PENALTIES = np.logspace(-5, 4, 19)
#: A predictor must be observed on this share of the rows that the best one is.
LEAST_COVERAGE = 0.75
#: The likelihood rule scores a column that is observed on this share of what the median one is.
LEAST_OBSERVED = 0.75


class Prediction(NamedTuple):
    """Each has a row or an entry for each column that was predicted."""

    gaps: Array  # the values in the gaps
    residuals: Array  # on the observed rows, in any scale
    variances: Array  # of the residuals, cross-validated


class Regression:
    """Predicts some rows of a column from other columns of `z`, which has no gaps.

    The Gram matrix of the columns marked `always` is formed once for all the regressions.
    """

    def __init__(self, z: Array, always: Array, known_mean: bool) -> None:
        self.z, self.always, self.ddof = z, always, int(not known_mean)

    @lazy
    def _squares(self) -> Array:
        """The shared Gram matrix, and room for two more."""
        squares = np.zeros((3, len(self.z), len(self.z)))
        self._add_gram(self.always, squares[0])
        return squares

    def _add_gram(self, columns: Array, total: Array) -> None:
        if columns.any():
            cross_product(self.z.compress(columns, axis=1).T, total, True, True)

    def _dual_problem(self, gaps: Array, chosen: Array) -> tuple[Array, Array]:
        """The Gram matrix of the observed rows, and the other rows' products with them."""
        (shared, gram, room), seen = self._squares, np.flatnonzero(~gaps)
        gram[:] = shared
        self._add_gram(chosen & ~self.always, gram)
        n, m = len(gaps), len(seen)
        room = room.ravel()[: n * m].reshape(n, m)
        square, across = room[:m], room[m:]
        split_gram(gram, seen, np.flatnonzero(gaps), bool(self.ddof), square, across)
        return square, across

    def predict(self, y: Array, gaps: Array, chosen: Array) -> Prediction:
        """For each row of `y`, observed outside `gaps` and centred unless the mean is known."""
        (n, m), q = (len(gaps), y.shape[1]), np.count_nonzero(chosen)
        totals = np.einsum("jt,jt->j", y, y)
        dual = m <= q and n <= 4 * q  # work with the rows' Gram matrix, where that is the smaller
        if dual:
            (square, across), sides = self._dual_problem(gaps, chosen), np.array(y, order="C")
        else:
            x = self.z.compress(chosen, axis=1)
            known, across = x[~gaps], x[gaps]
            if self.ddof:
                across -= (mean := known.mean(axis=0))
                known -= mean
            square, sides = np.zeros((q, q)), np.ascontiguousarray(y @ known)
            if q:
                cross_product(known, square)
        # Predictors have unit variance, so any less than this is rounding.
        if (trace := square.trace()) < 1e-9:
            return Prediction(np.zeros((len(y), n - m)), y, totals / (m - self.ddof))
        penalties = PENALTIES * (trace / min(m, q))
        variances = cross_validate(square, sides, penalties, None if dual else totals, m, self.ddof)
        # A dual solution is the residual over the penalty.
        return Prediction(sides @ across.T, sides if dual else y - sides @ known.T, variances)


def _standardised(values: Array, missing: Array, known_mean: bool) -> tuple[Array, Array, Array]:
    """Each column over its observed entries, with zeros in the gaps; and its centre and scale."""
    n, p = values.shape
    count, centre = n - np.count_nonzero(missing, axis=0), np.zeros(p)
    if not known_mean:
        centre += values[missing.argmin(axis=0), np.arange(p)]
    z = np.subtract(values, centre, order="C")
    z[missing] = 0
    largest = np.maximum(z.max(axis=0), -z.min(axis=0))
    z *= ratio(1, largest)
    if not known_mean:
        offset = z.sum(axis=0) / count
        centre += offset * largest
        z -= offset
        z[missing] = 0
    spread = np.sqrt(column_sums(z[None])[0] / count)
    z *= ratio(1, spread)
    return z, centre, largest * spread


def _unexplained(residuals: Array, missing: Array, row_weights: Array) -> Array:
    """B, with (B'B)_jk = (E'E)_jk O_jk. E is `residuals` (n, q), and O_jk is the weight of the rows
    on which columns j and k are both `missing`."""
    n, q = missing.shape
    rows_of: dict[bytes, list[int]] = {}
    for t in np.flatnonzero(missing.any(axis=1)).tolist():
        rows_of.setdefault(missing[t].tobytes(), []).append(t)
    patterns = missing[[rows[0] for rows in rows_of.values()]]
    patterns = patterns * np.sqrt([[row_weights[rows].sum()] for rows in rows_of.values()])
    if len(patterns) * n >= q:
        return square_root((residuals.T @ residuals) * (patterns.T @ patterns))
    # Many columns share a few patterns, so the q x q matrix is of low rank and is never formed.
    parts = [residuals * pattern for pattern in patterns]
    return np.concatenate([part[part.any(axis=1)] for part in parts])


def well_observed(missing: Array, sqrt_weights: Numbers) -> tuple[Array, Array]:
    """Masks of the rows and the columns that hold few filled values."""
    observed = np.broadcast_to(sqrt_weights * sqrt_weights, len(missing)) @ ~missing
    columns = observed >= LEAST_OBSERVED * np.median(observed)
    return np.asarray(missing[:, columns].mean(axis=1) <= 0.5), columns


def impute(values: Array, sqrt_weights: Numbers, known_mean: bool) -> tuple[Array, Array]:
    """The filled window, and rows B (r, p) whose B'B is the covariance that predictions lack."""
    (n, p), missing = values.shape, np.isnan(values)
    z, location, scale = _standardised(values, missing, known_mean)
    incomplete = np.flatnonzero(missing.any(axis=0))
    absent = np.ascontiguousarray(missing[:, incomplete].T)
    patterns: dict[bytes, list[int]] = {}
    for place, gaps in enumerate(absent):
        patterns.setdefault(gaps.tobytes(), []).append(place)

    residuals, absent, fills = np.zeros((n, len(incomplete))), absent.astype(np.float64), []
    regression = Regression(z, ~np.isin(np.arange(p), incomplete), known_mean)
    with blas():
        for places in patterns.values():
            checkpoint()
            members = incomplete[places]
            gaps, coverage = missing[:, members[0]], np.ones(p)
            m = n - np.count_nonzero(gaps)
            coverage[incomplete] -= np.maximum(absent @ gaps / (n - m), absent @ ~gaps / m)
            chosen = (coverage > 0) & (coverage >= LEAST_COVERAGE * coverage.max())
            found = regression.predict(z[:, members][~gaps].T, gaps, chosen)
            entries = np.flatnonzero(gaps)[:, None] * p + members
            fills.append((entries, location[members] + scale[members] * found.gaps.T))
            lengths = np.linalg.norm(found.residuals, axis=1)
            residuals[np.ix_(~gaps, np.array(places))] = found.residuals.T * ratio(
                found.variances**0.5, lengths
            )
        row_weights = np.broadcast_to(sqrt_weights * sqrt_weights, n)
        rows = _unexplained(residuals, missing[:, incomplete], row_weights)
    unexplained = np.zeros((len(rows), p))
    unexplained[:, incomplete] = rows * scale[incomplete]
    filled = z.astype(values.dtype, copy=False)  # z is no longer needed, and its memory is warm
    filled[:] = values
    for entries, fill in fills:
        filled.put(entries, fill)
    return filled, unexplained

"""Filling gaps by ridge regression on the other columns. docs/estimators.md has the method."""

import numpy as np

from lwfast._kernels.product import cross_product
from lwfast._kernels.ridge import cross_validate, split_gram
from lwfast._kernels.sums import column_sums
from lwfast._lazy import lazy
from lwfast._linear.numbers import ratio
from lwfast._threads import blas, checkpoint
from lwfast._typing import Array

#: Candidate penalties, as multiples of the Gram matrix's mean non-zero eigenvalue.
PENALTIES = np.logspace(-5, 4, 19)
#: A predictor must be observed on this share of the rows that the best one is.
LEAST_COVERAGE = 0.75


class Regression:
    """Predicts some rows of a column from other columns of `z`, which has no gaps.

    The Gram matrix of the columns marked `always` is formed once for all the regressions.
    """

    def __init__(self, z: Array, always: Array, centred: bool) -> None:
        self.z, self.always, self.spent = z, always, int(not centred)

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
        split_gram(gram, seen, np.flatnonzero(gaps), bool(self.spent), square, across)
        return square, across

    def predict(self, y: Array, gaps: Array, chosen: Array) -> tuple[Array, Array]:
        """For each row of `y`, observed outside `gaps` and centred unless the mean is known: its
        predictions in the gaps, and its cross-validated residual variance."""
        (n, m), q = (len(gaps), y.shape[1]), np.count_nonzero(chosen)
        totals = np.einsum("jt,jt->j", y, y)
        dual = m <= q and n <= 4 * q  # work with the rows' Gram matrix, where that is the smaller
        if dual:
            (square, across), sides = self._dual_problem(gaps, chosen), np.array(y, order="C")
        else:
            x = self.z.compress(chosen, axis=1)
            known, across = x[~gaps], x[gaps]
            if self.spent:
                across -= (mean := known.mean(axis=0))
                known -= mean
            square, sides = np.zeros((q, q)), np.ascontiguousarray(y @ known)
            if q:
                cross_product(known, square)
        # Predictors have unit variance, so any less than this is rounding.
        if (trace := square.trace()) < 1e-9:
            return np.zeros((len(y), n - m)), totals / (m - self.spent)
        penalties = PENALTIES * (trace / min(m, q))
        variances = cross_validate(
            square, sides, penalties, None if dual else totals, m, self.spent
        )
        return sides @ across.T, variances


def _standardised(values: Array, missing: Array, centred: bool) -> tuple[Array, Array, Array]:
    """Each column over its observed entries, with zeros in the gaps; and its centre and scale."""
    n, p = values.shape
    count, centre = n - np.count_nonzero(missing, axis=0), np.zeros(p)
    if not centred:
        centre += values[missing.argmin(axis=0), np.arange(p)]
    z = np.subtract(values, centre, order="C")
    z[missing] = 0
    largest = np.maximum(z.max(axis=0), -z.min(axis=0))
    z *= ratio(1, largest)
    if not centred:
        offset = z.sum(axis=0) / count
        centre += offset * largest
        z -= offset
        z[missing] = 0
    spread = np.sqrt(column_sums(z[None])[0] / count)
    z *= ratio(1, spread)
    return z, centre, largest * spread


def impute(values: Array, root: Array, centred: bool) -> tuple[Array, Array]:
    """The filled window, and for each column the standard deviation that predictions lack."""
    (n, p), missing = values.shape, np.isnan(values)
    z, location, scale = _standardised(values, missing, centred)
    row_weights = np.broadcast_to(root * root, n)
    incomplete = np.flatnonzero(missing.any(axis=0))
    absent = np.ascontiguousarray(missing[:, incomplete].T)
    patterns: dict[bytes, list[int]] = {}
    for j, gaps in zip(incomplete.tolist(), absent, strict=True):
        patterns.setdefault(gaps.tobytes(), []).append(j)

    restored, absent, fills = np.zeros(p), absent.astype(np.float64), []
    regression = Regression(z, ~np.isin(np.arange(p), incomplete), centred)
    with blas():
        for members in map(np.array, patterns.values()):
            checkpoint()
            gaps, coverage = missing[:, members[0]], np.ones(p)
            m = n - np.count_nonzero(gaps)
            coverage[incomplete] -= np.maximum(absent @ gaps / (n - m), absent @ ~gaps / m)
            chosen = (coverage > 0) & (coverage >= LEAST_COVERAGE * coverage.max())
            predicted, variance = regression.predict(z[:, members][~gaps].T, gaps, chosen)
            places = np.flatnonzero(gaps)[:, None] * p + members
            fills.append((places, location[members] + scale[members] * predicted.T))
            restored[members] = scale[members] * np.sqrt(variance * row_weights[gaps].sum())
    filled = z.astype(values.dtype, copy=False)  # z is spent, and its memory is warm
    filled[:] = values
    for places, fill in fills:
        filled.put(places, fill)
    return filled, restored

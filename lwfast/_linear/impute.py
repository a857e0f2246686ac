"""Filling gaps by ridge regression on the other columns. docs/estimators.md has the method."""

import numpy as np

from lwfast._kernels.product import cross_product
from lwfast._kernels.ridge import cross_validate
from lwfast._kernels.sums import column_sums
from lwfast._lazy import lazy
from lwfast._linear.numbers import ratio
from lwfast._threads import blas, checkpoint
from lwfast._typing import Array

#: Candidate penalties, as multiples of the Gram matrix's mean non-zero eigenvalue.
PENALTIES = np.logspace(-5, 4, 19)
#: A predictor must be observed on this share of the rows that the best one is.
LEAST_COVERAGE = 0.75


def _rows(mask: Array) -> Array | slice:
    """An index for these rows, which makes no copy if they are consecutive."""
    places = np.flatnonzero(mask)
    return slice(places[0], places[-1] + 1) if places[-1] - places[0] < len(places) else places


class Regression:
    """Predicts some rows of a column from other columns of `z`, which has no gaps.

    The Gram matrix of the columns marked `always` is formed once for all the regressions.
    """

    def __init__(self, z: Array, always: Array, centred: bool) -> None:
        self.z, self.always, self.spent = z, always, int(not centred)

    @lazy
    def _shared(self) -> Array:
        return self._gram(self.always, np.zeros((len(self.z),) * 2))

    def _gram(self, columns: Array, total: Array) -> Array:
        if columns.any():
            cross_product(self.z.T[columns], total, True, True)
        return total

    def predict(self, y: Array, gaps: Array, chosen: Array) -> tuple[Array, Array]:
        """For each row of `y`, observed outside `gaps` and centred unless the mean is known: its
        predictions in the gaps, and its cross-validated residual variance."""
        (n, m), q = (len(gaps), y.shape[1]), np.count_nonzero(chosen)
        seen, totals = _rows(~gaps), np.einsum("jt,jt->j", y, y)
        dual = m <= q and n <= 4 * q  # work with the rows' Gram matrix, where that is the smaller
        if dual:
            x = self._gram(chosen & ~self.always, self._shared.copy())[:, seen]
            if self.spent:
                x -= x.mean(axis=1, keepdims=True)
        else:
            x = self.z.compress(chosen, axis=1)
        if self.spent:
            x -= x[seen].mean(axis=0)
        if dual:
            square, sides = np.array(x[seen], order="C"), np.array(y, order="C")
        else:
            square, sides = np.zeros((q, q)), np.ascontiguousarray(y @ x[seen])
            if q:
                cross_product(x[seen], square)
        # Predictors have unit variance, so any less than this is rounding.
        if (trace := square.trace()) < 1e-9:
            return np.zeros((len(y), n - m)), totals / (m - self.spent)
        penalties = PENALTIES * (trace / min(m, q))
        variances = cross_validate(
            square, sides, penalties, None if dual else totals, m, self.spent
        )
        return sides @ x[_rows(gaps)].T, variances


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
    (n, p), missing, filled = values.shape, np.isnan(values), values.copy()
    z, location, scale = _standardised(values, missing, centred)
    row_weights = np.broadcast_to(root * root, n)
    incomplete = np.flatnonzero(missing.any(axis=0))
    absent = np.ascontiguousarray(missing[:, incomplete].T)
    patterns: dict[bytes, list[int]] = {}
    for j, gaps in zip(incomplete.tolist(), absent, strict=True):
        patterns.setdefault(gaps.tobytes(), []).append(j)

    restored, absent = np.zeros(p), absent.astype(np.float64)
    regression = Regression(z, ~np.isin(np.arange(p), incomplete), centred)
    with blas():
        for members in patterns.values():
            checkpoint()
            gaps, coverage = missing[:, members[0]], np.ones(p)
            m = n - np.count_nonzero(gaps)
            coverage[incomplete] -= np.maximum(absent @ gaps / (n - m), absent @ ~gaps / m)
            chosen = (coverage > 0) & (coverage >= LEAST_COVERAGE * coverage.max())
            predicted, variance = regression.predict(z[:, members][~gaps].T, gaps, chosen)
            filled[np.ix_(gaps, np.array(members))] = (
                location[members] + scale[members] * predicted.T
            )
            restored[members] = scale[members] * np.sqrt(variance * row_weights[gaps].sum())
    return filled, restored

"""Filling gaps by ridge regression on the other columns. docs/estimators.md has the method.

The regressions standardise by each window's own deviations, so overlapping windows share no work.
"""

from typing import NamedTuple

import numpy as np

from lwfast._estimate.factor_form import square_root
from lwfast._input.missing import unrepresentable
from lwfast._kernels.linalg.product import cross_product
from lwfast._kernels.linalg.ridge import cross_validate, split_gram
from lwfast._kernels.sums import moments
from lwfast._kernels.sums.assembly import assemble
from lwfast._kernels.sums.row_sums import write_rows
from lwfast._lib.lazy import lazy
from lwfast._lib.memory import allocate
from lwfast._lib.threads import blas, checkpoint
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.numbers import ratio
from lwfast._moments.woodbury import scaled_gram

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
        self.z = z
        self.always = always
        self.ddof = int(not known_mean)

    @lazy
    def _shared(self) -> Array:
        gram = scaled_gram(self.z, self.always * 1.0)
        assemble(gram, 1.0, 0.0)
        return gram

    def _split(self, chosen: Array, gaps: Array) -> tuple[Array, Array]:
        """The observed rows of these columns and the other rows, less the mean of the observed."""
        x = self.z[:, chosen]
        if self.ddof:
            x -= x[~gaps].mean(axis=0)
        return np.ascontiguousarray(x[~gaps]), x[gaps]

    def _dual_problem(self, gaps: Array, chosen: Array) -> tuple[Array, Array]:
        """The Gram matrix of the observed rows, and the other rows' products with them."""
        seen = np.flatnonzero(~gaps)
        square, across = np.split(np.empty((len(gaps), len(seen))), [len(seen)])
        split_gram(self._shared, seen, np.flatnonzero(gaps), bool(self.ddof), square, across)
        others = chosen & ~self.always
        if others.any():
            known, unknown = self._split(others, gaps)
            cross_product(known.T, square, True)
            across += unknown @ known.T
        return square, across

    def predict(self, y: Array, gaps: Array, chosen: Array) -> Prediction:
        """For each row of `y`, observed outside `gaps` and centred unless the mean is known."""
        n, m = (len(gaps), y.shape[1])
        q = np.count_nonzero(chosen)
        totals = np.einsum("jt,jt->j", y, y)
        dual = m <= q and n <= 4 * q  # work with the rows' Gram matrix, where that is the smaller
        if dual:
            square, across = self._dual_problem(gaps, chosen)
            sides = np.array(y, order="C")
        else:
            known, across = self._split(chosen, gaps)
            square = np.zeros((q, q))
            sides = np.ascontiguousarray(y @ known)
            if q:
                cross_product(known, square)
        # Predictors have unit variance, so any less than this is rounding.
        trace = square.trace()
        if trace < 1e-9:
            return Prediction(np.zeros((len(y), n - m)), y, totals / (m - self.ddof))
        penalties = PENALTIES * (trace / min(m, q))
        variances = cross_validate(square, sides, penalties, None if dual else totals, m, self.ddof)
        # A dual solution is the residual over the penalty.
        return Prediction(sides @ across.T, sides if dual else y - sides @ known.T, variances)


def _observed_means(columns: Array, missing: Array) -> Array:
    """Measured from one of its own values, so that a constant column's is exact."""
    first = columns[missing.argmin(axis=0), np.arange(columns.shape[1])]
    shares = (columns - first) / np.count_nonzero(~missing, axis=0)
    return np.asarray(first + shares.sum(axis=0, where=~missing))


def _standardised(filled: Array, count: Array, known_mean: bool) -> tuple[Array, Array, Array]:
    """Each column over its `count` observed entries, and its centre and scale. The gaps hold the
    centre, and so become zeros."""
    n, p = filled.shape
    found = moments.measure(filled, 1.0, known_mean, np.zeros((1, p)), None, None, False)
    if found is None:
        raise unrepresentable("the spread of X", filled.dtype)
    by_column = found.columns()
    high, low, scale = by_column[0]
    scale /= np.sqrt(count)
    z = allocate((n, p), np.float64)
    write_rows((filled[None], 1.0, by_column), z)
    return z, high + low, scale


def _equal_rows(mask: Array) -> list[list[int]]:
    """The places of its rows, with equal ones together."""
    places: dict[bytes, list[int]] = {}
    for place, row in enumerate(mask):
        places.setdefault(row.tobytes(), []).append(place)
    return list(places.values())


def _unexplained(residuals: Array, missing: Array, row_weights: Array) -> Array:
    """B, with (B'B)_jk = (E'E)_jk O_jk. E is `residuals` (n, q), and O_jk is the weight of the rows
    on which columns j and k are both `missing`. It has a row for each incomplete column, or n for
    each set of columns that some row lacks, whichever are fewer. So wide data still solves without
    a p x p matrix."""
    n, q = missing.shape
    patterns = missing * np.sqrt(row_weights)[:, None]
    if q > n:
        groups = [rows for rows in _equal_rows(missing) if missing[rows[0]].any()]
        patterns = np.array([missing[rows[0]] * row_weights[rows].sum() ** 0.5 for rows in groups])
    if len(patterns) * n >= q:
        return square_root((residuals.T @ residuals) * (patterns.T @ patterns))
    # Many columns share a few patterns, so the q x q matrix is of low rank and is never formed.
    parts = [residuals * pattern for pattern in patterns]
    return np.concatenate([part[part.any(axis=1)] for part in parts])


def well_observed(missing: Array, sqrt_weights: Numbers) -> tuple[Array, Array]:
    """Masks of the rows and the columns that hold few filled values."""
    weights = np.broadcast_to(sqrt_weights * sqrt_weights, len(missing))
    observed = weights @ ~missing
    columns = observed >= LEAST_OBSERVED * np.median(observed)
    gaps = (missing & columns).sum(axis=1, dtype=np.int32)
    return np.asarray(2 * gaps <= np.count_nonzero(columns)), columns


def impute(values: Array, sqrt_weights: Numbers, known_mean: bool) -> tuple[Array, Array]:
    """The filled window, and rows B (r, p) whose B'B is the covariance that predictions lack."""
    n, p = values.shape
    filled = np.array(values, np.float64, order="C")
    incomplete = np.flatnonzero(np.isnan(filled).any(axis=0))
    gapped = filled[:, incomplete]
    missing = np.isnan(gapped)
    count = np.full(p, n)
    count[incomplete] -= missing.sum(axis=0)
    centres = 0 if known_mean else _observed_means(gapped, missing)
    filled[:, incomplete] = np.where(missing, centres, gapped)
    z, location, scale = _standardised(filled, count, known_mean)
    residuals = np.zeros(missing.shape)
    absent = missing.T.astype(np.float64)
    regression = Regression(z, count == n, known_mean)
    with blas():
        for places in _equal_rows(missing.T):
            checkpoint()
            members = incomplete[places]
            gaps = missing[:, places[0]]
            coverage = np.ones(p)
            m = n - np.count_nonzero(gaps)
            coverage[incomplete] -= np.maximum(absent @ gaps / (n - m), absent @ ~gaps / m)
            chosen = (coverage > 0) & (coverage >= LEAST_COVERAGE * coverage.max())
            found = regression.predict(z[:, members][~gaps].T, gaps, chosen)
            entries = np.flatnonzero(gaps)[:, None] * p + members
            filled.put(entries, location[members] + scale[members] * found.gaps.T)
            lengths = np.linalg.norm(found.residuals, axis=1)
            residuals[np.ix_(~gaps, np.array(places))] = found.residuals.T * ratio(
                found.variances**0.5, lengths
            )
        row_weights = np.broadcast_to(sqrt_weights * sqrt_weights, n)
        rows = _unexplained(residuals, missing, row_weights)
    unexplained = np.zeros((len(rows), p))
    unexplained[:, incomplete] = rows * scale[incomplete]
    return filled.astype(values.dtype, copy=False), unexplained

"""Data that repeats itself, and so would make the likelihood rule shrink far too little.

The rule scores each row against the others. It is misled by a row that has a twin, by a column that
the others determine, and by rows that resemble their neighbours. docs/estimators.md has the method.
"""

from functools import lru_cache
from itertools import pairwise, takewhile

import numpy as np
from scipy.linalg import svdvals

from lwfast._kernels.sums.leave_one_out import LeaveOneOut, compare_rows, nearest_neighbours
from lwfast._lib.typing import Array
from lwfast._moments.numbers import ratio
from lwfast._moments.protocols import WindowRows
from lwfast._moments.row_weights import power_sums
from lwfast._rules.coefficients import is_diverse

#: Rows are twins if they differ by less than this many standard deviations: float32's rounding.
TWIN_DISTANCE = 4e-6
#: The shares of the mean eigenvalue at which we look for a gap in the spectrum.
DECADES = [10.0**-power for power in range(2, 14)]
#: The step to which a column may have been rounded, in its standard deviations. A coarser one, as
#: in counts or categories, is taken for the data itself.
FINEST_STEP = 1e-5
COARSEST_STEP = 0.05
#: Rounding is told from a small variance by this ratio to the next singular value. That is no
#: chance gap, provided that the numbers of rows and columns differ by at least LEAST_OBLONG.
LEAST_GAP = 10
LEAST_OBLONG = 5
#: Real returns stay under 0.3 in windows of this many rows, and the rule falls behind u near 0.9.
FEWEST_ROWS = 21
MOST_AUTOCORRELATION = 0.7
#: A slight loss of rank is put down to the rows if it would take this many times as many dependent
#: columns to explain it.
COLUMNS_TO_ROWS = 4
DEPENDENT_ROWS = (
    "some rows are combinations of the others, as after subtracting means or fitted factors, so "
    "variant='likelihood' cannot leave one out, and its intensity may be far off: pass the rows as "
    "they were observed, or use variant='u'"
)


@lru_cache(maxsize=8)
def _directions(p: int) -> Array:
    return np.random.default_rng(0).normal(size=(2, p)) / p**0.5


def _merged(window: WindowRows, along: Array, known_mean: bool) -> WindowRows:
    """Equal rows become one that has their weights, which leaves S as it is. Twins are neighbours
    `along` two random directions, where other rows all but never meet."""
    rows, sqrt_weights, columns, _ = window
    order = along[0].argsort()
    if not nearest_neighbours(along, order) <= TWIN_DISTANCE:
        return window
    is_new = np.hypot(*np.diff(along[:, order])) > TWIN_DISTANCE
    groups = np.zeros_like(order)
    groups[order[1:]] = is_new.cumsum()
    weights = np.bincount(groups, sqrt_weights * sqrt_weights)
    if not is_diverse(power_sums(weights), known_mean):
        return window
    # The heaviest twin has lost no digits to underflow. Those that stay keep their order in time.
    heaviest_first = np.argsort(-sqrt_weights, kind="stable")
    kept = np.sort(heaviest_first[np.unique(groups[heaviest_first], return_index=True)[1]])
    merged = np.sqrt(weights[groups[kept]])
    return WindowRows(rows[kept] * ratio(merged, sqrt_weights[kept])[:, None], merged, columns)


def distinct_rows(
    window: WindowRows, variances: Array, known_mean: bool
) -> tuple[WindowRows, float]:
    """The window with its twins merged, and the mean lag-one autocorrelation of those rows."""
    directions = _directions(len(variances))
    along, autocorrelation = compare_rows(window.rows, window.sqrt_weights, variances, directions)
    merged = _merged(window, along, known_mean)
    if merged is not window:
        _, autocorrelation = compare_rows(merged.rows, merged.sqrt_weights, variances, directions)
    if known_mean and autocorrelation > MOST_AUTOCORRELATION:  # discount what a mean adds to it
        means = merged.sqrt_weights @ merged.rows / np.linalg.norm(merged.sqrt_weights)
        autocorrelation -= ratio(means * means, variances).sum() / np.count_nonzero(variances)
    return merged, autocorrelation if len(merged.rows) >= FEWEST_ROWS else 0.0


def has_gap(loss: LeaveOneOut, order: int) -> bool:
    """Whether an empty decade parts some small eigenvalues from the rest. It costs O(order)."""
    counts = takewhile(bool, (loss.count_small(share / order) for share in DECADES))
    return any(above == below for above, below in pairwise(counts))


def _rank_above_rounding(rows: Array, eps: float) -> int:
    """The rank, without directions that vary no more than rounding each column would make them."""
    spread = np.sqrt((rows * rows).mean(axis=0))
    steps = np.diff(np.sort(rows, axis=0), axis=0) / spread
    smallest = np.where(steps > max(FINEST_STEP / 10, 16 * eps), steps, np.inf).min(axis=0)
    values = svdvals(rows / (spread * np.clip(smallest, FINEST_STEP, COARSEST_STEP)))
    # Errors within half a step have a deviation of 0.29 steps, and their singular values stay
    # below that times this sum.
    is_rounding = values[1:] < 0.5 * sum(size**0.5 for size in rows.shape)
    gaps = is_rounding & (values[:-1] > LEAST_GAP * values[1:])
    return 1 + int(gaps.argmax()) if gaps.any() else len(values)


def dimension(window: WindowRows, p: int, known_mean: bool, eps: float) -> tuple[int, str | None]:
    """p; or the rank, if it is below both p and what so many distinct rows could have. And a
    warning if it is the rows that depend on each other, for which the rule has no remedy."""
    weighed = window.sqrt_weights > 0
    rows = window.rows[weighed] / window.sqrt_weights[weighed, None]
    lengths = np.abs(rows).max(axis=0)
    rows = rows[:, lengths > 0] / lengths[lengths > 0]
    # The mean takes one from the rank. If it is known, a row of zeros spans nothing.
    most = int(rows.any(axis=1).sum()) if known_mean else len(rows) - 1
    values = svdvals(rows, check_finite=False)
    rank = int(np.count_nonzero(values > max(3e-7, 16 * eps) * values[0]))
    if abs(most - p) >= LEAST_OBLONG:
        rank = min(rank, _rank_above_rounding(rows, eps))
    if rank >= min(p, most):
        return p, None
    is_of_rows = rank > most / 2 and COLUMNS_TO_ROWS * (most - rank) <= p - rank
    return rank, DEPENDENT_ROWS if is_of_rows else None


def about_autocorrelation(value: float) -> str | None:
    if not value > MOST_AUTOCORRELATION:
        return None
    return (
        f"each row resembles the one before (mean autocorrelation {value:.2f}), as filtered "
        "signals, overlapping returns and prices do, so variant='likelihood' shrinks too little. "
        "If X holds prices, pass returns. Otherwise use variant='u'"
    )

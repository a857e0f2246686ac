"""The intensity under which each row, left out in turn, is likeliest.

docs/estimators.md has the definition and the closed form. _kernels/leave_one_out.pyx gives the
loss and its slope for whitened rows; its coefficients and the search are here.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import svdvals

from lwfast._kernels.leave_one_out import LeaveOneOut
from lwfast._linear.whitening import Whitened, whiten
from lwfast._moments.blend import Blend
from lwfast._moments.numbers import as_array
from lwfast._moments.sums import Centred, Sums
from lwfast._threads import blas, checkpoint
from lwfast._typing import Array, Numbers

LEAST = 1e-6
#: The slope is read at these intensities, and each minimum between two is then refined. Second
#: minima turn up in small windows, where the finer grid costs little.
COARSE_GRID = (LEAST, 1e-4, 3e-3, 0.03, 0.12, 0.3, 0.55, 0.8, 1.0)
FINE_GRID = (*np.geomspace(LEAST, 0.1, 26)[:-1].tolist(), *np.linspace(0.1, 1, 25).tolist())
FINE_ENTRIES = 2000
#: Of the trace. An eigenvalue below it makes us look for exactly dependent columns.
SMALL_EIGENVALUE = 1e-11


def _dimension(window: Centred, p: int, centred: bool, eps: float) -> int:
    """p; or the rank, if it is below both p and what the distinct rows could have."""
    weighed = window.sqrt_weights > 0
    rows = window.rows[weighed] / window.sqrt_weights[weighed, None]
    lengths = np.abs(rows).max(axis=0)
    rows = rows[:, lengths > 0] / lengths[lengths > 0]
    rounding = max(3e-7, 16 * eps)
    values = svdvals(rows, check_finite=False)
    rank = int(np.count_nonzero(values > rounding * values[0]))
    # Equal rows are next to each other along any direction, and others almost never are.
    along = np.sort(rows @ np.random.default_rng(0).normal(size=rows.shape[1]))
    distinct = 1 + int((np.diff(along) > 16 * eps * np.abs(along).max()).sum())
    if centred:  # a row of zeros spans nothing
        distinct -= not rows.any(axis=1).all()
    return rank if rank < min(p, distinct - (not centred)) else p


def _loss(whitened: Whitened, sqrt_weights: Array, centred: bool) -> LeaveOneOut:
    direction = sqrt_weights / np.linalg.norm(sqrt_weights)
    w = direction * direction
    if centred:
        direction, c, d = 0 * w, np.ones(len(w)), np.ones(len(w))
    else:
        s2 = w @ w
        c, d = 1 / (1 - w), (1 - s2) / (1 - 2 * w + s2)  # d is w e, which is finite where w is 0
    kappa = 1 / (1 - (w * w) @ (c / d))
    return LeaveOneOut(*whitened, direction=direction, w=w, c=c, d=d, kappa=kappa)


def _lowest(loss: LeaveOneOut, grid: tuple[float, ...]) -> float:
    from scipy.optimize import brentq  # a slow import, which no other variant needs

    slopes = {delta: loss.slope(delta) for delta in grid}

    def slope(delta: float) -> float:
        """Times delta, which leaves the roots and makes it nearly straight."""
        return delta * (slopes[delta] if delta in slopes else loss.slope(delta))

    minima = [
        brentq(slope, low, high, xtol=1e-15, rtol=1e-13)
        for low, high in pairwise(grid)
        if slopes[low] < 0 <= slopes[high]
    ]
    minima += [LEAST] * (slopes[LEAST] >= 0) + [1.0] * (slopes[1.0] < 0)
    return float(minima[0] if len(minima) == 1 else min(minima, key=loss.value))


def _of_window(sums: Sums, k: int, shape: Blend) -> float:
    window = sums.centred_rows(k)
    whitened = whiten(sums, k, window, shape)
    loss = _loss(whitened, window.sqrt_weights, sums.centred)
    if loss.count_small(SMALL_EIGENVALUE):
        loss.dimension = _dimension(window, whitened.p, sums.centred, sums.eps)
    is_small = len(window.rows) * len(whitened.gram) <= FINE_ENTRIES
    return _lowest(loss, FINE_GRID if is_small else COARSE_GRID)


def likeliest_intensity(sums: Sums, shape: Blend, wanted: Numbers) -> Numbers:
    """For each window; 0 where it is not `wanted`."""
    result = np.zeros(sums.k)
    with blas():
        for k in np.flatnonzero(as_array(wanted, sums.k)).tolist():
            checkpoint()
            result[k] = _of_window(sums, k, shape.window(k))
    return result if isinstance(wanted, np.ndarray) else result.item()

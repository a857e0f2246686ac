"""The intensity under which each row, left out in turn, is likeliest.

docs/estimators.md has the definition and the closed form. _kernels/sums/leave_one_out.pyx gives the
loss and its slope for whitened rows; its coefficients and the search are here.
"""

from itertools import pairwise

import numpy as np

from lwfast._kernels.sums.leave_one_out import LeaveOneOut
from lwfast._lib.threads import blas, checkpoint
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.blend import Blend
from lwfast._moments.numbers import as_array
from lwfast._moments.protocols import RowSums, WindowRows
from lwfast._rules import redundancy
from lwfast._rules.scored_columns import scored_columns
from lwfast._rules.whitening import Whitened, whiten

LEAST = 1e-6
#: The slope is read at these intensities, and each minimum between two is then refined. Second
#: minima turn up in small windows, where the finer grid costs little.
COARSE_GRID = (LEAST, 1e-4, 3e-3, 0.03, 0.12, 0.3, 0.55, 0.8, 1.0)
FINE_GRID = (*np.geomspace(LEAST, 0.1, 26)[:-1].tolist(), *np.linspace(0.1, 1, 25).tolist())
FINE_ENTRIES = 2000


def _loss(whitened: Whitened, sqrt_weights: Array, known_mean: bool) -> LeaveOneOut:
    direction = sqrt_weights / (sqrt_weights @ sqrt_weights) ** 0.5
    w = direction * direction
    if known_mean:
        direction = 0 * w
        c = np.ones(len(w))
        d = np.ones(len(w))
    else:
        s2 = w @ w
        c = 1 / (1 - w)
        d = (1 - s2) / (1 - 2 * w + s2)
    kappa = 1 / (1 - (w * w) @ (c / d))
    return LeaveOneOut(*whitened, direction=direction, w=w, c=c, d=d, kappa=kappa)


def _scaled_slope(delta: float, loss: LeaveOneOut, known: dict[float, float]) -> float:
    """The slope times delta, which has the same roots and is nearly a straight line."""
    return delta * (known[delta] if delta in known else loss.slope(delta))


def _lowest(loss: LeaveOneOut, grid: tuple[float, ...]) -> float:
    from scipy.optimize import brentq  # a slow import, which no other variant needs

    slopes = {delta: loss.slope(delta) for delta in grid}

    # As arguments, and not in a closure: brentq keeps its function in a reference cycle, which
    # would hold on to the loss's memory until the next collection.
    minima = [
        brentq(_scaled_slope, low, high, (loss, slopes), xtol=1e-15, rtol=1e-13)
        for low, high in pairwise(grid)
        if slopes[low] < 0 <= slopes[high]
    ]
    if slopes[LEAST] >= 0:
        minima.append(LEAST)
    if slopes[1.0] < 0:
        minima.append(1.0)
    return float(minima[0] if len(minima) == 1 else min(minima, key=loss.value))


def _scored_part(sums: RowSums, k: int, window: WindowRows, terms: Blend) -> WindowRows:
    rows, sqrt_weights, columns, scatter = window
    in_target = terms.diagonal(sums.variances[k : k + 1])[0] * sums.ones[k]
    scored = scored_columns(rows, sqrt_weights, sums.variances[k, columns], in_target[columns])
    if scored.all():
        return window
    positions = np.arange(len(in_target))[columns]
    scatter = None if scatter is None else scatter[scored].compress(scored, axis=1)
    return WindowRows(rows.compress(scored, axis=1), sqrt_weights, positions[scored], scatter)


def _of_window(sums: RowSums, k: int, terms: Blend) -> tuple[float, str | None]:
    window = sums.centred_rows(k)
    variances = sums.variances[k, window.columns]
    window, autocorrelation = redundancy.distinct_rows(window, variances, sums.known_mean)
    warning = redundancy.about_autocorrelation(autocorrelation)
    window = _scored_part(sums, k, window, terms)
    whitened = whiten(sums, k, window, terms)
    loss = _loss(whitened, window.sqrt_weights, sums.known_mean)
    if redundancy.has_gap(loss, len(whitened.gram)):
        loss.dimension, of_rows = redundancy.dimension(
            window, whitened.p, sums.known_mean, sums.eps
        )
        warning = warning or of_rows
    is_small = len(window.rows) * len(whitened.gram) <= FINE_ENTRIES
    return _lowest(loss, FINE_GRID if is_small else COARSE_GRID), warning


def likeliest_intensity(sums: RowSums, terms: Blend, wanted: Numbers) -> tuple[Numbers, str | None]:
    """For each window, and 0 where it is not `wanted`; and a warning if the rule does not suit."""
    intensities = np.zeros(sums.k)
    warning = None
    with blas():
        for k in np.flatnonzero(as_array(wanted, sums.k)).tolist():
            checkpoint()
            intensities[k], own_warning = _of_window(sums, k, terms.window(k))
            warning = warning or own_warning
    return intensities if isinstance(wanted, np.ndarray) else intensities.item(), warning

"""The interface between the data and the formulas.

U is a window's centred rows, each times the square root of its weight, so that S = U'U. Rules and
targets see a `Sums` and nothing else, so each is written once for all its sources:

    Sample        one window or a stack; also a stream or chunks of rows, from their Summary
    GramBlock     overlapping windows, through the Gram matrix of their rows
    ScatterBlock  long or expanding windows, through p x p sums

A number for each window is a float or an array (k,), and a vector is C-contiguous float64 (k, p).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lwfast._kernels.product import scaled_gram
from lwfast._lib.typing import Array, Numbers
from lwfast._moments.blend import Blend


class Market(NamedTuple):
    """Of f_t, the sum of row t of U."""

    covariances: Array  # S1
    variance: Numbers  # 1'S1
    # With F_t the sum over i != j of u_ti u_tj, and only if asked for:
    pairs: Numbers  # the sum of F_t
    squared_pairs: Numbers  # the sum of F_t^2


class Pairs(NamedTuple):
    """The sum over the rows t, and over i != j, of

        (a_i u_ti^a_power) (b_j u_tj^b_power) f_t^market_power

    where f_t is a multiple of the sum of row t. The three powers add up to 2 or 4.
    """

    a: Array
    a_power: int
    b: Array
    b_power: int
    market_power: int = 0


class WindowRows(NamedTuple):
    """One window's rows."""

    rows: Array  # U (n, q), in float64
    sqrt_weights: Array  # (n,), in any scale
    columns: Array | slice  # the q among the p


class Sums:
    """Of k windows and p columns. Each source gives these as attributes, often computed on use."""

    k: int
    p: int
    dtype: np.dtype  # of the data and the results
    eps: float
    known_mean: bool  # the mean is known to be zero

    #: Which of X's columns the p are; None for all.
    columns: Array | None = None
    #: Unless `is_complete`, (k, p): those of the p that each window uses. Vectors are 0 in others.
    active: Array
    is_complete: bool = True
    #: Whether U is in other units than the data, whose covariance is S[i, j] scale[i] scale[j].
    rescaled: bool = False
    scale: Array
    #: If so, `solve` may leave a window for the caller to estimate again on its own.
    shared: bool = False

    ones: Array  # 1 for each column, but 0 if it is inactive, or constant and standardised
    count: Numbers  # of those ones
    variances: Array
    trace: Numbers
    norm: Numbers  # ||S||^2
    off_norm: Numbers  # its part off the diagonal
    distance: Numbers  # ||S - (trace/count) diag(ones)||^2
    fourth: Numbers  # the sum over the rows of |u_t|^4
    concentration: Numbers  # fourth/trace^2 before any standardising: near 1 if one row dominates

    # What targets and rules ask for

    def market(self, with_pairs: bool = False) -> Market:
        raise NotImplementedError

    def pairs(self, *terms: Pairs, market_scale: Numbers = 0.0) -> list[Numbers]:
        """Ask for all of them at once: a source may then read its rows once."""
        raise NotImplementedError

    def compare(self, matrix: Array) -> tuple[Numbers, Numbers]:
        """The sums over i != j of s_ij R_ij and of R_ij^2, over the columns that count."""
        raise NotImplementedError

    def off_distance(self, inner: Numbers, norm: Numbers, target: Blend) -> Numbers:
        """The sum over i != j of (s_ij - P_ij)^2, from those of s_ij P_ij and P_ij^2."""
        distance = self.off_norm - 2 * inner + norm
        return distance * (distance > 0)

    def centred_rows(self, k: int) -> WindowRows:
        raise NotImplementedError

    def scaled_gram(self, rows: Array, ridge: Array) -> Array:
        """The upper triangle of U diag(ridge)^-1 U', for a window's `centred_rows`."""
        gram = np.zeros((len(rows), len(rows)))
        scaled_gram(rows, (ridge**-0.5)[None], gram)
        return gram

    def is_exact(self, distance: Numbers | None) -> Numbers:
        """For each window, whether these sums are as good as `fit`'s, also for a rule that
        divides by this distance to the target."""
        return True

    # What an estimate asks for, in the data's units

    def write(self, blend: Blend, out: Array, stream: bool = False) -> None:
        """Fill `out` (k, p, p), with NaN for inactive columns. `stream` bypasses the cache."""
        raise NotImplementedError

    def matrices(self, blend: Blend) -> Iterator[Array]:
        """`write`, into a new (p, p) array for each window in turn."""
        raise NotImplementedError

    def solve(self, blend: Blend, sides: Array) -> Array:
        """One side for each window. A window that needs more care gets NaN."""
        raise NotImplementedError

    def variance(self, blend: Blend, portfolios: Array) -> Array:
        """(k, m), for portfolios (k, m, p). Sources that are `shared` take m = 1."""
        raise NotImplementedError

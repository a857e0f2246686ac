"""The interface between the data and the formulas.

U is a window's centred rows, each times the square root of its weight, so that S = U'U. Rules,
targets and estimates see these protocols and nothing else, so each is written once for all sources:

    source        holds                          Totals  TargetSums  RowSums  MatrixSums
    GramRun       many blocks at once               x
    ScatterBlock  long or expanding windows         x
    RowBlock      overlapping windows               x         x         x
    SummarySums   a stream, or rows in chunks       x         x                   x
    SampleSums    one window or a stack             x         x         x         x

An estimate asks for Covariances, which ScatterBlock and RowBlock implement. SummarySums and
SampleSums each hold a StoredCovariance, which implements it.

A number for each window is a float or an array (k,), and a vector is C-contiguous float64 (k, p).
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from lwfast._lib.typing import Array, Numbers
from lwfast._moments.blend import Blend
from lwfast._moments.forms import Form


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
    rows: Array  # U (n, q), in float64
    sqrt_weights: Array  # (n,), in any scale
    columns: Array | slice  # the q among the p
    scatter: Array | None = None  # the upper triangle of U'U, if that is at hand


class Totals(Protocol):
    """Of k windows: all that the identity target needs."""

    k: int
    eps: float  # the precision of the data
    count: Numbers  # of the columns, without those that are inactive, or constant and standardised
    trace: Numbers
    norm: Numbers  # ||S||^2
    distance: Numbers  # ||S - (trace/count) I||^2, over the columns that count
    fourth: Numbers  # the sum over the rows of |u_t|^4
    concentration: Numbers  # fourth/trace^2 before any standardising: near 1 if one row dominates
    data_trace: Numbers  # in the data's units, or else larger


class TargetSums(Totals, Protocol):
    """What the other named targets ask for."""

    @property
    def ones(self) -> Array: ...  # 1 for each column that counts, and otherwise 0
    @property
    def variances(self) -> Array: ...
    @property
    def off_norm(self) -> Numbers: ...  # the part of `norm` off the diagonal

    def market(self, with_pairs: bool = False) -> Market: ...

    def pairs(self, *terms: Pairs, market_scale: Numbers = 0.0) -> list[Numbers]:
        """Ask for all of them at once: a source may then read its rows once."""

    def off_distance(self, estimate: Numbers, target: Blend) -> Numbers:
        """The sum over i != j of (s_ij - P_ij)^2, given an `estimate` that may have cancelled."""


class MatrixSums(TargetSums, Protocol):
    """What a matrix as the target asks for."""

    def compare(self, matrix: Array) -> tuple[Array, Numbers, Numbers]:
        """R, the matrix over the p columns; and the sums over i != j of s_ij R_ij and R_ij^2."""


class RowSums(TargetSums, Protocol):
    """What the likelihood rule asks for."""

    known_mean: bool

    def centred_rows(self, k: int) -> WindowRows: ...

    def scaled_gram(self, rows: Array, ridge: Array) -> Array:
        """The upper triangle of U diag(ridge)^-1 U', for a window's `centred_rows`."""


class Covariances(Protocol):
    """What an estimate asks of k windows and p columns. Answers are in the data's units."""

    k: int
    p: int
    dtype: np.dtype  # of the data and the results
    columns: Array | None  # which of X's columns the p are; None for all

    @property
    def inactive(self) -> Array | None: ...  # (k, p): those that a window does not use, if any
    @property
    def ones(self) -> Array: ...
    @property
    def variances(self) -> Array: ...  # in the units of S

    def write(self, blend: Blend, out: Array, stream: bool = False) -> None:
        """Fill `out` (k, p, p), with NaN for inactive columns. `stream` bypasses the cache."""

    def matrices(self, blend: Blend) -> Iterator[Array]:
        """`write`, into a new (p, p) array for each window in turn."""

    def solve(self, blend: Blend, sides: Array) -> Array:
        """One side for each window. A window that needs more care gets NaN."""

    def solve_over(self, blend: Blend, sides: Array, columns: Array) -> Array:
        """`solve` with only some `columns` (k, p), and 0 for the others. All is NaN unless that
        takes no longer."""

    def forms(self, blend: Blend, mostly_free: bool) -> Iterator[Form]:
        """The windows in order, for a bounded solve in which most weights may be free, or few."""

    def variance(self, blend: Blend, portfolios: Array) -> Array:
        """(k, m), for portfolios (k, m, p). Blocks take m = 1."""
